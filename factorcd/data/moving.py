"""Cells between the client and its workers. Those in a store never move: every process reads them there."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

import numpy as np

from ..runtime.scratch import Scratch, ScratchArray
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .cells import Cells, Dense, Entries, Form, Layout, LoadEntries, Loose, Part, Shard, Sparse


def sent(cells: Form, work: Workspace) -> Form:
    """The client's own cells on any workers, so that they travel once and not in each pass."""
    if not work.runner.remote:
        return cells
    scratch = work.scratch(_nbytes(cells))
    if isinstance(cells, Dense):
        slabs = work.runner.map(_put_slab, ((slab, scratch) for slab in cells.slabs), evenly=True)
        return replace(cells, slabs=tuple(slabs), resident=False, on_workers=True)  # type: ignore[return-value]
    layouts = []
    for layout in cells.layouts:
        shards = work.runner.map(_put_shard, ((shard, scratch) for shard in layout.shards), evenly=True)
        layouts.append(Layout(layout.cuts, layout.sizes, tuple(shards), on_workers=True))
    return replace(cells, layouts=tuple(layouts))  # type: ignore[return-value]


def sent_parts(parts: list[Part], nbytes: int, work: Workspace) -> list[Part]:
    if not work.runner.remote:
        return parts
    scratch = work.scratch(nbytes)
    return list(work.runner.map(_put_part, ((part, scratch) for part in parts), evenly=True))


def fetched(cells: Form, work: Workspace) -> Form:
    """The cells where they outlast the call: any that are on workers come to the client."""
    if not (cells.on_workers if isinstance(cells, Dense) else any(each.on_workers for each in cells.layouts)):
        return cells
    scratch = work.own_scratch(_nbytes(cells), lasting=True)
    load: Any = partial(work.runner.map, call)
    if isinstance(cells, Dense):
        slabs = tuple(map(scratch.put, load(zip(cells.slabs))))
        return replace(cells, slabs=slabs, resident=scratch.in_memory, on_workers=False)  # type: ignore[return-value]
    layouts = []
    for layout in cells.layouts:
        shards = tuple(put_entries(entries, scratch) for entries in load(zip(layout.shards)))
        layouts.append(Layout(layout.cuts, layout.sizes, shards, resident=scratch.in_memory))
    return replace(cells, layouts=tuple(layouts))  # type: ignore[return-value]


def put_entries(entries: Entries, scratch: Scratch) -> Shard:
    weights, times = (None if column is None else scratch.put(column) for column in entries[4:])
    starts, others, values = map(scratch.put, entries[1:4])
    return Shard(entries.first, starts, others, values, weights, times)


def entry_bytes(cells: Sparse) -> int:
    return 4 * len(cells.ids) + cells.dtype.itemsize * (1 + cells.weighted) + 8 * cells.timed


def _nbytes(cells: Cells) -> int:
    if isinstance(cells, Dense):
        return (cells.nnz + cells.missing) * cells.dtype.itemsize
    return len(cells.layouts) * cells.nnz * (entry_bytes(cells) - 4) + 8 * sum(cells.shape)


def _put_slab(load: Loader, scratch: Scratch) -> ScratchArray:
    return scratch.put(load())


def _put_shard(load: LoadEntries, scratch: Scratch) -> Shard:
    return put_entries(load(), scratch)


def _put_part(part: Part, scratch: Scratch) -> Part:
    coords, values, *_ = part()
    return partial(_loose, [scratch.put(np.ascontiguousarray(each)) for each in (*coords, values)])


def _loose(columns: Sequence[Loader]) -> Loose:
    *coords, values = (load() for load in columns)
    return Loose(tuple(coords), values)
