"""A factor during a fit: pieces in scratch, and the small sums through which the client knows it."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..runtime.scratch import ScratchArray
from ..storage.arrays import LazyArray


class Sums(NamedTuple):
    """Sums over rows a. Those that the objective does not need stay 0."""

    gram: np.ndarray  # Σ aaᵀ
    counted: Any = 0.0  # Σ aaᵀ × the row's count of entries
    absolute: Any = 0.0  # Σ |a|, by column
    norms: Any = 0.0  # Σ ‖a‖, over the components' columns
    total: Any = 0.0  # Σ a
    covariance: Any = 0.0  # Σ of the rows' covariances
    entropy: Any = 0.0  # Σ of their log determinants

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*map(operator.add, self, other))

    def turned(self, basis: np.ndarray) -> "Sums":
        """The sums of the rows a @ basis. Only a diagonal basis may meet `absolute`, and none the rest."""
        counted = basis.T @ self.counted @ basis if np.ndim(self.counted) else 0.0
        absolute = self.absolute * np.abs(basis.diagonal()) if np.ndim(self.absolute) else 0.0
        return self._replace(gram=basis.T @ self.gram @ basis, counted=counted, absolute=absolute)


class Piece(NamedTuple):
    """One shard's rows of a factor."""

    rows: ScratchArray
    sums: Sums
    spread: ScratchArray | None = None  # under learned priors: each row's covariance, or its diagonal


@dataclass(frozen=True, eq=False)
class Factor:
    """The rows are the pieces times `basis`, which each task applies to the rows that it reads."""

    cuts: np.ndarray
    pieces: tuple[ScratchArray, ...]
    sums: Sums
    spreads: tuple[ScratchArray, ...] = ()
    basis: np.ndarray | None = None

    @classmethod
    def of(cls, cuts: np.ndarray, pieces: Sequence[Piece]) -> "Factor":
        sums = reduce(Sums.plus, (piece.sums for piece in pieces))
        spreads = tuple(piece.spread for piece in pieces if piece.spread is not None)
        return cls(cuts, tuple(piece.rows for piece in pieces), sums, spreads)

    def __len__(self) -> int:
        return int(self.cuts[-1])

    @property
    def width(self) -> int:
        return len(self.sums.gram)

    def turned(self, basis: np.ndarray | None) -> "Factor":
        if basis is None:
            return self
        joint = basis if self.basis is None else self.basis @ basis
        return Factor(self.cuts, self.pieces, self.sums.turned(basis), self.spreads, joint)

    def piece(self, number: int) -> Callable[[], np.ndarray]:
        parcel = self.pieces[number]
        return parcel if self.basis is None else partial(_turned, parcel, self.basis)

    def blocks(self) -> LazyArray:
        parts = [self.piece(number) for number in range(len(self.pieces))]
        return LazyArray(self.cuts, parts, (len(self), self.width), self.pieces[0].dtype)

    def whole(self) -> np.ndarray:
        return joined(map(self.piece, range(len(self.pieces))))


def joint_gram(factors: Iterable[Factor]) -> np.ndarray:
    """G: the elementwise product of the Gram matrices. Over all modes, it sums to the model's square."""
    return reduce(np.multiply, (factor.sums.gram for factor in factors))


def joined(parts: Iterable[Callable[[], np.ndarray]]) -> np.ndarray:
    arrays = [part() for part in parts]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def shelved(cuts: np.ndarray, parcels: Sequence[ScratchArray]) -> LazyArray:
    return LazyArray(cuts, parcels, (int(cuts[-1]), *parcels[0].shape[1:]), parcels[0].dtype)


def between(blocks: LazyArray, low: int, high: int) -> Callable[[], np.ndarray]:
    """A loader of rows `low` to `high`, which carries only the parts that it needs."""
    first = min(int(np.searchsorted(blocks.cuts, low, "right")), len(blocks.parts)) - 1
    last = max(int(np.searchsorted(blocks.cuts, high, "left")), first + 1)
    return partial(_cut, blocks.parts[first:last], low - blocks.cuts[first], high - blocks.cuts[first])


def _cut(parts: Sequence[Callable[[], np.ndarray]], low: int, high: int) -> np.ndarray:
    return joined(parts)[low:high]


def _turned(piece: ScratchArray, basis: np.ndarray) -> np.ndarray:
    return piece() @ basis.astype(piece.dtype)
