"""From rank 128, balanced factors stay in their own basis: the same minimum, by fewer rotations."""

import numpy as np
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.solve.passes import bands, summing
from factorcd.solve.rows import whitened

RANK, L2, ALPHA = 130, 2.0, 4.0
SETTINGS = {"l2": L2, "update": "cg", "tol": 0, "random_state": 0, "dtype": "float64"}
pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")


@pytest.fixture
def rotations(monkeypatch):
    made, axes = [], whitened._axes
    monkeypatch.setattr(whitened, "_axes", lambda *args: made.append(1) or axes(*args))
    return made


def clicks(shape=(300, 200), share=0.1):
    return (np.random.default_rng(0).random(shape) < share).astype(float)


def implicit(**settings):
    return fcd.ImplicitMF(RANK, alpha=ALPHA, confidence="linear", **SETTINGS | settings)


def largest_gradient(targets, weights, users, items):
    """As a share of the penalty's own."""
    residuals = weights * (users @ items.T - targets)
    pairs = (residuals @ items, users), (residuals.T @ users, items)
    return max(np.linalg.norm(of_loss + L2 * own) / np.linalg.norm(L2 * own) for of_loss, own in pairs)


def test_clicks_reach_a_stationary_point_with_few_rotations(rotations):
    X = clicks()
    model = implicit(max_iter=150).fit(sp.csr_array(X))
    assert largest_gradient(X, 1 + ALPHA * X, *model.factors_) < 1e-3
    assert len(rotations) < model.n_iter_ / 10


def test_ratings_reach_a_stationary_point_with_few_rotations(rotations):
    seen = clicks(share=0.7)
    X = 3 * np.random.default_rng(1).standard_normal(seen.shape) * seen
    model = fcd.Completion(RANK, biases=False, max_iter=400, **SETTINGS).fit(sp.coo_array(X))
    assert largest_gradient(X, seen, *model.factors_) < 1e-2
    assert len(rotations) < model.n_iter_ / 10


def test_no_sweep_raises_the_objective_and_each_is_recorded_truly(rotations):
    X, model = clicks(), implicit(max_iter=9, extrapolate=False)
    objectives = model.fit(sp.csr_array(X)).history_["objective"]
    users, items = model.factors_
    squares = np.sum((1 + ALPHA * X) * (users @ items.T - X) ** 2) + L2 * (
        np.sum(users**2) + np.sum(items**2)
    )
    assert objectives.is_monotonic_decreasing
    assert objectives.iloc[-1] == pytest.approx(squares / 2, rel=1e-10)
    assert len(rotations) < 9


def test_entries_that_weigh_less_than_the_zeros_get_the_true_curvature(rotations):
    X = clicks()
    X[np.random.default_rng(1).random(X.shape) < 0.3] = np.nan
    fcd.MF(RANK, max_iter=6, **SETTINGS).fit(sp.coo_array(X))
    assert len(rotations) == 12


def test_sums_over_bands_give_the_same_model(rotations, monkeypatch):
    X, summed, run = sp.csr_array(clicks((20_000, 150), 0.05)), [], summing.ShortMode.map
    whole = implicit(max_iter=6).fit(X)
    assert len(rotations) < 6
    monkeypatch.setattr(bands, "LEAST_BYTES", 0)
    monkeypatch.setattr(summing.ShortMode, "map", lambda *args: summed.append(1) or run(*args))
    banded = implicit(max_iter=6).fit(X)
    assert summed
    np.testing.assert_allclose(banded.history_["objective"], whole.history_["objective"], rtol=1e-8)


def test_a_resumed_fit_has_the_same_bits(tmp_path):
    def interrupt(row):
        if row["sweep"] == 5:
            raise KeyboardInterrupt

    X = sp.csr_array(clicks())
    with pytest.raises(KeyboardInterrupt):
        implicit(max_iter=10).fit(X, store=tmp_path, callback=interrupt)
    sweeps = []
    resumed = implicit(max_iter=10).fit(X, store=tmp_path, callback=sweeps.append)
    assert len(sweeps) < 10
    for ours, theirs in zip(resumed.factors_, implicit(max_iter=10).fit(X).factors_, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_features_end_where_they_do_with_the_true_curvature():
    X, tags = sp.csr_array(clicks()), clicks()[:40].T  # an item's first users say something about it
    near, true = (implicit(max_iter=60, inner_iter=steps).fit(X, features={1: tags}) for steps in ("auto", 2))
    plain = implicit(max_iter=60).fit(X)
    near, true, plain = (each.history_["objective"].iloc[-1] for each in (near, true, plain))
    assert abs(near - true) < 0.01 * (plain - true)


@pytest.mark.slow
def test_workers_give_the_same_bits(client):
    X = sp.csr_array(clicks((5000, 400), 0.05))
    here, there = (implicit(max_iter=6).fit(X, client=each) for each in (None, client))
    for ours, theirs in zip(here.factors_, there.factors_, strict=True):
        np.testing.assert_array_equal(ours, theirs)
