"""Least squares under each penalty, with scikit-learn's scaling."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_array, check_X_y, validate_data

from .. import checks
from ..errors import ConvergenceWarning, InputError, warn
from .base import MATRICES, LinearModel, above_zero, as_input_errors, parse_weights, unmasked
from .design import Design, Matrix
from .losses import Squares
from .penalty import entrywise, parse_box, parse_partition, separable
from .rounds import Settings, solve


@dataclass(eq=False, repr=False, kw_only=True)
class _Regressor(RegressorMixin, LinearModel):
    """Minimizes ½ Σ w (y − Xβ − b)² plus a penalty. Subclasses give the penalty and the objective's unit."""

    acceleration: str | None = "anderson"
    max_iter: int = 200

    def fit(self, X: Matrix, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X, and to one target or a column for each."""
        with as_input_errors():
            X, y = validate_data(self, *unmasked(X, y), multi_output=True, **MATRICES)
            y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        weights = parse_weights("sample_weight", sample_weight, len(y))
        penalty, features = self._penalty(weights.sum()), self._arrangement()
        settings = Settings.parse(self.get_params(), len(penalty))
        design = self._design(X if features is None else X[:, features], weights)
        targets, weights = y.reshape(len(y), -1)[weights > 0].T, weights[weights > 0]
        offsets = np.average(targets, 1, weights) if self.fit_intercept else np.zeros(len(targets))
        loss = Squares(np.ascontiguousarray(targets - offsets[:, None]), weights)
        coef, intercept = self._start(offsets)
        start = design.join(coef if features is None else coef[:, features], intercept - offsets)
        solution = solve(design, loss, penalty, start, settings)
        coef, intercept = design.split(solution.x)
        if features is not None:
            coef = coef[:, np.argsort(features)]
        intercept += offsets
        self.coef_, self.intercept_ = (coef, intercept) if y.ndim == 2 else (coef[0], float(intercept[0]))
        self._report([solution], self._unit(weights.sum()))
        return self

    def predict(self, X: Matrix) -> np.ndarray:
        return self._margins(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _penalty(self, total_weight: float) -> np.ndarray:
        raise NotImplementedError

    def _unit(self, total_weight: float) -> float:
        return 1 / total_weight

    def _arrangement(self) -> np.ndarray | None:
        """The features in the order of the penalty's blocks, if that is not their own."""
        return None


@dataclass(eq=False, repr=False)
class LeastSquares(_Regressor):
    """Minimizes ‖y − Xβ − b‖² + alpha ‖β‖²: ordinary least squares by default, else ridge regression."""

    alpha: float = 0.0
    _: KW_ONLY
    tol: float = 1e-10

    def _penalty(self, total_weight: float) -> np.ndarray:
        return entrywise(self.n_features_in_, l2=checks.nonnegative("alpha", self.alpha))

    def _unit(self, total_weight: float) -> float:
        return 2.0


@dataclass(eq=False, repr=False)
class NNLS(_Regressor):
    """Minimizes ‖y − Xβ − b‖² with β within `bounds`: a pair, each None, a number or one for each feature.

    >>> spectra = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
    >>> NNLS(fit_intercept=False).fit(spectra, [2.0, 5.0, 3.0]).coef_.round(6)
    array([2., 3.])
    """

    bounds: Any = (0, None)
    _: KW_ONLY
    tol: float = 1e-10

    def _penalty(self, total_weight: float) -> np.ndarray:
        low, high = parse_box(self.bounds, self.n_features_in_)
        return entrywise(self.n_features_in_, low=low, high=high)

    def _unit(self, total_weight: float) -> float:
        return 2.0


@dataclass(eq=False, repr=False)
class Lasso(_Regressor):
    """Minimizes ‖y − Xβ − b‖² / 2n + alpha ‖β‖₁, to a duality gap of `tol` times that objective."""

    alpha: float = 1.0
    _: KW_ONLY
    positive: bool = False

    def _penalty(self, total_weight: float) -> np.ndarray:
        return _elastic(self.n_features_in_, total_weight, self.alpha, 1.0, self.positive)


@dataclass(eq=False, repr=False)
class ElasticNet(_Regressor):
    """Minimizes ‖y − Xβ − b‖² / 2n + alpha (l1_ratio ‖β‖₁ + (1 − l1_ratio) ‖β‖² / 2)."""

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    positive: bool = False

    def _penalty(self, total_weight: float) -> np.ndarray:
        return _elastic(self.n_features_in_, total_weight, self.alpha, self.l1_ratio, self.positive)


@dataclass(eq=False, repr=False)
class GroupLasso(_Regressor):
    """Minimizes ‖y − Xβ − b‖² / 2n + alpha Σ weights[g] ‖β[g]‖₂ over the groups g.

    `groups` is one size for runs of features, a list of such sizes, or a list of indices for each group.
    """

    groups: Any = 1
    alpha: float = 1.0
    _: KW_ONLY
    weights: Any = None

    def _penalty(self, total_weight: float) -> np.ndarray:
        sizes = np.array(list(map(len, parse_partition("groups", self.groups, self.n_features_in_))))
        weights = parse_weights("weights", self.weights, len(sizes))
        return separable(sizes, group=total_weight * checks.nonnegative("alpha", self.alpha) * weights)

    def _arrangement(self) -> np.ndarray | None:
        features = np.concatenate(parse_partition("groups", self.groups, self.n_features_in_))
        return features if (np.diff(features) < 0).any() else None


@dataclass(eq=False, repr=False)
class MultiTaskLasso(_Regressor):
    """Minimizes ‖Y − XB − b‖² / 2n + alpha Σⱼ ‖B[j]‖₂, which drops a feature for all targets at once."""

    alpha: float = 1.0

    def _penalty(self, total_weight: float) -> np.ndarray:
        return entrywise(self.n_features_in_, group=total_weight * checks.nonnegative("alpha", self.alpha))


def lasso_path(
    X: Matrix,
    y: Any,
    *,
    eps: float = 1e-3,
    alphas: int | Iterable[float] = 100,
    positive: bool = False,
    sample_weight: Any = None,
    order: Any = "cyclic",
    acceleration: str | None = "anderson",
    max_iter: int = 200,
    tol: float = 1e-6,
    random_state: Any = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lasso for falling alphas, each fit starting from the last. As in scikit-learn, with no intercept.

    `alphas` is a list, or a count spaced geometrically from the least alpha that zeroes every coefficient
    down to `eps` times that. Returns the alphas, the coefficients (features × alphas) and the duality gaps.
    """
    with as_input_errors():
        X, y = check_X_y(*unmasked(X, y), **MATRICES)
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
    weights = parse_weights("sample_weight", sample_weight, len(y))
    given = {"order": order, "acceleration": acceleration, "max_iter": max_iter, "tol": tol}
    settings, total = Settings.parse({**given, "random_state": random_state}, X.shape[1]), weights.sum()
    slopes = X.T @ (weights * y) / total
    grid = _grid(alphas, eps, (slopes if positive else abs(slopes)).max())
    kept = weights > 0
    design, loss = Design.of(X if kept.all() else X[kept]), Squares(y[None, kept], weights[kept])
    x, coefs, gaps, unfinished = np.zeros((X.shape[1], 1)), [], [], []
    for alpha in grid.tolist():
        solution = solve(design, loss, _elastic(len(x), total, alpha, 1.0, positive), x, settings)
        coefs.append(x := solution.x)
        gaps.append(solution.gap)
        unfinished += [] if solution.converged else [alpha]
    if unfinished and tol > 0:
        warn(
            f"lasso_path stopped short of tol={tol} for {len(unfinished)} alphas, from {unfinished[0]:.3g}. "
            "Scale the features, or raise max_iter, tol or the alphas.",
            ConvergenceWarning,
        )
    return grid, np.hstack(coefs), np.array(gaps) / total


def _grid(alphas: int | Iterable[float], eps: float, largest: float) -> np.ndarray:
    if not isinstance(alphas, Iterable):
        shares = np.geomspace(1, above_zero("eps", eps), checks.whole("alphas", alphas, 1))
        alphas = shares * (largest if largest > 0 else 1.0)
    if not (grid := sorted((above_zero("One of alphas", alpha) for alpha in alphas), reverse=True)):
        raise InputError("alphas is empty. Give a count, or at least one value.")
    return np.array(grid)


def _elastic(size: int, total_weight: float, alpha: float, l1_ratio: float, positive: bool) -> np.ndarray:
    if checks.nonnegative("l1_ratio", l1_ratio) > 1:
        raise InputError(f"l1_ratio is {l1_ratio!r}. Give a number from 0 to 1.")
    strength = total_weight * checks.nonnegative("alpha", alpha)
    low = 0.0 if checks.flag("positive", positive) else -np.inf
    return entrywise(size, l1=strength * l1_ratio, l2=strength * (1 - l1_ratio), low=low)
