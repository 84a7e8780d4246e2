"""Logistic regression, binary and multinomial."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax

from ..checks import one_of
from .base import LinearClassifier, above_zero
from .design import Matrix
from .docstrings import CLASSIFIER, ROUNDS, documented
from .losses import Logistic, Softmax
from .penalty import entrywise
from .rounds import Settings, solve

_TERMS = {"l2": "l2", "l1": "l1", "l1/l2": "group"}


@documented(CLASSIFIER, ROUNDS)
@dataclass(eq=False, repr=False)
class LogisticRegression(LinearClassifier):
    """Logistic regression, with a softmax for three classes or more.

    It minimizes C Σ w · logloss + penalty(B), where B has a row for each feature.

    Parameters
    ----------
    penalty : {"l2", "l1", "l1/l2"} or None, default "l2"
        ½ ‖B‖², ‖B‖₁, or Σⱼ ‖B[j]‖₂, which drops a feature for all classes at once.
        Intercepts are not penalized.

    Examples
    --------
    >>> from factorcd.linear import LogisticRegression
    >>> model = LogisticRegression().fit([[-2], [-1], [1], [2]], ["no", "no", "yes", "yes"])
    >>> model.predict([[-3], [3]]).tolist()
    ['no', 'yes']
    >>> model.predict_proba([[0], [1]]).round(2)
    array([[0.5 , 0.5 ],
           [0.27, 0.73]])
    """

    penalty: str | None = "l2"
    _: KW_ONLY
    C: float = 1.0
    class_weight: Any = None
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
        C = above_zero("C", self.C)
        terms = {} if self.penalty is None else {_TERMS[one_of("penalty", self.penalty, _TERMS)]: 1 / C}
        settings = Settings.parse(self.get_params(), X.shape[1])
        design, binary = self._design(X, weights), len(members) == 1
        loss = (Logistic if binary else Softmax)(members.compress(weights > 0, axis=1), weights[weights > 0])
        start = design.join(*self._start(np.zeros(len(members))))
        solution = solve(design, loss, entrywise(X.shape[1], **terms), start, settings)
        self.coef_, intercept = design.split(solution.x)
        self.intercept_ = intercept if binary else intercept - intercept.mean()
        self._report([solution], C)
        return self

    def predict_log_proba(self, X: Matrix) -> np.ndarray:
        """Give the logarithm of each class's probability.

        Parameters
        ----------
        X : array or sparse matrix of shape (samples, features)
            The samples.

        Returns
        -------
        ndarray of shape (samples, classes)
            In the order of `classes_`.
        """
        scores = self._margins(X)
        return log_softmax(scores if scores.shape[1] > 1 else scores * [0, 1], axis=1)

    def predict_proba(self, X: Matrix) -> np.ndarray:
        """Give each class's probability.

        Parameters
        ----------
        X : array or sparse matrix of shape (samples, features)
            The samples.

        Returns
        -------
        ndarray of shape (samples, classes)
            In the order of `classes_`.
        """
        return np.exp(self.predict_log_proba(X))
