"""Messages of the linear models and of `minimize`."""

import numpy as np
import pytest
from sklearn.multiclass import OneVsRestClassifier

from factorcd import linear
from tests.remedies.following import cases, changed, follow, message_of

X = np.random.default_rng(0).normal(size=(40, 4)) + 0.5
COEF = np.array([1.0, 2, 0, 3])
Y, LABELS, ONES = X @ COEF, X[:, 0] > 0.5, np.ones(40)


def regress(X=X, model=linear.Lasso, sample_weight=None, **settings):
    penalty = {} if model is linear.LeastSquares else {"alpha": 1e-4}
    return model(**penalty | settings).fit(X, Y, sample_weight=sample_weight).coef_


def refit(warm_start):
    return linear.Lasso(1e-4, warm_start=warm_start).fit(X[:, :2], Y).fit(X, Y).coef_


def path(alphas=(1e-4,), **settings):
    return linear.lasso_path(X, Y, alphas=alphas, **settings)[1][:, -1]


def distance(x):
    return ((x - COEF) ** 2).sum() / 2


def slope(x, block):
    return (x - COEF)[block]


def nearest(x, block, prox):
    return (COEF[block] + prox * x[block]) / (1 + prox)


def minimize(function=distance, x0=(0, 0, 0, 0), **settings):
    return linear.minimize(function, x0, **{"gradient": slope, "lipschitz": 1} | settings).x


def grouped(groups):
    return regress(model=linear.GroupLasso, groups=groups)


def classify(model=linear.LogisticRegression, X=X, y=LABELS, **settings):
    return model(**settings).fit(X, y).score(X, y)


def finds_the_coefficients(found):
    return np.allclose(found, COEF, atol=0.05)


PAIRS, BY_MINIMIZER = (
    {"groups": [[0, 1], [2, 3]]},
    {"gradient": None, "lipschitz": None, "minimizer": nearest},
)
CASES = [
    *cases(
        regress,
        finds_the_coefficients,
        ("raise max_iter, tol", {"max_iter": 1, "tol": 1e-14}, {"max_iter": 200, "tol": 1e-6}),
        ("Fill or remove them", {"X": np.ma.masked_equal(X, X[0, 0])}, {"X": X}),
        ("Give 40 numbers", {"sample_weight": ONES[1:]}, {"sample_weight": ONES}),
        ("weights of at least 0", {"sample_weight": -ONES}, {"sample_weight": changed(ONES, 0, 0)}),
        ("at least one that is positive", {"sample_weight": 0 * ONES}, {"sample_weight": ONES}),
        ("Rescale it", {"X": X * 1e200}, {"X": X}),
        (
            "a number from 0 to 1",
            {"model": linear.ElasticNet, "l1_ratio": 2},
            {"l1_ratio": 0},
            {"l1_ratio": 1},
        ),
    ),
    *cases(
        refit, finds_the_coefficients, ("Set warm_start=False", {"warm_start": True}, {"warm_start": False})
    ),
    *cases(
        grouped,
        finds_the_coefficients,
        ("Give a list of sizes", {"groups": 3}, {"groups": [3, 1]}),
        ("give a list of indices for each", {"groups": [0, 0, 1, 1]}, {"groups": [2, 2]}, PAIRS),
        ("List indices from 0 to 3", {"groups": [[1, 2], [3, 4]]}, PAIRS),
        ("overlap at [1]. Name each index", {"groups": [[0, 1], [1, 2, 3]]}, PAIRS),
        ("leave out [3]. Name each index", {"groups": [[0, 1], [2]]}, PAIRS),
    ),
    *cases(
        path,
        finds_the_coefficients,
        ("a count, or at least one value", {"alphas": []}, {"alphas": 5}, {"alphas": [1e-4]}),
        ("raise max_iter, tol or the alphas", {"max_iter": 1, "tol": 1e-14}, {"max_iter": 200, "tol": 1e-6}),
    ),
    *cases(
        minimize,
        finds_the_coefficients,
        ("gradient and lipschitz, or minimizer", {"lipschitz": None}, {"lipschitz": 1}, BY_MINIMIZER),
        ("Build them into function", BY_MINIMIZER | {"bounds": (0, None)}, {"bounds": None}),
        ("Give lipschitz", BY_MINIMIZER | {"prox": "auto"}, {"lipschitz": 1}),
        ("Raise max_iter or tol", {"lipschitz": 1.1, "max_iter": 3}, {"max_iter": 100}, {"tol": 0.01}),
        ("a positive one, or prox", {"lipschitz": 0}, {"lipschitz": 1}, {"prox": 1}),
        ("Give one number, or 4", {"lipschitz": [1, 1]}, {"lipschitz": 1}, {"lipschitz": [1] * 4}),
        ("Return 1 finite numbers", {"gradient": lambda x, block: x - COEF}, {"gradient": slope}),
        ("bounded below", {"function": lambda x: -np.inf}, {"function": distance}),
        ("a vector without NaN", {"x0": [np.nan] * 4}, {"x0": [1] * 4}),
        (
            "each None, a number or 4 numbers",
            {"bounds": 0},
            {"bounds": (0, None)},
            {"bounds": (None, [9] * 4)},
        ),
        ("Give low ≤ high", {"bounds": (9, 0)}, {"bounds": (0, 9)}),
    ),
    *cases(
        classify,
        lambda accuracy: accuracy > 0.9,
        ("Give two or more", {"y": ONES}, {"y": LABELS}),
        ("a finite number above 0", {"C": 0}, {"C": 1}),
        (
            "'balanced', or a dict keyed by [False, True]",
            {"class_weight": "equal"},
            {"class_weight": "balanced"},
            {"class_weight": {False: 1, True: 1.1}},
        ),
        ("Give learners' votes", {"model": linear.AdaBoost}, {"X": np.sign(X - 0.5)}),
    ),
]


@pytest.mark.parametrize("case", CASES)
def test_remedy(case):
    follow(case)


def test_boosting_of_three_classes():
    classes = np.arange(30) % 3
    votes = np.where(classes[:, None] == range(3), 1, -1)
    assert "OneVsRestClassifier" in message_of(linear.AdaBoost().fit, votes, classes)
    assert OneVsRestClassifier(linear.AdaBoost()).fit(votes, classes).score(votes, classes) == 1
