"""Prior means from features: a mode's rows A are drawn toward X B, and B is one more block of the descent.

B minimizes ‖A − X B‖² + Σ ρ ‖b‖² over the rows that have an entry, with a ridge ρ for each group of features.
X is cut like the factor, and stays in scratch. The client holds B, and the Gram matrix of X's first columns.
If those are all, B is exact. Else they precondition a few steps of conjugate gradients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runners.base import Held, Runner
from ...storage.arrays import Loader
from ..factors import Factor
from ..rows.problem import column_sums

HEAD = 384  # the most columns whose Gram matrix is kept
INTERCEPT = -1  # the group of a constant column that has no ridge
COPIES = 10  # of B at once: in the states, the steps and the tasks' parts
_STEPS, _FIRST_ROUNDS = 2, 6
_PART_NUMBERS = 4  # of X for each column in a part of a sum, so that adding up the parts costs little
_LEAST_RIDGE = 0.5  # under a given l2, for rows of X of length 1
_FIRST_RIDGE, _RIDGE_ENDS = 100.0, (1e-3, 1e9)


class FeatureRows(NamedTuple):
    """A shard of X: its dense columns, and then its sparse ones."""

    dense: Loader
    observed: Loader  # whether each row has an entry
    sparse: Sequence[Loader] = ()  # the values, columns and starts of a compressed matrix
    sparse_columns: int = 0

    def load(self) -> tuple[np.ndarray, Any]:
        dense = self.dense()
        if not self.sparse_columns:
            return dense, None
        return dense, sp.csr_array(tuple(load() for load in self.sparse), (len(dense), self.sparse_columns))


class Regression(NamedTuple):
    coefficients: np.ndarray  # B
    ridges: np.ndarray  # of each group
    explained: np.ndarray  # AᵀA less the scatter, which is (A − X B)ᵀ(A − X B) + Bᵀ ρ B
    volume: float = 0.0  # log det(XᵀX + ρ) − log det ρ: what B's freedom costs a learned prior

    def in_basis(self, basis: np.ndarray) -> "Regression":
        coefficients = self.coefficients @ basis.astype(self.coefficients.dtype)
        return self._replace(coefficients=coefficients, explained=basis.T @ self.explained @ basis)


class Moments(NamedTuple):
    """Of X, over the rows that have an entry."""

    head: np.ndarray  # the Gram matrix of the first columns
    powers: np.ndarray  # Σ x, Σ x² and Σ x⁴ for each column
    sizes: np.ndarray  # how many such rows there are, and how many numbers they hold


@dataclass(frozen=True)
class Regressors:
    shards: Sequence[FeatureRows]
    groups: np.ndarray  # of each column, from 0; or `INTERCEPT`
    free: np.ndarray  # whether each column of the factor may move
    runner: Runner

    def means(self, coefficients: np.ndarray) -> list[Loader]:
        """X B for each shard."""
        shared = self.runner.share(np.asarray, coefficients)
        return [partial(_means, shard, shared) for shard in self.shards]

    def mean_residual(self, factor: Factor, found: Regression) -> np.ndarray:
        """Of the rows that have an entry, in a factor whose other rows are zero."""
        total = np.sum(list(factor.lazy().map(column_sums, self.runner)), axis=0)
        return (total - self._moments.powers[0] @ found.coefficients) / self._moments.sizes[0]

    def regress(self, factor: Factor, old: Regression | None, precision: np.ndarray | None) -> Regression:
        """Under a learned `precision`, the ridges are learned too. Else they are set once, from the rows."""
        sides = self._total(_transposed_times, factor) * self.free
        rounds = 1 if old else _FIRST_ROUNDS
        if old is None:
            ridges = self._first_ridges(factor) if precision is None else np.full(self._count, _FIRST_RIDGE)
            old = self._improved(np.zeros_like(sides), ridges, sides)
        for _ in range(rounds):
            ridges = old.ridges if precision is None else self._likeliest_ridges(old, precision)
            old = self._improved(old.coefficients, ridges, sides)
        return old

    def _improved(self, start: np.ndarray, ridges: np.ndarray, sides: np.ndarray) -> Regression:
        dtype, system = sides.dtype, _System.of(self._moments, self._by_column(ridges))
        if len(sides) <= HEAD:
            coefficients = system.inverse @ sides
            explained = coefficients.T @ sides
            return Regression(coefficients.astype(dtype), ridges, explained, system.volume)
        column_ridges = system.ridges.astype(dtype)[:, None]

        def times(block: np.ndarray) -> np.ndarray:
            return self._total(_images, self.runner.share(np.asarray, block)) + column_ridges * block

        coefficients, residuals = start.copy(), sides - times(start)
        directions, before = np.zeros_like(start), np.zeros(start.shape[1], dtype)
        for _ in range(_STEPS):
            scaled = system.preconditioned(residuals)
            sizes = _dots(scaled, residuals)
            directions *= _ratio(sizes, before)
            directions += scaled
            images, before = times(directions), sizes
            lengths = _ratio(sizes, _dots(directions, images))
            coefficients += np.multiply(directions, lengths, out=scaled)
            residuals -= np.multiply(images, lengths, out=scaled)
        explained = (coefficients.T @ np.add(residuals, sides, out=residuals)).astype(float)
        return Regression(coefficients, ridges, (explained + explained.T) / 2, system.volume)

    def _likeliest_ridges(self, old: Regression, precision: np.ndarray) -> np.ndarray:
        """MacKay's update: the directions that the rows determine, over the size of their coefficients."""
        system = _System.of(self._moments, self._by_column(old.ridges))
        variances = np.concatenate([system.inverse.diagonal(), system.tail])
        determined = self._by_group(1 - system.ridges * variances).clip(0) * self.free.sum()
        sizes = self._by_group(np.einsum("fk,fk->f", old.coefficients @ precision, old.coefficients))
        return _ratio(determined, sizes, _RIDGE_ENDS[1]).clip(*_RIDGE_ENDS)

    def _first_ridges(self, factor: Factor) -> np.ndarray:
        """By moments, as Haseman and Elston: how much more alike rows are for each feature that they share.

        Features of pure noise get a ridge that switches them off.
        """
        (totals, squares, fourths), rows = self._moments.powers, self._moments.sizes[0]
        sides = self._total(partial(_direction_sides, self.free), factor).astype(float)
        mean = sides[-1] / rows
        spread, variance = (squares - totals**2 / rows).clip(0), 1 - mean @ mean
        excess = np.square(sides[:-1] - np.outer(totals, mean)).sum(axis=1) - spread * variance
        shared = self._by_group(_ratio(excess, squares))
        pairs = self._by_group(_ratio((spread**2 - fourths).clip(0), squares))
        return _ratio(variance * pairs, shared, _RIDGE_ENDS[1]).clip(_LEAST_RIDGE, _RIDGE_ENDS[1])

    @property
    def _count(self) -> int:
        return int(self.groups.max()) + 1

    def _by_column(self, ridges: np.ndarray) -> np.ndarray:
        return np.append(ridges, 0.0)[self.groups]

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.groups + 1, values, self._count + 1)[1:]

    @cached_property
    def _moments(self) -> Moments:
        return Moments(*self.runner.total(_moments, [(shard,) for shard in self.shards]).get())

    def _total(self, term: Callable[..., np.ndarray], beside: Factor | Held) -> np.ndarray:
        """Σ `term` over the shards, each with its piece of a factor or with one value for all."""
        count = len(self.shards)
        loaders = (
            list(map(beside.piece, range(count)))
            if isinstance(beside, Factor)
            else [partial(_get, beside)] * count
        )
        parts = min(count, max(2, int(self._moments.sizes[1]) // (_PART_NUMBERS * len(self.groups))))
        cuts = pairwise((np.arange(parts + 1) * count // parts).tolist())
        tasks = [(self.shards[low:high], loaders[low:high]) for low, high in cuts]
        return self.runner.total(partial(_sum_of_shards, term), tasks).get()


class _System(NamedTuple):
    """XᵀX + ρ, with the columns beyond the head taken as if no row had two of them."""

    ridges: np.ndarray
    inverse: np.ndarray  # of the head
    tail: np.ndarray  # the inverse diagonal of the rest
    volume: float

    @classmethod
    def of(cls, moments: Moments, ridges: np.ndarray) -> "_System":
        size = len(moments.head)
        head, tail = moments.head + np.diag(ridges[:size]), moments.powers[1, size:] + ridges[size:]
        volume = np.linalg.slogdet(head)[1] + np.log(tail).sum() - np.log(ridges[ridges > 0]).sum()
        return cls(ridges, np.linalg.inv(head), 1 / tail, float(volume))

    def preconditioned(self, residuals: np.ndarray) -> np.ndarray:
        size, dtype, scaled = len(self.inverse), residuals.dtype, np.empty_like(residuals)
        scaled[:size] = self.inverse.astype(dtype) @ residuals[:size]
        np.multiply(residuals[size:], self.tail.astype(dtype)[:, None], out=scaled[size:])
        return scaled


def _ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(above, below, out=np.full_like(above, otherwise), where=below > 0)


def _dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("fk,fk->k", x, y)


def _get(value: Held) -> np.ndarray:
    return value.get()


def _times(dense: np.ndarray, sparse: Any, block: np.ndarray) -> np.ndarray:
    split = dense.shape[1]
    if sparse is None:
        return dense @ block
    product = sparse @ block[split:]
    return product + dense @ block[:split] if split else product


def _transposed_times(dense: np.ndarray, sparse: Any, observed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    rows = rows if observed.all() else rows * observed[:, None]
    if sparse is None:
        return dense.T @ rows
    return np.vstack([dense.T @ rows, sparse.T @ rows]) if dense.shape[1] else sparse.T @ rows


def _means(shard: FeatureRows, coefficients: Held) -> np.ndarray:
    return _times(*shard.load(), coefficients.get())


def _sum_of_shards(
    term: Callable[..., np.ndarray], shards: Sequence[FeatureRows], loaders: Sequence[Loader]
) -> np.ndarray:
    terms = (
        term(*shard.load(), shard.observed(), load()) for shard, load in zip(shards, loaders, strict=True)
    )
    total = next(terms)
    for each in terms:
        total += each
    return total


def _images(dense: np.ndarray, sparse: Any, observed: np.ndarray, block: np.ndarray) -> np.ndarray:
    return _transposed_times(dense, sparse, observed, _times(dense, sparse, block))


def _direction_sides(
    free: np.ndarray, dense: np.ndarray, sparse: Any, observed: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Xᵀ times the rows at length 1, so that the busiest have no more say than others; and then their sum."""
    rows = rows * free
    rows *= _ratio(observed.astype(rows.dtype), np.linalg.norm(rows, axis=1))[:, None]
    return np.vstack([_transposed_times(dense, sparse, observed, rows), rows.sum(axis=0)])


def _moments(shard: FeatureRows) -> tuple[np.ndarray, ...]:
    (dense, sparse), observed = shard.load(), shard.observed()
    dense = dense[observed].astype(float)
    squares, first = np.square(dense), dense[:, :HEAD]
    head, powers = first.T @ first, np.array([dense.sum(0), squares.sum(0), np.square(squares).sum(0)])
    if sparse is None:
        return head, powers, np.array([len(dense), dense.size])
    sparse = sparse[np.flatnonzero(observed)].astype(float)
    more, width = sparse[:, : HEAD - len(head)], sparse.shape[1]
    cross = more.T @ first
    head = np.block([[head, cross.T], [cross, (more.T @ more).toarray()]])
    powers = np.hstack([powers, [np.bincount(sparse.indices, sparse.data**n, width) for n in (1, 2, 4)]])
    return head, powers, np.array([len(dense), dense.size + sparse.nnz])
