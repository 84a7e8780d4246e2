import numpy as np
import pytest
import scipy.sparse as sp


@pytest.fixture(params=[np.asarray, sp.csr_array], ids=["dense", "sparse"])
def form(request):
    return request.param


@pytest.fixture
def regression():
    """Makes X with correlated, uncentered and half-empty columns, a target, and weights."""

    def make(samples=60, features=25, targets=(), seed=0):
        rng = np.random.default_rng(seed)
        X = rng.normal(0.5, 1, (samples, features)) + rng.normal(size=(samples, 1))
        X[:, 2:] *= rng.random((samples, features - 2)) < 0.5
        y = X[:, :8] @ rng.normal(size=(8, *targets)) + rng.normal(3, 0.5, (samples, *targets))
        return X, y, rng.uniform(0.2, 3, samples)

    return make


@pytest.fixture
def classification(regression):
    def make(classes=2, samples=120, features=15):
        X, scores, weights = regression(samples, features, (classes,))
        scores += np.random.default_rng(1).normal(size=scores.shape)
        return X, (scores - scores.mean(axis=0)).argmax(axis=1), weights

    return make


@pytest.fixture(
    params=["cyclic", "symmetric", "shuffled", "random", "importance", "greedy", "max_improvement", "given"]
)
def order(request):
    """Makes each kind of order, for a number of blocks."""
    return lambda size: [0, *range(size)[::-1]] if request.param == "given" else request.param
