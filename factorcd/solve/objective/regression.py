"""Prior means from features: a mode's rows A are drawn toward X B, and B is one more block of the descent.

B minimizes ‖A − X B‖² + Σ ρ ‖b‖² over the rows that have an entry, with a ridge ρ for each group of features.
X is cut like the factor, and stays in scratch. The client holds B, and the Gram matrix of X's first columns.
If those are all, B is exact. Else it takes a few steps of conjugate gradients: see `ridge.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runners.base import Held, Runner
from ...storage.arrays import Loader, joined
from ..factors import Factor
from ..rows.problem import column_sums
from .ridge import FeatureGram, Preconditioner, conjugate_steps, ratio

HEAD = 384  # the most columns whose Gram matrix is kept
INTERCEPT = -1  # the group of a constant column that has no ridge
COPIES = 10  # of B at once: in the states, the steps and the tasks' parts
_STEPS, _FIRST_STEPS, _FIRST_ROUNDS = 3, 8, 6
_STRIP = 16  # columns of B in a task. They are independent, and so few stay in cache
# Under a given l2. Rows that were fitted without features understate them, so the ridge is a share of theirs.
_RIDGE_SHARE, _LEAST_RIDGE = 1 / 3, 0.25
_ERRORS = 3.0  # standard ones, by which rows must be more alike than chance makes them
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
    rows: np.ndarray  # how many such rows there are


@dataclass(frozen=True)
class Regressors:
    shards: Sequence[FeatureRows]
    words: Any  # the sparse columns of X, whole, in the rows that have an entry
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
        return (total - self._moments.powers[0] @ found.coefficients) / self._moments.rows[0]

    def regress(
        self, factor: Factor, old: Regression | None, precision: np.ndarray | None, beta: float
    ) -> Regression:
        """Under a learned `precision`, the ridges are learned too. Else they are set once, from the rows."""
        sides = self._total(_transposed_times, factor)
        sides *= self.free
        if old is not None:
            ridges = old.ridges if precision is None else self._likeliest_ridges(old, precision)
            return self._improved(old.coefficients, ridges, sides, _STEPS, beta if precision is None else 0.0)
        ridges = self._first_ridges(factor) if precision is None else np.full(self._count, _FIRST_RIDGE)
        found = self._improved(np.zeros_like(sides), ridges, sides, _FIRST_STEPS)
        if precision is None:
            return found
        for _ in range(_FIRST_ROUNDS):
            found = self._improved(
                found.coefficients, self._likeliest_ridges(found, precision), sides, _STEPS
            )
        return found

    def _improved(
        self, start: np.ndarray, ridges: np.ndarray, sides: np.ndarray, steps: int, beta: float = 0.0
    ) -> Regression:
        system = Preconditioner.of(self._moments.head, self._moments.powers[1], self._by_column(ridges))
        if len(sides) <= HEAD:
            coefficients = system.inverse @ sides
            return Regression(coefficients.astype(sides.dtype), ridges, coefficients.T @ sides, system.volume)
        strips = [slice(low, low + _STRIP) for low in range(0, sides.shape[1], _STRIP)]
        tasks = ((self._gram, start[:, each], sides[:, each]) for each in strips)
        coefficients, pulls = np.empty_like(sides), np.empty_like(sides)
        solve = partial(conjugate_steps, system, steps, beta)
        for strip, found in zip(strips, self.runner.map(solve, tasks), strict=True):
            coefficients[:, strip], pulls[:, strip] = found
        explained = (coefficients.T @ pulls).astype(float)
        return Regression(coefficients, ridges, (explained + explained.T) / 2, system.volume)

    @cached_property
    def _gram(self) -> Held:
        dense = self.runner.total(_dense_columns, [(shard,) for shard in self.shards]).get()
        return self.runner.share(FeatureGram.of, dense, self.words)

    def _likeliest_ridges(self, old: Regression, precision: np.ndarray) -> np.ndarray:
        """MacKay's update: the directions that the rows determine, over the size of their coefficients."""
        system = Preconditioner.of(self._moments.head, self._moments.powers[1], self._by_column(old.ridges))
        variances = np.concatenate([system.inverse.diagonal(), system.tail])
        determined = self._by_group(1 - system.ridges * variances).clip(0) * self.free.sum()
        sizes = self._by_group(np.einsum("fk,fk->f", old.coefficients @ precision, old.coefficients))
        return ratio(determined, sizes, _RIDGE_ENDS[1]).clip(*_RIDGE_ENDS)

    def _first_ridges(self, factor: Factor) -> np.ndarray:
        """By moments, as Haseman and Elston: how much more alike rows are for each feature that they share.

        Features of pure noise get a ridge that switches them off.
        """
        (totals, squares, fourths), rows = self._moments.powers, self._moments.rows[0]
        sides = self._total(partial(_direction_sides, self.free), factor).astype(float)
        mean = sides[-1] / rows
        spread, variance = (squares - totals**2 / rows).clip(0), 1 - mean @ mean
        excess = np.square(sides[:-1] - np.outer(totals, mean)).sum(axis=1) - spread * variance
        gram = factor.sums.gram[np.ix_(self.free, self.free)]
        chance = (
            variance
            * np.sqrt(2 * self._by_group(np.ones(len(spread))))
            * np.linalg.norm(gram / (gram.trace() or 1))
        )
        shared = self._by_group(ratio(excess, squares)) - _ERRORS * chance
        pairs = self._by_group(ratio((spread**2 - fourths).clip(0), squares))
        return ratio(_RIDGE_SHARE * variance * pairs, shared, _RIDGE_ENDS[1]).clip(
            _LEAST_RIDGE, _RIDGE_ENDS[1]
        )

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

    def _total(self, term: Callable[..., np.ndarray], factor: Factor) -> np.ndarray:
        """Σ `term` over the shards, each with its piece of the factor."""
        loaders = list(map(factor.piece, range(len(self.shards))))
        step = max(
            1, len(self.groups) // int(np.diff(factor.cuts).max())
        )  # with about as many rows as features
        tasks = [(self.shards[n : n + step], loaders[n : n + step]) for n in range(0, len(loaders), step)]
        return self.runner.total(partial(_sum_of_shards, term), tasks).get()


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
    """A run of shards is taken as one, so that the sum for each feature is written once."""
    dense, sparse = zip(*(shard.load() for shard in shards), strict=True)
    words = sparse[0] if len(shards) == 1 or sparse[0] is None else sp.vstack(sparse, "csr")
    return term(np.vstack(dense), words, joined(shard.observed for shard in shards), joined(loaders))


def _dense_columns(shard: FeatureRows) -> np.ndarray:
    """Those of XᵀX."""
    dense, sparse = shard.load()
    return _transposed_times(dense, sparse, shard.observed(), dense)


def _direction_sides(
    free: np.ndarray, dense: np.ndarray, sparse: Any, observed: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Xᵀ times the rows at length 1, so that the busiest have no more say than others; and then their sum."""
    rows = rows * free
    rows *= ratio(observed.astype(rows.dtype), np.linalg.norm(rows, axis=1))[:, None]
    return np.vstack([_transposed_times(dense, sparse, observed, rows), rows.sum(axis=0)])


def _moments(shard: FeatureRows) -> tuple[np.ndarray, ...]:
    (dense, sparse), observed = shard.load(), shard.observed()
    dense = dense[observed].astype(float)
    squares, first = np.square(dense), dense[:, :HEAD]
    head, powers = first.T @ first, np.array([dense.sum(0), squares.sum(0), np.square(squares).sum(0)])
    if sparse is None:
        return head, powers, np.array([len(dense)])
    sparse = sparse[np.flatnonzero(observed)].astype(float)
    more, width = sparse[:, : HEAD - len(head)], sparse.shape[1]
    cross = more.T @ first
    head = np.block([[head, cross.T], [cross, (more.T @ more).toarray()]])
    powers = np.hstack([powers, [np.bincount(sparse.indices, sparse.data**n, width) for n in (1, 2, 4)]])
    return head, powers, np.array([len(dense)])
