"""The row problem. With the other modes fixed, each row a of a factor minimizes

    ½ aᵀHa − bᵀa + penalty(a),    H = w₀ G + Σⱼ cⱼ zⱼzⱼᵀ + P + λ I,    b = Σⱼ tⱼ zⱼ + P μ + λ a_old

`RowProblem` is what all rows share, and `RowBlock` is one shard's rows with their data.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..kernels import entries, products
from ..kernels.jit import frozen
from ..kernels.vectors import aligned, widened
from ..orders import Order
from .objective import RowPenalty
from .tables import Tables
from .terms import Terms

_BATCH_NUMBERS = 2**19  # in the Hs of the rows that are solved together, so that they stay in cache


class RowProblem(NamedTuple):
    background: float  # w₀
    gram: np.ndarray  # G
    penalty: RowPenalty
    prox: float = 0.0  # λ
    update: str = "block"
    order: Order = Order()
    inner: int = 1
    seed: tuple[int, ...] = ()
    typical: np.ndarray | None = None  # the diagonal of a typical zzᵀ, if G and P are diagonal as well
    inverse: Any = None  # of a shared H, if rows are solved with it

    @property
    def shared(self) -> np.ndarray:
        """The part of H that is the same for all rows, but for λ."""
        return self.background * self.gram + (0 if self.penalty.by_count else self.penalty.precision)

    @property
    def damped(self) -> np.ndarray:
        """The same, with λ."""
        hessian = self.shared
        hessian.flat[:: len(hessian) + 1] += self.prox
        return hessian


class RowBlock(NamedTuple):
    number: int
    rows: np.ndarray
    counts: np.ndarray  # of each row's observed cells
    terms: Terms | None = None  # entries that give each row an H of its own
    tables: Tables | None = None
    linear: np.ndarray | None = None  # Σ x z over the cells that are not among `terms`
    blur: np.ndarray | None = None  # a further diagonal for each row's H


class Quadratics(NamedTuple):
    """The smooth part of some rows' problems, as seen from where the rows stand."""

    hessians: np.ndarray  # one for each row, or one for all
    pulls: np.ndarray  # negative gradients, b − Ha
    rows: np.ndarray

    def take(self, chosen: np.ndarray) -> "Quadratics":
        hessians = self.hessians if len(self.hessians) == 1 else self.hessians[chosen]
        return Quadratics(hessians, self.pulls[chosen], self.rows[chosen])

    def moved(self, rows: np.ndarray) -> "Quadratics":
        return Quadratics(self.hessians, self.pulls - times(self.hessians, rows - self.rows), rows)

    def with_ridge(self, ridge: np.ndarray) -> "Quadratics":
        """Plus ½ Σₖ ridge[i, k] aₖ² for row i."""
        hessians = np.broadcast_to(self.hessians, (len(ridge), *self.hessians.shape[1:])).copy()
        diagonals(hessians)[:] += ridge
        return Quadratics(hessians, self.pulls - ridge * self.rows, self.rows)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each vector times its own symmetric matrix, or times the one for all."""
    return vectors @ matrices[0] if len(matrices) == 1 else (matrices @ vectors[:, :, None])[:, :, 0]


def diagonals(hessians: np.ndarray) -> np.ndarray:
    """A view, which can be written to."""
    return np.einsum("ikk->ik", hessians)


def column_sums(array: np.ndarray) -> np.ndarray:
    """Through BLAS, which is many times faster than NumPy down the columns."""
    return (np.ones(len(array), array.dtype) @ array).astype(float)


def batches(block: RowBlock) -> Iterator[slice]:
    count, width = block.rows.shape
    step = max(16, _BATCH_NUMBERS // width**2 // 16 * 16)
    return (slice(low, min(low + step, count)) for low in range(0, count, step))


def quadratics(problem: RowProblem, block: RowBlock) -> Iterator[tuple[slice, Quadratics]]:
    """Each row's H, written out, and its gradient: a batch of rows at a time."""
    dtype, width, penalty = block.rows.dtype, block.rows.shape[1], problem.penalty
    shared, damped = problem.shared.astype(dtype), frozen(problem.damped.astype(dtype))
    for span in batches(block):
        rows = block.rows[span]
        found = Quadratics(damped[None], penalty.pull.astype(dtype) - rows @ shared, rows)
        if block.linear is not None:
            np.add(found.pulls, block.linear[span, :width], out=found.pulls)
        if block.terms is not None:
            hessians, pulls = _normal_equations(problem, block, span, damped)
            found = Quadratics(hessians, found.pulls + pulls, rows)
        if penalty.by_count:
            ridge = np.outer(block.counts[span].clip(1), penalty.precision.diagonal())
            found = found.with_ridge(ridge.astype(dtype))
        yield span, found if block.blur is None else found.with_ridge(block.blur[span])


def product(terms: Terms, table: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Σⱼ w y z for each row, padded like the table."""
    out = aligned((len(terms.starts) - 1, table.shape[1]), table.dtype)
    if len(bases) == 1:
        products.matrix_product(*terms, table, out)
    else:
        products.tensor_product(*terms, table, bases, out)
    return out


def linear_loss(block: RowBlock, rows: np.ndarray) -> float:
    """−Σ x m over the cells that are not among the terms."""
    if block.linear is None:
        return 0.0
    return -float(np.einsum("ik,ik->i", block.linear[:, : rows.shape[1]], rows).sum(dtype=float))


def entries_loss(background: float, block: RowBlock, rows: np.ndarray) -> float:
    """What the terms add to the loss, from their residuals."""
    if block.terms is None or block.tables is None:
        return 0.0
    table, bases = block.tables[:2]
    return entries.loss(*block.terms, table.dtype.type(background), table, bases, widened(rows, table.dtype))


def _normal_equations(
    problem: RowProblem, block: RowBlock, span: slice, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    assert block.terms is not None and block.tables is not None
    (table, bases), width = block.tables[:2], len(shared)
    rows = widened(block.rows[span], table.dtype)
    work = aligned((entries.work_rows(table.shape[1]), table.shape[1]), table.dtype)
    hessians, pulls = np.empty((len(rows), width, width), table.dtype), np.empty(rows.shape, table.dtype)
    background = table.dtype.type(problem.background)
    entries.normal_equations(
        *block.terms.rows(span), background, table, bases, rows, shared, work, hessians, pulls
    )
    return hessians, pulls[:, :width]
