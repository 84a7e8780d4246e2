"""What a task does with its shard's rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ... import recycling
from ...kernels import coordinates
from ...kernels.dense import gram
from ...kernels.jit import frozen
from ...runtime.scratch import Scratch
from ..factors import Piece, Sums
from ..objective.losses import Loss, ShardLoss
from ..rows import poisson
from ..rows.exact import violations
from ..rows.posterior import Posterior, observed, solve_posterior, variance_of_others, with_variances
from ..rows.problem import RowPrior, RowProblem, ShardRows, column_sums, model_values, product, quadratics
from ..rows.simplex import levelled, onto_simplex
from ..rows.solver import RowSolver

_KEPT_SHARE = 0.2  # of each value of a Poisson model, by extrapolation: a mean of zero fits no count


class Outcome(NamedTuple):
    ahead: Piece  # extrapolated
    solved: Piece  # as the solver left it, if `Update.keeps_both`; else `ahead` again
    loss: ShardLoss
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
    def problem(self) -> RowProblem:
        return self.solver.problem

    @property
    def keeps_both(self) -> bool:
        """The loss is that of the rows as solved, so those must outlast the extrapolation."""
        return bool(self.beta) and self.wants_loss

    def __call__(self, shard: ShardRows) -> Outcome:
        prior, placed = self.solver.problem.prior, self._placed(reweighted(self.loss, shard))
        loss, variance_term, covariances, posterior = ShardLoss(), 0.0, None, None
        if prior.covariance_form:
            if self.problem.background:  # a row's absent cells are observed too
                placed = placed._replace(counts=placed.counts.clip(1))
            posterior = solve_posterior(self.solver, placed)
            of_terms: float | None
            rows, of_terms, variance_term = posterior.rows, posterior.loss, posterior.variance_term
            covariances = self.scratch.put(posterior.covariances)
        else:
            rows, of_terms = self.solver.solve(placed)
        if self.wants_loss and (self.loss.is_quadratic or shard.terms is not None):  # else see `measure`
            loss = self.loss.of_rows(placed._replace(terms=shard.terms), rows, of_terms)

        def piece(rows: np.ndarray) -> Piece:
            sums = row_sums(rows, prior, placed.counts, self.loss, posterior)
            return Piece(self.scratch.put(rows), sums, covariances)

        moved, overwrites = rows, not self.keeps_both
        if self.beta:
            moved = extrapolated(placed.rows, rows, self.beta, prior, self.loss, overwrites)
        ahead = piece(moved)
        return Outcome(ahead, piece(rows) if self.keeps_both else ahead, loss, variance_term)

    def prepared(self, shard: ShardRows) -> ShardRows:
        """The shard as its solver gets it."""
        shard = self._placed(shard)
        return with_variances(self.problem, shard) if self.solver.problem.prior.covariance_form else shard

    def _placed(self, shard: ShardRows) -> ShardRows:
        problem, prior = self.solver.problem, self.solver.problem.prior
        shard = prior.applied_to(shard)._replace(dampings=problem.dampings(shard))
        return shard if prior.covariance_form else _unobserved_at_zero(shard, problem)


def extrapolated(
    old: np.ndarray, new: np.ndarray, beta: float, prior: RowPrior, loss: Loss, overwrites: bool = False
) -> np.ndarray:
    """With `overwrites`, the result may take the memory of `new`, which is still in cache."""
    in_place = overwrites and new.flags.writeable and new.flags.c_contiguous
    ahead, number = new if in_place else recycling.empty(new.shape, new.dtype), new.dtype.type
    kept = _KEPT_SHARE if loss.is_poisson else 0 if prior.penalty.sparse else -1
    coordinates.extrapolate(frozen(old), frozen(new), number(beta), frozen(prior.limits), number(kept), ahead)
    if not prior.penalty.simplex:
        return ahead
    if loss.is_poisson:  # dividing makes no zero, where a shift would
        ahead /= ahead.sum(axis=1, keepdims=True)
    return onto_simplex(ahead, prior.limits)


def reweighted(loss: Loss, shard: ShardRows) -> ShardRows:
    """The shard with the terms that a solver should minimize from where the rows now stand."""
    if not loss.reweights or shard.terms is None or shard.tables is None:
        return shard
    return shard._replace(
        terms=loss.reweighted(shard.terms, model_values(shard.terms, shard.tables, shard.rows))
    )


def measure(loss: Loss, shard: ShardRows) -> ShardLoss:
    """The loss where the rows stand. Sums give it only if it is quadratic, so others take this job."""
    return loss.of_rows(shard, shard.rows)


def measure_expected(loss: Loss, problem: RowProblem, shard: ShardRows) -> tuple[ShardLoss, float]:
    """The same, and what any covariances of the other modes add to its expectation."""
    is_learned = problem.prior.covariance_form
    return measure(loss, shard), variance_of_others(problem, reweighted(loss, shard)) if is_learned else 0.0


def _unobserved_at_zero(shard: ShardRows, problem: RowProblem) -> ShardRows:
    """A row with no entry is put at zero: exactly, and even with no penalty to draw it there.

    On the simplex it gets equal shares.
    """
    if shard.counts.all():
        return shard
    resting = np.zeros(1, shard.rows.dtype).clip(*problem.prior.limits[1:])
    if problem.prior.penalty.simplex:
        resting[:] = 1 / len(resting)
    if (problem.background and resting.any()) or (shard.rows[shard.counts == 0] == resting).all():
        return shard  # in the first case its zeros are data, and the nearest bound need not fit them best
    return shard._replace(rows=np.where(shard.counts[:, None] > 0, shard.rows, resting))


def row_sums(
    rows: np.ndarray, prior: RowPrior, counts: np.ndarray, loss: Loss, posterior: Posterior | None = None
) -> Sums:
    """The Gram matrix, and those other sums that the prior or the loss reads."""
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
        wanted["counted"] = gram(scaled)
    if prior.penalty.sparse or loss.is_poisson:
        wanted["absolute"] = column_sums(np.abs(rows))
    if prior.penalty.sparse:
        wanted["norms"] = np.linalg.norm(rows[:, : prior.rank], axis=1).sum(dtype=float)
    return Sums(gram(seen), **wanted)


@dataclass(frozen=True)
class Violation:
    """The squared distance of a shard's negative gradient to the penalty's subdifferential."""

    loss: Loss
    problem: RowProblem

    def __call__(self, shard: ShardRows) -> float:
        prior, total = self.problem.prior, 0.0
        rank, group = prior.rank, prior.penalty.group
        problem, shard = self.problem, prior.applied_to(reweighted(self.loss, shard))
        if problem.counts:
            problem, shard = poisson.quadratic_model(problem, shard)
        for _, batch in quadratics(problem, shard):
            norms = np.linalg.norm(batch.rows[:, :rank], axis=1, keepdims=True)
            batch.negative_gradients[:, :rank] -= group * batch.rows[:, :rank] / np.where(norms, norms, 1)
            if prior.penalty.simplex:
                batch.negative_gradients[:] = levelled(batch.negative_gradients, batch.rows, prior.limits)
                batch.negative_gradients[:] += prior.penalty.l1  # which the multiplier takes up
            distances = violations(batch, prior.limits).astype(float)
            grouped = np.linalg.norm(distances[:, :rank], axis=1) - group * (norms[:, 0] == 0)
            total += np.sum(grouped.clip(0) ** 2) + np.sum(distances[:, rank:] ** 2)
        return float(total)


@dataclass(frozen=True)
class Product:
    """The data, as the loss has it for a start, times the other modes' first `rank` columns."""

    loss: Loss
    scratch: Scratch
    rank: int

    def __call__(self, shard: ShardRows) -> Piece:
        rows = self.rows(shard)
        return Piece(self.scratch.put(rows), Sums(gram(rows)))

    def rows(self, shard: ShardRows) -> np.ndarray:
        found, rank = shard.linear, self.rank
        if found is None and shard.terms and shard.tables:
            found = product(self.loss.for_start(shard.terms), *shard.tables[:2])
            if found.shape[1] == shard.rows.shape[1] == rank:
                return found
        rows = np.zeros_like(shard.rows)
        if found is not None:
            rows[:, :rank] = found[:, :rank]
        return rows


def bias_column(job: object) -> int | None:
    """The column of the fixed factor that a job wants beside the table."""
    return job.solver.bias_column if isinstance(job, Update) else None
