"""The sizes of one fit's numbers, and the two rules that follow from them: λ, and when to doubt the loss."""

import math
from typing import NamedTuple

import numpy as np

from .loop.stopping import Assessment
from .objective.losses import Loss
from .objective.statistics import DataStatistics
from .rows.problem import RowProblem
from .state import State

_OVERSIZED = 8  # a model whose weighted square is this many times the loss at zero is a poor start
_WELL_POSED_SHARE, _WELL_POSED_FADING = 1e-3, 0.5  # of λ at first, and what each sweep leaves of it
_FADING = 0.95  # the same, where swamps are possible
_LEAST_PROX = 4  # roundings of H's diagonal, which keeps a singular H safe to factor
_EXACT = 8  # roundings: a relative error of this many is as small as it can be
_TRUSTED = 1e3  # a loss from Gram identities is good to three digits when it is this many times its noise
_CLOSE_CALL = 4  # times that noise: a gain, or the tolerance for one, that noise could decide


class Scales(NamedTuple):
    null: float  # see `Loss.size`
    mean_weight: float  # of all cells, so that the mean of H is about this times G
    filled: float  # the share of the cells that count which have an entry
    eps: float  # the rounding of the factors' dtype

    @classmethod
    def of(cls, loss: Loss, statistics: DataStatistics, cells: int, dtype: np.dtype) -> "Scales":
        mean_weight = loss.background + (statistics.weight - loss.background * statistics.count) / cells
        filled = statistics.count / cells if loss.background else 1
        return cls(loss.size(statistics), mean_weight, filled, float(np.finfo(dtype).eps))

    def prox(self, problem: RowProblem, state: State, mode: int, sweep: int) -> float:
        """λ for prox="auto": a share of the mean diagonal of H.

        The share fades with the error, and with time as well, since on noisy data the error does not.
        Swamps come from components that cancel, so it is smaller while they add up, and the model outweighs
        its parts. A matrix whose rows' problems are well posed has no swamps, and starts with much less.
        """
        free, rank = problem.prior.free, problem.prior.rank
        curvature = self.mean_weight * float(problem.gram.diagonal() @ free) / np.count_nonzero(free)
        overlaps = (problem.gram * state.factors[mode].sums.gram)[:rank, :rank]
        parts, whole = float(overlaps.trace()), float(overlaps.sum())
        if len(state.factors) == 2 and (problem.background or state.prior.has_ridge):
            share = _WELL_POSED_SHARE * _WELL_POSED_FADING**sweep
        else:
            share = (parts / whole if whole > parts else 1) ** 2 * _FADING**sweep
        floor = _LEAST_PROX * self.eps * len(free) ** 0.5
        above_zero = float(np.finfo(state.prior.dtype).tiny) ** 0.75
        return max(curvature * (share * self._proximal_factor(state.usual_loss, whole) + floor), above_zero)

    def _proximal_factor(self, loss: float, model_squares: float) -> float:
        """How much the last iterate is worth holding on to: the relative error, with two exceptions.

        A start much larger than the data is worth nothing. And the error on data that is mostly zeros
        stays near 1 however good the fit.
        """
        if self.mean_weight * model_squares > _OVERSIZED * self.null:
            return 0.0
        return self.filled * min(math.sqrt(loss / (self.null or 1)), 1)

    def doubts(self, loss: float, previous: float, tol: float) -> bool:
        """Whether a loss from Gram identities, a difference of large numbers, is too coarse to go by."""
        noise = self.eps * self.null
        fine_tolerance = 0 < tol * loss < _CLOSE_CALL * noise
        small_gain = abs(previous - loss) < 2 * _CLOSE_CALL * noise  # each of the two has its noise
        return loss < _TRUSTED * noise or (fine_tolerance and small_gain)

    def assessment(self, objective: float, state: State, tol: float) -> Assessment:
        """What outliers add beyond the threshold is no measure of how far the fit has come."""
        exact = objective <= max(tol, _EXACT * self.eps) ** 2 * self.null
        rounding = self.eps * math.sqrt(state.usual_loss) * math.sqrt(self.null)
        scale = max(objective - (state.loss - state.usual_loss), state.usual_loss)
        return Assessment(objective, scale, gap=0.0 if exact else None, rounding=rounding)
