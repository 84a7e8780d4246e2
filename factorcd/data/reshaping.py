"""The same cells in another form: a dense array's entries, repeats resolved, ids renumbered or merged."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import InputError, log, warn
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .bad_cells import Found, cast, find, gather, screen
from .cells import Cells, Dense, Entries, Form, LoadEntries, Loose, Part, Sparse
from .dense import slab_cells, with_statistics
from .ids import Ids
from .keys import is_text
from .sorting import complete, lay_out, reserve_sorting, sort

RULES = ("sum", "mean", "first", "last", "min", "max")


def observed_entries(dense: Dense, work: Workspace) -> Sparse:
    """The cells that are not NaN."""
    return sort(slab_parts(dense), dense.blank(), work, part_size(dense, dense.nnz))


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
    """A shard with one entry for each cell, by one of `RULES`.

    "first" and "last" go by input order. "mean" is weighted and adds the weights up, which leaves a
    weighted least-squares fit as it was; "sum", "min" and "max" keep the last entry's weight.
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
        places, given = among[heads] - later.searchsorted(among[heads]), entries.values[among]
        total = partial(np.add.reduceat, indices=heads, dtype=np.float64)
        if rule in ("min", "max"):
            reduced = (np.minimum if rule == "min" else np.maximum).reduceat(given, heads)
        elif rule == "mean" and weights is not None and entries.weights is not None:
            sums = total(entries.weights[among])
            reduced = total(given * entries.weights[among]) / np.where(sums > 0, sums, 1)
            weights[places] = cast(sums, weights.dtype)
            values[weights == 0] = 0
        else:
            reduced = total(given) / (np.diff(heads, append=len(among)) if rule == "mean" else 1)
        values[places] = cast(reduced, values.dtype)
    starts = entries.starts - later.searchsorted(entries.starts)
    others = [row[kept] for row in entries.others]
    return Entries(entries.first, starts, np.array(others), values, weights, times)


def without_repeats(cells: Sparse, rule: str, work: Workspace) -> Sparse:
    """Cells whose repeats are resolved by one of `RULES`, or refused if the rule is "error"."""
    shards = cells.layouts[0].shards
    if rule == "error":
        found = gather(list(work.runner.map(_find_repeats, ((shard,) for shard in shards))))
        assert found
        raise InputError(
            f"{found.describe(cells.ids, 'value for a cell that has one already')}. "
            f"Remove the repeats, or give duplicates= one of {', '.join(map(repr, RULES))}."
        )
    return _sorted_again([partial(_resolved, shard, rule) for shard in shards], cells, work, cells)


def _resolved(shard: LoadEntries, rule: str) -> Loose:
    return resolve_repeats(shard(), rule).loose(0)


def _find_repeats(shard: LoadEntries) -> Found | None:
    entries = shard()
    return find(entries.loose(0).coords, entries.values, ~new_cells(entries))


def _sorted_again(parts: list[Part], blank: Sparse, work: Workspace, *sources: Sparse) -> Sparse:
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
    return _sorted_again(cells.layouts[0].parts(0), replace(cells, dtype=dtype), work, cells)


def _cast_slab(load: Loader, dtype: np.dtype) -> np.ndarray:
    return cast(load(), dtype)


def mode_order(own: Sequence[str | None], given: Sequence[str | None]) -> list[int]:
    """For each of `own` modes, the given one: by name if both have the same names, else by place."""
    ours, theirs = ([str(name).casefold() for name in names] for names in (own, given))
    same = len(set(ours)) == len(ours) and sorted(ours) == sorted(theirs)
    return list(map(theirs.index, ours)) if same else list(range(len(given)))


def in_order_of(ids: Sequence[Ids], cells: Form, work: Workspace) -> Form:
    """The cells with their modes in the order of those that have the same names."""
    if len(cells.ids) != len(ids):
        raise InputError(
            f"The data has {len(cells.ids)} modes, and the model has {len(ids)}. "
            "Read it as the training data was read, with the same ids and layout."
        )
    names = [each.name for each in ids]
    order = mode_order(names, [each.name for each in cells.ids])
    if order == sorted(order):
        return cells
    if isinstance(cells, Dense):
        raise InputError(
            f"The data has the modes {[each.name for each in cells.ids]}, and the model {names}. "
            "Transpose it to that order."
        )
    log.info("The data's modes are taken by their names, in the order %s.", names)
    parts = [partial(_permuted, part, order) for part in cells.layouts[0].parts(0)]
    blank = replace(cells, ids=tuple(cells.ids[mode] for mode in order))
    return sort(list(parts), blank, work, int(cells.layouts[0].sizes.max()))  # type: ignore[return-value]


def _permuted(part: Part, order: Sequence[int]) -> Loose:
    loose = part()
    return loose._replace(coords=tuple(loose.coords[mode] for mode in order))


def align(cells: Sparse, ids: Sequence[Ids | None], work: Workspace) -> tuple[Sparse, int]:
    """The cells renumbered onto `ids`, where None keeps a mode's own, and how many had unknown ids."""
    onto = tuple(own if new is None else new for own, new in zip(cells.ids, ids, strict=True))
    blank = replace(cells, ids=onto)
    if blank.ids == cells.ids:
        return complete(blank, work), 0
    aligned = sort(_renumbered(cells, blank, work), blank, work, int(cells.layouts[0].sizes.max()))
    return aligned, cells.nnz - aligned.nnz


def merge(old: Sparse, new: Sparse, work: Workspace) -> Sparse:
    """The entries of both. Old ids keep their positions, and new entries follow old ones of their cell."""
    blank = replace(
        old,
        ids=tuple(mine.union(theirs) for mine, theirs in zip(old.ids, new.ids, strict=True)),
        left_out=old.left_out + new.left_out,
        valued=old.valued or new.valued,
        weighted=old.weighted or new.weighted,
        timed=old.timed and new.timed,
    )
    for before, after in zip(old.ids, blank.ids, strict=True):
        if len(after) > len(before) and is_text(after.keys) and not is_text(before.keys):
            warn(f"New ids of {after.name or 'a mode'} are text, so all of its ids now come back as text.")
    parts = [*old.layouts[0].parts(0), *_renumbered(new, blank, work)]
    return _sorted_again(parts, blank, work, old, new)


def _renumbered(cells: Sparse, onto: Sparse, work: Workspace) -> list[Part]:
    scratch = work.scratch(4 * sum(cells.shape))
    maps = [
        None if own == new else scratch.put(new.positions(own).astype(np.int32))
        for own, new in zip(cells.ids, onto.ids, strict=True)
    ]
    return [partial(_renumber, part, maps) for part in cells.layouts[0].parts(0)]


def _renumber(part: Part, maps: Sequence[Loader | None]) -> Loose:
    loose = part()
    pairs = zip(loose.coords, maps, strict=True)
    loose = loose._replace(coords=tuple(index if load is None else load()[index] for index, load in pairs))
    known = np.logical_and.reduce([index >= 0 for index in loose.coords])
    return loose if known.all() else loose.select(known)
