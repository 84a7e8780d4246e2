"""The Poisson loss, against scikit-learn, optimality conditions and planted factors."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import kl_div
from sklearn.decomposition._nmf import _beta_divergence
from sklearn.metrics import d2_tweedie_score, mean_poisson_deviance, normalized_mutual_info_score

import factorcd as fcd
from tests.planted import as_entries, factors, full, hidden, modelled, others, unfolded

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def planted(shape, rank=3, seed=0, size=2.0):
    rng = np.random.default_rng(seed)
    parts = [rng.gamma(0.5, size ** (1 / len(shape)), (length, rank)) for length in shape]
    return parts, rng.poisson(full(parts)).astype(float)


def model(X, rank=3, **settings):
    kind = fcd.NMF if X.ndim == 2 else fcd.CP
    return kind(rank, **{"loss": "poisson", "random_state": 0} | settings)


def in_form(form, X):
    """What `fit` gets, any weights, any settings, and the weight of every cell."""
    rng, ones = np.random.default_rng(1), np.ones(X.shape)
    weights = rng.uniform(0.2, 3, X.shape)
    if form in ("dense", "sparse"):
        return X if form == "dense" else sp.coo_array(X), None, {}, ones
    if form == "weighted":
        return X, weights, {}, weights
    if form == "sparse, weighted":
        return sp.coo_array(X), weights[X > 0], {}, np.where(X > 0, weights, 1)
    holed = hidden(X, 0.1 if form == "few gaps" else 0.4)
    seen = 1.0 * ~np.isnan(holed)
    if form == "entries":
        return as_entries(holed), None, {"absent": "missing"}, seen
    if form == "sparse with NaN":
        return sp.coo_array(holed), None, {}, seen
    return holed, None, {}, seen


FORMS = (
    "dense",
    "sparse",
    "weighted",
    "sparse, weighted",
    "few gaps",
    "many gaps",
    "entries",
    "sparse with NaN",
)
SHAPES = [(30, 20), (9, 25, 8)]


def gradient(X, weights, parts, mode):
    ratios = np.divide(X, full(parts), out=np.zeros(X.shape), where=X * weights > 0)
    return unfolded(weights * (1 - ratios), mode) @ others(parts, mode)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-5)])
@pytest.mark.parametrize("size", [0.1, 20])
def test_the_divergence_is_scikit_learn_s(form, dtype, tolerance, size):
    X = planted((60, 40), size=size)[1]
    fit = model(X, loss="kullback-leibler", dtype=dtype, max_iter=8, tol=0).fit(form(X))
    left, right = (each.astype(float) for each in fit.factors_)
    wanted = _beta_divergence(sp.csr_array(X), left, right.T, "kullback-leibler")
    assert fit.history_.objective.min() == pytest.approx(wanted, rel=tolerance)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("update", ["auto", "block"])
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.5, "l2": 0.3, "prox": 0.5}], ids=["plain", "penalized"])
def test_the_objective_never_rises_without_extrapolation(form, shape, update, penalty):
    X = planted(shape)[1]
    data, weights, settings, of_cells = in_form(form, X)
    fit = model(X, update=update, extrapolate=False, max_iter=15, tol=0, **settings, **penalty)
    objectives = fit.fit(data, weights=weights).history_.objective
    assert objectives.diff().max() < 1e-10 * objectives.min()
    l1, l2 = penalty.get("l1", 0), penalty.get("l2", 0)
    penalties = sum(np.sum(l1 * each + l2 * each**2 / 2) for each in fit.factors_)
    wanted = np.sum(of_cells * kl_div(X * (of_cells > 0), modelled(fit))) + penalties
    assert objectives.iloc[-1] == pytest.approx(wanted, rel=1e-8)


@pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "settings",
    [{"l2": 0.01}, {"l1": 0.5, "l2": 0.3, "prox": 0.5}, {"bounds": (0.05, 1.5), "update": "block"}],
    ids=["ridge", "penalized", "bounded"],
)
def test_results_meet_their_optimality_conditions(form, shape, settings):
    X = planted(shape, size=6)[1]
    data, weights, more, of_cells = in_form(form, X)
    fit = model(X, tol=1e-13, max_iter=3000, **settings, **more).fit(data, weights=weights)
    (low, high), l1, l2 = settings.get("bounds", (0, np.inf)), settings.get("l1", 0), settings.get("l2", 0)
    for mode, factor in enumerate(fit.factors_):
        slopes = gradient(X, of_cells, fit.factors_, mode) + l1 + l2 * factor
        assert np.abs((factor - slopes).clip(low, high) - factor).max() < 2e-3
    assert "bounds" in settings or (fit.factors_[0] == 0).any() or (fit.factors_[1] == 0).any()


def test_stationarity_is_the_distance_from_those_conditions():
    X = planted(SHAPES[1])[1]
    fit = model(X, max_iter=2, tol=0, l1=0.2).fit(X)
    distances = []
    for mode, factor in enumerate(fit.factors_):
        slopes = gradient(X, np.ones(X.shape), fit.factors_, mode) + 0.2
        distances.append(
            np.linalg.norm(np.where(factor > 0, slopes, slopes.clip(max=0))) * np.linalg.norm(factor)
        )
    assert fcd.diagnostics.stationarity(fit, X) == pytest.approx(max(distances) / X.sum())


@pytest.mark.parametrize("mode_order", ["greedy", "max_improvement", "shuffled", "symmetric"])
@pytest.mark.parametrize("form", ["dense", "few gaps", "sparse"])
def test_every_order_of_the_modes_reaches_the_minimum(mode_order, form):
    X = planted(SHAPES[1], size=10)[1]
    data = in_form(form, X)[0]
    found, wanted = (
        model(X, mode_order=each).fit(data).history_.objective.min() for each in (mode_order, "cyclic")
    )
    assert found == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("shape", [(200, 150), (40, 30, 25)])
@pytest.mark.parametrize("form", ["dense", "sparse", "many gaps"])
def test_planted_factors_are_recovered_and_their_rank_is_found(shape, form):
    parts, X = planted(shape, 4, size=4)
    data = in_form(form, X)[0]
    assert fcd.diagnostics.match_score(model(X, 4).fit(data), parts).score > 0.97
    assert fcd.select_rank(model(X, tol=1e-4), data, range(2, 7), starts=2).best_rank == 4


def test_consensus_finds_the_planted_factors():
    parts, X = planted((100, 80), size=4)
    found = fcd.consensus(model(X), sp.csr_array(X), starts=3)
    assert fcd.diagnostics.match_score(found.model, parts).score > 0.97
    wanted = np.sqrt(1 - d2_tweedie_score(X.ravel(), modelled(found.model).ravel() + 1e-30, power=1))
    np.testing.assert_allclose(found.errors, wanted, rtol=1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-5)])
def test_transform_minimizes_each_row_s_divergence(form, dtype, tolerance):
    X = planted((40, 30))[1]
    data, weights, settings, of_cells = in_form(form, X[:8])
    fit = model(X, l1=0.1, l2=0.2, dtype=dtype, **settings).fit(X[8:])
    right = fit.components_.astype(float)

    def objective(row, x, w):
        return w @ kl_div(x * (w > 0), row @ right + 1e-300) + 0.1 * row.sum() + 0.1 * row @ row

    for row, *rest in zip(fit.transform(data, weights=weights).astype(float), X, of_cells, strict=False):
        best = minimize(objective, np.ones(3), tuple(rest), bounds=[(1e-12, None)] * 3, tol=1e-14)
        assert objective(row, *rest) <= best.fun * (1 + tolerance)


def test_fixed_modes_stay_and_the_others_equal_their_fold_in():
    parts, X = planted(SHAPES[1], size=10)
    fit = model(X, init=[None, *parts[1:]], fixed_modes=[1, 2], tol=1e-13).fit(X)
    np.testing.assert_array_equal(fit.factors_[2], parts[2])
    np.testing.assert_allclose(fit.factors_[0], fit.transform(X), atol=1e-4)


def test_a_start_that_is_zero_at_a_count_in_two_modes_recovers():
    parts, X = planted(SHAPES[1], size=10)
    start = [each * (np.random.default_rng(0).random(each.shape) < 0.4) for each in parts]
    found, wanted = (model(X, init=each).fit(X).history_.objective.min() for each in (start, parts))
    assert found == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_score_and_residuals_go_by_the_deviance(form):
    X = planted((60, 30), size=10)[1]
    fit = model(X).fit(form(X[20:]))
    means = fit.inverse_transform(fit.transform(form(X[:20]))) + 1e-30
    assert fit.score(form(X[:20])) == pytest.approx(d2_tweedie_score(X[:20].ravel(), means.ravel(), power=1))
    deviances = 2 * kl_div(X[20:], modelled(fit))
    np.testing.assert_allclose(fcd.diagnostics.residuals(fit, form(X[20:]), 1), deviances.mean(axis=0) ** 0.5)
    assert fit.history_.error.min() ** 2 == pytest.approx(1 - fit.score(form(X[20:])), rel=1e-3)


def test_validation_evaluate_and_impute_go_by_the_deviance():
    X = planted((60, 50), size=20)[1] + 1
    train = hidden(X, 0.2)
    gaps, test = np.isnan(train), np.where(np.isnan(train), X, np.nan)
    fit = model(X).fit(train, validation=test)
    wanted, metrics = mean_poisson_deviance(X[gaps], modelled(fit)[gaps]), fcd.evaluate(fit, test)
    assert fit.history_.validation_deviance.min() == pytest.approx(wanted)
    assert metrics["deviance"] == pytest.approx(wanted)
    assert metrics["baseline_deviance"] == pytest.approx(
        mean_poisson_deviance(X[gaps], 0 * X[gaps] + np.nanmean(train))
    )
    assert metrics["rmse"] == pytest.approx(np.sqrt(np.mean((X - modelled(fit))[gaps] ** 2)))
    np.testing.assert_allclose(fit.impute(train)[gaps], fit.inverse_transform(fit.transform(train))[gaps])


def test_a_mostly_zero_array_is_fitted_as_its_entries():
    X = planted((200, 150), size=0.05)[1]
    dense, sparse = (model(X, max_iter=5, tol=0).fit(each) for each in (X, sp.csr_array(X)))
    np.testing.assert_array_equal(dense.factors_[0], sparse.factors_[0])


def test_the_cost_follows_the_entries():
    rng, shape = np.random.default_rng(0), (30_000, 40_000, 20_000)  # no pass over these cells would end
    X = sp.coo_array((np.ones(500), [rng.integers(size, size=500) for size in shape]), shape)
    fit = model(X, max_iter=3, tol=0).fit(X)
    assert np.prod([each.sum(axis=0) for each in fit.factors_], axis=0).sum() == pytest.approx(500)


@pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
class TestOrdinaryInput:
    def test_fractions(self, form, dtype):
        X = full(factors((30, 20), 2)) / 100
        np.testing.assert_allclose(modelled(model(X, 2, dtype=dtype).fit(form(X))), X, rtol=0.01)

    def test_rows_of_zeros(self, form, dtype):
        X = planted((30, 20))[1]
        X[3], X[:, 5] = 0, 0
        fit = model(X, dtype=dtype).fit(form(X))
        assert not fit.factors_[0][3].any() and not fit.factors_[1][5].any()
        np.testing.assert_allclose(modelled(fit).sum(axis=0), X.sum(axis=0), rtol=1e-2)
        X[:, 5] = 1  # counts that the model holds to be impossible
        assert np.isfinite(fit.transform(form(X))).all() and np.isfinite(fit.score(form(X)))

    def test_zeros_alone_or_one_value(self, form, dtype):
        for X in (np.zeros((6, 5)), np.full((6, 5), 3.0)):
            fit = model(X, 2, dtype=dtype).fit(form(X))
            np.testing.assert_allclose(modelled(fit), X, atol=1e-3)
            assert fit.score(form(X)) == pytest.approx(1, abs=1e-5)

    @pytest.mark.parametrize("huge", [np.s_[3, 4], np.s_[3]], ids=["a cell", "a row"])
    def test_counts_of_a_billion_beside_ones(self, form, dtype, huge):
        parts, X = planted((60, 40), size=4)
        X[huge] = 1e9
        fit = model(X, 4, dtype=dtype).fit(form(X))
        means, rest = modelled(fit).astype(float), np.ones(X.shape, bool)
        np.testing.assert_allclose(means[huge], 1e9, rtol=1e-4)
        rest[huge] = False
        assert kl_div(X, means)[rest].sum() < kl_div(X, full(parts))[rest].sum()
        assert fit.history_.objective.min() == pytest.approx(kl_div(X, means).sum(), rel=0.01)


def test_topics_of_news_articles(real_data):
    counts = scipy.io.mmread(real_data / "bbc/bbc.mtx.gz").T
    sections = np.loadtxt(real_data / "bbc/bbc.classes", int, comments="%", usecols=1)
    topics = (model(counts, 5, random_state=seed).fit_transform(counts).argmax(axis=1) for seed in range(5))
    assert np.median([normalized_mutual_info_score(sections, each) for each in topics]) >= 0.83


def test_negative_values_are_refused_wherever_data_is_taken():
    X = planted((20, 10))[1]
    fit, wrong = model(X).fit(X), X.copy()
    wrong[2, 3] = -1
    calls = (
        model(X).fit,
        fit.transform,
        fit.score,
        lambda X: fit.impute(pd.DataFrame(hidden(X, 0.05))),
        lambda wrong: model(X).fit(X, validation=wrong),
        lambda X: fcd.evaluate(fit, sp.csr_array(X)),
        lambda X: fcd.select_rank(model(X), X, [1, 2]),
    )
    for call in calls:
        with pytest.raises(fcd.FactorCDError, match=r"negative: -1 at \(2, 3\)"):
            call(wrong)
