"""Writing arrays as Zarr 3 chunks. Each chunk has one task, as two would lose each other's rows."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import InputError, StoreError
from ..runners.base import Runner
from ..runners.threads import Threads
from .arrays import LazyArray, StoredArray, is_text
from .checksums import checksum, raw_bytes
from .location import Location, remove_partial_files

_CHUNK_BYTES = 2 * 2**20
_CHUNKS_PER_TASK = 8  # at least, so that few parts are loaded by two tasks
_TEXT_BYTES = 64  # a guess at one string's size, which only sets the length of chunks
_WRITERS = 4  # threads for the caller's own arrays, which mostly wait for the disk


def plan(folder: Location, source: np.ndarray | LazyArray, dims: tuple[str, ...]) -> StoredArray:
    """How `source` will be cut: into equal chunks, so that the last needs little padding."""
    shape, dtype = tuple(map(int, source.shape)), np.dtype(source.dtype)
    if is_text(dtype):
        dtype = np.dtype("T" if dtype.kind == "T" else object)
    elif dtype.kind in "biufmM":
        dtype = dtype.newbyteorder("<")
    else:
        raise InputError(f"Values of type {dtype} cannot be stored. Convert them to numbers, times or text.")
    rows = max(1, shape[0]) if shape else 1
    row_bytes = max(1, math.prod(shape[1:])) * (_TEXT_BYTES if is_text(dtype) else dtype.itemsize)
    most = _CHUNK_BYTES // row_bytes
    if is_text(dtype) and isinstance(source, LazyArray):  # long strings come in short parts
        most = min(most, int(np.diff(source.cuts).max(initial=0)))
    count = math.ceil(rows / max(1, most))
    return StoredArray(folder, shape, dtype, math.ceil(rows / count), (), dims)


def write_arrays(
    plans: Mapping[str, StoredArray], sources: Mapping[str, np.ndarray | LazyArray], runner: Runner
) -> dict[str, StoredArray]:
    """Write and sync every chunk. The runner writes `LazyArray`, and this process the arrays that it has."""
    chunks: dict[str, list[tuple[int, str]]] = {name: [] for name in plans}
    own = Threads(_WRITERS)
    try:
        for who, kind in ((runner, LazyArray), (own, np.ndarray)):
            names = [name for name, source in sources.items() if isinstance(source, kind)]
            tasks = [(name, task) for name in names for task in _tasks(plans[name], sources[name])]
            results = who.map(_write_run, (task for _, task in tasks))
            for (name, _), written in zip(tasks, results, strict=True):
                chunks[name] += written
        if runner.remote:
            list(own.map(_check_arrival, ((plans[name], len(chunks[name])) for name in plans)))
        list(own.map(describe, ((array,) for array in plans.values())))
    finally:
        own.close()
    return {name: replace(array, chunks=chunks[name]) for name, array in plans.items()}


def _check_arrival(array: StoredArray, count: int) -> None:
    """A worker with a disk of its own would have written to that without complaint."""
    remove_partial_files(array.folder)  # of a worker that died, whose task another has done since
    if count and not array.folder.remote:
        missing = {array.chunk_file(number).name for number in range(count)} - set(array.folder.names())
        if missing:
            raise StoreError(
                f"What a worker wrote to {array.folder} cannot be seen from here. "
                "Give a store on a file system that all share, or in an object store."
            )


def describe(array: StoredArray) -> None:
    """Make the folder of chunks a Zarr array, for other programs to open."""
    (array.folder / "zarr.json").write(json.dumps(zarr_metadata(array)).encode(), sync=True)
    array.folder.sync()


def zarr_metadata(array: StoredArray) -> dict[str, Any]:
    text, (data_type, fill_value) = is_text(array.dtype), _type_and_fill(array.dtype)
    chunk_shape = [array.chunk_rows, *(max(1, size) for size in array.shape[1:])][: array.ndim]
    codec = {"name": "vlen-utf8"} if text else {"name": "bytes", "configuration": {"endian": "little"}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.shape,
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": fill_value,
        "codecs": [{"configuration": {}} | codec],
        "attributes": {},
        "dimension_names": array.dims,
    }


def _type_and_fill(dtype: np.dtype) -> tuple[Any, Any]:
    """In Zarr's JSON. Text and plain numbers do without its library, which is slow to import."""
    if is_text(dtype):
        return "string", ""
    if dtype.kind in "biuf" and dtype.itemsize <= 8:
        return dtype.name, dtype.type(0).item()
    from zarr.dtype import data_type_registry

    kind: Any = data_type_registry.match_dtype(dtype)
    return kind.to_json(zarr_format=3), kind.to_json_scalar(kind.default_scalar(), zarr_format=3)


def _tasks(array: StoredArray, source: np.ndarray | LazyArray) -> Iterator[tuple[Any, ...]]:
    """Runs of chunks, each with the parts that it overlaps. A run starts at a part's first whole chunk."""
    if not array.size:
        return
    if isinstance(source, np.ndarray):
        rows = np.atleast_1d(source)
        cuts = np.append(np.arange(0, len(rows), array.chunk_rows), len(rows))
        parts: Any = [partial(np.asarray, rows[low:high]) for low, high in pairwise(cuts)]
    else:
        cuts, parts = np.asarray(source.cuts, np.int64), source.parts
        if (cuts[0], cuts[-1], len(cuts)) != (0, len(array), len(parts) + 1):
            raise ValueError(f"{len(parts)} parts cut at {cuts} do not make {len(array)} rows.")
    edges, first = -(-cuts // array.chunk_rows), 0
    for stop in map(int, edges):
        if stop - first >= _CHUNKS_PER_TASK or first < stop == edges[-1]:
            low = int(np.searchsorted(cuts, first * array.chunk_rows, side="right")) - 1
            high = int(np.searchsorted(cuts, min(stop * array.chunk_rows, cuts[-1])))
            yield array, range(first, stop), cuts[low : high + 1], parts[low:high]
            first = stop


def _write_run(array: StoredArray, numbers: range, cuts: np.ndarray, parts: Any) -> list[tuple[int, str]]:
    step, index, written = array.chunk_rows, -1, []
    part = np.empty(0)
    for number in numbers:
        row, end, pieces = number * step, min((number + 1) * step, cuts[-1]), []
        while row < end:
            while cuts[index + 1] <= row:
                index += 1
                part = _conformed(parts[index](), cuts[index + 1] - cuts[index], array)
            pieces.append(part[row - cuts[index] : end - cuts[index]])
            row += len(pieces[-1])
        if padding := (number + 1) * step - end:
            fill = "" if is_text(array.dtype) else 0
            pieces.append(np.full((padding, *array.shape[1:]), fill, array.dtype))
        data = _encoded(pieces[0] if len(pieces) == 1 else np.concatenate(pieces))
        array.chunk_file(number).write(data, sync=True)
        written.append((len(data), checksum(data)))
    return written


def _conformed(part: np.ndarray, rows: int, array: StoredArray) -> np.ndarray:
    part = np.asarray(part, array.dtype)
    if part.shape != (rows, *array.shape[1:]):
        raise ValueError(f"A part of shape {part.shape} is not {rows} rows of an array of {array.shape}.")
    return part


def _encoded(chunk: np.ndarray) -> np.ndarray:
    if not is_text(chunk.dtype):
        return raw_bytes(chunk)
    from numcodecs import VLenUTF8

    texts = chunk.astype(object).ravel()
    for text in texts:
        if not isinstance(text, str):
            raise InputError(f"{text!r} cannot be stored among text. Make the ids all text or all numbers.")
    try:
        return np.frombuffer(VLenUTF8().encode(texts), np.uint8)
    except UnicodeEncodeError as error:
        raise InputError(f"{error.object!r} is not valid Unicode. Mend that id, or its encoding.") from None
