"""What a factorization minimizes, and by which method: the settings, once they are checked."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..orders import Order
from ..penalties import Penalty
from .terms import Weighting


class Columns(NamedTuple):
    """A factor has `rank` columns for the components and then, with biases, one for each mode.

    Mode n's bias column faces a pinned column in every other mode. Pinning at the size of a typical
    entry of a factor, rather than at 1, keeps all columns in the same units.
    """

    rank: int
    modes: int
    biases: bool = False
    pin: float = 1.0

    @property
    def width(self) -> int:
        return self.rank + self.modes * self.biases

    @property
    def bias_unit(self) -> float:
        """What 1 in a bias column adds to the model."""
        return self.pin ** (self.modes - 1)

    def free(self, mode: int) -> np.ndarray:
        columns = np.arange(self.width)
        return (columns < self.rank) | (columns == self.rank + mode)


class RowPenalty(NamedTuple):
    """A mode's penalty, column by column. A row a pays

    ½ aᵀ precision a (times its count of entries, if `by_count`) − pullᵀa + Σ l1 |a| + group ‖a[:rank]‖.
    """

    precision: np.ndarray
    pull: np.ndarray
    limits: np.ndarray  # l1, lower and upper, as three rows
    free: np.ndarray
    group: float
    rank: int
    by_count: bool
    smooth: bool
    sparse: bool  # whether it makes exact zeros, which extrapolation must respect


@dataclass(frozen=True)
class Objective:
    columns: Columns
    weighting: Weighting
    penalties: tuple[Penalty, ...]
    dtype: np.dtype
    by_count: bool = False
    learned: str | None = None  # under learned priors, each row's covariance: "full" or "diagonal"
    fixed: tuple[int, ...] = ()

    @property
    def spread(self) -> int:
        """How many numbers a row's covariance takes."""
        width = self.columns.width
        return {"full": width * (width + 1) // 2, "diagonal": width}.get(self.learned or "", 0)

    @cached_property
    def rescalable(self) -> bool:
        """Whether a component's scale may move from one mode to another."""
        alike = len({penalty.shrinks for penalty in self.penalties}) == 1
        allowed = all(penalty.scalable and not penalty.group for penalty in self.penalties)
        return alike and allowed and not (self.fixed or self.learned)

    @cached_property
    def rotatable(self) -> bool:
        """Whether the components may also be mixed."""
        return self.columns.modes == 2 and self.rescalable and self.smooth

    @property
    def smooth(self) -> bool:
        return all(penalty.smooth for penalty in self.penalties)

    @cached_property
    def row_penalties(self) -> tuple[RowPenalty, ...]:
        return tuple(self._row_penalty(mode, penalty) for mode, penalty in enumerate(self.penalties))

    def _row_penalty(self, mode: int, penalty: Penalty) -> RowPenalty:
        rank, width, free = self.columns.rank, self.columns.width, self.columns.free(mode)
        ridge, limits = free * penalty.l2, np.zeros((3, width), self.dtype)
        ridge[rank:] *= self.columns.bias_unit**2
        limits[1:] = np.where(free, [[-np.inf], [np.inf]], self.columns.pin)
        limits[:, :rank] = [[penalty.l1], [penalty.lower], [penalty.upper]]
        by_count, sparse = self.by_count and penalty.l2 > 0, bool(penalty.l1 or penalty.group)
        return RowPenalty(
            np.diag(ridge),
            np.zeros(width),
            limits,
            free,
            penalty.group,
            rank,
            by_count,
            penalty.smooth,
            sparse,
        )


@dataclass(frozen=True)
class Method:
    update: str = "auto"
    order: Order = field(default_factory=Order)
    inner: int | None = None  # None: by the rule in `choices.py`
    prox: float | None = None  # None: the fading schedule
    extrapolate: bool = True

    @property
    def textbook(self) -> bool:
        return self.prox == 0 and not self.extrapolate
