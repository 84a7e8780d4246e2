"""The exact minimizer by conjugate gradients, where every cell counts and the weights are not far apart.

With all of a row's weights between u and v, H lies between u G + r P and v G + r P. In the basis of
`WhitenedCG` its condition number is then at most κ = v / u, so ½ √κ log(2 / ε) steps leave nothing but
rounding. Most rows stop far sooner, and cost less than if H were written out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .explicit import Exact
from .problem import RowProblem, ShardRows, rotated
from .solver import Method, RowSolver, Structure
from .whitened import WhitenedCG

_MOST_CONDITION = 1000  # beyond this κ, Cholesky may be the quicker
_RESOLVED = 100  # roundings of the largest eigenvalue of G + P: a smaller one may need the pseudo-inverse


class ConvergedCG(RowSolver):
    """For a mode that moves alone. Shards whose weights are far apart, or that get sums, go to `Exact`."""

    def __init__(
        self, problem: RowProblem, structure: Structure, method: Method, seed: Sequence[int]
    ) -> None:
        eps = np.finfo(problem.prior.limits.dtype).eps
        steps = math.ceil(math.sqrt(_MOST_CONDITION) / 2 * math.log(2 / eps))
        self._iterative = WhitenedCG(problem, structure, replace(method, inner=steps), seed)
        self._direct = Exact(self._iterative.problem, structure, method, seed)
        self.basis = self._iterative.basis
        super().__init__(self._iterative.problem, structure, method, seed)

    @staticmethod
    def suits(problem: RowProblem, structure: Structure, method: Method) -> bool:
        prior = problem.prior
        if not (structure.alone and structure.costly and problem.background):
            return False
        is_plain = prior.penalty.is_quadratic and prior.free.all() and np.isfinite(problem.gram).all()
        if not (is_plain and WhitenedCG.suits(problem, structure, method)):
            return False
        values = np.linalg.eigvalsh(problem.hessian(1.0))
        return bool(values[0] > _RESOLVED * np.finfo(prior.limits.dtype).eps * values[-1])

    def solve(self, shard: ShardRows) -> tuple[np.ndarray, float | None]:
        if shard.terms is not None and _condition(shard.terms.weights) <= _MOST_CONDITION:
            return self._iterative.solve(shard)
        means = None if shard.means is None else rotated(shard.means, self.basis)
        return self._direct.solve(shard._replace(means=means))


def _condition(weights: np.ndarray) -> float:
    """κ, where the absent cells weigh 1."""
    least, most = float(weights.min(initial=1)), float(weights.max(initial=1))
    return most / least if least > 0 else math.inf
