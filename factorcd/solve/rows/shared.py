"""Shortcuts for data that gives all rows one H. They pay while many rows also have the same ridge."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator

from ...kernels import coordinates
from ...kernels.jit import frozen
from ...kernels.vectors import aligned
from .exact import Inverse
from .explicit import Coordinates
from .problem import RowProblem, ShardRows
from .solver import Method, RowSolver, Structure


def _is_shared(problem: RowProblem, structure: Structure) -> bool:
    return structure.shared_hessian and not problem.prior.by_count and problem.prior.covariance_form != "full"


class SharedSolver(RowSolver):
    def solve(self, shard: ShardRows) -> tuple[np.ndarray, None]:
        assert shard.linear is not None
        sides, rng = shard.linear, self.generator(shard)
        if shard.means is not None:
            sides = sides[:, : shard.rows.shape[1]] + self.problem.prior_sides(shard)
        if shard.ridges is None:
            return self.solve_alike(1.0, shard.rows, sides, rng), None
        rows = np.empty_like(shard.rows)
        for ridge in np.unique(shard.ridges):
            alike = shard.ridges == ridge
            rows[alike] = self.solve_alike(ridge, shard.rows[alike], sides[alike], rng)
        return rows, None

    @abstractmethod
    def solve_alike(self, ridge: float, rows: np.ndarray, sides: np.ndarray, rng: Generator) -> np.ndarray:
        """For rows with the same ridge. `sides` is b without the proximal term, and may be padded."""


class SharedInverse(SharedSolver):
    """Exact minimization, by one inverse for all rows."""

    def __init__(self, problem: RowProblem, *rest: Any) -> None:
        super().__init__(problem, *rest)
        self._unit_inverse = self._inverse(1.0)  # here, so that no task need make it

    @staticmethod
    def suits(problem: RowProblem, structure: Structure, method: Method) -> bool:
        return _is_shared(problem, structure) and problem.prior.penalty.is_quadratic

    def solve_alike(self, ridge: float, rows: np.ndarray, sides: np.ndarray, rng: Generator) -> np.ndarray:
        negative_gradients = rows @ self.problem.hessian(ridge).astype(rows.dtype)
        np.subtract(sides[:, : rows.shape[1]], negative_gradients, out=negative_gradients)
        return (self._unit_inverse if ridge == 1 else self._inverse(ridge)).solve(rows, negative_gradients)

    def _inverse(self, ridge: float) -> Inverse:
        prior, hessian = self.problem.prior, self.problem.hessian(ridge, damped=True)
        return Inverse.of(hessian[None], prior.free, self.problem.prox > 0, prior.limits.dtype)


class SharedHALS(SharedSolver, Coordinates):
    """Coordinate passes on many rows side by side: hierarchical alternating least squares."""

    @staticmethod
    def suits(problem: RowProblem, structure: Structure, method: Method) -> bool:
        return _is_shared(problem, structure) and not method.order.adaptive

    def solve_alike(self, ridge: float, rows: np.ndarray, sides: np.ndarray, rng: Generator) -> np.ndarray:
        problem, dtype = self.problem, rows.dtype
        hessian, new = problem.hessian(ridge, damped=True).astype(dtype), np.empty(rows.shape, dtype)
        work = aligned((2 * rows.shape[1] * coordinates.SIDE_BY_SIDE,), dtype)
        inputs = map(frozen, (problem.prior.limits, self.sequence(hessian.diagonal(), rng), sides, rows))
        coordinates.side_by_side(frozen(hessian), dtype.type(problem.prox), *inputs, work, new)
        return new
