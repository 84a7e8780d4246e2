"""Rows that sum to one: against every face of the simplex, and on planted mixtures."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.solve.rows.simplex import onto_simplex
from tests.planted import full, hidden, modelled, relative


def by_every_face(V, x, low, high):
    """The best row within the bounds among those that solve the problem with some values held at one."""
    best, least, rank = None, np.inf, V.shape[1]
    for held in product([None, low, high], repeat=rank):
        free = np.array([each is None for each in held])
        row, ones = np.array([each or 0.0 for each in held]), np.ones((free.sum(), 1))
        system = np.block([[V[:, free].T @ V[:, free], ones], [ones.T, np.zeros((1, 1))]])
        row[free] = np.linalg.lstsq(system, np.append(V[:, free].T @ (x - V @ row), 1 - row.sum()))[0][:-1]
        is_allowed = abs(row.sum() - 1) < 1e-9 and low - 1e-12 <= row.min() and row.max() <= high + 1e-12
        if is_allowed and (loss := np.sum((V @ row - x) ** 2)) < least:
            best, least = row, loss
    return best


def mixtures(rows=300, columns=20, rank=3, seed=0):
    rng = np.random.default_rng(seed)
    shares = np.vstack([np.eye(rank), rng.dirichlet([0.3] * rank, rows - rank)])
    return shares, rng.gamma(0.5, 20, (columns, rank))


@pytest.mark.parametrize("bounds", [(0, 1), (0.05, 0.5), (0, 0.25)])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("columns", [3, 12])
def test_rows_equal_the_best_of_all_faces(bounds, missing, columns):
    """With three columns the rank is above them, and only the fitted values are unique."""
    rng = np.random.default_rng(columns)
    V = rng.normal(size=(columns, 4))
    X = hidden(rng.normal(0.25, 0.5, (12, 4)) @ V.T, missing * (columns > 3))
    settings = {"init": [None, V], "fixed_modes": 1, "max_iter": 1, "tol": 0, "prox": 0}
    found = fcd.CP(4, sum_to_one=0, bounds={0: bounds}, **settings).fit(X).factors_[0]
    wanted = [by_every_face(V[~np.isnan(x)], x[~np.isnan(x)], *bounds) for x in X]
    np.testing.assert_allclose(found @ V.T, wanted @ V.T, atol=1e-9)
    np.testing.assert_allclose(found.sum(axis=1), 1)


@pytest.mark.parametrize("bounds", [(0, 1), (0.1, 0.4), (0.25, 0.25), (0, 0.25)])
def test_the_projection_is_the_nearest_row(bounds):
    rows = np.random.default_rng(0).normal(size=(20, 4)).round(1) * np.repeat([1, 100], 10)[:, None]
    wanted = [by_every_face(np.eye(4), row, *bounds) for row in rows]
    np.testing.assert_allclose(onto_simplex(rows, np.repeat([[0], *zip(bounds)], 4, 1)), wanted, atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dtype": "float32"},
        {"loss": "huber"},
        {"loss": "poisson"},
        {"l2": "auto"},
        {"update": "gradient"},
    ],
    ids=str,
)
def test_abundances_are_recovered(settings):
    shares, spectra = mixtures()
    X = np.random.default_rng(1).poisson(100 * shares @ spectra.T) / 100
    model = fcd.NMF(3, sum_to_one=0, random_state=0, max_iter=3000, **settings).fit(X)
    assert fcd.diagnostics.match_score(model, [shares, spectra]).score > 0.98
    for rows in (model.factors_[0], model.transform(X)):
        np.testing.assert_allclose(rows.sum(axis=1), 1, atol=1e-6)
        assert rows.min() >= 0 and relative(rows @ model.components_, X) < 0.04


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_fit_is_stationary(loss, form):
    shares, spectra = mixtures(40, 10)
    X = form(np.random.default_rng(1).poisson(shares @ spectra.T).astype(float))
    model = fcd.NMF(2, sum_to_one=0, loss=loss, random_state=0, max_iter=400, tol=0).fit(X)
    assert fcd.diagnostics.stationarity(model, X) < 1e-5


def test_a_tensor_may_have_two_such_modes_and_an_empty_row_gets_equal_shares():
    rng = np.random.default_rng(0)
    truth = full([rng.dirichlet([0.5] * 3, 20), rng.dirichlet([0.5] * 3, 15), 1e4 * rng.normal(size=(10, 3))])
    X = truth.copy()
    X[4] = np.nan
    model = fcd.CP(3, sum_to_one=[0, 1], random_state=0).fit(X)
    assert relative(np.delete(modelled(model), 4, 0), np.delete(truth, 4, 0)) < 1e-3
    np.testing.assert_allclose(model.factors_[0][4], 1 / 3)
    assert model.factors_[2].min() < 0 <= model.factors_[1].min()


@pytest.mark.parametrize("mode", [0, 1])
def test_a_consensus_stays_on_the_simplex(mode):
    X = full(mixtures(60)[:: 1 - 2 * mode])
    found = fcd.consensus(fcd.NMF(3, sum_to_one=mode, random_state=0), X, starts=3).model
    np.testing.assert_allclose(found.factors_[mode].sum(axis=1), 1)
