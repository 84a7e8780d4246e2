"""Ridge regression on many sparse features: coordinate descent on (XᵀX + ρ) B = XᵀA, with no XᵀX written."""

from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import frozen
from ...kernels.ridge import gauss_seidel
from ...kernels.vectors import VECTOR_BYTES, aligned, padded


class Words(NamedTuple):
    """The sparse columns of X."""

    matrix: tuple[np.ndarray, ...]  # compressed by columns
    squares: np.ndarray  # Σ x² for each column
    rows: int

    @classmethod
    def of(cls, sparse: Any) -> "Words":
        columns = sparse.tocsc()
        parts = columns.indptr.astype(np.int64), columns.indices.astype(np.int32, copy=False), columns.data
        return cls(tuple(map(frozen, parts)), columns.power(2).sum(axis=0), sparse.shape[0])


class NormalMatrix(NamedTuple):
    """XᵀX + ρ, with the columns beyond the head taken as if no row had two of them."""

    ridges: np.ndarray  # ρ, of each column
    head: np.ndarray
    tail: np.ndarray  # the diagonal of the rest

    @classmethod
    def of(cls, head: np.ndarray, squares: np.ndarray, ridges: np.ndarray) -> "NormalMatrix":
        return cls(ridges, head + np.diag(ridges[: len(head)]), (squares + ridges)[len(head) :])

    def inverse_diagonal(self) -> np.ndarray:
        return np.concatenate([np.linalg.inv(self.head).diagonal(), 1 / self.tail])

    def volume(self) -> float:
        """Its log determinant, less that of ρ."""
        of_ridges = np.log(self.ridges[self.ridges > 0]).sum()
        return float(np.linalg.slogdet(self.head)[1] + np.log(self.tail).sum() - of_ridges)


def sweep_words(
    ridges: np.ndarray, beta: float, words: Words, start: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some columns of B after a step for each word that overshoots by `beta`; and their residuals."""
    dtype, width = sides.dtype, sides.shape[1]
    lengths = ((1 + beta) / (words.squares + ridges)).astype(dtype)
    coefficients, residuals = padded(start, dtype), padded(sides, dtype)
    fitted = aligned((words.rows * VECTOR_BYTES // dtype.itemsize,), dtype)
    gauss_seidel(words.matrix, ridges.astype(dtype), lengths, fitted, coefficients, residuals)
    return coefficients[:, :width], residuals[:, :width]
