"""Exact minimization over a random Gaussian subspace of each row."""

import numpy as np

from ...penalties import Penalty
from .exact import minimize_smooth
from .problem import Quadratics
from .solver import ExplicitSolver, Structure


class Subspace(ExplicitSolver):
    """Each step draws a subspace S of half the row's dimension, and moves by S (SᵀHS)⁻¹ Sᵀ (b − Ha)."""

    is_random = True

    @staticmethod
    def refusal(penalty: Penalty) -> str | None:
        reason = (
            "moves along random directions that mix all coordinates, so it can neither keep to bounds "
            "(and so to NMF) nor reach the exact zeros of l1 and group"
        )
        return None if penalty.is_quadratic else reason

    def default_inner(self, structure: Structure) -> int:
        return 4

    def minimize(self, batch: Quadratics, rng: np.random.Generator) -> np.ndarray:
        free, dtype = self.problem.prior.free, batch.rows.dtype
        size = (free.sum() + 1) // 2
        for _ in range(self.inner):
            basis = np.zeros((len(free), size), dtype)
            # Orthonormal columns span the same subspace, and leave SᵀHS as well conditioned as H.
            basis[free] = np.linalg.qr(rng.standard_normal((free.sum(), size)))[0]
            slopes = batch.negative_gradients @ basis
            within = Quadratics(basis.T @ batch.hessians @ basis, slopes, np.zeros_like(slopes))
            steps = minimize_smooth(within, np.ones(size, bool), damped=True)
            batch = batch.moved(batch.rows + steps @ basis.T)
        return batch.rows
