"""What a task does with its block of rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..kernels import coordinates
from ..kernels.jit import frozen
from ..kernels.vectors import padded
from ..runtime.scratch import Scratch
from .exact import violations
from .factors import Piece, Sums
from .objective import RowPenalty
from .posterior import update_diagonal, update_full
from .rows import RowBlock, RowProblem, column_sums, entries_loss, linear_loss, quadratics
from .updates import update_rows


class Outcome(NamedTuple):
    ahead: Piece  # extrapolated
    solved: Piece  # not extrapolated, if the loss was asked for
    loss: float = 0.0
    blur: float = 0.0


@dataclass(frozen=True)
class Update:
    """Solve the rows, extrapolate them, and shelve the result."""

    problem: RowProblem
    scratch: Scratch
    beta: float
    judged: bool  # whether the loss is wanted
    learned: str | None = None
    temperature: float = 0.0

    def __call__(self, block: RowBlock) -> Outcome:
        problem, penalty, loss, blur = self.problem, self.problem.penalty, 0.0, 0.0
        spread, extra = None, {}
        if self.learned:
            update = update_full if self.learned == "full" else update_diagonal
            rows, spreads, covariance, entropy, loss, blur = update(problem, block, self.temperature)
            spread, extra = self.scratch.put(spreads), {"covariance": covariance, "entropy": entropy}
        else:
            block = block if problem.background else _without_unobserved(block, penalty)
            rows, known = update_rows(problem, block)
            if self.judged:
                loss = entries_loss(problem.background, block, rows) if known is None else known
                loss += linear_loss(block, rows)

        def piece(rows: np.ndarray) -> Piece:
            return Piece(self.scratch.put(rows), row_sums(rows, penalty, block.counts, extra), spread)

        if not self.beta:
            return Outcome(solved := piece(rows), solved, loss, blur)
        moved = np.empty_like(rows)
        beta, limits = rows.dtype.type(self.beta), frozen(penalty.limits)
        coordinates.extrapolate(frozen(block.rows), frozen(rows), beta, limits, penalty.sparse, moved)
        return Outcome(ahead := piece(moved), piece(rows) if self.judged else ahead, loss, blur)


def _without_unobserved(block: RowBlock, penalty: RowPenalty) -> RowBlock:
    """A row with no observed cell falls back to zero, even with no penalty to pull it there."""
    if block.counts.all():
        return block
    resting = np.zeros(1, block.rows.dtype).clip(*penalty.limits[1:])
    return block._replace(rows=np.where(block.counts[:, None] > 0, block.rows, resting))


def row_sums(rows: np.ndarray, penalty: RowPenalty, counts: np.ndarray, posterior: dict[str, Any]) -> Sums:
    wanted = dict(posterior)
    if posterior:
        wanted["total"] = column_sums(rows)
    if penalty.by_count:
        scaled = rows * np.sqrt(counts.clip(1), dtype=rows.dtype)[:, None]
        wanted["counted"] = (scaled.T @ scaled).astype(float)
    if penalty.sparse:
        wanted["absolute"] = column_sums(np.abs(rows))
        wanted["norms"] = np.linalg.norm(rows[:, : penalty.rank], axis=1).sum(dtype=float)
    return Sums((rows.T @ rows).astype(float), **wanted)


def squared_violation(problem: RowProblem, block: RowBlock) -> float:
    """The squared distance of the block's negative gradient to the penalty's subdifferential."""
    penalty, total = problem.penalty, 0.0
    for _, found in quadratics(problem, block):
        components = found.rows[:, : penalty.rank]
        norms = np.linalg.norm(components, axis=1, keepdims=True)
        found.pulls[:, : penalty.rank] -= penalty.group * components / np.where(norms, norms, 1)
        distances = violations(found, penalty.limits).astype(float)
        grouped = np.linalg.norm(distances[:, : penalty.rank], axis=1) - penalty.group * (norms[:, 0] == 0)
        total += np.sum(grouped.clip(0) ** 2) + np.sum(distances[:, penalty.rank :] ** 2)
    return float(total)


def precise_loss(block: RowBlock) -> float:
    """The terms' loss against a background of 1, in float64."""
    assert block.terms is not None and block.tables is not None
    terms = block.terms._replace(
        targets=frozen(block.terms.targets.astype(float)), weights=frozen(block.terms.weights.astype(float))
    )
    table = frozen(padded(block.tables.rows[:, : block.rows.shape[1]], np.dtype(float)))
    return entries_loss(1, block._replace(terms=terms, tables=block.tables._replace(rows=table)), block.rows)
