"""Prior means from features: a mode's rows A are drawn toward X B, and B is one more block of the descent.

B minimizes ‖A − X B‖² + Σ ρ ‖b‖² over the rows that have an entry, with a ridge ρ for each group of features.
X is cut like the factor, and stays in scratch. The client holds B, and XᵀX for X's first and dense columns.
If the first are all, B is exact. Else it takes a sweep of block coordinate descent.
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
from ..rows.explicit import ratio
from ..rows.problem import column_sums
from .ridge import NormalMatrix, Words, sweep_words

HEAD = 384  # the most columns whose Gram matrix is kept
INTERCEPT = -1  # the group of a constant column that has no ridge
COPIES = 10  # of B at once: in the states, the steps and the tasks' parts
_FIRST_SWEEPS, _FIRST_ROUNDS = 4, 6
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
        if precision is None and old:
            return self._improved(old.coefficients, old.ridges, sides, beta)
        if precision is None:
            return self._first(self._first_ridges(factor), sides)
        found = old or self._first(np.full(self._count, _FIRST_RIDGE), sides)
        for _ in range(1 if old else _FIRST_ROUNDS):
            found = self._improved(found.coefficients, self._likeliest_ridges(found, precision), sides)
        return found._replace(volume=self._normal_matrix(found.ridges).volume())

    def _first(self, ridges: np.ndarray, sides: np.ndarray) -> Regression:
        found = self._improved(np.zeros_like(sides), ridges, sides)
        for _ in range(_FIRST_SWEEPS - 1):
            found = self._improved(found.coefficients, ridges, sides)
        return found

    def _improved(
        self, start: np.ndarray, ridges: np.ndarray, sides: np.ndarray, beta: float = 0.0
    ) -> Regression:
        if len(sides) <= HEAD:
            coefficients = np.linalg.solve(self._normal_matrix(ridges).head, sides)
            return Regression(coefficients.astype(sides.dtype), ridges, coefficients.T @ sides)
        coefficients, residuals = self._swept(start, self._by_column(ridges), sides, beta)
        residuals += sides
        explained = (coefficients.T @ residuals).astype(float)
        return Regression(coefficients, ridges, (explained + explained.T) / 2)

    def _swept(
        self, start: np.ndarray, ridges: np.ndarray, sides: np.ndarray, beta: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """B after a step for all dense columns and then one for each word; and XᵀA − (XᵀX + ρ) B."""
        gram, coefficients, residuals = self._dense_gram, np.empty_like(sides), np.empty_like(sides)
        dense, words = slice(gram.shape[1]), slice(gram.shape[1], None)

        def dense_residuals(at: np.ndarray) -> np.ndarray:
            return sides[dense] - gram.T @ at - ridges[dense, None] * at[dense]

        step = np.linalg.solve(gram[dense] + np.diag(ridges[dense]), dense_residuals(start))
        coefficients[dense] = start[dense] + (1 + beta) * step
        rest = sides[words] - gram[words] @ coefficients[dense] if gram.size else sides
        strips = [slice(low, low + _STRIP) for low in range(0, sides.shape[1], _STRIP)]
        tasks = ((self._words, start[words, each], rest[:, each]) for each in strips)
        swept = self.runner.map(partial(sweep_words, ridges[words], beta), tasks)
        for strip, found in zip(strips, swept, strict=True):
            coefficients[words, strip], residuals[words, strip] = found
        residuals[dense] = dense_residuals(coefficients)
        return coefficients, residuals

    @cached_property
    def _dense_gram(self) -> np.ndarray:
        return self.runner.total(_dense_columns, [(shard,) for shard in self.shards]).get()

    @cached_property
    def _words(self) -> Held:
        return self.runner.share(Words.of, self.words)

    def _normal_matrix(self, ridges: np.ndarray) -> NormalMatrix:
        return NormalMatrix.of(self._moments.head, self._moments.powers[1], self._by_column(ridges))

    def _likeliest_ridges(self, old: Regression, precision: np.ndarray) -> np.ndarray:
        """MacKay's update: the directions that the rows determine, over the size of their coefficients."""
        system = self._normal_matrix(old.ridges)
        determined = self._by_group(1 - system.ridges * system.inverse_diagonal()).clip(0) * self.free.sum()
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
