"""The A of f(Ax): dense or sparse data as the columns that the kernels read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, warn
from ..kernels import linear as kernels
from ..kernels.jit import frozen

Matrix = Any  # a float64 array, or a SciPy sparse matrix in CSR or CSC form
_STRIP = 256  # rows copied at a time, so that a transposition stays in cache


@dataclass(frozen=True)
class Design:
    """A matrix stored by columns. With `means`, its last column is the intercept's, all ones."""

    matrix: Matrix
    columns: kernels.Columns
    means: np.ndarray | None = None  # what was subtracted from each other column

    @classmethod
    def of(cls, X: Matrix) -> "Design":
        """X as it is, with no copy if it is stored by columns already."""
        X = _by_columns(X)
        values, rows, starts = _compressed(X)
        return cls(X, kernels.Columns(frozen(values), frozen(rows), frozen(starts), X.shape[0]))

    @classmethod
    def with_intercept(cls, X: Matrix, weights: np.ndarray) -> "Design":
        """Columns without a gap are centered, which parts them from the intercept and fills in nothing."""
        X, means = with_constant(_by_columns(X) if sp.issparse(X) else X, 1.0, "F"), np.zeros(X.shape[1])
        values, _, starts = _compressed(X)
        kernels.center(values, starts, weights / weights.sum(), means)
        return cls(X, cls.of(X).columns, means)

    def times(self, columns: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(A[:, columns] steps)ᵀ"""
        product = np.zeros((steps.shape[1], self.columns.height))
        kernels.combine(self.columns, columns, steps, product)
        return product

    def lipschitz(self, penalty: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each block, Gershgorin's bound on the norm of AᵀWA. It is exact for a single column."""
        norms = np.empty(self.matrix.shape[1])
        kernels.squared_norms(self.columns, np.arange(len(norms)), frozen(weights[None]), norms)
        if not np.isfinite(norms).all():
            raise InputError("X holds values whose squares overflow. Rescale it.")
        if (faint := np.flatnonzero(norms < np.finfo(float).tiny)).size and abs(self.matrix[:, faint]).max():
            warn(
                "X holds values so small that their squares vanish, and the fit cannot use them. Rescale it."
            )
        constants = norms[penalty["first"]]
        for block in np.flatnonzero(penalty["stop"] - penalty["first"] > 1):
            part = self.matrix[:, penalty["first"][block] : penalty["stop"][block]]
            constants[block] = abs((part.T * weights) @ part).sum(axis=0).max()
        return constants

    def join(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The p × K unknowns that stand for a model's K × p coefficients and K intercepts."""
        return coef.T if self.means is None else np.vstack([coef.T, intercept + coef @ self.means])

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `join`."""
        if self.means is None:
            return x.T.copy(), np.zeros(x.shape[1])
        return x[:-1].T.copy(), x[-1] - self.means @ x[:-1]


def with_constant(X: Matrix, value: float, order: Any) -> Matrix:
    """A copy of X with one more column, stored by columns for the `order` "F" and by rows for "C"."""
    height, width = X.shape
    if sp.issparse(X):
        kind = sp.csc_array if order == "F" else sp.csr_array
        return sp.hstack([kind(X), kind(np.full((height, 1), value))])
    wider = np.empty((height, width + 1), order=order)
    strip = height if X.flags[order] else _STRIP
    for low in range(0, height, strip):
        wider[low : low + strip, :width] = X[low : low + strip]
    wider[:, width] = value
    return wider


def _by_columns(X: Matrix) -> Matrix:
    if not sp.issparse(X):
        return np.asfortranarray(X)
    X = sp.csc_array(X)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def _compressed(X: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if sp.issparse(X):
        rows = X.indices.view(np.uint32) if X.indices.itemsize == 4 else X.indices.astype(np.uint32)
        return X.data, rows, X.indptr.astype(np.int64)
    return X.ravel("F"), np.empty(0, np.uint32), X.shape[0] * np.arange(X.shape[1] + 1)
