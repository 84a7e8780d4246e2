"""SciPy sparse arrays as cells. Where the caller's rows are already in order, shards are views of them."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.jit import frozen
from ..kernels.sorting import count_repeats
from ..runtime.workspace import Workspace
from .bad_cells import check_positions
from .cells import Entries, Layout, LoadEntries, Loose, Part, Sparse
from .moving import sent
from .precision import cast
from .sorting import SHARD_COST, cut_rows, reserve_sorting, transpose

_COMPRESSED = ("csr", "csc")  # by the mode that they compress


def in_place(array: Any, blank: Sparse, work: Workspace) -> Sparse | None:
    """The cells of a CSR or CSC matrix whose rows are in order and whose values are finite; else None."""
    if array.format not in _COMPRESSED:
        return None
    mode = _COMPRESSED.index(array.format)
    layout = _runs(array, blank.dtype)
    reserve_sorting(blank, int(layout.sizes.max()), work)
    [layout] = sent(replace(blank, layouts=(layout,)), work).layouts
    repeats = list(work.runner.map(_repeats, ((shard, blank.shape[1 - mode]) for shard in layout.shards)))
    if min(repeats) < 0:
        return None
    other = transpose(layout, mode, 1 - mode, blank, work)
    return replace(blank, layouts=(other, layout) if mode else (layout, other), repeats=sum(repeats))


def loose_parts(array: Any) -> tuple[list[Part], list[int]]:
    """Runs of the stored entries in the order of `array.data`, and their lengths."""
    if array.format in _COMPRESSED:
        mode = _COMPRESSED.index(array.format)
        check_positions(array.indices[: array.indptr[-1]], array.shape[1 - mode])
        layout = _runs(array, array.dtype)
        return layout.parts(mode), layout.sizes.tolist()
    entries = array.tocoo(copy=False)
    whole = Loose(entries.coords, entries.data)
    runs = [whole.select(slice(low, low + SHARD_COST)) for low in range(0, max(entries.nnz, 1), SHARD_COST)]
    return [partial(Loose, *run) for run in runs], [len(run.values) for run in runs]


def _runs(array: Any, dtype: np.dtype) -> Layout:
    starts = array.indptr
    counts = np.diff(starts)
    if starts[0] != 0 or counts.min() < 0 or starts[-1] > min(len(array.indices), len(array.data)):
        raise InputError("The sparse array's indptr does not rise from 0 to its length. Build it again.")
    cuts = cut_rows(counts)
    shards = []
    for low, high in pairwise(cuts.tolist()):
        span = slice(starts[low], starts[high])
        run = starts[low : high + 1], array.indices[span], array.data[span]
        shards.append(partial(_run, low, *run, dtype))
    views = array.indices.dtype == np.int32 and array.dtype == dtype
    return Layout(cuts, np.diff(starts[cuts]).astype(np.int64), tuple(shards), views, borrowed=True)


def _run(first: int, starts: np.ndarray, indices: np.ndarray, values: np.ndarray, dtype: np.dtype) -> Entries:
    others = indices if indices.dtype == np.int32 else indices.clip(-1, 2**31 - 1).astype(np.int32)
    starts = np.subtract(starts, starts[0], dtype=np.int64)
    return Entries(first, frozen(starts), frozen(others[None]), frozen(cast(values, dtype)))


def _repeats(shard: LoadEntries, size: int) -> int:
    """The repeats in a run of rows, or −1 if it cannot serve as a shard."""
    entries = shard()
    check_positions(entries.others, size)
    return count_repeats(entries.starts, entries.others) if np.isfinite(entries.values).all() else -1
