"""Cells as the arrays of a store, and back. See docs/format.md."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..runtime.workspace import Workspace
from ..storage.arrays import LazyArray, Loader, StoredArray
from .cells import Cells, Dense, Entries, Layout, LoadEntries, Shard, Sparse, load_column
from .ids import Ids
from .keys import is_text, text_buffers

_DENSE_FACTS = ("lead", "total", "squares", "missing", "negative", "thinnest", "extent")
_SPARSE_FACTS = ("repeats", "left_out", "valued", "from_dense", "weighted", "timed", "dated", "coding")


def stored_form(
    cells: Cells, prefix: str, modes: Iterable[int] | None = None, with_ids: bool = True
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Plain JSON and arrays named `prefix/...`, for `Writer.commit`.

    `modes` are the layouts to keep, from 0 on. Without ids, `from_stored` must be given them.
    """
    meta: dict[str, Any] = {"shape": cells.shape, "dtype": cells.dtype.name}
    arrays: dict[str, Any] = {}
    if with_ids:
        meta["ids"], labels = zip(*(ids.stored() for ids in cells.ids), strict=True)
        arrays = {f"{prefix}/ids_{mode}": array for mode, array in enumerate(labels)}
    if isinstance(cells, Dense):
        shape = (cells.shape[cells.lead], *np.delete(cells.shape, cells.lead).tolist())
        arrays[f"{prefix}/values"] = LazyArray(cells.cuts, cells.slabs, shape, cells.dtype)
        facts = {name: getattr(cells, name) for name in _DENSE_FACTS}
        return meta | facts | {"form": "dense", "cuts": cells.cuts.tolist()}, arrays
    meta["layouts"] = []
    for mode in range(len(cells.layouts)) if modes is None else modes:
        layout = cells.layouts[mode]
        meta["layouts"].append({"cuts": layout.cuts.tolist(), "sizes": layout.sizes.tolist()})
        arrays |= {f"{prefix}/by_{mode}/{name}": blocks for name, blocks in _columns(cells, mode).items()}
    return meta | {name: getattr(cells, name) for name in _SPARSE_FACTS} | {"form": "sparse"}, arrays


def _columns(cells: Sparse, mode: int) -> dict[str, LazyArray]:
    layout = cells.layouts[mode]
    offsets, rows = np.append(0, np.cumsum(layout.sizes)), cells.shape[mode]
    parts = [partial(_starts, *pair) for pair in zip(layout.shards, offsets[:-1], strict=True)]
    parts.append(partial(np.array, offsets[-1:]))
    columns = {"starts": LazyArray(np.append(layout.cuts, rows + 1), parts, (rows + 1,), np.dtype(np.int64))}
    filled = [shard for shard, size in zip(layout.shards, layout.sizes, strict=True) if size]
    for name, dtype, kept in (
        ("others", np.int32, True),
        ("values", cells.dtype, True),
        ("weights", cells.dtype, cells.weighted),
        ("times", np.float64, cells.timed and mode == 0),
    ):
        if kept:
            shape = (cells.nnz, len(cells.ids) - 1) if name == "others" else (cells.nnz,)
            parts = [partial(_by_entry, shard, name) for shard in filled]
            columns[name] = LazyArray(np.unique(offsets), parts, shape, np.dtype(dtype))
    return columns


def _starts(shard: LoadEntries, offset: int) -> np.ndarray:
    return load_column(shard, "starts")[:-1] + offset


def _by_entry(shard: LoadEntries, name: str) -> np.ndarray:
    return load_column(shard, name).T


def from_stored(
    meta: Mapping[str, Any], arrays: Mapping[str, StoredArray], prefix: str, ids: Sequence[Ids] | None = None
) -> Cells:
    """The cells that `stored_form` described. Nothing is read until it is used."""
    if ids is None:
        ids = [Ids.from_stored(each, arrays[f"{prefix}/ids_{mode}"]) for mode, each in enumerate(meta["ids"])]
    dtype = np.dtype(meta["dtype"])
    if meta["form"] == "dense":
        slabs = tuple(arrays[f"{prefix}/values"].loader(*span) for span in pairwise(meta["cuts"]))
        facts = {name: meta[name] for name in _DENSE_FACTS if name in meta}
        return Dense(tuple(ids), dtype, cuts=np.array(meta["cuts"]), slabs=slabs, **facts)
    layouts = tuple(_layout(each, arrays, f"{prefix}/by_{mode}") for mode, each in enumerate(meta["layouts"]))
    facts = {name: meta[name] for name in _SPARSE_FACTS if name in meta}
    return Sparse(tuple(ids), dtype, layouts, **facts)


def _layout(meta: Mapping[str, Any], arrays: Mapping[str, StoredArray], prefix: str) -> Layout:
    cuts, sizes = np.array(meta["cuts"], np.int64), np.array(meta["sizes"], np.int64)
    starts, others, values = (arrays[f"{prefix}/{name}"] for name in ("starts", "others", "values"))
    extras = [arrays.get(f"{prefix}/{name}") for name in ("weights", "times")]
    shards = []
    for (low, high), span in zip(pairwise(meta["cuts"]), pairwise([0, *np.cumsum(sizes)]), strict=True):
        weights, times = (None if array is None else array.loader(*span) for array in extras)
        rows = partial(_from_zero, starts.loader(low, high + 1))
        cells = partial(_by_mode, others.loader(*span))
        shards.append(Shard(low, rows, cells, values.loader(*span), weights, times))
    return Layout(cuts, sizes, tuple(shards))


def _from_zero(load: Loader) -> np.ndarray:
    starts = load()
    return starts - starts[0]


def _by_mode(load: Loader) -> np.ndarray:
    return np.ascontiguousarray(load().T)


def fingerprint(cells: Cells, work: Workspace) -> str:
    """A digest of the ids and of every cell. It does not depend on where they are or came from."""
    digest = hashlib.sha256(f"{type(cells).__name__} {cells.shape} {cells.dtype.name}".encode())
    if (id_bytes := sum(ids.loaded_bytes for ids in cells.ids)) > work.room:
        work.reserve(0, id_bytes)  # refuses them before they are read
    for ids in cells.ids:
        digest.update(_digest_ids(ids))
    loaders = cells.slabs if isinstance(cells, Dense) else cells.layouts[0].shards
    for each in work.runner.map(_digest_cells, ((load,) for load in loaders)):
        digest.update(each)
    return digest.hexdigest()[:32]


def _digest_ids(ids: Ids) -> bytes:
    if ids.positional:
        return b"positions"
    if not is_text(ids.keys):
        return _digest([ids.keys]) + ids.keys.dtype.str.encode()
    starts, letters = text_buffers(ids.keys)
    return _digest([starts - starts[0] if starts[0] else starts, letters[starts[0] : starts[-1]]])


def _digest_cells(load: Callable[[], Entries | np.ndarray]) -> bytes:
    loaded = load()
    if isinstance(loaded, Entries):
        return _digest(column for column in loaded[1:] if column is not None)
    gaps = np.isnan(loaded)  # NaN has many bit patterns
    return _digest([np.where(gaps, np.nan, loaded) if gaps.any() else loaded])


def _digest(arrays: Iterable[np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.digest()
