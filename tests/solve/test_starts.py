"""The default start of NMF, against known optima and scikit-learn."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.linalg import block_diag
from sklearn import decomposition
from sklearn.feature_extraction.text import TfidfTransformer

import factorcd as fcd
from tests.planted import full, low_rank, relative


def blocks(count, rank=1):
    """Of unequal shapes and sizes."""
    rng = np.random.default_rng(count)
    shapes, sizes = rng.integers(2 * rank, 20, (count, 2)), rng.uniform(0.2, 5, count)
    parts = (full([rng.random((length, rank)) for length in shape]) for shape in shapes)
    return block_diag(*map(np.multiply, parts, sizes))


# In each, the truncated SVD of this rank has nonnegative factors.
BLOCKS = {
    "diagonal": (np.diag([5.0, 4, 3, 2, 1]), 5),
    "graded": (np.diag([1, 0.1, 0.01, 0.001]), 4),
    "identity": (np.eye(6), 6),
    "equal blocks": (np.kron(np.eye(8), np.ones((10, 7))), 8),
    "unequal blocks": (blocks(20), 20),
    "blocks of rank two": (blocks(3, rank=2), 6),
    "the largest of many blocks": (np.diag(np.arange(30.0)), 5),
    "a rank to spare": (np.diag([3.0, 2, 1, 0, 0]), 4),
    "a rank above the shape": (np.diag([3.0, 2, 1]), 5),
}


@pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
@pytest.mark.parametrize("name", BLOCKS)
def test_no_block_is_lost(name):
    X, rank = BLOCKS[name]
    least = np.linalg.norm(np.linalg.svd(X)[1][rank:]) / np.linalg.norm(X)
    for seed in range(20):
        given = (sp.csr_array if seed % 2 else np.array)(X, dtype=np.float32 if seed % 3 else float)
        model = fcd.NMF(rank, random_state=seed).fit(given)
        assert relative(full(model.factors_), X) < least + 5e-4, seed


@pytest.mark.parametrize("scale", [1e-12, 0.3, 1e12])
def test_the_start_follows_the_scale_of_the_values(scale):
    X, model = np.abs(low_rank((60, 40), 8, noise=0.3)), fcd.NMF(5, max_iter=1, tol=0, random_state=0)
    expected = model.fit(X).factors_
    for found, wanted in zip(model.fit(X * scale).factors_, expected, strict=True):
        assert relative(found / scale**0.5, wanted) < 1e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("weighting", "rank"), [("counts", 5), ("counts", 10), ("tf-idf", 20)])
def test_topics_fit_as_well_as_scikit_learns(real_data, weighting, rank):
    X = scipy.io.mmread(real_data / "bbc/bbc.mtx.gz").T.tocsr().astype(float)
    X = X if weighting == "counts" else TfidfTransformer().fit_transform(X)
    theirs = decomposition.NMF(rank, random_state=0).fit(X).reconstruction_err_ / np.linalg.norm(X.data)
    for seed in range(4):
        assert fcd.NMF(rank, random_state=seed).fit(X).history_["error"].min() < theirs * (1 + 2e-5)
