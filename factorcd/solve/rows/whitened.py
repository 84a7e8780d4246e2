"""Conjugate gradients that never write H out, for a sparse matrix.

They run in the basis where the mean zzᵀ is diagonal. A rotation leaves l2 and the proximal term as they are,
so all of H but the entries' part is then diagonal: a step needs no product with G, and divides by that.

At a high rank the rotation costs more than the steps. Balanced factors are nearly in that basis already, and
are then left in their own. The rest E of G counts in the gradient, but not in the steps' curvature.
That descends as long as E ⪯ H − E.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ... import recycling
from ...kernels import conjugate
from ...kernels.jit import frozen
from ...kernels.vectors import Width, aligned, widened
from ..objective.balance import HIGH_RANK
from .explicit import ExplicitCG
from .problem import RowProblem, ShardRows, is_diagonal
from .search import Search
from .solver import Method, Structure

_OFF_DIAGONAL = 0.25  # the largest norm of E, relative to the diagonal, that slows a fit by next to nothing


class WhitenedCG(ExplicitCG):
    """`ExplicitCG` up to its preconditioner, at a cost that grows with the rank and not with its square."""

    off_diagonal: np.ndarray | None = None  # −w₀ E

    def __init__(
        self, problem: RowProblem, structure: Structure, method: Method, seed: Sequence[int]
    ) -> None:
        assert structure.typical is not None
        prior, typical = problem.prior, structure.typical
        # Diagonal covariances are diagonal in their own basis alone. The loop reports a G that is not finite.
        may_rotate = not prior.covariance_form and np.isfinite(typical).all()
        if may_rotate and _is_near_enough(problem, structure, method):
            if problem.background:
                self.off_diagonal = (-problem.background * problem.gram).astype(prior.limits.dtype)
                np.fill_diagonal(self.off_diagonal, 0)
        elif may_rotate:
            self.basis = basis = np.eye(len(typical))
            basis[: prior.rank, : prior.rank] = _axes(typical[: prior.rank, : prior.rank], prior.limits.dtype)
            gram, typical = (np.einsum("ik,ik->k", basis, each @ basis) for each in (problem.gram, typical))
            problem = problem._replace(gram=np.diag(gram))  # all that is read of it
        self.bias_column = None if prior.free.all() else int(prior.free.argmin())
        self.typical = (typical.diagonal() if self.basis is None else typical).clip(0)
        super().__init__(problem, structure, method, seed)

    @staticmethod
    def suits(problem: RowProblem, structure: Structure, method: Method) -> bool:
        prior = problem.prior
        if structure.typical is None or prior.covariance_form == "full" or not is_diagonal(prior.precision):
            return False
        if prior.covariance_form:
            return not problem.background
        return not np.ptp(prior.precision.diagonal()[: prior.rank])  # so that P is the same in every basis

    @property
    def passes(self) -> int:
        return self.inner + 1

    def solve(self, shard: ShardRows) -> tuple[np.ndarray, float]:
        if shard.sums is not None:
            return shard.sums.solved.copy(), float(shard.sums.losses.sum())
        assert shard.terms is not None and shard.tables is not None
        problem, prior, dtype, biases = self.problem, self.problem.prior, shard.rows.dtype, None
        if shard.tables.biases is not None:
            pins = np.zeros(len(prior.free), dtype)
            pins[prior.free.nonzero()[0][-1]] = pin = prior.limits[1, ~prior.free][0]
            biases = conjugate.Biases(frozen(shard.tables.biases), pin, widened(pins, dtype))
        diagonal, sides = self._diagonal(shard), self._sides(shard)
        if shard.dampings is not None:
            diagonal, sides = diagonal + shard.dampings, sides + shard.dampings * shard.rows
        rest = conjugate.Diagonal(
            common=widened(diagonal, dtype),
            ridges=frozen(np.zeros(1, dtype) if shard.ridges is None else shard.ridges.astype(dtype)),
            precision=widened(prior.precision.diagonal(), dtype),
            linear=widened(sides, dtype),
            prox=dtype.type(problem.common_prox),
            typical=widened(self.typical, dtype),
            free=widened(prior.free, dtype),
        )
        data = *shard.terms, dtype.type(problem.background), shard.tables.rows, biases
        widths, rows = (Width(shard.tables.rows), Width(rest.free)), aligned(shard.rows.shape, dtype)
        return rows, conjugate.conjugate_gradient(*data, rest, self.inner, *widths, frozen(shard.rows), rows)

    def begin_search(self, shard: ShardRows) -> Search:
        """The same steps for rows that have only sums of their entries. `solve` is then handed the result."""
        assert shard.sums is not None
        prior, sums, dtype, diagonal = self.problem.prior, shard.sums, shard.rows.dtype, self._diagonal(shard)
        if shard.ridges is not None:
            diagonal = diagonal + np.outer(shard.ridges, prior.precision.diagonal()).astype(dtype)
        residuals = sums.negative_gradients + self._sides(shard).astype(dtype) - diagonal * shard.rows
        diagonal = diagonal + (dtype.type(self.problem.prox) if shard.dampings is None else shard.dampings)
        guesses = diagonal + np.outer(sums.masses.astype(dtype), self.typical.astype(dtype))
        scaling = prior.free / guesses.clip(np.finfo(dtype).tiny)
        return Search.at(shard.rows, sums.losses, sums.negative_gradients, diagonal, scaling, residuals)

    def _diagonal(self, shard: ShardRows) -> np.ndarray:
        """H without the entries, the proximal term and any ridge of a row's own."""
        diagonal = self.problem.diagonal(float(shard.ridges is None)).astype(shard.rows.dtype)[None]
        return diagonal if shard.variances is None else diagonal + shard.variances

    def _sides(self, shard: ShardRows) -> np.ndarray:
        """b without the entries and the proximal term, and less the gradient that is off the diagonal."""
        sides, rows = self.problem.prior_sides(shard), shard.rows
        if self.off_diagonal is not None:
            coupled = np.matmul(rows, self.off_diagonal, out=recycling.empty(rows.shape, rows.dtype))
            return coupled if shard.means is None else np.add(coupled, sides, out=coupled)
        return sides if self.basis is None or shard.means is None else sides @ self.basis.astype(sides.dtype)


def _is_near_enough(problem: RowProblem, structure: Structure, method: Method) -> bool:
    """Whether to stay in the factors' own basis. Whoever sets the steps, or has one mode, gets the true H."""
    assert structure.typical is not None
    rank = problem.prior.rank
    if rank < HIGH_RANK or structure.alone or method.inner or not structure.entries_add:
        return False
    matrix = (problem.gram if problem.background else structure.typical)[:rank, :rank]
    ridge = problem.prior.precision[0, 0] / problem.background if problem.background else 0.0
    lengths = np.sqrt((matrix.diagonal() + ridge).clip(np.finfo(float).tiny))
    relative = (matrix / lengths / lengths[:, None]).astype(np.float32)
    np.fill_diagonal(relative, _OFF_DIAGONAL)
    opposite = -relative
    np.fill_diagonal(opposite, _OFF_DIAGONAL)
    return _is_positive_definite(relative) and _is_positive_definite(opposite)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    """The symmetric float32 matrix is overwritten."""
    return not linalg.lapack.spotrf(matrix.T, clean=False, overwrite_a=True)[1]


def _axes(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Its eigenvectors. At a high rank they are found in the factors' own precision, in half the time."""
    if len(matrix) < HIGH_RANK:
        return np.linalg.eigh(matrix)[1]
    return linalg.eigh((matrix / (matrix.trace() or 1)).astype(dtype), driver="evd", check_finite=False)[1]
