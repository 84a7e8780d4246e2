"""The leading eigenvectors of a matrix that is known by its products: thick-restart block Lanczos.

Subspace iteration, which a sweep of a plain matrix model is, forgets all but its last iterate. Where the
spectrum is flat, keeping the earlier ones saves most of the products.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..runners.threads import Threads

_NARROW = 16  # columns of a block for sparse data: a cache line for each entry
_SPARE = 10  # columns beyond the rank, in a block for dense data, whose every product reads it all
_STEPS = 5  # between restarts
_MOST_NUMBERS = 2**23  # in the basis
_BLOCKS = 8  # at once: in a product, and while one is made orthonormal
_MOST_RESTARTS = 30
_MOST_PASSES = 3
_WELL_CONDITIONED = 1e-2  # a ratio of its eigenvalues from which one step makes a block orthonormal
_NEAR = 30  # times the tolerance: residuals that a step or two may bring within it
_RUN = 4096  # rows of the basis in a task, at most
_RESOLVED = 0.1  # of an eigenvalue: the most rounding that leaves its vector worth having
_ROUNDING = 8  # roundings of the largest eigenvalue: what a product can resolve


class Sizes(NamedTuple):
    """In columns."""

    block: int
    kept: int  # at a restart
    basis: int

    @classmethod
    def of(cls, size: int, rank: int, is_dense: bool) -> "Sizes | None":
        """None if the basis would be too large to keep in one process."""
        block = min(rank + _SPARE if is_dense else _NARROW, 2 * rank, size)
        kept = min(rank + max(block, rank // 4), size)
        basis = min(kept + max(_STEPS * block, rank), _MOST_NUMBERS // size, size)
        return cls(block, kept, basis) if rank <= size and basis >= min(kept + 2 * block, size) else None

    @property
    def columns(self) -> int:
        """The most that are held at once: the basis, its copy at the end, and a few blocks."""
        return self.basis + self.kept + _BLOCKS * self.block


class Pairs(NamedTuple):
    values: np.ndarray  # descending
    vectors: np.ndarray  # as columns
    is_exact: bool  # whether each is within the tolerance


def leading_pairs(
    times: Callable[[np.ndarray], np.ndarray], basis: "Basis", rank: int, sizes: Sizes, tolerance: float
) -> Pairs | None:
    """Until each residual is at most `tolerance` times its eigenvalue.

    None if the last is lost in the rounding of the first; or if one is there as often as a block has columns,
    since further copies could not be seen.
    """
    projected, restarts = np.zeros((sizes.basis, sizes.basis)), 0
    is_near = sizes.block > rank  # whether to look after each step, which costs as much as a narrow one
    block = basis.next_block(basis.random(sizes.block))
    while True:
        low, high = basis.count, basis.append(block)
        rest, shares = basis.remainder(times(block), recent=2 * sizes.block)
        projected[:high, low:high], projected[low:high, :high] = shares, shares.T
        is_whole, is_full = high == basis.size, high + sizes.block > sizes.basis < basis.size
        block = block if is_whole else basis.next_block(rest)
        if not (is_whole or is_full or (is_near and high >= rank)):
            continue
        values, mixes = (each[..., ::-1] for each in np.linalg.eigh(projected[:high, :high]))
        last = mixes[low:high, :rank]
        residuals = np.sqrt(np.sum(last * (_gram(rest) @ last), axis=0).clip(0))
        rounding = _ROUNDING * float(np.finfo(rest.dtype).eps) * values[0]
        allowed = tolerance * values[:rank] + rounding
        is_done, is_near = is_whole or all(residuals <= allowed), is_near or all(residuals <= _NEAR * allowed)
        if is_done or restarts == _MOST_RESTARTS:
            break
        if is_full:
            basis.keep(mixes[:, : sizes.kept])
            projected[:], restarts = 0, restarts + 1
            projected[np.diag_indices(sizes.kept)] = values[: sizes.kept]
    if rounding >= _RESOLVED * values[rank - 1]:
        return None
    if not is_whole and _hides_copies(values[:rank], sizes.block, tolerance**2, rounding):
        return None
    basis.keep(mixes[:, :rank])
    return Pairs(values[:rank], basis.columns(), is_done and rounding <= tolerance * values[rank - 1])


def _hides_copies(values: np.ndarray, block: int, tolerance: float, rounding: float) -> bool:
    """Whether `block` values in a row are equal, and a lower one follows where a further copy might stand."""
    first, last = values[: max(len(values) - block, 0)], values[block - 1 : -1]
    margin = tolerance * values + rounding
    return bool(np.any((first - last <= margin[: len(first)]) & (last - values[-1] > margin[-1])))


def _gram(block: np.ndarray) -> np.ndarray:
    wide = block.astype(float, copy=False)
    return wide.T @ wide


class Basis:
    """Orthonormal columns. Threads work on fixed runs of their rows, so their number changes no bit."""

    def __init__(self, size: int, most: int, dtype: np.dtype, seed: int, threads: Threads) -> None:
        self.size, self.count, self._threads = size, 0, threads
        self._rows, self._rng = np.empty((size, most), dtype), np.random.default_rng([seed, size])
        count = 1 if size <= _RUN else -(-size // (2 * _RUN)) * 2
        self._runs = [(slice(*span),) for span in pairwise(np.arange(count + 1) * size // count)]

    def random(self, count: int) -> np.ndarray:
        return (self._rng.random((self.size, count), np.float32) - 0.5).astype(self._rows.dtype)

    def columns(self) -> np.ndarray:
        return self._rows[:, : self.count].copy()

    def append(self, block: np.ndarray) -> int:
        self._rows[:, self.count : self.count + block.shape[1]] = block
        self.count += block.shape[1]
        return self.count

    def keep(self, mixes: np.ndarray) -> None:
        """Only these combinations of the columns."""
        mixes = np.ascontiguousarray(mixes, self._rows.dtype)

        def mix(run: slice) -> None:
            self._rows[run, : mixes.shape[1]] = self._rows[run, : self.count] @ mixes

        list(self._threads.map(mix, self._runs))
        self.count = mixes.shape[1]

    def remainder(self, block: np.ndarray, recent: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The block less its shares in the columns, and those shares. A remainder of rounding alone is zero.

        Most of it lies in the `recent` ones. Then passes over all follow, until one takes off little.
        """
        block, shares = block.copy(), np.zeros((self.count, block.shape[1]))
        if low := max(self.count - recent, 0) if recent else 0:
            shares[low:] = self._take_off(block, slice(low, self.count))
        for _ in range(_MOST_PASSES):
            shares += (taken := self._take_off(block, slice(self.count)))
            is_apart = np.square(taken, dtype=float).sum(axis=0) <= np.einsum("ik,ik->k", block, block)
            if is_apart.all():
                break
        return block if is_apart.all() else block * is_apart, shares

    def next_block(self, rest: np.ndarray) -> np.ndarray:
        """New orthonormal columns that span the remainder. Random ones stand in for any that it lacks."""
        count, eps = min(rest.shape[1], self.size - self.count), np.finfo(rest.dtype).eps
        while True:
            values, vectors = (each[..., ::-1][..., :count] for each in np.linalg.eigh(_gram(rest)))
            is_there = values > max(eps * values[0], np.finfo(float).tiny)
            rest = rest @ (vectors / np.sqrt(np.where(is_there, values, np.inf))).astype(rest.dtype)
            if is_there.all() and values[-1] > _WELL_CONDITIONED * values[0]:
                return rest
            rest[:, ~is_there] = self.random(count - is_there.sum())
            rest = self.remainder(rest)[0]

    def _take_off(self, block: np.ndarray, columns: slice) -> np.ndarray:
        shares = sum(self._threads.map(lambda run: self._rows[run, columns].T @ block[run], self._runs))

        def subtract(run: slice) -> None:
            block[run] -= self._rows[run, columns] @ shares

        list(self._threads.map(subtract, self._runs))
        return shares  # type: ignore[return-value]
