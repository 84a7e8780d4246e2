"""Large fold-ins of clicks, which conjugate gradients solve, against each row's normal equations."""

import numpy as np
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.solve.passes import bands
from factorcd.solve.rows.explicit import Exact
from factorcd.solve.rows.whitened import WhitenedCG

RANK = 32
pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")


def counts(shape, entries, dtype=np.float32):
    rng = np.random.default_rng(0)
    cells = tuple((size * rng.random(entries) ** 2).astype(int) for size in shape)
    matrix = sp.csr_array((np.ones(entries, dtype), cells), shape)
    matrix.data[:] = rng.integers(1, 10, matrix.nnz)
    return matrix


def fold_in(X, monkeypatch, **settings):
    """The solvers that ran, and the largest relative error among some rows."""
    model = fcd.ImplicitMF(RANK, confidence="linear", max_iter=2, random_state=0, **settings).fit(X)
    ran = set()
    for kind, solve in ((Exact, Exact.solve), (WhitenedCG, WhitenedCG.solve)):
        monkeypatch.setattr(kind, "solve", lambda self, shard, f=solve: ran.add(type(self)) or f(self, shard))
    rows, items, errors = model.transform(X), np.asarray(model.factors_[1], float), []
    for user in np.linspace(0, X.shape[0] - 1, 30).astype(int):
        r = X[[user]].toarray()[0].astype(float)
        w, ridge = 1 + model.alpha * r, max(np.count_nonzero(r), 1) if model.l2_scale == "count" else 1
        wanted = np.linalg.solve(
            (items.T * w) @ items + ridge * model.l2 * np.eye(RANK), (w * (r > 0)) @ items
        )
        errors.append(np.linalg.norm(rows[user] - wanted) / (np.linalg.norm(wanted) or 1))
    return ran, max(errors)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("l2_scale", ["none", "count"])
@pytest.mark.parametrize(("alpha", "solver"), [(1, WhitenedCG), (110, WhitenedCG), (120, Exact)])
def test_rows_are_exact_on_both_sides_of_the_limit(alpha, solver, l2_scale, dtype, monkeypatch):
    X = counts((6000, 2000), 160_000, dtype)
    ran, error = fold_in(X, monkeypatch, alpha=alpha, l2=1.0, l2_scale=l2_scale)
    assert ran == {solver} and error < 500 * np.finfo(dtype).eps


def test_a_short_mode_is_solved_from_its_sums(monkeypatch):
    monkeypatch.setattr(bands, "LEAST_BYTES", 0)
    ran, error = fold_in(counts((100, 20_000), 200_000), monkeypatch, alpha=1, l2=1.0)
    assert ran == {Exact} and error < 1e-4


def test_singular_problems_get_the_rows_of_least_norm():
    X = counts((20_000, 20), 300_000)
    model = fcd.ImplicitMF(RANK, alpha=1, l2=0, max_iter=2, random_state=0).fit(X)
    assert X.nnz * RANK**2 > 2**27
    np.testing.assert_allclose(model.transform(X)[:50], model.transform(X[:50]), atol=1e-3)
