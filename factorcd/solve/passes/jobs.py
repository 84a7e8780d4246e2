"""What a task does with its shard's rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...kernels import coordinates
from ...kernels.jit import frozen
from ...runtime.scratch import Scratch
from ..factors import Piece, Sums
from ..objective.losses import Loss
from ..rows.exact import violations
from ..rows.posterior import Posterior, observed, solve_posterior, with_variances
from ..rows.problem import RowPrior, RowProblem, ShardRows, column_sums, quadratics
from ..rows.solver import RowSolver


class Outcome(NamedTuple):
    ahead: Piece  # extrapolated
    solved: Piece  # as the solver left it, if `Update.keeps_both`; else `ahead` again
    loss: float
    variance_term: float


@dataclass(frozen=True)
class Update:
    """Solve the rows, extrapolate them by `beta`, and put them in scratch."""

    loss: Loss
    solver: RowSolver
    scratch: Scratch
    beta: float
    wants_loss: bool

    @property
    def keeps_both(self) -> bool:
        """The loss is that of the rows as solved, so those must outlast the extrapolation."""
        return bool(self.beta) and self.wants_loss

    def __call__(self, shard: ShardRows) -> Outcome:
        prior = self.solver.problem.prior
        shard, loss, variance_term, covariances, posterior = self._placed(shard), 0.0, 0.0, None, None
        if prior.covariance_form:
            posterior = solve_posterior(self.solver, shard)
            rows, loss, variance_term = posterior.rows, posterior.loss, posterior.variance_term
            covariances = self.scratch.put(posterior.covariances)
        else:
            rows, of_terms = self.solver.solve(self.loss.quadratic_model(shard))
            if self.wants_loss:
                loss = self.loss.of_rows(shard, rows, of_terms)

        def piece(rows: np.ndarray) -> Piece:
            return Piece(self.scratch.put(rows), row_sums(rows, prior, shard.counts, posterior), covariances)

        ahead = piece(self._extrapolated(shard.rows, rows) if self.beta else rows)
        return Outcome(ahead, piece(rows) if self.keeps_both else ahead, loss, variance_term)

    def prepared(self, shard: ShardRows) -> ShardRows:
        """The shard as its solver gets it."""
        shard = self._placed(shard)
        return with_variances(shard) if self.solver.problem.prior.covariance_form else shard

    def _placed(self, shard: ShardRows) -> ShardRows:
        problem, prior = self.solver.problem, self.solver.problem.prior
        shard = prior.applied_to(shard)._replace(dampings=problem.dampings(shard))
        return shard if prior.covariance_form else _unobserved_at_zero(shard, problem)

    def _extrapolated(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        prior, ahead, beta = self.solver.problem.prior, np.empty_like(new), new.dtype.type(self.beta)
        limits, keep_zeros = frozen(prior.limits), prior.penalty.sparse
        coordinates.extrapolate(frozen(old), frozen(new), beta, limits, keep_zeros, ahead)
        return ahead


def _unobserved_at_zero(shard: ShardRows, problem: RowProblem) -> ShardRows:
    """A row with no entry is put at zero: exactly, and even with no penalty to draw it there."""
    if shard.counts.all():
        return shard
    resting = np.zeros(1, shard.rows.dtype).clip(*problem.prior.limits[1:])
    if (problem.background and resting.any()) or (shard.rows[shard.counts == 0] == resting).all():
        return shard  # in the first case its zeros are data, and the nearest bound need not fit them best
    return shard._replace(rows=np.where(shard.counts[:, None] > 0, shard.rows, resting))


def row_sums(
    rows: np.ndarray, prior: RowPrior, counts: np.ndarray, posterior: Posterior | None = None
) -> Sums:
    """The Gram matrix, and those other sums that the prior reads."""
    wanted: dict[str, Any] = {}
    seen = observed(rows, counts) if posterior else rows
    if posterior:
        wanted |= {
            "total": column_sums(seen),
            "covariance": posterior.covariance,
            "entropy": posterior.entropy,
        }
        wanted["unobserved"] = len(rows) - len(seen)
    if prior.by_count:
        scaled = rows * np.sqrt(counts.clip(1), dtype=rows.dtype)[:, None]
        wanted["counted"] = (scaled.T @ scaled).astype(float)
    if prior.penalty.sparse:
        wanted["absolute"] = column_sums(np.abs(rows))
        wanted["norms"] = np.linalg.norm(rows[:, : prior.rank], axis=1).sum(dtype=float)
    return Sums((seen.T @ seen).astype(float), **wanted)


@dataclass(frozen=True)
class Violation:
    """The squared distance of a shard's negative gradient to the penalty's subdifferential."""

    loss: Loss
    problem: RowProblem

    def __call__(self, shard: ShardRows) -> float:
        prior, total = self.problem.prior, 0.0
        rank, group = prior.rank, prior.penalty.group
        for _, batch in quadratics(self.problem, self.loss.quadratic_model(prior.applied_to(shard))):
            norms = np.linalg.norm(batch.rows[:, :rank], axis=1, keepdims=True)
            batch.negative_gradients[:, :rank] -= group * batch.rows[:, :rank] / np.where(norms, norms, 1)
            distances = violations(batch, prior.limits).astype(float)
            grouped = np.linalg.norm(distances[:, :rank], axis=1) - group * (norms[:, 0] == 0)
            total += np.sum(grouped.clip(0) ** 2) + np.sum(distances[:, rank:] ** 2)
        return float(total)


def bias_column(job: object) -> int | None:
    """The column of the fixed factor that a job wants beside the table."""
    return job.solver.bias_column if isinstance(job, Update) else None
