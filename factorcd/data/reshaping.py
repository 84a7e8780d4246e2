"""The same cells in another form: a dense array's entries, repeats resolved, another precision."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import InputError
from ..parameters import REPEAT_RULES
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .bad_cells import Found, find, gather, screen
from .cells import Cells, Dense, Entries, LoadEntries, Loose, Part, Sparse
from .dense import slab_cells, with_statistics
from .precision import cast
from .sorting import lay_out, reserve_sorting, sort

_REDUCTIONS: dict[str, np.ufunc] = {"sum": np.add, "min": np.minimum, "max": np.maximum}


def observed_entries(dense: Dense, work: Workspace) -> Sparse:
    """The cells that are not NaN."""
    return sort(slab_parts(dense), dense.blank(), work, part_size(dense, dense.nnz))


def nonzero_entries(dense: Dense, share: float, work: Workspace) -> Sparse | None:
    """An array with no missing cell as sparse data, if at most that share of its cells are not zero."""
    count = sum(work.runner.map(_count_nonzero, zip(dense.slabs)))
    if count > share * dense.nnz:
        return None
    blank = replace(dense.blank(), from_dense=False)
    return sort(slab_parts(dense, _not_zero), blank, work, part_size(dense, count))


def missing_entries(dense: Dense, work: Workspace) -> Sparse:
    """The NaN cells, with values of 0. The lead mode is cut as the slabs are."""
    parts, blank = slab_parts(dense, _missing), dense.blank()
    largest = part_size(dense, dense.missing)
    cuts = [dense.cuts if mode == dense.lead else None for mode in range(len(dense.ids))]
    layouts = (lay_out(parts, mode, blank, work, largest, each)[0] for mode, each in enumerate(cuts))
    return replace(blank, layouts=tuple(layouts))


def part_size(dense: Dense, entries: float) -> int:
    """The memory, in entries being sorted, of a task that takes up to `entries` cells from a slab."""
    return int(min(entries, slab_cells(dense))) + slab_cells(dense) // 5


def chosen_cells(slab: np.ndarray, chosen: np.ndarray, lead: int, low: int) -> Loose:
    flat = np.flatnonzero(chosen)
    values, coords = slab.ravel()[flat], []
    flat = flat.astype(np.uint32) if slab.size < 2**31 else flat
    for size in slab.shape[:0:-1]:
        above = flat // size
        coords.append((flat - above * size).astype(np.int32))
        flat = above
    coords.reverse()
    coords.insert(lead, (flat + low).astype(np.int32))
    return Loose(tuple(coords), values)


def _observed(load: Loader, lead: int, low: int) -> Loose:
    slab = load()
    return chosen_cells(slab, ~np.isnan(slab), lead, low)


def _count_nonzero(load: Loader) -> int:
    return int(np.count_nonzero(load() != 0))


def _not_zero(load: Loader, lead: int, low: int) -> Loose:
    slab = load()
    return chosen_cells(slab, slab != 0, lead, low)


def _missing(load: Loader, lead: int, low: int) -> Loose:
    slab = load()
    loose = chosen_cells(slab, np.isnan(slab), lead, low)
    return loose._replace(values=np.zeros_like(loose.values))


def slab_parts(dense: Dense, choose: Callable[[Loader, int, int], Loose] = _observed) -> list[Part]:
    """A part for each slab: `choose(slab, lead, first row)`."""
    return [partial(choose, *each) for each in dense.placed()]


def new_cells(entries: Entries) -> np.ndarray:
    """Whether each entry is the first of its cell."""
    new = np.zeros(len(entries.values) + 1, bool)
    for index in entries.others:
        new[1:-1] |= index[1:] != index[:-1]
    new[entries.starts] = True
    return new[:-1]


def resolve_repeats(entries: Entries, rule: str) -> Entries:
    """A shard with one entry for each cell, by one of `REPEAT_RULES`.

    "first" and "last" go by input order. No other rule depends on it: the cell has its entries' latest time.
    """
    first = new_cells(entries)
    if not len(later := np.flatnonzero(~first)):
        return entries
    last = np.append(first[1:], True)
    kept = first if rule == "first" else last
    values, weights, times = (None if column is None else column[kept] for column in entries[3:])
    assert values is not None
    if rule not in ("first", "last"):  # only the cells with several entries are reduced, as most have one
        among = np.flatnonzero(~(first & last))
        heads = np.flatnonzero(first[among])
        places, given = among[heads] - later.searchsorted(among[heads]), entries.values[among].astype(float)
        own = None if entries.weights is None else entries.weights[among].astype(float)
        values[places] = cast(_joint_values(rule, given, own, heads), values.dtype)
        if weights is not None and own is not None:
            weights[places] = cast(_joint_weights(rule, given, own, heads), weights.dtype)
        if times is not None and entries.times is not None:
            times[places] = np.fmax.reduceat(entries.times[among], heads)
    starts = entries.starts - later.searchsorted(entries.starts)
    others = [row[kept] for row in entries.others]
    return Entries(entries.first, starts, np.array(others), values, weights, times)


def _joint_values(rule: str, values: np.ndarray, weights: np.ndarray | None, heads: np.ndarray) -> np.ndarray:
    """One for each run of entries that begins at one of `heads`. A mean is weighted."""
    if rule != "mean":
        return _REDUCTIONS[rule].reduceat(values, heads)
    weights = np.ones(len(values)) if weights is None else weights
    totals = np.add.reduceat(weights, heads)
    return np.add.reduceat(values * weights, heads) / np.where(totals > 0, totals, 1)


def _joint_weights(rule: str, values: np.ndarray, weights: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """The same for the weights w of entries r.

    A sum weighs Σ w|r| / Σ|r|, so that events of any weights add up. A mean weighs Σ w, which leaves a
    least-squares fit as it was.
    """
    total = partial(np.add.reduceat, indices=heads)
    if rule == "mean":
        return total(weights)
    heaviest = np.maximum.reduceat(weights, heads)
    if rule != "sum":
        return heaviest
    sizes = total(np.abs(values))
    return np.divide(total(np.abs(values) * weights), sizes, out=heaviest, where=sizes > 0)


def without_zeros(cells: Sparse, work: Workspace) -> Sparse:
    """Only the cells whose entries do not add up to zero."""
    parts = [partial(_nonzero, shard) for shard in cells.layouts[0].shards]
    return sorted_again(parts, cells, work, cells)


def _nonzero(shard: LoadEntries) -> Loose:
    loose = _resolved(shard, "sum")
    return loose.select(np.flatnonzero(loose.values))


def without_repeats(cells: Sparse, rule: str, work: Workspace) -> Sparse:
    """Cells whose repeats are resolved by one of `REPEAT_RULES`, or refused if the rule is "error"."""
    shards = cells.layouts[0].shards
    if rule == "error":
        found = gather(list(work.runner.map(_find_repeats, ((shard,) for shard in shards))))
        assert found
        raise InputError(
            f"{found.describe(cells.ids, 'value for a cell that has one already')}. "
            f"Remove the repeats, or give duplicates= one of {', '.join(map(repr, REPEAT_RULES))}."
        )
    return sorted_again([partial(_resolved, shard, rule) for shard in shards], cells, work, cells)


def _resolved(shard: LoadEntries, rule: str) -> Loose:
    return resolve_repeats(shard(), rule).loose(0)


def _find_repeats(shard: LoadEntries) -> Found | None:
    entries = shard()
    return find(entries.loose(0).coords, entries.values, ~new_cells(entries))


def sorted_again(parts: Sequence[Part], blank: Sparse, work: Workspace, *sources: Sparse) -> Sparse:
    """Parts of `sources` were screened once, but new values or a narrower dtype may have overflowed."""
    largest = max(int(cells.layouts[0].sizes.max()) for cells in sources)
    reserve_sorting(blank, largest, work)
    return sort(*screen(parts, blank, work, keep_missing=True), work, largest)


def converted(cells: Cells, dtype: np.dtype, work: Workspace) -> Cells:
    """The same cells in another precision."""
    if cells.dtype == dtype:
        return cells
    if isinstance(cells, Dense):
        slabs = tuple(partial(_cast_slab, slab, dtype) for slab in cells.slabs)
        return with_statistics(replace(cells, dtype=dtype, slabs=slabs, resident=False), work)
    return sorted_again(cells.layouts[0].parts(0), replace(cells, dtype=dtype), work, cells)


def _cast_slab(load: Loader, dtype: np.dtype) -> np.ndarray:
    return cast(load(), dtype)
