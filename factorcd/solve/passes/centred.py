"""Passes over a sparse matrix less its column means μ. That matrix is dense, and is never made.

A product with it is one with the sparse matrix, less one with 1μᵀ, which has rank one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...storage.arrays import Loader
from ..factors import Factor
from ..rows.problem import ShardRows, column_sums
from .base import Job, Nodes, T
from .sparse import SparsePass


class Means(NamedTuple):
    values: np.ndarray  # μ
    loss: float  # what taking them off adds to the loss of a model of zeros


class CentredPass(SparsePass):
    """For rows that share one H."""

    def __init__(self, means: Means, *rest: Any) -> None:
        super().__init__(*rest)
        self._means = means

    def map(self, job: Job[T], mode: int, factors: Sequence[Factor], nodes: Nodes) -> tuple[list[T], Nodes]:
        shift = self._weighted_sum(1 - mode, factors)
        return super().map(_Shifted(job, shift, self._means.values if mode else None), mode, factors, nodes)

    def gram_product(self, block: np.ndarray) -> np.ndarray:
        """The means must be the data's own."""
        (rows, columns), means = self.shape, self._means.values
        if rows >= columns:
            return super().gram_product(block) - np.outer(rows * means, means @ block)
        product = super().gram_product(block - block.mean(axis=0, dtype=float).astype(block.dtype))
        return product - product.mean(axis=0, dtype=float).astype(block.dtype)

    def exact_loss(self, factors: Sequence[Factor]) -> float:
        across = self._weighted_sum(0, factors) @ self._weighted_sum(1, factors)
        return super().exact_loss(factors) + self._means.loss + float(across)

    def _weighted_sum(self, mode: int, factors: Sequence[Factor]) -> np.ndarray:
        """Uᵀ1, or Vᵀμ."""
        factor, spans = factors[mode], pairwise(factors[mode].cuts.tolist())
        weights = (self._means.values[slice(*span)] if mode else None for span in spans)
        total = sum(self.runner.map(_sum_rows, zip(factor.pieces, weights, strict=True)))
        return total if factor.basis is None else total @ factor.basis  # type: ignore[return-value]


def _sum_rows(load: Loader, weights: np.ndarray | None) -> np.ndarray:
    return column_sums(load()) if weights is None else (weights @ load()).astype(float)


@dataclass(frozen=True)
class _Shifted:
    job: Job[Any]
    shift: np.ndarray
    means: np.ndarray | None  # if the rows are the matrix's columns

    @property
    def func(self) -> Job[Any]:
        return self.job

    def __call__(self, shard: ShardRows) -> Any:
        assert shard.linear is not None
        shift = np.zeros(shard.linear.shape[1], shard.linear.dtype)
        shift[: len(self.shift)] = self.shift
        if self.means is not None:
            shift = np.outer(self.means[shard.first : shard.first + len(shard.rows)], shift)
        return self.job(shard._replace(linear=shard.linear - shift, counts=shard.counts.clip(1)))
