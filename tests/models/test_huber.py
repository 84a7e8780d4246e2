"""Huber's loss, against SciPy, optimality conditions and data with planted outliers."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy.optimize import least_squares
from scipy.special import huber

import factorcd as fcd
from factorcd.solve.rows.choice import SOLVERS
from tests.planted import (
    as_entries,
    as_table,
    factors,
    full,
    hidden,
    low_rank,
    modelled,
    others,
    relative,
    unfolded,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def spiked(X, share=0.02, seed=0, size=10):
    """Some cells raised by up to `size` times the largest."""
    rng = np.random.default_rng(seed + 300)
    return X + (rng.random(X.shape) < share) * rng.random(X.shape) * size * X.max()


def model(kind, rank=2, **settings):
    return kind(rank, **{"loss": "huber", "random_state": 0} | settings)


def in_form(form, X):
    """What `fit` gets, any weights, and the weight of every cell."""
    weights = np.random.default_rng(1).uniform(0.2, 3, X.shape)
    if form in ("dense", "weighted"):
        return (X, None, np.ones(X.shape)) if form == "dense" else (X, weights, weights)
    holed = hidden(X, 0.1 if form == "few gaps" else 0.3)
    return as_entries(holed) if form == "entries" else holed, None, 1.0 * ~np.isnan(holed)


FORMS = "dense", "weighted", "few gaps", "entries"
KINDS = {"MF": (fcd.MF, (40, 30)), "NMF": (fcd.NMF, (30, 50)), "CP": (fcd.CP, (12, 20, 10))}


def assert_optimal(fit, X, weights, l2):
    pulls = weights * (modelled(fit) - X).clip(-fit.threshold_, fit.threshold_)
    for mode, factor in enumerate(fit.factors_):
        slopes = unfolded(pulls, mode) @ others(fit.factors_, mode) + l2 * factor
        low = 0 if isinstance(fit, fcd.NMF) else -np.inf
        assert np.abs((factor - slopes).clip(low) - factor).max() < 1e-4


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("form", FORMS)
def test_results_minimize_scipy_s_huber_loss(name, form):
    kind, shape = KINDS[name]
    X = spiked(low_rank(shape, 2, 0.1) + 0.2).clip(0)
    data, weights, of_cells = in_form(form, X)
    fit = model(kind, l2=0.05, absent="missing", tol=1e-13, max_iter=3000).fit(data, weights=weights)
    assert_optimal(fit, X, of_cells, 0.05)
    wanted = np.sum(of_cells * huber(fit.threshold_, X - modelled(fit)))
    wanted += 0.025 * sum(np.sum(each**2) for each in fit.factors_)
    assert fit.history_.objective.min() == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("update", SOLVERS)
@pytest.mark.parametrize("form", ["dense", "entries"])
def test_every_update_descends_to_the_minimum(update, form):
    X = spiked(low_rank((30, 40), 2, 0.1, signed=True))
    data, _, of_cells = in_form(form, X)
    settings = {"l2": 0.5, "absent": "missing", "extrapolate": False, "tol": 1e-14, "max_iter": 3000}
    fit = model(fcd.MF, update=update, **settings).fit(data)
    assert fit.history_.objective.diff().max() < 1e-9
    assert_optimal(fit, X, of_cells, 0.5)


@pytest.mark.parametrize("update", ["block", "cg"])
def test_biases_take_part_in_the_residuals(update):
    X = spiked(low_rank((40, 30), 2, 0.1, signed=True) + np.arange(30) / 9)
    fit = model(fcd.Completion, l2=0.1, update=update, tol=1e-14, max_iter=3000).fit(X)
    pulls = (X - modelled(fit)).clip(-fit.threshold_, fit.threshold_)
    for mode, bias in enumerate(fit.biases_):
        np.testing.assert_allclose(pulls.sum(axis=1 - mode), 0.1 * bias, atol=1e-4)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("init", ["auto", "svd"])
@pytest.mark.parametrize(("share", "size"), [(0.01, 1e12), (0.1, 10)])
def test_no_start_is_captured(name, init, share, size):
    kind, shape = KINDS[name]
    shape = tuple(2 * each for each in shape)
    X = spiked(low_rank(shape, 2, 0.05).clip(0), share, size=size).astype("float32")
    assert relative(modelled(model(kind, init=init).fit(X)), low_rank(shape, 2)) < 0.05


def test_a_fill_value_does_not_end_the_fit():
    X = low_rank((60, 40), 2, 0.05)
    fits = [model(fcd.MF, tol=1e-10).fit(np.where(np.eye(60, 40), value, X)) for value in (1e3, 9.97e36)]
    assert relative(*map(modelled, fits)) < 1e-3


def test_a_row_that_is_large_as_a_whole_is_no_outlier():
    X = low_rank((60, 40), 2, 0.01)
    X[7] *= 1e6
    assert relative(modelled(model(fcd.MF).fit(X))[7], X[7]) < 0.01


def test_exact_data_is_recovered_exactly():
    X = low_rank((60, 40), 2)
    fit = model(fcd.MF).fit(spiked(X))
    assert fit.converged_ and relative(modelled(fit), X) < 1e-6


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_clean_data_loses_nothing(name, seed):
    kind, shape = KINDS[name]
    X = low_rank(shape, 2, 0.2, seed) + 0.5
    robust, plain = (model(kind, 3, loss=loss).fit(X) for loss in ("huber", "squared"))
    for target in (X, low_rank(shape, 2, 0, seed) + 0.5):
        assert relative(modelled(robust), target) < 1.02 * relative(modelled(plain), target)
    assert 2.8 < robust.threshold_ / np.std(X - modelled(robust)) < 4


@pytest.mark.parametrize("seed", range(6))
def test_the_threshold_does_not_outrun_an_exact_fit(seed):
    X = full([np.random.default_rng([seed, size]).uniform(0.1, 1, (size, 2)) ** 2 for size in (12, 8)])
    assert relative(modelled(model(fcd.NMF, random_state=seed, max_iter=2000).fit(X)), X) < 1e-3


def test_an_array_of_mostly_zeros_keeps_its_blocks():
    X = np.kron(np.eye(12)[:, :3] @ np.eye(12)[:3], np.ones((5, 5))) * np.arange(1, 61)
    assert relative(modelled(model(fcd.NMF, 3, init="svd").fit(X)), X) < 1e-3


def test_spikes_in_the_amino_tensor(real_data):
    X = scipy.io.loadmat(real_data / "amino/amino.mat")["X"]
    plain = fcd.CP(3, random_state=0).fit(X)
    for seed in range(3):
        fit = model(fcd.CP, 3, random_state=seed).fit(spiked(X, 0.01, seed))
        assert fcd.diagnostics.match_score(fit, plain).score >= 0.99
    assert relative(modelled(model(fcd.CP, 3).fit(X)), X) < 1.02 * relative(modelled(plain), X)


@pytest.mark.parametrize("l2", ["auto", 10])
def test_one_wild_rating_moves_nothing_else(real_data, l2):
    ratings = pd.read_csv(real_data / "ml-latest-small/ratings.csv").iloc[:, :3]
    train, test = ratings.sample(frac=0.8, random_state=0), ratings
    test = test.drop(train.index)
    clean = fcd.evaluate(model(fcd.Completion, 16, l2=l2).fit(train), test, k=None)
    train.iloc[7, 2] = 99_999
    fit = model(fcd.Completion, 16, l2=l2).fit(train)
    found = fcd.evaluate(fit, test, k=None)
    for name in ("rmse", "baseline_rmse"):
        assert found[name] == pytest.approx(clean[name], rel=0.01)
    assert fcd.diagnostics.outliers(fit, n=1).index[0] == tuple(train.iloc[7, :2])


@pytest.mark.parametrize("shape", [(80, 60), (20, 18, 16)])
def test_a_learned_prior_learns_the_noise_and_not_the_outliers(shape):
    exact = low_rank(shape, 2, signed=True)
    X = spiked(hidden(low_rank(shape, 2, 0.2, signed=True), 0.0))
    fit = model(fcd.Completion, 4).fit(hidden(X, 0.3))
    assert relative(modelled(fit), exact) < 0.12
    std = fit.predict(*[np.arange(10)] * len(shape), return_std=True)[1]
    np.testing.assert_allclose(std, 0.2 * exact.std(), rtol=0.3)


def test_new_ratings_are_discounted_too():
    X = hidden(low_rank((80, 60), 2, 0.1, signed=True), 0.3)
    fit, new = model(fcd.Completion).fit(as_table(X)), as_table(X[:1]).assign(user=99)
    wild = new.assign(rating=new.rating.mask(new.index == 0, 99_999))
    np.testing.assert_allclose(fit.transform(wild), fit.transform(new), atol=0.1)
    before = modelled(fit)
    assert relative(modelled(fit.partial_fit(wild))[:80], before) < 0.01


@pytest.mark.parametrize("form", [np.asarray, as_table])
def test_outliers_are_the_cells_beyond_the_threshold(form):
    X = low_rank((50, 40), 2, 0.05)
    raised = spiked(X)
    fit = model(fcd.CP, absent="missing", dtype=float).fit(form(raised))
    table, residuals = fcd.diagnostics.outliers(fit, form(raised)), raised - modelled(fit)
    assert set(table.index) == set(zip(*np.nonzero(np.abs(residuals) > fit.threshold_), strict=True))
    assert set(table.index) >= set(zip(*np.nonzero(raised - X > 0.2), strict=True))
    np.testing.assert_allclose(table.residual, residuals[tuple(zip(*table.index, strict=True))])
    np.testing.assert_allclose(table.weight * table.residual.abs(), fit.threshold_)
    worst = fcd.diagnostics.outliers(fit, form(raised), 3)
    pd.testing.assert_frame_equal(worst, table.head(3))
    assert table.weight.is_monotonic_increasing and worst.attrs["count"] == len(table)


@pytest.mark.parametrize("form", ["dense", "entries"])
def test_transform_and_score_go_by_huber_s_loss(form):
    X = spiked(low_rank((60, 30), 2, 0.1))
    fit, (data, _, seen) = model(fcd.MF, absent="missing").fit(X[10:]), in_form(form, X[:10])
    rows, robust = fit.transform(data), {"loss": "huber", "f_scale": fit.threshold_, "ftol": 1e-14}
    for row, x, w in zip(rows, X, seen, strict=False):
        wanted = least_squares(lambda a, x=x, w=w: w * (a @ fit.components_ - x), np.zeros(2), **robust).x
        np.testing.assert_allclose(row, wanted, atol=1e-5)
    own, of_zero = (
        np.sum(seen * huber(fit.threshold_, X[:10] - each)) for each in (rows @ fit.components_, 0)
    )
    assert fit.score(data) == pytest.approx(1 - own / of_zero)


def test_held_out_cells_are_judged_robustly():
    X = spiked(low_rank((60, 50), 2, 0.1))
    train = hidden(X, 0.2)
    gaps, test = np.isnan(train), np.where(np.isnan(train), X, np.nan)
    fit = model(fcd.MF).fit(train, validation=test)
    residuals = (X - modelled(fit))[gaps]
    assert fit.history_.validation_mae.min() == pytest.approx(np.abs(residuals).mean())
    assert fcd.evaluate(fit, test)["huber"] == pytest.approx(huber(fit.threshold_, residuals).mean())
    assert relative(fit.impute(train)[gaps], low_rank((60, 50), 2)[gaps]) < 0.03


@pytest.mark.parametrize("size", [10, 1e6])
def test_the_rank_and_the_consensus_are_found_among_spikes(size):
    shape, estimator = (25, 20, 15), model(fcd.CP, 3, tol=1e-4)
    X = spiked(low_rank(shape, 3, 0.1, signed=True), size=size)
    found = fcd.select_rank(estimator, X, range(2, 6), starts=2)
    assert found.best_rank == 3
    assert found.table.set_index("rank").core_consistency[3] > 95
    agreed = fcd.consensus(estimator, X, starts=3).model
    assert fcd.diagnostics.match_score(agreed, factors(shape, 3, 100, signed=True)).score > 0.99


def test_the_report_lists_discounted_cells_with_their_labels_as_text(tmp_path):
    table = as_table(low_rank((30, 20), 2, 0.05)).rename(columns={"item": "<i>"})
    table["user"] = "<b>" + table.user.astype(str)
    table.loc[45, "rating"] = 500
    fcd.report(model(fcd.Completion).fit(fcd.ingest(table, ids=["user", "<i>"])), tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text("utf-8")
    assert "<td>&lt;b&gt;2</td><td>5</td><td>500</td>" in html
    assert "<b>" not in html and "<i>" not in html
