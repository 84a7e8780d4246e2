"""The quadratic model that one round minimizes, and what can be done to it."""

from dataclasses import dataclass

import numpy as np

from ..kernels import linear as kernels
from .design import Design
from .losses import bend
from .penalty import columns_of, terms_by_row


@dataclass
class Model:
    """The loss to second order, plus the penalty, on a working set.

    `x` and `slopes`, the gradient in the margins, change in place.
    """

    design: Design
    curvature: kernels.Curvature
    penalty: np.ndarray
    lipschitz: np.ndarray
    blocks: np.ndarray  # the working set, sorted, and so with any intercept last
    x: np.ndarray
    slopes: np.ndarray

    def __post_init__(self) -> None:
        self.columns = columns_of(self.penalty, self.blocks)
        self.terms = terms_by_row(self.penalty, self.blocks)
        self.work = np.empty_like(self.x)

    def position(self) -> np.ndarray:
        """A copy of the working set's rows of x."""
        return self.x.take(self.columns, axis=0)

    def step(self, visits: np.ndarray) -> float:
        """Update each of these blocks in turn. Returns Σ L ‖move‖²."""
        fixed = self.design.columns, self.curvature, self.penalty, self.lipschitz
        return kernels.sweep(*fixed, visits, self.x, self.slopes, self.work)

    def correlate(self, slopes: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Aᵀ slopesᵀ, in the blocks' rows of an array that the next call overwrites."""
        kernels.correlate(self.design.columns, self.penalty, blocks, slopes, self.work)
        return self.work

    def try_move(self, target: np.ndarray) -> bool:
        """Move the working set to `target`, within its bounds, if that lowers the model."""
        self.work[self.columns] = target = target.clip(self.terms["low"], self.terms["high"])
        change = self.design.times(self.columns, target - self.position())
        bent = bend(self.curvature, change)
        rise = kernels.rise(self.penalty, self.blocks, self.x, self.work)
        if lower := rise + (change * (self.slopes + bent / 2)).sum() < 0:
            self.x[self.columns] = target
            self.slopes += bent
        return lower
