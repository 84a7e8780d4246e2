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
from .docstrings import REGRESSOR, ROUNDS, documented
from .losses import Squares
from .penalty import entrywise, parse_box, parse_partition, separable
from .rounds import Settings, solve


@dataclass(eq=False, repr=False, kw_only=True)
class _Regressor(RegressorMixin, LinearModel):
    """Minimizes ½ Σ w (y − Xβ − b)² plus a penalty. Subclasses give the penalty and the objective's unit."""

    acceleration: str | None = "anderson"
    max_iter: int = 200

    def fit(self, X: Matrix, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients.

        Parameters
        ----------
        X : array or sparse matrix of shape (samples, features)
            The samples.
        y : array of shape (samples,) or (samples, targets)
            The targets. Several are fitted as one problem.
        sample_weight : array of shape (samples,), optional
            Multiplies each sample's loss. The n of the objective is then their sum.

        Returns
        -------
        self
        """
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
        """Predict the targets, as Xβ + b.

        Parameters
        ----------
        X : array or sparse matrix of shape (samples, features)
            The samples.

        Returns
        -------
        ndarray of shape (samples,) or (samples, targets)
        """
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


@documented(REGRESSOR, ROUNDS)
@dataclass(eq=False, repr=False)
class LeastSquares(_Regressor):
    """Ordinary least squares or ridge regression: minimizes ‖y − Xβ − b‖² + alpha ‖β‖².

    Parameters
    ----------
    alpha : float, default 0.0
        The weight of the ridge penalty.

    Examples
    --------
    >>> from factorcd.linear import LeastSquares
    >>> model = LeastSquares().fit([[0], [1], [2]], [1, 3, 5])
    >>> model.coef_.round(3), round(model.intercept_, 3)
    (array([2.]), 1.0)
    """

    alpha: float = 0.0
    _: KW_ONLY
    tol: float = 1e-10

    def _penalty(self, total_weight: float) -> np.ndarray:
        return entrywise(self.n_features_in_, l2=checks.nonnegative("alpha", self.alpha))

    def _unit(self, total_weight: float) -> float:
        return 2.0


@documented(REGRESSOR, ROUNDS)
@dataclass(eq=False, repr=False)
class NNLS(_Regressor):
    """Nonnegative or bounded least squares: minimizes ‖y − Xβ − b‖² with β within bounds.

    Parameters
    ----------
    bounds : (low, high), default (0, None)
        Each end is None, a number, or a number for each feature. The intercept has no bounds.

    Examples
    --------
    >>> from factorcd.linear import NNLS
    >>> spectra = [[1, 0], [1, 1], [0, 1]]  # one in each column
    >>> NNLS(fit_intercept=False).fit(spectra, [2, 5, 3]).coef_.round(3)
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


@documented(REGRESSOR, ROUNDS)
@dataclass(eq=False, repr=False)
class Lasso(_Regressor):
    """The lasso: minimizes ‖y − Xβ − b‖² / 2n + alpha ‖β‖₁ over n samples.

    Examples
    --------
    >>> import numpy as np
    >>> from factorcd.linear import Lasso
    >>> X = np.random.default_rng(0).normal(size=(50, 20))
    >>> model = Lasso(alpha=0.1).fit(X, 3 * X[:, 4] - 2 * X[:, 7])
    >>> np.flatnonzero(model.coef_).tolist()
    [4, 7]
    """

    alpha: float = 1.0
    _: KW_ONLY
    positive: bool = False

    def _penalty(self, total_weight: float) -> np.ndarray:
        return _elastic(self.n_features_in_, total_weight, self.alpha, 1.0, self.positive)


@documented(REGRESSOR, ROUNDS)
@dataclass(eq=False, repr=False)
class ElasticNet(_Regressor):
    """The elastic net: the lasso with a ridge penalty too, so that similar features share their weight.

    It minimizes ‖y − Xβ − b‖² / 2n + alpha (l1_ratio ‖β‖₁ + (1 − l1_ratio) ‖β‖² / 2) over n samples.

    Parameters
    ----------
    l1_ratio : float, default 0.5
        From 0 for ridge regression to 1 for the lasso.

    Examples
    --------
    >>> from factorcd.linear import ElasticNet
    >>> ElasticNet(alpha=1.0).fit([[-1, -1], [1, 1]], [-3, 3]).coef_.round(2)
    array([1., 1.])
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    positive: bool = False

    def _penalty(self, total_weight: float) -> np.ndarray:
        return _elastic(self.n_features_in_, total_weight, self.alpha, self.l1_ratio, self.positive)


@documented(REGRESSOR, ROUNDS)
@dataclass(eq=False, repr=False)
class GroupLasso(_Regressor):
    """The group lasso, which keeps or drops whole groups of features.

    It minimizes ‖y − Xβ − b‖² / 2n + alpha Σ weights[g] ‖β[g]‖₂ over n samples and the groups g.

    Parameters
    ----------
    groups : int, list of int, or list of lists, default 1
        One size for runs of features, a list of such sizes, or a list of indices for each group.
        Each feature must be in exactly one group.
    weights : array of shape (groups,), optional
        Multiplies each group's penalty; 1 by default.

    Examples
    --------
    >>> import numpy as np
    >>> from factorcd.linear import GroupLasso
    >>> X = np.random.default_rng(0).normal(size=(50, 6))
    >>> model = GroupLasso(groups=2, alpha=0.1).fit(X, X[:, 2] - X[:, 3])
    >>> np.flatnonzero(model.coef_).tolist()
    [2, 3]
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


@documented(REGRESSOR, ROUNDS)
@dataclass(eq=False, repr=False)
class MultiTaskLasso(_Regressor):
    """The lasso for several targets, which drops a feature for all of them at once.

    It minimizes ‖Y − XB − b‖² / 2n + alpha Σⱼ ‖B[j]‖₂ over n samples, where B has a row for each feature.

    Examples
    --------
    >>> import numpy as np
    >>> from factorcd.linear import MultiTaskLasso
    >>> X = np.random.default_rng(0).normal(size=(50, 3))
    >>> Y = np.outer(X[:, 1], [2, -1])
    >>> MultiTaskLasso(alpha=0.1).fit(X, Y).coef_ != 0
    array([[False,  True, False],
           [False,  True, False]])
    """

    alpha: float = 1.0

    def _penalty(self, total_weight: float) -> np.ndarray:
        return entrywise(self.n_features_in_, group=total_weight * checks.nonnegative("alpha", self.alpha))


@documented()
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
    """Fit the lasso for falling alphas, each from the last solution.

    As in scikit-learn, there is no intercept, so centre the data first.

    Parameters
    ----------
    X : array or sparse matrix of shape (samples, features)
        The samples.
    y : array of shape (samples,)
        The target.
    eps : float, default 0.001
        If `alphas` is a count: the last alpha, as a share of the first.
    alphas : int or list of float, default 100
        The alphas, or a count of them spaced geometrically from the least that zeroes every coefficient.
    sample_weight : array of shape (samples,), optional
        Multiplies each sample's loss.

    Returns
    -------
    alphas : ndarray of shape (alphas,)
        The largest first.
    coefs : ndarray of shape (features, alphas)
        The coefficients at each alpha.
    gaps : ndarray of shape (alphas,)
        The duality gap of each fit.

    Examples
    --------
    >>> import numpy as np
    >>> from factorcd.linear import lasso_path
    >>> X = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    >>> alphas, coefs, gaps = lasso_path(X, X @ [3, 1], alphas=[4, 2, 0.5])
    >>> coefs.round(2)
    array([[0. , 1. , 2.5],
           [0. , 0. , 0.5]])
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
