"""The pattern as a feature: which cells of a matrix a row has says much about that row.

With 0/1 matrix P and degrees D, the features of one mode are D^−½ P T, where T are those of the other. They
are the leading singular vectors of D^−¼ P D^−¼, by subspace iteration on the entries that the fit holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels.entries import MIN_ENTRIES
from ..kernels.jit import frozen
from ..runtime.scratch import Scratch
from ..storage.arrays import Loader
from .factors import Factor, Piece, Sums
from .objective.losses import SquaredLoss
from .objective.priors import Prior
from .passes.base import Pass
from .passes.jobs import Product
from .rows.problem import ShardRows, Terms

_MOST_DIRECTIONS, _ROWS_PER_DIRECTION = 64, 4
_PRODUCTS = 5  # with P or its transpose. The last gives the features of mode 0
_FAINT = 1e-3  # of the leading singular value: a direction below it may be rounding


class Pattern(NamedTuple):
    features: list[Factor]  # of each mode, with rows of about length 1
    projection: Factor  # the T from which the features of any row of mode 0 follow


class _Ones(SquaredLoss):
    def for_start(self, terms: Terms) -> Terms:
        ones = frozen(np.ones(MIN_ENTRIES, terms.targets.dtype))
        return terms._replace(targets=ones, weights=ones)


@dataclass(frozen=True)
class _Projection(Product):
    """D^−½ P T. Its `gram` is that of the singular vectors, and `counted` that of the rows themselves."""

    def __call__(self, shard: ShardRows) -> Piece:
        roots = np.sqrt(shard.counts.clip(1), dtype=shard.rows.dtype)[:, None]
        rows = self.rows(shard) / roots
        gram, own = ((rows.T @ each).astype(float) for each in (rows * roots, rows))
        return Piece(self.scratch.put(rows), Sums(gram, counted=own))


def directions(prior: Prior, shape: Sequence[int]) -> int:
    """No more than the numbers that the fit keeps for a row, so that finding them needs no more memory."""
    own = prior.columns.width + prior.covariance_size
    return max(1, min(_MOST_DIRECTIONS, own, min(shape) // _ROWS_PER_DIRECTION))


def find_pattern(data: Pass, count: int, dtype: np.dtype, seed: int) -> Pattern:
    factors, features = [_drawn(data, mode, count, dtype, seed) for mode in (0, 1)], {}
    for number in range(_PRODUCTS):
        mode = number % 2
        table = factors[1 - mode]
        factor = _projected(data, mode, factors)
        squares, vectors = np.linalg.eigh(factor.sums.gram)
        values = np.sqrt(squares.clip(0))
        basis = vectors / np.where(values > _FAINT * values[-1], values, np.inf)
        factors[mode] = factor.in_basis(basis)
        weighing = basis * np.sqrt(values)  # singular vectors count by the root of their value
        weighing *= np.sqrt(len(factor) / (np.vdot(weighing, factor.sums.counted @ weighing) or 1))
        features[mode] = factor.in_basis(weighing)
    return Pattern([features[0], features[1]], table.in_basis(weighing))


def projected(data: Pass, own: Factor, table: Factor) -> list[Loader]:
    """D^−½ P `table`, for each shard of mode 0. `own` is any factor of that mode which is as wide."""
    return list(_projected(data, 0, [own, table]).pieces)


def _projected(data: Pass, mode: int, factors: Sequence[Factor]) -> Factor:
    job = _Projection(_Ones(0.0), data.scratch, factors[0].width)
    return data.assemble(mode, data.map(job, mode, factors, {})[0])


def _drawn(data: Pass, mode: int, count: int, dtype: np.dtype, seed: int) -> Factor:
    blanks = (partial(np.empty, (rows, 0)) for rows in np.diff(data.cuts[mode]).tolist())
    return data.assemble(mode, data.map_rows(partial(_draw, data.scratch, count, dtype, seed), mode, blanks))


def _draw(scratch: Scratch, count: int, dtype: np.dtype, seed: int, shard: ShardRows) -> Piece:
    rng = np.random.default_rng([seed, shard.first])
    rows = (rng.random((len(shard.rows), count), np.float32) - 0.5).astype(dtype, copy=False)
    return Piece(scratch.put(rows), Sums(np.eye(count)))
