"""Zarr arrays that check every chunk against the commit record as they read it.

Chunks are runs of whole rows, uncompressed, so reading one is a copy and a checksum.
"""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from .. import recycling
from ..runners.base import Runner
from .checksums import read_checked
from .location import Location

Loader = Callable[[], np.ndarray]

_RUN = 2**20  # numbers in a run of an array that is in memory
_CACHE_BYTES = 32 * 2**20
_REMEDY = (
    "If the store has been written to since it was opened, open it again; "
    "otherwise restore it from a copy, or make it anew. On a cluster, every worker must see the store."
)


@dataclass(frozen=True, eq=False)
class LazyArray:
    """A tall array as runs of rows: `parts[i]()` gives rows `cuts[i]` to `cuts[i + 1]`."""

    cuts: np.ndarray
    parts: Sequence[Loader]
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, array: np.ndarray | StoredArray | LazyArray) -> LazyArray:
        if isinstance(array, LazyArray):
            return array
        step = array.chunk_rows if isinstance(array, StoredArray) else _RUN // math.prod(array.shape[1:])
        cuts = np.append(np.arange(0, len(array), step), len(array))
        return cls(cuts, [rows_of(array, slice(*span)) for span in pairwise(cuts)], array.shape, array.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def loader(self, low: int, high: int) -> Loader:
        """Gives rows `low` to `high` when called, and carries only the parts that hold them."""
        first = min(int(np.searchsorted(self.cuts, low, "right")), len(self.parts)) - 1
        last = max(int(np.searchsorted(self.cuts, high, "left")), first + 1)
        return partial(joined, self.parts[first:last], slice(low - self.cuts[first], high - self.cuts[first]))

    def map(self, function: Callable[[np.ndarray], Any], runner: Runner | None = None) -> Iterator[Any]:
        """`function` of each run of rows: as the runner's tasks, or else here."""
        tasks = ((function, part) for part in self.parts)
        return runner.map(_apply, tasks) if runner else starmap(_apply, tasks)

    def gather(self, runner: Runner) -> np.ndarray:
        whole = recycling.empty(self.shape, np.dtype(self.dtype))
        places = [whole[low:high] for low, high in pairwise(self.cuts)]
        if runner.remote:
            for place, rows in zip(places, self.map(np.asarray, runner), strict=True):
                place[...] = rows
        else:  # threads share the first touch of each page, which costs more than the copy
            tasks = (
                (partial(place.__setitem__, ...), part)
                for place, part in zip(places, self.parts, strict=True)
            )
            list(runner.map(_apply, tasks))
        return whole


def rows_of(array: Any, index: slice | np.ndarray) -> Loader:
    """A loader of `array[index]` that pickles with those rows, or with their address, alone."""
    if isinstance(array, np.ndarray):
        return partial(np.asarray, array[index])
    if isinstance(index, slice):
        return array.loader(index.start, index.stop)
    return partial(array.__getitem__, index)


def joined(parts: Iterable[Loader], rows: slice = slice(None)) -> np.ndarray:
    arrays = [part() for part in parts]
    return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays))[rows]


def _apply(function: Callable[[np.ndarray], Any], part: Loader) -> Any:
    return function(part())


@dataclass(frozen=True, eq=False, repr=False)
class StoredArray:
    """An array in a store. Indexing and `np.asarray` read and verify what they need, and return a copy."""

    folder: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int
    chunks: Sequence[tuple[int, str]]  # each one's bytes and checksum
    dims: tuple[str, ...] = ()
    first_chunk: int = 0  # where `chunks` begins, in a loader that needs only some of them

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def T(self) -> np.ndarray:
        return np.asarray(self).T

    def __matmul__(self, other: Any) -> np.ndarray:
        return np.asarray(self) @ other

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<StoredArray {self.shape} {self.dtype} in {self.folder}>"

    def __iter__(self) -> Iterator[Any]:
        for low in range(0, len(self), self.chunk_rows):
            yield from self[low : low + self.chunk_rows]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("A stored array cannot be read without a copy.")
        whole = self._span(0, len(self)) if self.shape else self.read_chunk(0).reshape(()).copy()
        return whole if dtype is None else whole.astype(dtype, copy=False)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and key and self.shape:
            return self._with_columns(key[0], key[1:])
        if key is Ellipsis or key is None or isinstance(key, tuple) or not self.shape:
            return np.asarray(self)[key]
        if isinstance(key, slice):
            low, high, step = key.indices(len(self))
            return self._span(low, max(low, high)) if step == 1 else self._take(np.arange(low, high, step))
        rows = np.asarray(key)
        if rows.dtype == bool:
            return self._take(np.flatnonzero(rows)) if rows.shape == self.shape[:1] else np.asarray(self)[key]
        if rows.size and rows.dtype.kind not in "iu":
            raise IndexError("Rows are chosen by integers, slices or booleans.")
        return self._take(rows)

    def loader(self, low: int, high: int) -> Loader:
        """Gives `self[low:high]` when called, and pickles with the checksums of those rows alone."""
        low, high = int(low), int(high)
        first, stop = low // self.chunk_rows, -(-high // self.chunk_rows)
        part = replace(self, chunks=self.chunks[first:stop], first_chunk=first)
        return partial(part.__getitem__, slice(low, high))

    def chunk_file(self, number: int) -> Location:
        return self.folder / (f"c.{number}" + ".0" * (self.ndim - 1) if self.shape else "c")

    def read_chunk(self, number: int) -> np.ndarray:
        """A chunk's rows, the padding of the last included."""
        size, checksum = self.chunks[number - self.first_chunk]
        data = read_checked(self.chunk_file(number), size, checksum, _REMEDY)
        if is_text(self.dtype):
            from numcodecs import VLenUTF8

            values = VLenUTF8().decode(data).astype(self.dtype, copy=False)
        else:
            values = data.view(self.dtype)
        return values.reshape(self.chunk_rows, *self.shape[1:])

    def _span(self, low: int, high: int) -> np.ndarray:
        out = np.empty((high - low, *self.shape[1:]), self.dtype)
        if not out.size:
            return out
        step = self.chunk_rows
        read = self._cached_chunk if 8 * (high - low) < step else self.read_chunk
        for base in range(low // step * step, high, step):
            start, stop = max(low, base), min(high, base + step)
            out[start - low : stop - low] = read(base // step)[start - base : stop - base]
        return out

    def _take(self, rows: np.ndarray) -> Any:
        if not rows.size:
            return np.empty(rows.shape + self.shape[1:], self.dtype)
        low, high = (rows.item(),) * 2 if rows.size == 1 else (int(rows.min()), int(rows.max()))
        if low < -len(self) or high >= len(self):
            raise IndexError(f"Row {high if high >= len(self) else low} is not among {len(self)} rows.")
        rows = rows.astype(np.int64, copy=False)
        if low < 0:
            return self._take(np.asarray(rows % len(self)))
        if not self.size:
            return np.empty(rows.shape + self.shape[1:], self.dtype)
        step = self.chunk_rows
        if low // step == high // step:
            return self._cached_chunk(low // step).take(rows - low // step * step, axis=0)
        numbers, places = np.divmod(rows.ravel(), step)
        order = np.argsort(numbers.astype(np.min_scalar_type(high // step)), kind="stable")
        out = np.empty((rows.size, *self.shape[1:]), self.dtype)
        for group in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            out[group] = self._cached_chunk(int(numbers[group[0]]))[places[group]]
        return out.reshape(rows.shape + self.shape[1:])

    def _with_columns(self, rows: Any, rest: tuple[Any, ...]) -> Any:
        if isinstance(rows, slice):
            return self[rows][:, *rest]
        if rows is Ellipsis or rows is None or np.asarray(rows).dtype == bool:
            return np.asarray(self)[rows, *rest]
        wanted, places = np.unique(rows, return_inverse=True)  # so that NumPy's own rules pair the indices
        return self[wanted][places.reshape(np.shape(rows)), *rest]

    def _cached_chunk(self, number: int) -> np.ndarray:
        key = self.folder.address, number
        if (found := _RECENT.find(key)) is None:
            found = self.read_chunk(number)
            overhead = 64 * found.size if is_text(self.dtype) else 0  # a Python string for each
            _RECENT.add(key, found, self.chunks[number - self.first_chunk][0] + overhead)
        return found


def as_dask(array: np.ndarray | StoredArray) -> Any:
    import dask.array as da

    if isinstance(array, np.ndarray):
        return da.from_array(array, ("auto", -1))
    chunks = da.core.normalize_chunks(
        ("auto", -1), array.shape, dtype=array.dtype, previous_chunks=(array.chunk_rows, array.shape[1])
    )
    name, spans = (
        f"factor-{da.core.tokenize(str(array.folder), chunks)}",
        pairwise(np.cumsum([0, *chunks[0]])),
    )
    graph = {(name, number, 0): (array.loader(*span),) for number, span in enumerate(spans)}
    return da.Array(graph, name, chunks, dtype=array.dtype)


def is_text(dtype: np.dtype) -> bool:
    return dtype.kind in "OUT"


class _Recent:
    """The verified chunks that this process last looked rows up in. A chunk's file never changes."""

    def __init__(self) -> None:
        self._chunks: OrderedDict[tuple[str, int], tuple[np.ndarray, int]] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def find(self, key: tuple[str, int]) -> np.ndarray | None:
        try:
            self._chunks.move_to_end(key)
            return self._chunks[key][0]
        except KeyError:
            return None

    def add(self, key: tuple[str, int], chunk: np.ndarray, size: int) -> None:
        with self._lock:
            if key not in self._chunks:
                self._chunks[key] = chunk, size
                self._bytes += size
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._chunks.popitem(last=False)[1][1]


_RECENT = _Recent()
