import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn import datasets, linear_model, svm

from factorcd.errors import FactorCDWarning, InputError
from factorcd.linear import AdaBoost, LinearSVC, LogisticRegression

pytestmark = pytest.mark.filterwarnings("error::factorcd.errors.ConvergenceWarning")


def log_loss(model, X, y, weights=1):
    return -np.sum(weights * model.predict_log_proba(X)[np.arange(len(y)), y])


def svm_objective(model, X, y, weights):
    signs = np.where(y[:, None] == model.classes_[-len(model.coef_) :], 1, -1)
    slack = (1 - signs * (X @ model.coef_.T + model.intercept_)).clip(0) ** (
        1 if model.loss == "hinge" else 2
    )
    squares = (model.coef_**2).sum() + np.sum((model.intercept_ / model.intercept_scaling) ** 2)
    return model.C * (weights @ slack).sum() + squares / 2


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("penalty", ["l2", None])
def test_logistic_regression_matches_scikit_learn(classification, form, classes, intercept, penalty):
    X, y, weights = classification(classes, samples=300)
    C = 0.7 if penalty else 1e15
    peer = linear_model.LogisticRegression(C=C, fit_intercept=intercept, solver="newton-cg", tol=1e-9)
    ours = LogisticRegression(penalty, C=C, fit_intercept=intercept).fit(form(X), y, weights)
    best, found = (
        C * log_loss(m, X, y, weights) + (m.coef_**2).sum() / 2 for m in (peer.fit(X, y, weights), ours)
    )
    assert found == pytest.approx(best, rel=1e-6)
    assert ours.objective_ == pytest.approx(found, rel=1e-9)
    assert_allclose(ours.predict_proba(X), peer.predict_proba(X), atol=2e-3)


@pytest.mark.parametrize("classes", [2, 3])
def test_l1_logistic_regression_matches_scikit_learn(classification, form, classes):
    X, y, _ = classification(classes)
    peer = linear_model.LogisticRegression(l1_ratio=1, C=0.3, solver="saga", tol=1e-9, max_iter=9999)
    ours = LogisticRegression("l1", C=0.3).fit(form(X), y)
    best, found = (0.3 * log_loss(model, X, y) + abs(model.coef_).sum() for model in (peer.fit(X, y), ours))
    assert found == pytest.approx(best, rel=1e-6)
    assert 0 < np.mean(ours.coef_ == 0) < 1


def test_l1_l2_drops_a_feature_for_all_classes(classification, form):
    X, y, weights = classification(4, features=150)
    model = LogisticRegression("l1/l2", C=0.1, tol=1e-10).fit(form(X), y, weights)
    errors = 0.1 * weights * (np.eye(4)[y] - softmax(X @ model.coef_.T + model.intercept_, axis=1)).T
    pull, norms = errors @ X, np.linalg.norm(model.coef_, axis=0)
    assert set((model.coef_ == 0).sum(axis=0)) == {0, 4}
    assert_allclose(pull[:, norms > 0], model.coef_[:, norms > 0] / norms[norms > 0], atol=1e-6)
    assert np.linalg.norm(pull[:, norms == 0], axis=0).max() <= 1
    assert_allclose(errors.sum(axis=1), 0, atol=1e-6)


@pytest.mark.parametrize("penalty", ["l2", "l1", "l1/l2"])
@pytest.mark.parametrize("load", [datasets.load_breast_cancer, datasets.load_wine])
def test_the_logistic_gap_bounds_the_error_on_unscaled_data(load, penalty):
    X, y = load(return_X_y=True)
    best = LogisticRegression(penalty, tol=1e-10).fit(X, y).objective_
    for rounds in 1, 3, 5, 7:
        early = LogisticRegression(penalty, tol=0, max_iter=rounds).fit(X, y)
        assert 0 < early.objective_ - best <= early.dual_gap_


def test_a_strong_penalty_leaves_the_base_rates(classification):
    X, y, _ = classification(3)
    model = LogisticRegression("l1", C=1e-4, tol=1e-12).fit(X, y)
    assert_allclose(model.predict_proba(X[:1])[0], np.bincount(y) / len(y), atol=1e-6)


def test_logistic_regression_recovers_from_a_start_that_is_far_off(classification):
    X, y, _ = classification()
    model = LogisticRegression(C=1e3, warm_start=True).fit(X / 30, 1 - y)
    assert model.fit(X, y).objective_ == pytest.approx(LogisticRegression(C=1e3).fit(X, y).objective_)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("options", [{"fit_intercept": False}, {"intercept_scaling": 2.0}])
def test_svm_matches_liblinear(classification, form, loss, classes, options):
    X, y, weights = classification(classes)
    shared = {"loss": loss, "C": 0.2, "random_state": 0, **options}
    peer = svm.LinearSVC(dual=True, tol=1e-8, max_iter=10**6, **shared).fit(X, y, weights)
    ours = LinearSVC(**shared).fit(form(X), y, weights)
    found = svm_objective(ours, X, y, weights)
    assert found == pytest.approx(svm_objective(peer, X, y, weights), rel=1e-6)
    assert ours.objective_ == pytest.approx(found, rel=1e-10)
    assert_allclose(ours.dual_coef_ @ X, ours.coef_, atol=1e-10)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_svm_takes_an_empty_sample(classification, form, loss):
    X, y, weights = classification()
    X[:3] = 0
    ours, without = (LinearSVC(loss=loss, fit_intercept=False, random_state=0) for _ in range(2))
    expected = without.fit(X[3:], y[3:], weights[3:]).objective_ + weights[:3].sum()
    assert ours.fit(form(X), y, weights).objective_ == pytest.approx(expected)


def test_every_order_reaches_the_optimum(classification, order):
    X, y, _ = classification(3, samples=30, features=8)
    models = (
        (LogisticRegression("l1/l2"), 8),
        (LogisticRegression("l1"), 8),
        (LinearSVC(loss="hinge", C=0.1), 30),
    )
    for model, blocks in models:
        best = model.set_params(random_state=0).fit(X, y).objective_
        assert model.set_params(order=order(blocks)).fit(X, y).objective_ == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC])
def test_warm_starts_class_weights_and_seeds(classification, form, kind):
    X, y, _ = classification(3)
    model = kind(warm_start=True, class_weight="balanced", order="shuffled", random_state=0).fit(form(X), y)
    twin = kind(order="shuffled", random_state=0).fit(form(X), y, 40 / np.bincount(y)[y])
    assert_allclose(model.coef_, twin.coef_, atol=1e-9)
    assert model.n_iter_ > 2
    assert model.set_params(tol=1e-5).fit(form(X), y).n_iter_ == 1


@pytest.fixture
def votes():
    """Weak learners that abstain on up to 80% of the samples, labels of ±1, and weights."""
    rng = np.random.default_rng(0)
    y = rng.choice([-1, 1], 300)
    right = rng.random((300, 12)) < np.linspace(0.3, 0.75, 12)
    cast = rng.random((300, 12)) < rng.uniform(0.2, 1, 12)
    return np.where(right, 1.0, -1.0) * y[:, None] * cast, y, rng.uniform(0.5, 2, 300)


@pytest.mark.parametrize("order", ["greedy", "max_improvement"])
def test_adaboost_takes_the_textbook_steps(votes, form, order):
    H, y, weights = votes
    coef = np.zeros(12)
    for _ in range(15):
        losses = weights * np.exp(-y * (H @ coef))
        right, wrong = losses @ (H * y[:, None] > 0), losses @ (H * y[:, None] < 0)
        after = losses @ (H == 0) + 2 * np.sqrt(right * wrong)
        learner = abs(right - wrong).argmax() if order == "greedy" else after.argmin()
        coef[learner] += np.log(right[learner] / wrong[learner]) / 2
    model = AdaBoost(15, order=order).fit(form(H), y, weights)
    assert_allclose(model.coef_[0], coef, atol=1e-12)
    assert model.objective_ == pytest.approx(after[learner] / weights.sum())
    halves = AdaBoost(5, order=order, warm_start=True).fit(form(H), y, weights)
    assert_allclose(halves.set_params(n_estimators=10).fit(form(H), y, weights).coef_[0], coef, atol=1e-12)


def test_adaboost_ends_where_no_learner_has_an_edge(votes, order):
    H, y, _ = votes
    model = AdaBoost(5000, fit_intercept=True, order=order(12), random_state=0).fit(H, y)
    slopes = y * np.exp(-y * model.decision_function(H))
    assert abs(np.append(slopes @ H, slopes.sum())).max() <= 1e-6 * abs(slopes).sum()
    assert model.n_iter_ < 5000


def test_adaboost_stays_finite_with_a_perfect_and_a_silent_learner(votes):
    H, y, _ = votes
    H[:, 0], H[:, 1] = 0, y
    assert AdaBoost().fit(H, y).n_iter_ == 1
    model = AdaBoost(600, tol=0, order="cyclic").fit(H, y)
    assert np.isfinite(model.coef_).all() and model.coef_[0, 0] == 0 and model.score(H, y) == 1


def test_adaboost_says_when_outputs_are_not_votes(votes, form):
    H, y, _ = votes
    with pytest.warns(FactorCDWarning, match=f"{np.count_nonzero(H)} values of X are not -1, 0 or 1"):
        assert_allclose(AdaBoost().fit(form(H / 2), y).coef_, AdaBoost().fit(H, y).coef_, atol=1e-9)
    with pytest.raises(InputError, match="3 classes"):
        AdaBoost().fit(H, np.arange(300) % 3)


def test_class_weight_may_name_a_class_that_a_fold_lacks(classification):
    X, y, _ = classification()
    weights = {0: 1, 1: 3, 2: 5}
    for kind in (LogisticRegression, LinearSVC):
        expected = kind(random_state=0).fit(X, y, np.where(y, 3, 1)).coef_
        assert_allclose(kind(class_weight=weights, random_state=0).fit(X, y).coef_, expected)
    with pytest.raises(ValueError, match=r"a dict keyed by \[0, 1\]"):
        LogisticRegression(class_weight={0: 1, "1": 3}).fit(X, y)
