"""A factor during a fit: pieces in scratch, and the small sums through which the client knows it."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .. import recycling
from ..kernels.dense import WIDE
from ..kernels.vectors import padded_width
from ..runtime.scratch import ScratchArray
from ..storage.arrays import LazyArray, Loader, joined
from .objective.balance import HIGH_RANK
from .rows.problem import rotated

_LARGE = 2**16  # numbers in a piece


class Sums(NamedTuple):
    """Sums over rows a. Those that the objective does not need stay 0."""

    gram: np.ndarray  # Σ aaᵀ
    counted: Any = 0.0  # Σ aaᵀ × the row's count of entries
    absolute: Any = 0.0  # Σ |a|, by column
    norms: Any = 0.0  # Σ ‖a‖, over the components' columns
    total: Any = 0.0  # Σ a
    covariance: Any = 0.0  # Σ of the rows' covariances
    entropy: Any = 0.0  # Σ of their log determinants
    unobserved: int = 0  # rows with no entry that are left out of `gram` and the last three
    steps: Any = 0.0  # of a smooth mode: Σ c ddᵀ over the steps d between neighbours, with their covariances

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*map(operator.add, self, other))

    def in_basis(self, basis: np.ndarray) -> "Sums":
        """The sums of the rows a @ basis.

        `gram`, `counted` and `steps` follow any basis, and `absolute` a diagonal one. The others stay as
        they were, so a prior that reads them allows no change of basis during a fit.
        """
        counted, steps = (
            basis.T @ each @ basis if np.ndim(each) else 0.0 for each in (self.counted, self.steps)
        )
        absolute = self.absolute * np.abs(basis.diagonal()) if np.ndim(self.absolute) else 0.0
        return self._replace(
            gram=basis.T @ self.gram @ basis, counted=counted, absolute=absolute, steps=steps
        )


class Piece(NamedTuple):
    """One shard's rows of a factor."""

    rows: ScratchArray
    sums: Sums
    covariances: ScratchArray | None = None  # under a learned prior: each row's, packed or as its diagonal


@dataclass(frozen=True)
class WithMeans:
    """A loader of rows that also has their prior means."""

    rows: Loader
    means: Loader

    def __call__(self) -> np.ndarray:
        return self.rows()


def prior_means(*loaders: Loader) -> np.ndarray | None:
    """Those of the rows that these load, if they have any of their own."""
    means = [each.means for each in loaders if isinstance(each, WithMeans)]
    return joined(means) if means else None


@dataclass(frozen=True, eq=False)
class Factor:
    """The rows are the pieces times `basis`, which each task applies to the rows that it reads."""

    cuts: np.ndarray
    pieces: tuple[ScratchArray, ...]
    sums: Sums
    covariances: tuple[ScratchArray, ...] = ()
    basis: np.ndarray | None = None
    means: Sequence[Loader] = ()  # of each piece's rows under the prior, while a job is to solve them

    @classmethod
    def of(cls, cuts: np.ndarray, pieces: Sequence[Piece]) -> "Factor":
        sums = reduce(Sums.plus, (piece.sums for piece in pieces))
        covariances = tuple(piece.covariances for piece in pieces if piece.covariances is not None)
        return cls(cuts, tuple(piece.rows for piece in pieces), sums, covariances)

    def __len__(self) -> int:
        return int(self.cuts[-1])

    @property
    def width(self) -> int:
        return len(self.sums.gram)

    def in_basis(self, basis: np.ndarray | None) -> "Factor":
        if basis is None:
            return self
        return replace(self.for_tasks(basis), sums=self.sums.in_basis(basis))

    def for_tasks(self, basis: np.ndarray | None) -> "Factor":
        """`in_basis`, for those who read only the rows. Its sums are not to be used."""
        if basis is None:
            return self
        if self.basis is None:
            return replace(self, basis=basis)
        dtype = self.pieces[0].dtype if len(basis) >= HIGH_RANK else float  # in which tasks will apply it
        return replace(self, basis=np.matmul(self.basis, basis, dtype=dtype).astype(float, copy=False))

    def piece(self, number: int) -> Loader:
        rows = self.pieces[number]
        load: Loader = rows if self.basis is None else partial(_times_basis, rows, self.basis)
        return WithMeans(load, self.means[number]) if self.means else load

    def lazy(self) -> LazyArray:
        return replace(stacked(self.cuts, self.pieces), parts=list(map(self.piece, range(len(self.pieces)))))

    def whole(self) -> np.ndarray:
        return joined(map(self.piece, range(len(self.pieces))))


def in_bases(factors: Iterable[Factor], bases: Iterable[np.ndarray]) -> list[Factor]:
    return [factor.in_basis(basis) for factor, basis in zip(factors, bases, strict=True)]


def joint_gram(factors: Iterable[Factor]) -> np.ndarray:
    """G: the elementwise product of the Gram matrices. Over all modes, it sums to the model's square."""
    return reduce(np.multiply, (factor.sums.gram for factor in factors))


def expected_gram(factor: Factor) -> np.ndarray:
    """Σ E[aaᵀ], where rows have covariances."""
    return factor.sums.gram + factor.sums.covariance


def stacked(cuts: np.ndarray, arrays: Sequence[ScratchArray]) -> LazyArray:
    return LazyArray(cuts, arrays, (int(cuts[-1]), *arrays[0].shape[1:]), arrays[0].dtype)


def _times_basis(piece: ScratchArray, basis: np.ndarray) -> np.ndarray:
    rows, dtype, width = piece(), piece.dtype, basis.shape[1]
    is_tall_and_thin = rows.size >= _LARGE and width < WIDE
    if is_tall_and_thin and width == padded_width(width, dtype) and rows.flags.c_contiguous:
        return rotated(rows, basis)  # BLAS takes half as long again
    return np.matmul(rows, basis.astype(dtype), out=recycling.empty((len(rows), width), dtype))
