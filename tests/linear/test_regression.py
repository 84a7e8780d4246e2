import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn import linear_model as peers

from factorcd import ConvergenceWarning
from factorcd.linear import (
    NNLS,
    AdaBoost,
    ElasticNet,
    GroupLasso,
    Lasso,
    LeastSquares,
    LinearSVC,
    LogisticRegression,
    MultiTaskLasso,
    lasso_path,
)

pytestmark = pytest.mark.filterwarnings("error::factorcd.errors.ConvergenceWarning")
TIGHT = {"tol": 1e-13, "max_iter": 100_000}


def squares(model, X, y, weights):
    return np.sum(weights * (y - model.predict(X)).T ** 2)


def elastic(model, X, y, weights, alpha, ratio):
    penalty = ratio * abs(model.coef_).sum() + (1 - ratio) * (model.coef_**2).sum() / 2
    return squares(model, X, y, weights) / 2 / weights.sum() + alpha * penalty


@pytest.mark.parametrize("alpha", [0, 3.0])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("targets", [(), (3,)])
def test_least_squares_matches_ridge(regression, form, alpha, intercept, targets):
    X, y, weights = regression(targets=targets)
    peer = peers.Ridge(alpha, fit_intercept=intercept, solver="svd").fit(X, y, weights)
    ours = LeastSquares(alpha, fit_intercept=intercept).fit(form(X), y, weights)
    assert ours.objective_ == pytest.approx(squares(peer, X, y, weights) + alpha * (peer.coef_**2).sum())
    assert_allclose(ours.coef_, peer.coef_, atol=1e-4)
    assert_allclose(ours.intercept_, peer.intercept_, atol=1e-4)
    assert (ours.dual_gap_ is None) == (alpha == 0)


def test_nnls_unmixes_overlapping_spectra_as_scipy_does(form):
    rng = np.random.default_rng(0)
    peaks = np.exp(-(((np.linspace(0, 1, 200)[:, None] - np.linspace(0, 1, 30)) / 0.1) ** 2))
    mixtures = peaks @ rng.normal(size=(30, 3)).clip(0) + rng.normal(0, 0.01, (200, 3))
    ours = NNLS(fit_intercept=False).fit(form(peaks), mixtures)
    best = sum(scipy.optimize.nnls(peaks, mixture)[1] ** 2 for mixture in mixtures.T)
    assert squares(ours, peaks, mixtures, 1) == pytest.approx(best, rel=1e-6)
    assert ours.coef_.min() == 0


@pytest.mark.parametrize(
    "bounds", [(-0.2, 0.3), (0.1, np.inf), (np.linspace(-1, 0.2, 25), 0.25), (-1e30, 1e30)]
)
def test_nnls_takes_any_bounds(regression, form, bounds):
    X, y, _ = regression()
    ours = NNLS(bounds).fit(form(X), y)
    peer = scipy.optimize.lsq_linear(X - X.mean(axis=0), y - y.mean(), bounds, method="bvls")
    assert squares(ours, X, y, 1) == pytest.approx(2 * peer.cost, rel=1e-6)
    assert np.all((bounds[0] <= ours.coef_) & (ours.coef_ <= bounds[1]))


@pytest.mark.parametrize("ratio", [1.0, 0.5])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"positive": True}])
@pytest.mark.parametrize("features", [25, 400])
def test_lasso_and_elastic_net_match_scikit_learn(regression, form, ratio, options, features):
    X, y, weights = regression(features=features)
    peer = peers.ElasticNet(0.02, l1_ratio=ratio, **options, **TIGHT).fit(X, y, weights)
    ours = Lasso(0.02, **options) if ratio == 1 else ElasticNet(0.02, l1_ratio=ratio, **options)
    found = elastic(ours.fit(form(X), y, weights), X, y, weights, 0.02, ratio)
    assert found == pytest.approx(elastic(peer, X, y, weights, 0.02, ratio), rel=1e-6)
    assert ours.objective_ == pytest.approx(found, rel=1e-10)
    assert ours.dual_gap_ <= 1e-6 * found


def test_multi_task_lasso_matches_scikit_learn(regression, form):
    X, y, _ = regression(features=150, targets=(4,))
    peer, ours = peers.MultiTaskLasso(0.2, **TIGHT).fit(X, y), MultiTaskLasso(0.2).fit(form(X), y)
    best, found = (
        squares(model, X, y, 1) / 120 + 0.2 * np.linalg.norm(model.coef_, axis=0).sum()
        for model in (peer, ours)
    )
    assert found == pytest.approx(best, rel=1e-6)
    assert set((ours.coef_ == 0).sum(axis=0)) == {0, 4}


def test_group_lasso_meets_its_optimality_conditions(regression, form):
    X, y, weights = regression(features=120)
    model = GroupLasso(4, 0.1, tol=1e-12).fit(form(X), y, weights)
    pulls = (X.T @ (weights * (y - model.predict(X))) / weights.sum() / 0.1).reshape(30, 4)
    norms = np.linalg.norm(coef := model.coef_.reshape(30, 4), axis=1)
    assert_allclose(pulls[norms > 0], coef[norms > 0] / norms[norms > 0, None], atol=1e-8)
    assert np.linalg.norm(pulls[norms == 0], axis=1).max() <= 1


def test_group_lasso_matches_celer(regression, form):
    celer = pytest.importorskip("celer")
    X, y, _ = regression(features=120)
    groups = [part.tolist() for part in np.array_split(np.random.default_rng(0).permutation(120), 33)]
    weights = np.linspace(0.5, 2, 33)
    peer = celer.GroupLasso(groups, 0.1, weights=weights, tol=1e-12).fit(X, y)
    ours = GroupLasso(groups, 0.1, weights=weights).fit(form(X), y)
    best, found = (
        squares(model, X, y, 1) / 120 + 0.1 * weights @ [np.linalg.norm(model.coef_[g]) for g in groups]
        for model in (peer, ours)
    )
    assert found == pytest.approx(best, rel=1e-6)
    assert {(ours.coef_[group] == 0).mean() for group in groups} == {0, 1}


def test_groups_may_be_given_in_three_ways(regression):
    X, y, _ = regression(features=9)
    fits = [GroupLasso(groups, 0.3).fit(X, y).coef_ for groups in (3, [3, 3, 3], np.arange(9).reshape(3, 3))]
    assert_allclose(fits[1:], [fits[0]] * 2)


@pytest.mark.parametrize("positive", [False, True])
def test_path_matches_scikit_learn(regression, form, positive):
    X, y, _ = regression()
    alphas, coefs, gaps = lasso_path(form(X), y, alphas=12, positive=positive)
    assert_allclose(coefs, peers.lasso_path(X, y, alphas=alphas, positive=positive, **TIGHT)[1], atol=1e-5)
    assert abs(coefs[:, 0]).max() < 1e-12 < abs(coefs[:, 1]).max()
    assert alphas[-1] == pytest.approx(alphas[0] / 1000)
    assert gaps.max() <= 1e-6 * np.mean(y**2)


def test_path_takes_weights_as_repeats(regression):
    X, y, _ = regression()
    counts = np.arange(60) % 3
    weighted = lasso_path(X, y, alphas=[0.1, 1.0], sample_weight=counts)
    repeated = lasso_path(X.repeat(counts, axis=0), y.repeat(counts), alphas=[1.0, 0.1])
    assert_allclose(weighted[1], repeated[1], atol=1e-6)


@pytest.mark.parametrize("acceleration", ["anderson", "approx", None])
def test_every_order_reaches_the_optimum(regression, order, acceleration):
    X, y, weights = regression(features=12)
    for model, blocks in (Lasso(0.05), 12), (LeastSquares(1.0), 12), (NNLS(), 12), (GroupLasso(3, 0.1), 4):
        best = model.fit(X, y, weights).objective_
        model.set_params(order=order(blocks), acceleration=acceleration, random_state=0)
        assert model.fit(X, y, weights).objective_ == pytest.approx(best, rel=1e-6)


def test_the_gap_bounds_the_error_and_the_objective_never_rises(regression):
    X, y, _ = regression(features=300)
    for model in Lasso(0.01), ElasticNet(0.01), NNLS((-0.1, 0.1)), GroupLasso(3, 0.01), LeastSquares(0.1):
        best, last = model.set_params(tol=1e-11).fit(X, y).objective_, np.inf
        for rounds in 1, 2, 3:
            model.set_params(tol=0, max_iter=rounds).fit(X, y)
            assert 0 < model.objective_ - best <= model.dual_gap_ * (1 + 1e-9)
            assert model.objective_ < last
            last = model.objective_


def test_a_warm_start_resumes(regression, form):
    X, y, _ = regression(features=90)
    for model in Lasso(0.02), GroupLasso(np.arange(90)[::-1].reshape(30, 3), 0.02):
        assert model.set_params(warm_start=True).fit(form(X), y).n_iter_ > 3
        assert model.set_params(tol=1e-5).fit(form(X), y).n_iter_ == 1


def test_a_fit_that_stops_short_warns_with_its_gap(regression):
    X, y, _ = regression(features=300)
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        assert not Lasso(0.001, max_iter=1).fit(X, y).converged_
    with pytest.warns(ConvergenceWarning, match="alphas"):
        lasso_path(X, y, alphas=3, max_iter=1)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(regression, scale):
    X, y, _ = regression()
    for plain, scaled in (Lasso(0.05), Lasso(0.05 * scale)), (NNLS(), NNLS()):
        assert_allclose(scaled.fit(X * scale, y).coef_ * scale, plain.fit(X, y).coef_, atol=1e-6)
        assert_allclose(scaled.fit(X, y * scale).coef_ / scale, plain.coef_, atol=1e-6)


def test_a_huge_offset_costs_no_accuracy(regression, form):
    X, y, _ = regression()
    assert_allclose(Lasso(0.05).fit(form(X + 1e6), y + 1e6).coef_, Lasso(0.05).fit(X, y).coef_, atol=1e-6)


def test_a_constant_target_and_a_strong_penalty_give_zeros(regression, form):
    X, y, _ = regression()
    for model, target in (LeastSquares(), y * 0 + 0.1), (Lasso(), y * 0), (Lasso(1e3), y):
        assert_allclose(model.fit(form(X), target).coef_, 0, atol=1e-12)
        assert model.intercept_ == pytest.approx(target.mean())
    assert not Lasso(1e3, fit_intercept=False).fit(form(X), y).coef_.any()


def test_sparse_input_stays_sparse():
    rng = np.random.default_rng(0)
    X = sp.random_array((20_000, 20_000), density=5e-5, rng=rng, format="csr").ceil()  # 3.2 GB if dense
    y = (X[:, :500].sum(axis=1) > 0).astype(float)
    models = [Lasso(1e-5), NNLS(), GroupLasso(500, 1e-4), LogisticRegression(), LinearSVC(), AdaBoost(3)]
    for model in models:
        model.set_params(tol=0, **({} if isinstance(model, AdaBoost) else {"max_iter": 2})).fit(X, y)
        tracemalloc.start()
        model.fit(X, y).predict(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 30e6
        assert model.coef_.any()
