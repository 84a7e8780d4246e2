"""Dense arrays as slabs: cutting them, freezing lazy ones, and the one pass that checks them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..bars import tracked
from ..errors import InputError
from ..readers.sources import Box, DenseSource
from ..runtime.scratch import Scratch, ScratchArray
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .bad_cells import find_in_slabs, refuse_infinite
from .cells import Dense
from .ids import Ids
from .moving import sent
from .precision import cast

# A fingerprint goes slab by slab, so with other cuts no unfinished fit of an array would resume.
_SLABS, _LEAST_CELLS, _MOST_CELLS = 8, 1 << 18, 1 << 22
_CACHED_CELLS = 1 << 16  # few enough for a float64 copy to stay in the cache
_ONES = np.ones(_CACHED_CELLS)  # BLAS sums faster than NumPy


def cut_slabs(shape: Sequence[int]) -> tuple[int, np.ndarray]:
    """The lead mode, and where its slabs begin and end."""
    cells = math.prod(shape)
    lead = 0 if len(shape) > 2 and cells // shape[0] <= _MOST_CELLS else list(shape).index(max(shape))
    width = cells // shape[lead]
    rows = max(1, min(-(-max(cells // _SLABS, _LEAST_CELLS) // width), _MOST_CELLS // width))
    count = -(-shape[lead] // rows)
    return lead, np.arange(count + 1) * shape[lead] // count


def slab_cells(cells: Dense) -> int:
    """The number of cells in the largest slab."""
    rows = -(-cells.shape[cells.lead] // (len(cells.cuts) - 1))
    return rows * math.prod(cells.shape) // cells.shape[cells.lead]


def freeze(source: DenseSource, ids: tuple[Ids, ...], dtype: np.dtype, work: Workspace) -> Dense:
    """Slabs that no longer depend on a file or a computation. They are yet to be given their statistics."""
    lead, cuts = cut_slabs(source.shape)
    if not source.in_memory:
        return _copied(source, Dense(ids, dtype, lead, cuts, ()), work)
    boxes = ((*(slice(None),) * lead, slice(*span)) for span in pairwise(cuts.tolist()))
    slabs = tuple(partial(_oriented, source.block(box), lead, dtype) for box in boxes)
    cells = Dense(ids, dtype, lead, cuts, slabs, resident=source.dtype == dtype)
    work.reserve(slab_cells(cells) * (2 * cells.dtype.itemsize + 2))
    return sent(cells, work)


def _oriented(load: Loader, lead: int, dtype: np.dtype) -> np.ndarray:
    block = cast(load(), dtype)
    slab = np.moveaxis(block, lead, 0) if lead else block.view()
    slab.flags.writeable = False
    return slab


def _copied(source: DenseSource, blank: Dense, work: Workspace) -> Dense:
    """Read each of the source's chunks once, as tiles, and put the slabs together from those."""
    lead, dtype, cuts = blank.lead, blank.dtype, blank.cuts.tolist()
    edges = _tile_edges(source, blank)
    boxes = list(product(*([slice(*span) for span in pairwise(each)] for each in edges)))
    largest = max(math.prod(each[1] for each in edges), slab_cells(blank))
    work.reserve(largest * 2 * (source.dtype.itemsize + dtype.itemsize))
    nbytes = math.prod(source.shape) * dtype.itemsize
    final = work.scratch(nbytes, lasting=True)
    whole_rows = len(boxes) == len(edges[lead]) - 1  # so that a slab is quick to join at each use
    temporary = final if whole_rows else work.scratch(nbytes)
    if source.delayed:
        made = work.runner.map_blocks(partial(_put_block, lead, dtype, temporary), source.delayed(edges))
    else:
        tasks = ((partial(_oriented, source.block(box), lead, dtype), temporary) for box in boxes)
        made = work.runner.map(_put_in_scratch, tasks, evenly=True)
    tiles = list(zip(boxes, tracked(made, "Reading", len(boxes), "blocks"), strict=True))
    blank = replace(blank, on_workers=work.runner.remote)
    across = source.shape[:lead] + source.shape[lead + 1 :]
    slabs: tuple[Loader, ...] = tuple(
        partial(_join, _pieces(tiles, lead, low, high), (high - low, *across), dtype)
        for low, high in pairwise(cuts)
    )
    if whole_rows:
        return replace(blank, slabs=slabs, resident=final.in_memory and set(edges[lead]) <= set(cuts))
    slabs = tuple(work.runner.map(_put_in_scratch, ((slab, final) for slab in slabs), evenly=True))
    temporary.discard(tile for _, tile in tiles)
    return replace(blank, slabs=slabs, resident=final.in_memory)


def _tile_edges(source: DenseSource, blank: Dense) -> list[list[int]]:
    """Whole chunks, as many as make a large slab: across the other modes first, then along the lead."""
    shape, lead = source.shape, blank.lead
    steps = list(map(min, source.chunks or (1,) * len(shape), shape))
    if steps[lead] == 1 and not source.delayed:
        return [blank.cuts.tolist() if mode == lead else [0, size] for mode, size in enumerate(shape)]
    for mode in [*(mode for mode in reversed(range(len(shape))) if mode != lead), lead]:
        steps[mode] = min(shape[mode], steps[mode] * max(1, _MOST_CELLS // math.prod(steps)))
    return [[*range(0, size, step), size] for size, step in zip(shape, steps, strict=True)]


def _put_in_scratch(load: Loader, scratch: Scratch) -> ScratchArray:
    slab = load()
    return scratch.put(np.array(slab, order="C") if scratch.in_memory else np.ascontiguousarray(slab))


def _put_block(lead: int, dtype: np.dtype, scratch: Scratch, block: np.ndarray) -> ScratchArray:
    return _put_in_scratch(partial(_oriented, partial(np.asarray, block), lead, dtype), scratch)


def _pieces(
    tiles: Sequence[tuple[Box, ScratchArray]], lead: int, low: int, high: int
) -> list[tuple[Box, Loader]]:
    """The rows of tiles that lie in one slab, each with its place there."""
    pieces: list[tuple[Box, Loader]] = []
    for box, tile in tiles:
        first, last = max(low, box[lead].start), min(high, box[lead].stop)
        if first < last:
            place = (slice(first - low, last - low), *box[:lead], *box[lead + 1 :])
            pieces.append((place, tile.rows(first - box[lead].start, last - box[lead].start)))
    return pieces


def _join(pieces: Sequence[tuple[Box, Loader]], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0][1]()
    slab = np.empty(shape, dtype)
    for place, load in pieces:
        slab[place] = load()
    return slab


class _Statistics(NamedTuple):
    total: float
    squares: float
    negative: int
    low: float
    high: float
    gaps: list[np.ndarray] | None  # the missing cells in each row of each of the slab's axes, if any


def with_statistics(cells: Dense, work: Workspace) -> Dense:
    """`cells` with the sums and counts that the engine needs. Infinite values are refused."""
    work.reserve(slab_cells(cells) * (2 * cells.dtype.itemsize + 2))
    total, squares, negative, missing, thinnest = 0.0, 0.0, 0, 0, 1.0
    size, across, extent = math.prod(cells.shape), None, (0.0, 0.0)
    for found in work.runner.map(_slab_statistics, ((slab,) for slab in cells.slabs)):
        total, squares, negative = total + found.total, squares + found.squares, negative + found.negative
        extent = min(extent[0], found.low), max(extent[1], found.high)
        if found.gaps:
            missing += int(found.gaps[0].sum())
            thinnest = min(thinnest, 1 - int(found.gaps[0].max()) * cells.shape[cells.lead] / size)
            across = found.gaps[1:] if across is None else list(map(np.add, across, found.gaps[1:]))
    if squares == math.inf:
        refuse_infinite(find_in_slabs(cells, np.isinf, work), cells)
        raise InputError("The values are so large that their squares overflow. Divide them by a constant.")
    thinnest = min([thinnest, *(1 - int(gaps.max()) * len(gaps) / size for gaps in across or ())])
    cells = replace(cells, total=total, squares=squares, negative=negative, extent=extent)
    return replace(cells, missing=missing, thinnest=thinnest)


def _slab_statistics(load: Loader) -> _Statistics:
    slab = load()
    flat = slab.ravel("K")
    total, squares, negative, gapped = 0.0, 0.0, 0, False
    low = high = 0.0
    for first in range(0, flat.size, _CACHED_CELLS):
        block = flat[first : first + _CACHED_CELLS]
        least = block.min()
        if not least >= 0:
            negative += int(np.count_nonzero(block < 0))
        if math.isnan(least):
            block, gapped = np.fmax(block, 0) + np.fmin(block, 0), True  # NaN becomes 0, with no branch
            least = block.min()
        low, high = min(low, float(least)), max(high, float(block.max()))
        wide = block.astype(np.float64, copy=False)
        with np.errstate(invalid="ignore", over="ignore"):  # infinite values are refused by name
            total, squares = total + float(wide @ _ONES[: len(wide)]), squares + float(wide @ wide)
    if not gapped:
        return _Statistics(total, squares, negative, low, high, None)
    gaps, axes = np.isnan(slab), set(range(slab.ndim))
    counts = [gaps.sum(tuple(axes - {axis})) for axis in sorted(axes)]
    return _Statistics(total, squares, negative, low, high, counts)
