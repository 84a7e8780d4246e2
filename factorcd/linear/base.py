"""What the estimators share: checking the data, warm starts, the report of a fit, and prediction."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..checks import flag, nonnegative
from ..errors import ConvergenceWarning, InputError, warn
from .design import Design, Matrix
from .rounds import Solution

MATRICES = {"accept_sparse": ("csc", "csr"), "dtype": np.float64}


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(BaseEstimator):
    """Parameters are stored as given, as scikit-learn asks, and checked when a fit begins."""

    fit_intercept: bool = True
    order: Any = "cyclic"
    tol: float = 1e-6
    warm_start: bool = False
    random_state: Any = None
    coef_: np.ndarray = field(init=False)
    intercept_: Any = field(init=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _design(self, X: Matrix, weights: np.ndarray) -> Design:
        """The samples of positive weight."""
        if not weights.all():
            X, weights = X[weights > 0], weights[weights > 0]
        intercept = flag("fit_intercept", self.fit_intercept)
        return Design.with_intercept(X, weights) if intercept else Design.of(X)

    def _start(self, intercepts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last fit's coefficients and intercepts for a warm start, else zeros and these `intercepts`."""
        shape = len(intercepts), self.n_features_in_
        if not (flag("warm_start", self.warm_start) and hasattr(self, "coef_")):
            return np.zeros(shape), intercepts
        coef = np.array(self.coef_, float, ndmin=2)
        require_same_shape(coef.shape, shape)
        return coef, np.full(len(coef), getattr(self, "intercept_", intercepts))

    def _report(self, solutions: Sequence[Solution], unit: float = 1.0) -> None:
        """Record how the fit ended. The estimator's objective is `unit` times the solver's."""
        gaps = [solution.gap for solution in solutions if solution.gap is not None]
        self.objective_ = unit * sum(solution.objective for solution in solutions)
        self.dual_gap_ = unit * sum(gaps) if gaps else None
        self.n_iter_ = max(solution.rounds for solution in solutions)
        self.converged_ = all(solution.converged for solution in solutions)
        if self.tol > 0 and not self.converged_:
            gap = f", with a duality gap of {self.dual_gap_:.3g}" if gaps else ""
            warn(
                f"{type(self).__name__} stopped short of tol={self.tol} after {self.n_iter_} rounds{gap}. "
                "Scale the features, or raise max_iter, tol or the penalty.",
                ConvergenceWarning,
            )

    def _margins(self, X: Matrix) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return self._votes(X) @ self.coef_.T + self.intercept_

    def _votes(self, X: Matrix) -> Matrix:
        with as_input_errors():
            return validate_data(self, *unmasked(X), reset=False, **MATRICES)


class LinearClassifier(ClassifierMixin, LinearModel):
    def decision_function(self, X: Matrix) -> np.ndarray:
        """Score each sample for each class.

        Parameters
        ----------
        X : array or sparse matrix of shape (samples, features)
            The samples.

        Returns
        -------
        ndarray of shape (samples, classes) or (samples,)
            For two classes there is one score, which is positive for `classes_[1]`.
        """
        scores = self._margins(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Matrix) -> np.ndarray:
        """Give each sample the class with the highest score.

        Parameters
        ----------
        X : array or sparse matrix of shape (samples, features)
            The samples.

        Returns
        -------
        ndarray of shape (samples,)
            Labels from `classes_`.
        """
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    def _read(
        self, X: Matrix, y: Any, sample_weight: Any, class_weight: Any = None
    ) -> tuple[Matrix, np.ndarray, np.ndarray]:
        """X, a row of memberships for each score, and the samples' weights. Sets `classes_`."""
        with as_input_errors():
            X, y = validate_data(self, *unmasked(X, y), **MATRICES)
            check_classification_targets(y)
        weights = parse_weights("sample_weight", sample_weight, len(y))
        weights = weights * _class_weights(class_weight, y, weights)
        if len(classes := np.unique(y[weights > 0])) < 2:
            raise InputError(
                f"y has only one class of positive weight, {classes.tolist()}. Give two or more."
            )
        self.classes_ = classes
        return X, (y == classes[1 if len(classes) == 2 else 0 :, None]).astype(float), weights


@contextlib.contextmanager
def as_input_errors() -> Iterator[None]:
    """scikit-learn's checks name the cause already; only the type of their errors is not ours."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None


def unmasked(*arrays: Any) -> tuple[Any, ...]:
    """scikit-learn's checks would read what lies under a mask."""
    if any(map(np.ma.is_masked, filter(np.ma.isMaskedArray, arrays))):
        raise InputError("The data has masked cells, which linear models do not allow. Fill or remove them.")
    return arrays


def parse_weights(name: str, value: Any, size: int) -> np.ndarray:
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked cells. Give `{name}.filled(0)` to make those weights zero.")
    with as_input_errors():
        weights = np.asarray(1.0 if value is None else value, float)
    if weights.shape not in ((), (size,)):
        raise InputError(f"{name} has shape {weights.shape}. Give {size} numbers in one dimension.")
    weights = np.full(size, weights)
    if (bad := np.flatnonzero(~((weights >= 0) & (weights < np.inf)))).size:
        raise InputError(f"{name}[{bad[0]}] is {weights[bad[0]]}. Give finite weights of at least 0.")
    if not weights.any():
        raise InputError(f"Every weight in {name} is zero. Give at least one that is positive.")
    return weights


def above_zero(name: str, value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf:
        return float(value)
    raise InputError(f"{name} is {value!r}. Give a finite number above 0.")


def require_same_shape(last: tuple[int, ...], needed: tuple[int, ...]) -> None:
    if last != needed:
        raise InputError(
            f"warm_start has a solution of shape {last}, and these data need {needed}. Set warm_start=False."
        )


def _class_weights(class_weight: Any, y: np.ndarray, weights: np.ndarray) -> np.ndarray | float:
    if class_weight is None:
        return 1.0
    classes, members = np.unique(y, return_inverse=True)
    if isinstance(class_weight, dict):
        # A fold may lack a class. But a key of no class beside a class with no key is likely a slip.
        named, present = set(class_weight), set(classes)
        if named <= present or named >= present:
            given = {label: nonnegative("class_weight", weight) for label, weight in class_weight.items()}
            return np.array([given.get(each, 1.0) for each in classes])[members]
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(members, weights)
        return (totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, 1))[members]
    raise InputError(
        f"class_weight is {class_weight!r}. Give 'balanced', or a dict keyed by {classes[:10].tolist()}."
    )
