"""Linear support vector machines, by coordinate ascent on the dual."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..checks import flag, one_of
from .base import LinearClassifier, above_zero, require_same_shape
from .design import Design, Matrix, with_constant
from .docstrings import CLASSIFIER, DUAL, ROUNDS, documented
from .losses import Squares
from .penalty import entrywise
from .rounds import Settings, solve


@documented(CLASSIFIER, DUAL, ROUNDS)
@dataclass(eq=False, repr=False, kw_only=True)
class LinearSVC(LinearClassifier):
    """A linear support vector machine, with each class against the rest.

    It minimizes ½ ‖β‖² + C Σ w · loss(y x·β) through the dual, so the coordinates that `order` visits are
    the samples, and a warm start needs as many samples as the last fit. Standardize features of very
    unequal scale, on which the dual is slow.

    Parameters
    ----------
    loss : {"squared_hinge", "hinge"}, default "squared_hinge"
        The hinge is max(0, 1 − y x·β).
    intercept_scaling : float, default 1.0
        As in liblinear, the intercept comes from a feature that has this value everywhere, and whose
        coefficient is penalized. A larger value penalizes the intercept less.

    Examples
    --------
    >>> from factorcd.linear import LinearSVC
    >>> model = LinearSVC(loss="hinge", random_state=0).fit([[-4], [-2], [2], [4]], [0, 0, 1, 1])
    >>> model.decision_function([[-2], [2], [6]]).round(1)
    array([-1.,  1.,  3.])
    """

    loss: str = "squared_hinge"
    C: float = 1.0
    intercept_scaling: float = 1.0
    class_weight: Any = None
    order: Any = "shuffled"
    max_iter: int = 200

    def fit(self, X: Matrix, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients.

        Parameters
        ----------
        X : array or sparse matrix of shape (samples, features)
            The samples.
        y : array of shape (samples,)
            Their labels, of two classes or more.
        sample_weight : array of shape (samples,), optional
            Multiplies each sample's loss.

        Returns
        -------
        self
        """
        X, members, weights = self._read(X, y, sample_weight, self.class_weight)
        hinge = one_of("loss", self.loss, ("hinge", "squared_hinge")) == "hinge"
        costs = above_zero("C", self.C) * weights
        scaling = above_zero("intercept_scaling", self.intercept_scaling)
        settings, width = Settings.parse(self.get_params(), len(weights)), X.shape[1]
        starts = np.zeros_like(members)
        if flag("warm_start", self.warm_start) and hasattr(self, "dual_coef_"):
            require_same_shape(self.dual_coef_.shape, members.shape)
            starts = self.dual_coef_
        if flag("fit_intercept", self.fit_intercept):
            X = with_constant(X, scaling, "C")
        design, loss = Design.of(X.T), Squares(np.zeros((1, X.shape[1])), np.ones(X.shape[1]))
        solutions = [
            solve(design, loss, _dual_penalty(2 * member - 1, costs, hinge), start[:, None], settings)
            for member, start in zip(members, starts, strict=True)
        ]
        primal = np.vstack([solution.margins for solution in solutions])
        self.coef_, self.intercept_ = primal[:, :width], scaling * primal[:, width:].sum(axis=1)
        self.dual_coef_: np.ndarray = np.hstack([solution.x for solution in solutions]).T
        self._report(solutions)
        self.objective_ = (self.dual_gap_ or 0.0) - self.objective_  # the solver's is minus the dual's
        return self


def _dual_penalty(signs: np.ndarray, costs: np.ndarray, hinge: bool) -> np.ndarray:
    """The g of the dual, min ½ ‖Xᵀa‖² + g(a), whose margins Xᵀa are the primal coefficients."""
    counted = costs > 0
    reach = signs * (costs if hinge else np.where(counted, np.inf, 0))
    l2 = 0.0 if hinge else 1 / (2 * np.where(counted, costs, 1))
    return entrywise(len(signs), tilt=signs, l2=l2, low=np.minimum(reach, 0), high=np.maximum(reach, 0))
