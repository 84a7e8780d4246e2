"""Arrays as sources: NumPy and SciPy in memory, and anything that is sliced lazily."""

import math
import mmap
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..storage.addresses import locate
from ..storage.checksums import raw_bytes
from ..storage.location import Location, Version
from . import limits
from .failures import EmptyError, reading
from .limits import check_filled, check_shape
from .sources import Box, DenseSource, Labels, Names, SparseSource

_WINDOW = 2**25  # bytes of a file that are read at once


class _NotNumbers(InputError, TypeError):
    """scikit-learn expects a TypeError for objects that are not numbers."""


def check_array(shape: Sequence[int], dtype: np.dtype, name: str, dense: bool = True) -> None:
    """The wording follows scikit-learn's where its estimator checks look for it."""
    if dtype.kind == "c":
        raise InputError(f"Complex data not supported: {name} is complex. Take its real part or magnitude.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds {dtype} values. Give numbers, or a table if its columns are ids.")
    if len(shape) < 2:
        raise InputError(
            f"{name} has the shape {tuple(shape)}, but at least 2 dimensions are needed. Reshape your data "
            "with reshape(1, -1) if it is one row, or reshape(-1, 1) if it is one column."
        )
    if 0 in shape:
        lacking = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise EmptyError(name, f"it has 0 {lacking} (shape={tuple(shape)}) while a minimum of 1 is required.")
    check_shape(shape, name, dense)


def from_numpy(given: Any, name: str = "the array") -> DenseSource:
    """A NumPy array, masked or not, or whatever NumPy makes into one."""
    if isinstance(given, np.memmap) and isinstance(given.base, mmap.mmap) and given.mode == "r":
        return _from_memory_map(given, given.base, name)
    try:
        array = given if hasattr(given, "mask") and isinstance(given, np.ndarray) else np.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not rectangular, or not an array at all: {error}") from None
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    check_array(array.shape, array.dtype, name)
    dtype = array.dtype if type(array) is np.ndarray else _with_nan(array.dtype)
    blank = (None,) * array.ndim
    return DenseSource(array.shape, dtype, partial(_view, array), True, blank, blank, name)


def _from_memory_map(given: np.memmap, pages: mmap.mmap, name: str) -> DenseSource:
    """Mapped pages count as resident, so tasks read the file itself, if it is still the one at its path."""
    if pages.size() < given.offset + given.nbytes:
        raise InputError(f"{given.filename} was cut short after it was mapped. Load it again.")
    path = given.filename and os.path.realpath(given.filename)
    if path and os.path.isfile(path):
        location, fortran = locate(path), not given.flags.c_contiguous
        stored = Mapped(location, given.offset, given.shape, given.dtype, fortran, location.version())
        if _mapped_path(given) == path:  # asked last, so that the version is that of the mapped file
            return from_mapped(stored, name)
    return replace(from_numpy(given.view(np.ndarray), name), in_memory=False)


def _mapped_path(array: np.memmap) -> str | None:
    """Where the mapped file is now, if the system tells. Linux adds "(deleted)" to one that was replaced."""
    with suppress(OSError), open("/proc/self/maps", "rb") as regions:
        for region in regions:
            span, *_, path = region.rstrip(b"\n").split(maxsplit=5)
            low, high = (int(end, 16) for end in span.split(b"-"))
            if low <= array.ctypes.data < high:
                return os.fsdecode(path)
    return None


def from_sparse(array: Any, name: str = "the sparse array") -> SparseSource:
    check_array(array.shape, array.dtype, name, dense=False)
    blank = (None,) * array.ndim
    return SparseSource(array, blank, blank, name)


def from_stored_sparse(array: Any, name: str) -> SparseSource:
    """A sparse array from a file. SciPy trusts compressed indices, and would crash on false ones."""
    check_filled(array.shape, array.nnz, name)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    return from_sparse(array, name)


def from_lazy(array: Any, name: str, chunks: Sequence[int] | None = None) -> DenseSource:
    """Anything small to pickle that has a shape, a dtype and slicing, such as a Zarr array."""
    shape, dtype = tuple(map(int, array.shape)), np.dtype(array.dtype)
    check_array(shape, dtype, name)
    blank, hint = (None,) * len(shape), tuple(map(int, chunks)) if chunks else None
    return DenseSource(shape, dtype, partial(_lazy_block, array, name), False, blank, blank, name, hint)


def from_dask(array: Any, name: str = "the Dask array") -> DenseSource:
    if any(math.isnan(size) for size in array.shape):
        raise InputError(f"{name} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    masked = isinstance(array._meta, np.ma.MaskedArray)
    source = from_lazy(array, name, array.chunksize)
    dtype = _with_nan(source.dtype) if masked else source.dtype
    return replace(
        source, dtype=dtype, block=partial(_dask_block, array), delayed=partial(_dask_boxes, array)
    )


def from_xarray(array: Any) -> DenseSource:
    variable, name = array.variable, "the xarray array"
    if hasattr(variable._data, "__dask_graph__"):
        source = from_dask(variable.data, name)
    elif variable._in_memory:
        source = from_numpy(variable.values, name)
    else:
        preferred = variable.encoding.get("preferred_chunks", {})
        source = from_lazy(variable, name, [preferred.get(dim, 1) for dim in array.dims])
    return labelled(source, *coordinates(array))


def coordinates(array: Any) -> tuple[Labels, Names]:
    """An xarray array's coordinates as labels, and its dimensions as names."""
    indexes = [array.indexes.get(dim) for dim in array.dims]
    labels = tuple(None if index is None else axis_labels(index) for index in indexes)
    return labels, tuple(map(str, array.dims))


def axis_labels(index: Any) -> Any:
    """A pandas index as labels, even where it only counts: a model may have them in another order."""
    labels = index_labels(index)
    return range(len(index)) if labels is None else labels


def index_labels(index: Any) -> np.ndarray | None:
    """A pandas index as labels, or None where it only counts from 0."""
    if type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1:
        return None
    if index.nlevels > 1:
        return joined_levels(index)
    labels = index.to_numpy(object) if index.hasnans and index.dtype.kind in "iu" else np.asarray(index)
    if labels.dtype.kind == "S":
        return np.char.decode(labels, "utf-8", "replace").astype(object)
    return labels


def joined_levels(index: Iterable[tuple[Any, ...]]) -> np.ndarray:
    return np.array(["/".join(map(str, levels)) for levels in index], dtype=object)


def labelled(source: Any, labels: Labels, names: Names | None = None) -> Any:
    """The dense or sparse source with labels, which must fit its shape."""
    shape = source.shape if isinstance(source, DenseSource) else source.array.shape
    for mode, (size, ids) in enumerate(zip(shape, labels, strict=True)):
        if ids is not None and len(ids) != size:
            raise InputError(
                f"{source.reading} has {len(ids):,} labels for mode {mode}, whose size is {size:,}. "
                "Save the labels and the numbers again, together."
            )
    return replace(source, labels=labels, names=names or source.names)


@dataclass(frozen=True)
class Mapped:
    """A plain array in a file. It is read, since a memory map of a file that is cut kills the process."""

    location: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    version: Version | None = None  # None for a file of our own, which no one replaces

    def __getitem__(self, index: Box) -> np.ndarray:
        index = index + (slice(None),) * (len(self.shape) - len(index))
        shape, index = (self.shape[::-1], index[::-1]) if self.fortran else (self.shape, index)
        spans = [range(size)[part] for size, part in zip(shape, index, strict=True)]
        out = np.empty(tuple(map(len, spans)), self.dtype)
        if out.size:
            self._fill(out, self.offset, shape, spans)
        return out.T if self.fortran else out

    def _fill(self, out: np.ndarray, offset: int, shape: tuple[int, ...], spans: list[range]) -> None:
        """Read the box `spans` of the array of this shape that starts at `offset`."""
        row_bytes = math.prod(shape[1:]) * self.dtype.itemsize
        if row_bytes > _WINDOW:
            for target, row in zip(out, spans[0], strict=True):
                self._fill(target, offset + row * row_bytes, shape[1:], spans[1:])
            return
        step, version = _WINDOW // row_bytes, self.version or self.location.version()
        within = tuple(slice(span.start, span.stop) for span in spans[1:])
        for low in range(0, len(out), step):
            target = out[low : low + step]
            whole = (
                target if target.shape[1:] == shape[1:] else np.empty((len(target), *shape[1:]), self.dtype)
            )
            self.location.read_into(raw_bytes(whole).data, offset + spans[0][low] * row_bytes, version)
            if whole is not target:
                target[:] = whole[:, *within]


def from_mapped(array: Mapped, name: str) -> DenseSource:
    chunks = (*array.shape[:-1], 1) if array.fortran else (1, *array.shape[1:])
    return from_lazy(array, name, chunks)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    if array.ndim == 0:
        raise _NotNumbers(f"A {type(array.item()).__name__} is not data. Give an array, a table or a path.")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise _NotNumbers(f"{name} holds something other than numbers: {error}") from None


def _with_nan(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float32)


def _filled(array: Any) -> np.ndarray:
    if hasattr(array, "mask") and isinstance(array, np.ndarray):
        return np.ma.filled(array.astype(_with_nan(array.dtype), copy=False), np.nan).view(np.ndarray)
    return np.asarray(array.todense() if hasattr(array, "todense") else array)


def _view(array: np.ndarray, box: Box) -> Callable[[], np.ndarray]:
    return partial(_filled, array[box])


def _lazy_block(array: Any, name: str, box: Box) -> Callable[[], np.ndarray]:
    return partial(_read, array, name, box)


def _read(array: Any, name: str, index: Box) -> np.ndarray:
    with reading(name):
        return _filled(array[index])


def is_persisted(collection: Any) -> bool:
    """Whether some of its data lives on a cluster. To optimize its graph would drop the way to that."""
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(collection))


def _dask_block(array: Any, box: Box) -> Callable[[], np.ndarray]:
    return partial(_computed, array[box])


def _computed(piece: Any) -> np.ndarray:
    return _filled(piece.compute())


def _dask_boxes(array: Any, edges: Sequence[Sequence[int]]) -> list[Any]:
    chunks = tuple(tuple(np.diff(each).tolist()) for each in edges)
    plain = array.map_blocks(_filled, meta=np.empty((0,) * array.ndim, array.dtype))
    return list(
        plain.rechunk(chunks, method="tasks").to_delayed(optimize_graph=not is_persisted(array)).ravel()
    )


def stored_labels(dataset: Any, name: str) -> np.ndarray:
    limits.check_whole(dataset.nbytes, name)
    labels = dataset[()]
    return np.array([text_of(label) for label in labels], object) if labels.dtype.kind in "SO" else labels


def text_of(stored: Any) -> str:
    return stored.decode(errors="replace") if isinstance(stored, bytes) else str(stored)
