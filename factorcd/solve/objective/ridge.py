"""Ridge regression on many sparse features: conjugate gradients on (XᵀX + ρ) B = XᵀA, with no XᵀX written."""

from typing import Any, NamedTuple

import numpy as np

from ...kernels import products
from ...kernels.entries import MIN_ENTRIES
from ...kernels.jit import frozen
from ...kernels.vectors import aligned, padded


class FeatureGram(NamedTuple):
    """XᵀX, for an X whose dense columns stand before its sparse ones."""

    dense: np.ndarray  # its columns for the dense features
    words: tuple[np.ndarray, ...]  # the sparse features themselves, as kernels take a shard's entries

    @classmethod
    def of(cls, dense: np.ndarray, words: Any) -> "FeatureGram":
        lacking = 0, max(MIN_ENTRIES - words.nnz, 0)
        columns, values = np.pad(words.indices.astype(np.int32), lacking)[None], np.pad(words.data, lacking)
        return cls(dense, tuple(map(frozen, (words.indptr.astype(np.int64), columns, values))))

    def times(self, block: np.ndarray, ridges: np.ndarray) -> np.ndarray:
        """(XᵀX + ρ) block, for a block that is padded to whole vectors."""
        split, out = self.dense.shape[1], np.multiply(block, ridges, out=aligned(block.shape, block.dtype))
        if split < len(block):
            products.add_gram_product(*self.words, frozen(block[split:]), out[split:])
        if split:
            out += self.dense @ block[:split]
            out[:split] += self.dense[split:].T @ block[split:]
        return out


class Preconditioner(NamedTuple):
    """XᵀX + ρ, with the columns beyond the head taken as if no row had two of them."""

    ridges: np.ndarray  # ρ, of each column
    inverse: np.ndarray  # of the head
    tail: np.ndarray  # the inverse diagonal of the rest
    volume: float  # its log determinant, less that of ρ

    @classmethod
    def of(cls, head: np.ndarray, squares: np.ndarray, ridges: np.ndarray) -> "Preconditioner":
        head, tail = head + np.diag(ridges[: len(head)]), (squares + ridges)[len(head) :]
        volume = np.linalg.slogdet(head)[1] + np.log(tail).sum() - np.log(ridges[ridges > 0]).sum()
        return cls(ridges, np.linalg.inv(head), 1 / tail, float(volume))

    def times(self, block: np.ndarray) -> np.ndarray:
        size, dtype, out = len(self.inverse), block.dtype, aligned(block.shape, block.dtype)
        out[:size] = self.inverse.astype(dtype) @ block[:size]
        np.multiply(block[size:], self.tail.astype(dtype)[:, None], out=out[size:])
        return out


def conjugate_steps(
    system: Preconditioner, steps: int, beta: float, gram: FeatureGram, start: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some columns of B, improved and then moved on by `beta`; and their residuals plus their `sides`."""
    dtype, width = sides.dtype, sides.shape[1]
    ridges, start, sides = system.ridges.astype(dtype)[:, None], padded(start, dtype), padded(sides, dtype)
    residuals = sides - gram.times(start, ridges)
    directions = system.times(residuals)
    sizes, pulls = _dots(directions, residuals), sides + residuals
    for left in reversed(range(steps)):
        images = gram.times(directions, ridges)
        lengths = ratio(sizes, _dots(directions, images))
        start += directions * (lengths * dtype.type(1 + beta))
        images *= lengths
        pulls -= images * dtype.type(1 + beta)
        if left:
            residuals -= images
            scaled, before = system.times(residuals), sizes
            sizes = _dots(scaled, residuals)
            directions *= ratio(sizes, before)
            directions += scaled
    return start[:, :width], pulls[:, :width]


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(above, below, out=np.full_like(above, otherwise), where=below > 0)


def _dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("fk,fk->k", x, y)
