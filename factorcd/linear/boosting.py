"""AdaBoost as coordinate descent on the exponential loss."""

from dataclasses import KW_ONLY, dataclass, replace
from itertools import count
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..checks import flag, whole
from ..errors import InputError, warn
from ..orders import Order
from ..solve.loop.descent import Problem, Progress, Schedule, Step, descend
from ..solve.loop.stopping import Assessment
from .base import LinearClassifier
from .design import Design, Matrix, with_constant
from .docstrings import CLASSIFIER, STEPS, documented
from .rounds import Settings

_LEAST_MISTAKE = 1e-16  # the share of the loss that a learner without mistakes is taken to get wrong


@documented(CLASSIFIER, STEPS)
@dataclass(eq=False, repr=False)
class AdaBoost(LinearClassifier):
    """AdaBoost for two classes, which weighs weak learners that you supply.

    Column j of X holds learner j's outputs hⱼ(x): 1 for `classes_[1]`, −1 for the other class, and 0 to
    abstain. The fit minimizes the mean of exp(−y Σⱼ βⱼ hⱼ(x)), by exact steps in one βⱼ at a time.

    Parameters
    ----------
    n_estimators : int, default 100
        The most steps. A warm start takes as many more.
    tol : float, default 1e-06
        The fit ends early once the loss, or every learner's edge, is at most this.

    Examples
    --------
    Each learner is wrong on one sample, and together they are right on all.

    >>> from factorcd.linear import AdaBoost
    >>> votes = [[1, 1, -1], [1, -1, 1], [-1, 1, 1], [-1, -1, -1]]
    >>> AdaBoost(n_estimators=10).fit(votes, ["yes", "yes", "yes", "no"]).predict(votes).tolist()
    ['yes', 'yes', 'yes', 'no']
    """

    n_estimators: int = 100
    _: KW_ONLY
    fit_intercept: bool = False
    order: Any = "greedy"

    def fit(self, X: Matrix, y: Any, sample_weight: Any = None) -> Self:
        """Fit the learners' weights.

        Parameters
        ----------
        X : array or sparse matrix of shape (samples, learners)
            The learners' outputs: −1, 0 or 1. Any other number counts as its sign, with a warning.
        y : array of shape (samples,)
            The labels, of two classes.
        sample_weight : array of shape (samples,), optional
            Multiplies each sample's loss.

        Returns
        -------
        self
        """
        X, members, weights = self._read(X, y, sample_weight)
        if len(members) > 1:
            raise InputError(
                f"Only binary classification is supported. y has {len(members)} classes: "
                "wrap AdaBoost in OneVsRestClassifier."
            )
        steps, width = whole("n_estimators", self.n_estimators, 1), X.shape[1]
        votes, start = _signs(X), np.append(*self._start(np.zeros(1)))
        settings = Settings.parse({**self.get_params(), "max_iter": steps}, width)
        if flag("fit_intercept", self.fit_intercept):
            votes, order = with_constant(votes, 1.0, "F"), settings.order
            settings = replace(settings, order=replace(order, sequence=(*order.sequence, width)))
        verdicts = (sp.diags_array(2 * members[0] - 1) @ votes)[weights > 0]
        problem = _Boosting(Design.of(verdicts), weights[weights > 0] / weights.sum(), settings)
        first = Progress.at(problem.start(start[: votes.shape[1]]))
        progress = descend(problem, first, Schedule(Order(), settings.stopping))
        coef = progress.state.coef
        self.coef_, self.intercept_ = coef[None, :width], coef[width:].sum(keepdims=True)
        self.objective_, self.n_iter_ = problem.objective_at(progress.state), len(progress.history)
        return self

    def _votes(self, X: Matrix) -> Matrix:
        return _signs(super()._votes(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class _Ensemble(NamedTuple):
    coef: np.ndarray
    margins: np.ndarray
    log_loss: float  # the logarithm, since the loss itself may underflow
    right: np.ndarray  # each learner's share of the loss on the samples that it gets right
    wrong: np.ndarray


class _Boosting(Problem[_Ensemble]):
    """A sweep is one step. `verdicts` is 1 where a learner is right on a sample, and −1 where it is wrong."""

    blocks = np.arange(1)

    def __init__(self, verdicts: Design, weights: np.ndarray, settings: Settings) -> None:
        self.verdicts, self.log_weights, self.order = verdicts, np.log(weights), settings.order
        self.hits, self.misses = ((verdicts.matrix * sign > 0).astype(float).T for sign in (1, -1))
        rng, learners = np.random.default_rng(settings.seed), np.arange(verdicts.matrix.shape[1])
        coverage = self.hits @ weights + self.misses @ weights
        self.visits = (learner for _ in count() for learner in self.order.draw(learners, rng, coverage))

    def start(self, coef: np.ndarray) -> _Ensemble:
        return self._weigh(coef, self.verdicts.matrix @ coef)

    def propose(self, state: _Ensemble, block: int, step: Step) -> _Ensemble:
        if self.order.adaptive:
            power = 1 if self.order.rule == "greedy" else 0.5  # the exact step gains (√right − √wrong)²
            learner = abs(state.right**power - state.wrong**power).argmax()
        else:
            learner = next(self.visits)
        move = np.log((state.right[learner] + _LEAST_MISTAKE) / (state.wrong[learner] + _LEAST_MISTAKE)) / 2
        coef = state.coef.copy()
        coef[learner] += move
        change = self.verdicts.times(np.array([learner]), np.array([[move]]))[0]
        return self._weigh(coef, state.margins + change)

    def objective_at(self, state: _Ensemble) -> float:
        return float(np.exp(state.log_loss))

    def assess(self, state: _Ensemble) -> Assessment:
        loss = self.objective_at(state)
        return Assessment(loss, scale=1.0, gap=min(loss, abs(state.right - state.wrong).max()))

    def _weigh(self, coef: np.ndarray, margins: np.ndarray) -> _Ensemble:
        logs = self.log_weights - margins
        losses = np.exp(logs - logs.max())
        shares = losses / losses.sum()
        log_loss = logs.max() + np.log(losses.sum())
        return _Ensemble(coef, margins, log_loss, self.hits @ shares, self.misses @ shares)


def _signs(X: Matrix) -> Matrix:
    signs = X.copy().sign() if sp.issparse(X) else np.sign(X)
    if others := (signs != X).sum():
        warn(f"{others} values of X are not -1, 0 or 1, and count as their signs. Give learners' votes.")
    return signs
