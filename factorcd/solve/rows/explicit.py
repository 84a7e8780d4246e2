"""The four classical updates, on each row's H written out."""

import numpy as np

from ...kernels import coordinates
from ...kernels.jit import frozen
from ...orders import Order
from ...penalties import Penalty
from .exact import minimize_grouped, minimize_separable, minimize_smooth
from .problem import Quadratics, diagonals, times
from .simplex import minimize_on_simplex, onto_simplex
from .solver import ExplicitSolver, Structure

_RULES = {"greedy": coordinates.GREEDY, "max_improvement": coordinates.MAX_IMPROVEMENT}


class Exact(ExplicitSolver):
    def minimize(self, batch: Quadratics, rng: np.random.Generator) -> np.ndarray:
        prior = self.problem.prior
        if prior.penalty.is_quadratic:
            return minimize_smooth(batch, prior.free, damped=self.problem.prox > 0)
        if prior.penalty.simplex:
            return minimize_on_simplex(batch, prior.limits)
        if prior.penalty.group:
            return minimize_grouped(batch, prior)
        return minimize_separable(batch, prior.limits)


class Coordinates(ExplicitSolver):
    """Exact minimization of one coordinate at a time, in the user's order."""

    @staticmethod
    def refusal(penalty: Penalty) -> str | None:
        if penalty.simplex:
            return "moves one value at a time, which sum_to_one does not allow"
        reason = "can stall under the group penalty, which ties a row's coordinates together"
        return reason if penalty.group else None

    def default_inner(self, structure: Structure) -> int:
        """With a shared H, about as many passes as cost what the product for b did."""
        if not structure.shared_hessian:
            return 4
        return min(max(int(1 + structure.cells_per_row / len(self.problem.gram)), 2), 8)

    def minimize(self, batch: Quadratics, rng: np.random.Generator) -> np.ndarray:
        curvatures = diagonals(batch.hessians)[: None if self.order.rule == "importance" else 1]
        sequences = frozen(np.array([self.sequence(each, rng) for each in curvatures]))
        rule, limits = _RULES.get(self.order.rule, coordinates.AS_LISTED), frozen(self.problem.prior.limits)
        negative_gradients, rows = batch.negative_gradients.copy(), batch.rows.copy()
        coordinates.one_by_one(frozen(batch.hessians), limits, sequences, rule, negative_gradients, rows)
        return rows

    def sequence(self, curvatures: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The coordinates of all passes. A user's sequence covers the components; the bias follows it."""
        [free], order = self.problem.prior.free.nonzero(), self.order
        if order.rule == "cyclic":
            return np.concatenate([free] * self.inner)
        if order.rule == "given":
            order = Order("given", sequence=(*order.sequence, *free[self.problem.prior.rank :]))
        return np.concatenate([order.draw(free, rng, curvatures[free]) for _ in range(self.inner)])


class ProximalGradient(ExplicitSolver):
    """Each step is the exact minimizer of the problem with L·I in place of H."""

    def minimize(self, batch: Quadratics, rng: np.random.Generator) -> np.ndarray:
        prior = self.problem.prior
        (l1, lower, upper), free = prior.limits, prior.free
        lipschitz = np.linalg.eigvalsh(batch.hessians[:, free][:, :, free])[:, -1:]
        lipschitz[lipschitz <= 0] = 1
        for _ in range(self.inner):
            if prior.penalty.group:
                upper_bound = lipschitz[:, :, None] * np.eye(len(free), dtype=l1.dtype)
                batch = batch.moved(minimize_grouped(batch._replace(hessians=upper_bound), prior))
            else:
                aim = batch.rows + batch.negative_gradients / lipschitz
                if prior.penalty.simplex:
                    batch = batch.moved(onto_simplex(aim, prior.limits))
                else:
                    batch = batch.moved((aim - aim.clip(-l1 / lipschitz, l1 / lipschitz)).clip(lower, upper))
        return batch.rows


class ExplicitCG(ExplicitSolver):
    """Conjugate gradients, preconditioned by the diagonal of H."""

    @staticmethod
    def refusal(penalty: Penalty) -> str | None:
        reason = "needs a smooth problem, which bounds, l1, group and sum_to_one (and so NMF) are not"
        return None if penalty.is_quadratic else reason

    def default_inner(self, structure: Structure) -> int:
        return 2

    def minimize(self, batch: Quadratics, rng: np.random.Generator) -> np.ndarray:
        hessians, residuals, rows = batch
        scaling = ratio(self.problem.prior.free, diagonals(hessians))
        directions = scaling * residuals
        sizes = dots(directions, residuals)
        negligible = sizes * np.finfo(rows.dtype).eps ** 2
        for _ in range(self.inner):
            images = times(hessians, directions)
            lengths = ratio(sizes * (sizes > negligible), dots(directions, images))
            rows, residuals = rows + lengths * directions, residuals - lengths * images
            sizes, before = dots(scaling * residuals, residuals), sizes
            directions = scaling * residuals + ratio(sizes, before) * directions
        return rows


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    out = np.full(np.broadcast(above, below).shape, otherwise, below.dtype)
    return np.divide(above, below, out=out, where=below > 0)


def dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("ik,ik->i", x, y)[:, None]
