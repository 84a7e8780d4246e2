"""Changes to the data that leave a linear model's problem as it is, and so must leave the model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier

from factorcd import linear
from factorcd.errors import FactorCDWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")
FINE = {"tol": 1e-12, "random_state": 0}
# For each estimator: the parameter that has units, and its powers of the units of X, y and the weights.
# None marks a unit that no single parameter can follow.
MODELS = {
    "least squares": (linear.LeastSquares(**FINE), None, (0, 0, 0)),
    "least squares, no intercept": (linear.LeastSquares(fit_intercept=False, **FINE), None, (0, 0, 0)),
    "ridge": (linear.LeastSquares(2.0, **FINE), "alpha", (2, 0, 1)),
    "nnls": (linear.NNLS(**FINE), None, (0, 0, 0)),
    "lasso": (linear.Lasso(0.05, **FINE), "alpha", (1, 1, 0)),
    "elastic net": (linear.ElasticNet(0.05, **FINE), "alpha", (None, None, 0)),
    "group lasso": (linear.GroupLasso([[5, 1], [0, 2, 3], [4]], 0.05, **FINE), "alpha", (1, 1, 0)),
    "multi-task lasso": (linear.MultiTaskLasso(0.05, **FINE), "alpha", (1, 1, 0)),
    "logistic, no penalty": (linear.LogisticRegression(None, **FINE), None, (0, None, 0)),
    "logistic": (linear.LogisticRegression(class_weight="balanced", **FINE), "C", (-2, None, -1)),
    "softmax, l1": (linear.LogisticRegression("l1", C=0.3, **FINE), "C", (-1, None, -1)),
    "svm": (linear.LinearSVC(class_weight="balanced", **FINE), "C", (None, None, -1)),
    "svm, hinge": (linear.LinearSVC(loss="hinge", fit_intercept=False, **FINE), "C", (-2, None, -1)),
    "adaboost": (linear.AdaBoost(30, fit_intercept=True), None, (None, None, 0)),
}


@pytest.fixture
def rng(request):
    """Each test has a seed of its own."""
    return np.random.default_rng(list(request.node.name.encode()))


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


@pytest.fixture
def model(name):
    return clone(MODELS[name][0])


@pytest.fixture
def data(name, model, rng):
    """X, y and whole weights. Classes overlap, so that each problem has one minimum."""
    X = rng.integers(-4, 9, (80, 6)) * (rng.random((80, 6)) < [1, 1, 0.6, 0.6, 0.6, 0.3]) / 4
    scores = X @ rng.normal(size=(6, 3)) + 2 * rng.normal(size=(80, 3))
    if is_classifier(model):
        y = (scores - scores.mean(axis=0))[:, : 3 if "softmax" in name else 2].argmax(axis=1)
    else:
        y = 3 + (scores if "multi" in name else scores[:, 0])
    return np.sign(X) if name == "adaboost" else X, y, rng.integers(1, 4, 80).astype(float)


def answers(model, X):
    return model.decision_function(X) if is_classifier(model) else model.predict(X)


def assert_alike(found, expected):
    assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("scale", [1e-50, 0.1, 1e50])
def test_units_do_not_matter(name, model, data, form, scale):
    (X, y, weights), (_, parameter, powers) = data, MODELS[name]
    expected = answers(clone(model).fit(X, y, weights), X)
    for units, power in zip(np.where(np.eye(3), scale, 1), powers, strict=True):
        if power is not None:
            scaled = clone(model)
            if parameter:
                scaled.set_params(**{parameter: getattr(model, parameter) * scale**power})
            scaled.fit(form(X * units[0]), y if is_classifier(model) else y * units[1], weights * units[2])
            assert_alike(answers(scaled, X * units[0]) / units[1], expected)


@pytest.mark.parametrize("name", ["least squares", "nnls"])
@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_targets_and_weights_may_be_too_small_or_large_to_square(model, data, scale):
    X, y, weights = data
    expected = clone(model).fit(X, y, weights).predict(X)
    assert_alike(model.fit(X, y * scale, weights).predict(X) / scale, expected)
    assert_alike(model.fit(X, y, weights * scale).predict(X), expected)


@pytest.mark.parametrize("name", ["nnls", "logistic, no penalty"])
def test_vanishing_features_and_masked_weights_are_named(model, data, form):
    X, y, weights = data
    with pytest.raises(FactorCDWarning, match="squares vanish"):
        model.fit(form(X * [1, 1, 1e-170, 1, 1, 1]), y)
    masked = np.ma.masked_equal(weights, 3)
    with pytest.raises(InputError, match=r"sample_weight\.filled\(0\)"):
        model.fit(X, y, masked)
    expected = answers(clone(model).fit(X[weights < 3], y[weights < 3], weights[weights < 3]), X)
    assert_alike(answers(model.fit(X, y, masked.filled(0)), X), expected)


@pytest.mark.parametrize(
    "name", ["least squares", "least squares, no intercept", "nnls", "logistic, no penalty"]
)
def test_without_a_penalty_each_feature_may_have_its_own_unit(model, data, form, rng):
    (X, y, weights), units = data, 10.0 ** rng.integers(-12, 13, 6)
    expected = answers(clone(model).fit(X, y, weights), X)
    assert_alike(answers(model.fit(form(X * units), y, weights), X * units), expected)


def test_rows_may_come_in_any_order_and_repeat_in_place_of_weights(model, data, form, rng):
    X, y, weights = data
    weights[:5] = 0
    expected = answers(clone(model).fit(X, y, weights), X)
    rows = rng.permutation(len(X))
    assert_alike(answers(model.fit(form(X[rows]), y[rows], weights[rows]), X), expected)
    rows = rng.permutation(np.repeat(np.arange(len(X)), weights.astype(int)))
    assert_alike(answers(model.fit(form(X[rows]), y[rows]), X), expected)


def test_containers_stored_zeros_and_repeated_cells_do_not_matter(model, data, rng):
    X, y, weights = data
    expected = answers(clone(model).fit(X, y, weights), X)
    every_cell = sp.coo_array((X.ravel(), np.indices(X.shape).reshape(2, -1)))
    parts = np.stack([X + 2, np.full(X.shape, -2)], axis=2).ravel()
    in_two = sp.csr_array((parts, np.tile(np.arange(6).repeat(2), 80), 12 * np.arange(81)))
    frame = pd.DataFrame(X, rng.permutation(80))
    for given in (
        every_cell,
        sp.csc_matrix(every_cell),
        in_two,
        sp.lil_array(X),
        X.tolist(),
        X.astype(np.float32),
        np.ma.masked_invalid(X),
        frame,
        frame.astype("Float64"),
        frame.astype("double[pyarrow]"),
    ):
        assert_alike(answers(model.fit(given, y.tolist(), pd.Series(weights, frame.index)), given), expected)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array])
def test_a_model_is_apart_from_its_data_and_survives_a_pickle(model, data, form):
    X, (given, y, weights) = data[0].copy(), (form(data[0]), *data[1:])
    before = pickle.dumps((given, y, weights))
    expected = model.fit(given, y, weights).predict(X), answers(model, X)
    for now, then in zip((given, y, weights), pickle.loads(before), strict=True):
        assert abs(now - then).sum() == 0
    for array in (given.data if sp.issparse(given) else given), y, weights:
        array[...] = 7
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_array_equal(each.predict(X), expected[0])
        assert_array_equal(answers(each, X), expected[1])


@pytest.mark.parametrize("name", ["lasso"])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_lasso_path_follows_the_units_and_the_repeats(data, form, scale):
    X, y, weights = data
    alphas, coefs, _ = linear.lasso_path(X, y, alphas=5, sample_weight=weights, **FINE)
    rows = np.repeat(np.arange(len(X)), weights.astype(int))
    for (x_unit, y_unit), found in [
        ((scale, 1), linear.lasso_path(form(scale * X[rows]), y[rows], alphas=5, **FINE)),
        ((1, scale), linear.lasso_path(form(X), scale * y, alphas=5, sample_weight=scale * weights, **FINE)),
    ]:
        assert_allclose(found[0] / scale, alphas)
        assert_alike(found[1] * x_unit / y_unit, coefs)
