"""Smooth modes: the solution of a dense solver, interpolation, and what is learned."""

from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.optimize import lsq_linear, minimize
from sklearn.base import clone

import factorcd as fcd
from factorcd.solve.passes import budget
from tests.planted import as_entries, factors, full, gradient, hidden, low_rank, modelled, relative

EXACT = {"tol": 0, "random_state": 0}


def differences(labels):
    """D, for which ‖D a‖² is the sum of each step's square over its gap, in usual gaps."""
    order = np.argsort(labels)
    gaps = np.diff(np.asarray(labels, float)[order])
    return np.diff(np.eye(len(labels))[order], axis=0) / np.sqrt(gaps / np.median(gaps))[:, None]


def as_least_squares(X, V, labels, weight, l2=0.0):
    """The problem in all of U at once."""
    seen, rank = ~np.isnan(X.ravel()), V.shape[1]
    rows = [np.kron(np.eye(len(X)), V)[seen], np.kron(weight**0.5 * differences(labels), np.eye(rank))]
    rows = np.vstack([*rows, l2**0.5 * np.eye(len(X) * rank)])
    return rows, np.append(X.ravel()[seen], np.zeros(len(rows) - seen.sum()))


def small_problem(seed, size=30, rank=3):
    rng = np.random.default_rng(seed)
    X = hidden(low_rank((size, 8), rank, 0.5, seed, signed=True), 0.2, seed)
    X[size // 3 : size // 2] = np.nan
    labels = rng.permutation(np.cumsum(rng.choice([0.5, 1, 1, 1, 7], size)))
    return X, rng.normal(size=(8, rank)) + 1, labels, 10 ** rng.uniform(-2, 3)


def solved(X, V, labels, model=fcd.MF, **settings):
    settings = {"init": [None, V], "fixed_modes": 1, "max_iter": 3, "prox": 0} | EXACT | settings
    return (
        model(V.shape[1], **settings).fit(xr.DataArray(X, {"time": labels}, ["time", "sensor"])).factors_[0]
    )


def series(steps=120, others=(9, 7), rank=3, noise=0.05, seed=0):
    """A tensor whose last mode is smooth, and the same with noise."""
    rng, time = np.random.default_rng(seed), np.arange(steps)[:, None]
    waves = 1.2 + np.sin(time * rng.uniform(0.03, 0.15, rank) + rng.uniform(0, 6, rank))
    truth = full([*factors(others, rank, seed), waves])
    return truth, truth + noise * rng.normal(size=truth.shape)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-0.2, 0.3)])
def test_a_smooth_mode_equals_a_dense_solver(seed, bounds):
    X, V, labels, weight = small_problem(seed)
    l2 = 0.3 * (seed % 2)
    wanted = lsq_linear(
        *as_least_squares(X, V, labels, weight, l2), bounds, "bvls", tol=1e-14, max_iter=999
    ).x
    found = solved(X, V, labels, smooth={0: weight}, l2={0: l2}, bounds={0: bounds}, max_iter=1)
    np.testing.assert_allclose(found.ravel(), wanted, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_with_l1_it_meets_the_conditions_of_optimality(seed):
    X, V, labels, weight = small_problem(seed)
    rows, targets = as_least_squares(X, V, labels, weight)
    found = solved(X, V, labels, smooth={0: weight}, l1={0: 2.0}).ravel()
    downhill = rows.T @ (targets - rows @ found)
    assert (found == 0).any() and np.abs(downhill).max() <= 2 + 1e-7
    np.testing.assert_allclose(downhill[found != 0], 2 * np.sign(found[found != 0]), atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_on_the_simplex_it_equals_a_dense_solver(seed):
    X, V, labels, weight = small_problem(seed, size=14)
    rows, targets = as_least_squares(X, V, labels, weight)
    sums = {"type": "eq", "fun": lambda u: u.reshape(-1, 3).sum(1) - 1}
    wanted = minimize(
        lambda u: (np.sum((rows @ u - targets) ** 2) / 200, rows.T @ (rows @ u - targets) / 100),
        np.full(42, 1 / 3),
        jac=True,
        bounds=[(0, 0.8)] * 42,
        constraints=sums,
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    found = solved(X, V, labels, fcd.CP, smooth={0: weight}, sum_to_one=0, bounds={0: (0, 0.8)})
    np.testing.assert_allclose(found.ravel(), wanted.x, atol=1e-4)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_windows_give_the_solution_of_the_whole_mode(monkeypatch, bounds):
    X, V, labels, _ = small_problem(0, size=150)
    settings = {"smooth": {0: 30.0}, "bounds": {0: bounds}, "max_iter": 150}
    whole = solved(X, V, labels, **settings)
    monkeypatch.setattr(budget, "_MOST_WINDOW", 32)
    np.testing.assert_allclose(solved(X, V, labels, **settings), whole, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, as_entries])
@pytest.mark.parametrize("l2", [0.0, 0.1])
def test_a_whole_fit_is_stationary_and_reports_its_objective(form, l2):
    X = hidden(series(40)[1], 0.1)
    model = fcd.CP(3, smooth={2: 4.0}, l2=l2, absent="missing", max_iter=500, **EXACT).fit(form(X))
    parts, steps, seen = model.factors_, differences(np.arange(40)), ~np.isnan(X)
    slope = gradient(X, seen, parts, 2) + 4 * steps.T @ steps @ parts[2] + l2 * parts[2]
    assert np.abs(slope).max() < 1e-4
    objective = np.nansum((X - full(parts)) ** 2) + 4 * np.sum((steps @ parts[2]) ** 2)
    objective += l2 * sum(np.sum(part**2) for part in parts)
    assert model.history_.objective.min() == pytest.approx(objective / 2)
    assert fcd.diagnostics.stationarity(model, form(X)) < 1e-6
    if not l2:  # so that no rescaling escapes the weight
        np.testing.assert_allclose([np.linalg.norm(part, axis=0) for part in parts[:2]], 1)


@pytest.mark.parametrize(
    "model",
    [
        fcd.CP(3, smooth={2: 2.0}),
        fcd.CP(3, smooth={1: 0.01, 2: 2.0}, bounds=(0, None)),
        fcd.CP(3, smooth={2: 2.0}, loss="poisson"),
        fcd.CP(3, smooth={2: "auto"}),
        fcd.CP(3, smooth={2: 0.5}, l2="auto"),
    ],
    ids=repr,
)
def test_without_momentum_no_sweep_raises_the_objective(model):
    X = hidden(np.abs(series(40)[1]), 0.3)
    objectives = model.set_params(extrapolate=False, max_iter=60, **EXACT).fit(X).history_.objective
    assert (objectives.diff()[1:] <= 1e-7 * objectives.abs()[1:]).all()


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize(
    "settings",
    [{"smooth": {2: 2.0}}, {"smooth": {2: "auto"}}, {"smooth": {2: 2.0}, "loss": "poisson"}, {"smooth": 0.1}],
    ids=str,
)
def test_the_rows_of_the_data_fold_in_where_they_were_fitted(settings, mode):
    X = hidden(np.abs(series(40)[1]), 0.1)
    model = fcd.CP(3, max_iter=400, **settings, **EXACT).fit(X)
    assert relative(model.transform(X, mode), model.factors_[mode]) < 2e-3


def test_under_the_poisson_loss_it_equals_a_dense_solver():
    rng, steps = np.random.default_rng(0), differences(np.arange(20))
    V = rng.random((8, 2)) + 0.1
    X = rng.poisson(3 * rng.random((20, 2)) @ V.T).astype(float)
    X[8:11] = np.nan
    counts, seen = np.nan_to_num(X), ~np.isnan(X)

    def objective(flat):
        U = flat.reshape(20, 2)
        value = np.sum(seen * (U @ V.T) - counts * np.log(U @ V.T)) + 1.5 * np.sum((steps @ U) ** 2)
        return value, ((seen - counts / (U @ V.T)) @ V + 3 * steps.T @ steps @ U).ravel()

    wanted = minimize(objective, np.ones(40), jac=True, bounds=[(1e-12, None)] * 40, tol=1e-15).x
    found = solved(X, V, np.arange(20), fcd.NMF, loss="poisson", smooth={0: 3.0}, max_iter=80)
    np.testing.assert_allclose(found.ravel(), wanted, atol=1e-5)


@pytest.mark.parametrize("smooth", [0.5, "auto"])
def test_under_hubers_loss_spikes_do_not_bend_it(smooth):
    truth, X = series()
    X = X + 50 * (np.random.default_rng(1).random(X.shape) < 0.02)
    X[..., 50:55] = np.nan
    model = fcd.CP(3, loss="huber", smooth={2: smooth}, random_state=0).fit(X)
    assert relative(modelled(model), truth) < 0.04


@pytest.mark.parametrize(
    "model",
    [
        fcd.Completion(5, smooth={"hour": "auto"}),
        fcd.Completion(5, smooth={"hour": 0.3}),
        fcd.CP(5, smooth={"hour": "auto"}),
        fcd.CP(3, smooth={"hour": "auto"}, l2="auto", bounds=(0, None)),
        fcd.CP(3, smooth={"hour": 0.3}, bounds=(0, None)),
    ],
    ids=repr,
)
def test_empty_slices_are_interpolated_with_no_warning(model):
    truth, X = series()
    is_gap = np.arange(120) % 10 >= 7
    X[..., is_gap & (np.arange(120) < 110)] = np.nan
    X = xr.DataArray(X, dims=["station", "day", "hour"])
    filled = model.set_params(random_state=0).fit(X).impute(X)
    assert relative(filled.values[np.isnan(X)], truth[np.isnan(X)]) < 0.03


def test_the_deviation_grows_toward_the_middle_of_a_gap():
    truth, X = series()
    X[..., 50:65] = np.nan
    model = fcd.Completion(3, smooth={2: "auto"}, random_state=0).fit(X)
    std = model.predict(0, 0, np.arange(120), return_std=True)[1]
    assert std[57] > std[53] > std[50] > np.median(std) and std[57] > 1.3 * np.median(std)
    mean, std = model.predict(*np.nonzero(np.isnan(X)), return_std=True)
    assert np.mean(np.abs(mean - truth[np.isnan(X)]) < 2 * std) > 0.9


def test_a_label_that_was_never_met_is_interpolated():
    truth, X = series(others=(12,))
    hours = pd.date_range("2024-03-01", periods=120, freq="h", tz="Europe/Paris")
    table = pd.DataFrame(X, columns=hours).rename_axis(index="station", columns="hour").stack()
    table = table.reset_index(name="value")
    is_lost = table.hour.isin(hours[50:55])
    data = fcd.ingest(table[~is_lost], ids=["station", "hour"], value="value")
    model = fcd.Completion(3, smooth={"hour": "auto"}, random_state=0).fit(data)
    mean, std = model.predict(table[["station", "hour"]], return_std=True)
    assert relative(mean[is_lost], truth[:, 50:55].ravel()) < 0.05
    assert std[52] > std[50] > std[49]
    with pytest.raises(ValueError, match="unknown id"):
        model.predict(0, hours[52:53], unknown="error")
    with pytest.warns(fcd.FactorCDWarning, match="beyond the ends of 'hour'"):
        assert model.predict(0, hours[-1:] + pd.Timedelta("3h")) == model.predict(0, hours[-1:])
    with pytest.warns(fcd.FactorCDWarning, match="unknown id"):
        model.predict(0, 5)  # a number is no date


TICKS = np.array([0, 1, 2, 3, 9, 10, 12, 13, 14, 20])
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(TICKS, "D")
LABELS = {
    "descending": -0.25 * TICKS,
    "dates": DAYS,
    "zoned": DAYS.tz_localize("UTC"),
    "nanoseconds": pd.Timestamp("2024-01-01") + pd.to_timedelta(TICKS, "ns"),
    "date objects": DAYS.date,
    "durations": pd.to_timedelta(TICKS, "min"),
    "months": pd.period_range("2020-01", periods=21, freq="M")[TICKS],
    "ISO text": DAYS.strftime("%Y-%m-%d"),
    "numerals": [f"{400 + 2.5 * tick}" for tick in TICKS],
    "times of day": [f"{tick}:30" for tick in TICKS],
    "intervals": pd.IntervalIndex.from_arrays(TICKS, TICKS + 1),
}


@pytest.mark.parametrize("name", LABELS)
def test_every_kind_of_ordered_label_gives_its_gaps(name):
    X, V = low_rank((10, 8), 2, 0.5), factors([8], 2)[0]
    wanted = np.linalg.lstsq(*as_least_squares(X, V, TICKS, 5.0))[0]
    np.testing.assert_allclose(solved(X, V, LABELS[name], smooth={0: 5.0}).ravel(), wanted, atol=1e-8)


@pytest.mark.parametrize("model", [fcd.Completion(4), fcd.CP(4, l2="auto")], ids=repr)
@pytest.mark.parametrize("missing", [0.5, 0.9])
def test_learned_smoothness_does_no_harm_to_a_shuffled_mode(model, missing):
    errors, orders = (
        Counter(),
        {"ordered": np.arange(120), "shuffled": np.random.default_rng(0).permutation(120)},
    )
    for seed, (name, order), smooth in product(range(3), orders.items(), (0, "auto")):
        truth, X = series(noise=0.3, others=(12, 10), seed=seed)
        given = hidden(X, missing)[..., order]
        given[..., order % 20 == 7] = np.nan
        fitted = clone(model).set_params(smooth={2: smooth}, random_state=0).fit(given)
        errors[name, smooth] += relative(modelled(fitted), truth[..., order])
    assert errors["shuffled", "auto"] < 1.03 * errors["shuffled", 0]
    assert errors["ordered", "auto"] < 0.7 * errors["ordered", 0]


def test_sparse_zeros_are_data_for_a_smooth_mode_too():
    X = np.random.default_rng(0).poisson(0.4, (30, 12)).astype(float)
    X[10:13] = 0
    for settings in ({"smooth": {0: 2.0}}, {"smooth": {0: "auto"}}, {"smooth": {0: 2.0}, "loss": "poisson"}):
        model = fcd.NMF(2, init=factors(X.shape, 2), max_iter=30, prox=0, **settings, **EXACT)
        dense, sparse = (modelled(model.fit(each)) for each in (X, sp.csr_array(X)))
        np.testing.assert_allclose(sparse, dense, atol=1e-4)


def test_it_is_kept_by_a_store_and_by_partial_fit(tmp_path):
    truth, X = series(others=(12,))
    table = pd.DataFrame(
        {"user": np.arange(12).repeat(120), "item": np.tile(np.arange(120), 12), "rating": X.ravel()}
    )
    is_late = table.item.isin([40, 41, 119])
    model = fcd.Completion(3, smooth={"item": "auto"}, random_state=0).fit(table[~is_late])
    model.save(tmp_path / "model")
    loaded = fcd.load(tmp_path / "model")
    assert loaded.smooth == [0, "auto"]
    np.testing.assert_array_equal(
        loaded.predict(table, return_std=True), model.predict(table, return_std=True)
    )
    loaded.partial_fit(table[is_late & (table.user == 0)])
    assert loaded.ids_[1][-3:].tolist() == [40, 41, 119]
    assert relative(loaded.predict(table[is_late]), truth[:, [40, 41, 119]].ravel()) < 0.08
