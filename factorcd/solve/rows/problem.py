"""The row problem. With the other modes fixed, each row a of a factor minimizes

    ½ aᵀHa − bᵀa + Σ l1 |a| + group ‖a[:rank]‖ within its bounds, where

    H = w₀ G + Σⱼ (wⱼ − w₀) zⱼzⱼᵀ + r P + λ I,    b = Σⱼ wⱼ yⱼ zⱼ + r P μ + λ a_old

The loss gives the weights w and targets y. The prior gives the precision P, and each row's ridge r and
mean μ. `RowProblem` is what all rows have in common, and `ShardRows` is one shard's rows with the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...kernels import covariances, dense, entries, products
from ...kernels.entries import MIN_ENTRIES
from ...kernels.jit import frozen
from ...kernels.vectors import aligned, widened
from ...penalties import Penalty

_BATCH_NUMBERS = 2**19  # in the Hs of the rows that are solved together, so that they stay in cache


class Terms(NamedTuple):
    """A shard's entries with their targets and weights, as the kernels of `kernels/entries.py` take them.

    A short shard is padded with entries of no row. Targets or weights that are all alike are one vector long.
    """

    starts: np.ndarray
    others: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    @property
    def masses(self) -> np.ndarray:
        """Each row's sum of weights, where every entry has its own."""
        return self.row_sums(self.weights)

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        """Of a value for each entry."""
        sums, filled = np.zeros(len(self.starts) - 1), np.flatnonzero(self.counts)
        sums[filled] = np.add.reduceat(values[: self.starts[-1]], self.starts[filled], dtype=float)
        return sums

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The targets and the weights, each with a number for every entry or a single one for all."""
        targets, weights = (each if len(each) == self.others.shape[1] else each[:1] for each in self[2:])
        return targets, weights

    def rows(self, span: slice) -> "Terms":
        return self._replace(starts=self.starts[span.start : span.stop + 1])

    def excess(self, background: float) -> "Terms":
        """Those whose `product` is Σⱼ (w − w₀) z."""
        dtype = self.targets.dtype
        weights = frozen(self.weights - dtype.type(background)) if background else self.weights
        return self._replace(targets=frozen(np.ones(MIN_ENTRIES, dtype)), weights=weights)


class Tables(NamedTuple):
    """The rows of the fixed factors, one factor below another and padded to whole vectors."""

    rows: np.ndarray
    first_rows: np.ndarray  # of each fixed factor
    moments: np.ndarray | None = None  # under a learned prior: the rows' second moments
    biases: np.ndarray | None = None  # of a matrix's fixed factor, if `rows` holds its components alone
    bias_column: int | None = None  # where that factor has them

    def for_shard(self, terms: Terms) -> tuple["Tables", Terms]:
        return self, terms

    def __reduce__(self) -> NoReturn:
        raise TypeError("Tables are padded for one processor, and must not travel. Use Runner.share.")


class EntrySums(NamedTuple):
    """What its entries in all bands add to each row's problem, as seen from where the row stands."""

    losses: Any = None
    negative_gradients: Any = None  # Σⱼ (w y − c z·a) z, with c = w − w₀
    masses: Any = None  # Σⱼ c
    hessians: Any = None  # Σⱼ c zzᵀ, packed
    moments: Any = None  # under a learned prior: Σⱼ c × the product of the rows of `Tables.moments`
    solved: Any = None  # the new rows, where the solver made the passes itself; `losses` are then theirs
    exposures: Any = None  # under the Poisson loss: Σⱼ c z. `negative_gradients` are then Σⱼ w y z / m

    def of_rows(self, span: slice) -> "EntrySums":
        return EntrySums._make(None if each is None else each[span] for each in self)

    def whole_hessians(self, span: slice, common: np.ndarray) -> np.ndarray:
        return whole_matrices(self.hessians[span], common)


class ShardRows(NamedTuple):
    first: int  # the position of the first row in its mode
    number: int  # of the shard
    rows: np.ndarray
    counts: np.ndarray  # of each row's observed cells
    terms: Terms | None = None  # entries that give each row an H of its own
    tables: Tables | None = None
    linear: np.ndarray | None = None  # Σ y z over the cells that are not among `terms`
    ridges: np.ndarray | None = None  # r for each row; None if all are 1
    means: np.ndarray | None = None  # μ for each row, or one for all; None if all are 0
    variances: np.ndarray | None = None  # of z under a learned prior, which add to the diagonal of H
    sums: EntrySums | None = None  # in the place of `terms`, if the entries are in other shards
    dampings: np.ndarray | None = None  # λ for each row, as a column, if the problem has none for all


@dataclass(frozen=True, eq=False)
class RowPrior:
    """What a `Prior` says about the rows of one mode, in the units of the loss."""

    precision: np.ndarray  # P
    limits: np.ndarray  # l1, lower and upper for each column, as three rows
    free: np.ndarray  # whether each column may move
    rank: int
    penalty: Penalty  # as the user gave it
    by_count: bool = False  # whether a row's ridge is its count of entries
    mean: np.ndarray | None = None
    covariance_form: str | None = None  # "full" or "diagonal", if rows keep their covariances
    temperature: float = 0.0  # a row's covariance is this times H⁻¹
    steps: Any = None  # of a smooth mode: the Q of `chain.py`
    unridged: np.ndarray | None = None  # P before `with_ridges`

    def with_ridges(self, ridges: np.ndarray) -> "RowPrior":
        """With ½ Σₖ ridges[k] aₖ² added, which draws any mean toward zero."""
        if not ridges.any():
            return self
        precision, mean, free = self.precision + np.diag(ridges), self.mean, self.free
        if mean is not None:
            mean = mean.copy()
            mean[free] = np.linalg.solve(precision[np.ix_(free, free)], (self.precision @ self.mean)[free])
        unridged = self.precision if self.unridged is None else self.unridged
        return replace(self, precision=precision, mean=mean, unridged=unridged)

    def applied_to(self, shard: ShardRows) -> ShardRows:
        """The shard, with each row's ridge and mean. Means that it has already take the place of `mean`."""
        ridges, means = shard.counts.clip(1) if self.by_count else None, shard.means
        if means is None:
            return shard._replace(ridges=ridges, means=None if self.mean is None else self.mean[None])
        if self.unridged is not None:
            means = means @ (self.unridged @ np.linalg.pinv(self.precision)).astype(means.dtype)
        if not (self.covariance_form or shard.counts.all()):  # such rows rest at zero until the fit is over
            means = means * (shard.counts > 0)[:, None]
        return shard._replace(ridges=ridges, means=means)


class Counts(NamedTuple):
    """What the rows of a Poisson model have in common, in the place of G."""

    totals: np.ndarray  # Σ z over all cells of a row: the product of the fixed factors' column sums
    least: float  # the least w y above zero
    is_even: bool  # whether every cell has a weight of 1


class RowProblem(NamedTuple):
    background: float  # w₀
    gram: np.ndarray  # G
    prior: RowPrior
    prox: float = 0.0  # λ
    prox_weight: float | None = None  # if rows differ in weight: the mean weight for which λ is meant
    counts: Counts | None = None  # if the loss is Poisson's: see `poisson.py`
    gram_variance: Any = 0.0  # under a learned prior: w₀ (E[G] − G)

    @property
    def common_prox(self) -> float:
        return 0.0 if self.prox_weight else self.prox

    def dampings(self, shard: ShardRows) -> np.ndarray | None:
        """λ in proportion to each row's mean weight. One λ for all would keep light rows from moving."""
        entries = shard.sums or shard.terms
        if not (self.prox_weight and entries) or (masses := entries.masses) is None:
            return None
        shares = np.where(shard.counts > 0, masses / shard.counts.clip(1) / self.prox_weight, 1)
        return (self.prox * shares).astype(shard.rows.dtype)[:, None]

    def hessian(self, ridge: float, damped: bool = False) -> np.ndarray:
        """w₀ G + r P, which is H without the entries; plus λ I if `damped`."""
        hessian = self.background * self.gram + ridge * self.prior.precision + self.gram_variance
        if damped:
            hessian.flat[:: len(hessian) + 1] += self.common_prox
        return hessian

    def diagonal(self, ridge: float) -> np.ndarray:
        """That of `hessian`."""
        variance = np.diagonal(self.gram_variance) if np.ndim(self.gram_variance) else 0.0
        return self.background * self.gram.diagonal() + ridge * self.prior.precision.diagonal() + variance

    def prior_sides(self, shard: ShardRows) -> np.ndarray:
        """The prior's part of b, r P μ: for each row, or one for all."""
        if shard.means is None:
            return np.zeros((1, len(self.gram)), shard.rows.dtype)
        means, precision = shard.means, self.prior.precision.astype(shard.means.dtype, copy=False)
        sides = means * precision.diagonal() if is_diagonal(precision) else means @ precision.T
        return (sides if shard.ridges is None else shard.ridges[:, None] * sides).astype(
            shard.rows.dtype, copy=False
        )


class Quadratics(NamedTuple):
    """The smooth part of some rows' problems, as seen from where the rows stand."""

    hessians: np.ndarray  # one for each row, or one for all
    negative_gradients: np.ndarray  # b − Ha
    rows: np.ndarray

    def take(self, chosen: np.ndarray) -> "Quadratics":
        return Quadratics(some(self.hessians, chosen), self.negative_gradients[chosen], self.rows[chosen])

    def moved(self, rows: np.ndarray) -> "Quadratics":
        change = times(self.hessians, rows - self.rows)
        return Quadratics(self.hessians, self.negative_gradients - change, rows)

    def plus(self, matrices: np.ndarray) -> "Quadratics":
        """With ½ aᵀ matrices[i] a added to the problem of row i. Diagonal ones may come as vectors."""
        if matrices.ndim == 3:
            change = times(matrices, self.rows)
            return Quadratics(self.hessians + matrices, self.negative_gradients - change, self.rows)
        hessians = np.broadcast_to(self.hessians, (len(matrices), *self.hessians.shape[1:])).copy()
        diagonals(hessians)[:] += matrices
        return Quadratics(hessians, self.negative_gradients - matrices * self.rows, self.rows)


def quadratics(problem: RowProblem, shard: ShardRows) -> Iterator[tuple[slice, Quadratics]]:
    """Each row's H, written out, and its gradient: a batch of rows at a time."""
    dtype, width, precision = shard.rows.dtype, shard.rows.shape[1], problem.prior.precision
    common_ridge, sides = float(shard.ridges is None), problem.prior_sides(shard)
    undamped = problem.hessian(common_ridge).astype(dtype)  # the proximal term has no gradient at the old row
    damped = frozen(problem.hessian(common_ridge, damped=True).astype(dtype))
    for span in batches(shard.rows):
        rows = shard.rows[span]
        hessians, negative_gradients = damped[None], some(sides, span) - rows @ undamped
        if shard.linear is not None:
            negative_gradients += shard.linear[span, :width]
        if shard.terms is not None:
            hessians, of_entries = _normal_equations(problem, shard, span, damped)
            negative_gradients += of_entries
        elif shard.sums is not None:
            negative_gradients += shard.sums.negative_gradients[span]
            hessians = hessians if shard.sums.hessians is None else shard.sums.whole_hessians(span, damped)
        if shard.dampings is not None:
            diagonals(hessians)[:] += shard.dampings[span]
        batch = Quadratics(hessians, negative_gradients, rows)
        if shard.ridges is not None:
            unit = precision.diagonal() if is_diagonal(precision) else precision
            batch = batch.plus(np.multiply.outer(shard.ridges[span], unit).astype(dtype))
        yield span, batch if shard.variances is None else batch.plus(shard.variances[span])


def whole_matrices(packed: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Each packed triangle as a symmetric matrix, plus `common`."""
    out = np.empty((len(packed), *common.shape), common.dtype)
    covariances.unpack(frozen(packed), frozen(common), out)
    return out


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each vector times its own symmetric matrix, or times the one for all."""
    return vectors @ matrices[0] if len(matrices) == 1 else (matrices @ vectors[:, :, None])[:, :, 0]


def diagonals(hessians: np.ndarray) -> np.ndarray:
    """A view, which can be written to."""
    return np.einsum("ikk->ik", hessians)


def column_sums(array: np.ndarray) -> np.ndarray:
    """Through BLAS, which is many times faster than NumPy down the columns."""
    return (np.ones(len(array), array.dtype) @ array).astype(float)


def some(values: np.ndarray, chosen: slice | np.ndarray) -> np.ndarray:
    """The values of the chosen rows, where a single value stands for all rows."""
    return values if len(values) == 1 else values[chosen]


def is_diagonal(matrix: np.ndarray) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def rotated(rows: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    """rows @ basis, with the same bits for a row among any other rows."""
    if basis is None:
        return rows
    table = widened(basis, rows.dtype)
    dense.multiply(rows, table, out := aligned((len(rows), table.shape[1]), rows.dtype))
    return out[:, : basis.shape[1]]


def batches(rows: np.ndarray) -> Iterator[slice]:
    count, width = rows.shape
    step = max(16, _BATCH_NUMBERS // width**2 // 16 * 16)
    return (slice(low, min(low + step, count)) for low in range(0, count, step))


def product(terms: Terms, table: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Σⱼ w y z for each row, padded like the table."""
    out = aligned((len(terms.starts) - 1, table.shape[1]), table.dtype)
    if len(firsts) == 1:
        products.matrix_product(*terms, table, out)
    else:
        products.tensor_product(*terms, table, firsts, out)
    return out


def model_values(terms: Terms, tables: Tables, rows: np.ndarray) -> np.ndarray:
    """m = z·a for each entry. What stands for entries of no row is finite, and means nothing."""
    table, out, column = tables.rows, np.zeros(terms.others.shape[1], tables.rows.dtype), tables.bias_column
    components = rows if tables.biases is None else rows[:, :-2]
    entries.values(terms.starts, terms.others, table, tables.first_rows, widened(components, out.dtype), out)
    if tables.biases is not None and column is not None:
        span, own = slice(terms.starts[0], terms.starts[-1]), 2 * rows.shape[1] - 3 - column
        pin = rows[0, column]
        out[span] += pin * (rows[:, own].repeat(terms.counts) + tables.biases[terms.others[0, span]])
    return out


def entries_loss(background: float, shard: ShardRows, rows: np.ndarray) -> float:
    """What the terms add to the loss, from their residuals."""
    if shard.sums is not None:
        return _loss_from_sums(shard.sums, rows - shard.rows)
    if shard.terms is None or shard.tables is None:
        return 0.0
    table, firsts = shard.tables[:2]
    return entries.loss(*shard.terms, table.dtype.type(background), table, firsts, widened(rows, table.dtype))


def _loss_from_sums(sums: EntrySums, steps: np.ndarray) -> float:
    loss, nothing = sums.losses.sum(), np.zeros((steps.shape[1],) * 2, steps.dtype)
    for span in batches(steps):
        slopes = times(sums.whole_hessians(span, nothing), steps[span]) / 2 - sums.negative_gradients[span]
        loss += np.einsum("ik,ik->i", slopes, steps[span]).sum(dtype=float)
    return float(loss)


def _normal_equations(
    problem: RowProblem, shard: ShardRows, span: slice, common: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    assert shard.terms is not None and shard.tables is not None
    (table, firsts), width = shard.tables[:2], len(common)
    rows = widened(shard.rows[span], table.dtype)
    work = aligned((entries.work_rows(table.shape[1]), table.shape[1]), table.dtype)
    hessians, downhill = np.empty((len(rows), width, width), table.dtype), np.empty(rows.shape, table.dtype)
    background = table.dtype.type(problem.background)
    terms = shard.terms.rows(span)
    entries.normal_equations(*terms, background, table, firsts, rows, common, work, hessians, downhill)
    return hessians, downhill[:, :width]
