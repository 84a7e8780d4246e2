import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.utils.estimator_checks import check_estimator

from factorcd import linear
from factorcd.errors import InputError

KINDS = [getattr(linear, name) for name in linear.__all__ if name[0].isupper()]
pytestmark = pytest.mark.filterwarnings("ignore:.* values of X are not")


@pytest.fixture(params=KINDS)
def model(request):
    return request.param(random_state=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_scikit_learn_checks(kind):
    results = check_estimator(kind(), on_fail=None)
    assert len(results) > 40
    assert not [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"]


def test_bad_data_is_refused_by_name(model, classification, form):
    X, y, weights = classification()
    first = np.arange(len(y)) == 0
    for arguments, cause in [
        ((np.where(first[:, None], np.nan, X), y), "X contains NaN"),
        ((np.where(first[:, None], np.inf, X), y), "X contains infinity"),
        ((X, np.where(first, np.nan, y)), "y contains NaN"),
        ((X, y[1:]), r"inconsistent numbers of samples: \[120, 119\]"),
        ((X, y, weights[1:]), r"sample_weight has shape \(119,\)"),
        ((X, y, np.where(first, np.nan, 1)), r"sample_weight\[0\] is nan"),
        ((X, y, -weights), r"sample_weight\[0\] is -"),
        ((X, y, 0 * weights), "sample_weight is zero"),
        *([((X, 0 * y), "only one class"), ((X, y, y), "only one class")] if is_classifier(model) else []),
    ]:
        with pytest.raises(InputError, match=cause):
            model.fit(form(arguments[0]), *arguments[1:])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (linear.GroupLasso([[0, 1, 2], [2, *range(3, 15)]]), r"groups overlap at \[2\]"),
        (linear.GroupLasso([[0, 1], list(range(3, 15))]), r"groups leave out \[2\]"),
        (linear.GroupLasso([[0, 15]]), r"groups\[0\]"),
        (linear.GroupLasso([[0, [1]]]), r"groups\[0\]"),
        (linear.GroupLasso(4), "does not divide 15"),
        (linear.GroupLasso([0] * 7 + [1] * 8), "list of sizes"),
        (linear.GroupLasso(5, weights=[1, 2]), "weights has shape"),
        (linear.NNLS((1, 0)), "bounds leave no value"),
        (linear.NNLS((np.nan, 1)), "bounds leave no value"),
        (linear.NNLS(([0, 0], 1)), "bounds is"),
        (linear.Lasso(-1), "alpha is -1"),
        (linear.Lasso(order="shufled"), "Did you mean 'shuffled'"),
        (linear.Lasso(order=[0, 1]), "never visits"),
        (linear.Lasso(acceleration="fast"), "acceleration is 'fast'"),
        (linear.Lasso(max_iter=0), "max_iter is 0"),
        (linear.ElasticNet(l1_ratio=2), "l1_ratio is 2"),
        (linear.LogisticRegression("l3"), "penalty is 'l3'"),
        (linear.LogisticRegression(class_weight={5: 2}), "class_weight is"),
        (linear.LinearSVC(C=0), "C is 0"),
        (linear.LinearSVC(loss="log"), "loss is 'log'"),
        (linear.AdaBoost(0), "n_estimators is 0"),
    ],
)
def test_bad_settings_are_refused_by_name(model, cause, classification):
    with pytest.raises(InputError, match=cause):
        model.fit(*classification())


def test_values_that_overflow_are_refused(classification):
    X, y, _ = classification()
    with pytest.raises(InputError, match="X holds values whose squares overflow"):
        linear.Lasso().fit(X * 1e200, y)


def test_a_warm_start_refuses_data_of_another_shape(model, classification):
    X, y, _ = classification()
    with pytest.raises(InputError, match="warm_start"):
        model.set_params(warm_start=True).fit(X, y).fit(X[1:, 1:], y[1:])


@pytest.mark.filterwarnings("error::factorcd.errors.ConvergenceWarning")
@pytest.mark.parametrize("intercept", [True, False])
def test_zero_constant_and_repeated_columns_are_ordinary(model, classification, form, intercept):
    X, y, _ = classification()
    model.set_params(fit_intercept=intercept, **({"alpha": 0.01} if getattr(model, "alpha", 0) else {}))
    plain = clone(model).fit(X, y)
    model.fit(form(np.column_stack([0 * y, 0 * y + 0.1, X, X[:, :5]])), y)
    assert not model.coef_[..., 0].any()
    assert abs(model.coef_).max() < 100
    assert model.objective_ <= plain.objective_ * (1 + 1e-6)


def test_every_form_of_input_gives_the_same_model_and_is_left_alone(model, classification):
    X, y, _ = classification()
    X = X.astype(np.float32)
    model.set_params(tol=1e-12, **({"alpha": 0.01} if hasattr(model, "alpha") else {}))
    expected, tidy = clone(model).fit(X.astype(float), y).coef_, sp.csc_array(X, dtype=float)
    backwards = np.lexsort((-tidy.indices, np.repeat(np.arange(15), np.diff(tidy.indptr)))).repeat(2)
    rows, starts = tidy.indices[backwards].astype(np.int64), 2 * tidy.indptr.astype(np.int64)
    untidy = sp.csc_array((tidy.data[backwards] / 2, rows, starts), X.shape)
    read_only = np.asfortranarray(X, float)
    read_only.flags.writeable = False
    for given in X, read_only, sp.coo_matrix(X), tidy, untidy:
        assert_allclose(clone(model).fit(given, y).coef_, expected, atol=1e-4)
    assert_array_equal(untidy.data, tidy.data[backwards] / 2)
    assert_array_equal(tidy.toarray(), X)


def test_masked_cells_are_refused():
    with pytest.raises(ValueError, match="masked"):
        linear.Lasso().fit(np.ma.masked_equal(np.eye(3), 1), [1, 2, 3])
