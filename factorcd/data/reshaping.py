"""The same cells in another form: a dense array's entries, repeats resolved, ids renumbered or merged."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import InputError
from ..storage.workspace import Workspace
from .cells import Cells, Dense, Entries, Loose, Part, Sparse
from .dense import Slab, slab_cells, survey
from .flaws import Found, cast, find, gather, screen
from .ids import Ids
from .sorting import complete, lay_out, sort

RULES = ("sum", "mean", "first", "last", "min", "max")


def observed_entries(dense: Dense, work: Workspace) -> Sparse:
    """The cells that are not NaN."""
    return sort(slab_parts(dense), Sparse(dense.ids, dense.dtype, ()), work, slab_cells(dense))


def missing_entries(dense: Dense, work: Workspace) -> Sparse:
    """The NaN cells, with values of 0. The lead mode is cut as the slabs are."""
    parts, blank = slab_parts(dense, _missing), Sparse(dense.ids, dense.dtype, ())
    layouts = (
        lay_out(parts, mode, blank, work, slab_cells(dense), dense.cuts if mode == dense.lead else None)[0]
        for mode in range(len(dense.ids))
    )
    return replace(blank, layouts=tuple(layouts))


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


def _observed(load: Slab, lead: int, low: int) -> Loose:
    slab = load()
    return chosen_cells(slab, ~np.isnan(slab), lead, low)


def _missing(load: Slab, lead: int, low: int) -> Loose:
    slab = load()
    loose = chosen_cells(slab, np.isnan(slab), lead, low)
    return loose._replace(values=np.zeros_like(loose.values))


def slab_parts(dense: Dense, choose: Callable[[Slab, int, int], Loose] = _observed) -> list[Part]:
    """A part for each slab: `choose(slab, lead, first row)`."""
    spans = zip(dense.slabs, dense.cuts.tolist(), strict=False)
    return [partial(choose, slab, dense.lead, low) for slab, low in spans]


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
    weighted least-squares fit as it was; the other rules that combine entries average the weights.
    """
    heads = np.flatnonzero(new_cells(entries))
    if len(heads) == len(entries.values):
        return entries
    counts = np.diff(heads, append=len(entries.values))
    values, weights, times = entries[3:]
    if rule in ("first", "last"):
        kept = heads if rule == "first" else heads + counts - 1
        values = values[kept]
        weights, times = (None if column is None else column[kept] for column in (weights, times))
    else:
        total = partial(np.add.reduceat, indices=heads, dtype=np.float64)
        if rule == "mean":
            values = total(values) / counts if weights is None else total(values * weights) / total(weights)
        else:
            values = total(values) if rule == "sum" else getattr(np, f"f{rule}").reduceat(values, heads)
        if weights is not None:
            weights = cast(total(weights) / (1 if rule == "mean" else counts), weights.dtype)
        values = cast(values, entries.values.dtype)
        times = None if times is None else np.fmax.reduceat(times, heads)
    starts = heads.searchsorted(entries.starts)
    return Entries(entries.first, starts, entries.others.take(heads, axis=1), values, weights, times)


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
    parts, _ = screen([partial(_resolved, shard, rule) for shard in shards], cells, work)
    return sort(parts, cells, work, _largest(cells))


def _resolved(shard: Callable[[], Entries], rule: str) -> Loose:
    return resolve_repeats(shard(), rule).loose(0)


def _find_repeats(shard: Callable[[], Entries]) -> Found | None:
    entries = shard()
    return find(entries.loose(0).coords, entries.values, ~new_cells(entries))


def _largest(*cells: Sparse) -> int:
    return max(int(each.layouts[0].sizes.max()) for each in cells)


def converted(cells: Cells, dtype: np.dtype, work: Workspace) -> Cells:
    """The same cells in another precision."""
    if cells.dtype == dtype:
        return cells
    if isinstance(cells, Dense):
        slabs = tuple(partial(_cast_slab, slab, dtype) for slab in cells.slabs)
        return survey(replace(cells, dtype=dtype, slabs=slabs, resident=False), work)
    blank = replace(cells, dtype=dtype)
    return sort(screen(cells.layouts[0].parts(0), blank, work)[0], blank, work, _largest(cells))


def _cast_slab(load: Slab, dtype: np.dtype) -> np.ndarray:
    return cast(load(), dtype)


def align(cells: Sparse, ids: Sequence[Ids | None], work: Workspace) -> tuple[Sparse, int]:
    """The cells renumbered onto `ids`, where None keeps a mode's own, and how many had unknown ids."""
    if len(ids) != len(cells.ids):
        raise InputError(
            f"The data has {len(cells.ids)} modes and the model {len(ids)}. Give one id for each mode."
        )
    blank = replace(
        cells, ids=tuple(own if new is None else new for own, new in zip(cells.ids, ids, strict=True))
    )
    if blank.ids == cells.ids:
        return complete(blank, work), 0
    aligned = sort(_renumbered(cells, blank, work), blank, work, _largest(cells))
    return aligned, cells.nnz - aligned.nnz


def merge(old: Sparse, new: Sparse, work: Workspace) -> Sparse:
    """The entries of both. Old ids keep their positions, and new entries follow old ones of their cell."""
    if len(old.ids) != len(new.ids):
        raise InputError(
            f"The new data has {len(new.ids)} modes and the old {len(old.ids)}. Give one id for each mode."
        )
    blank = replace(
        old,
        ids=tuple(mine.union(theirs) for mine, theirs in zip(old.ids, new.ids, strict=True)),
        left_out=old.left_out + new.left_out,
        valued=old.valued or new.valued,
        weighted=old.weighted or new.weighted,
        timed=old.timed and new.timed,
    )
    parts = [*old.layouts[0].parts(0), *screen(_renumbered(new, blank, work), blank, work)[0]]
    if blank.weighted:
        parts = [partial(_with_weights, part) for part in parts]
    return sort(parts, blank, work, _largest(old, new))


def _with_weights(part: Part) -> Loose:
    loose = part()
    return loose._replace(weights=np.ones_like(loose.values)) if loose.weights is None else loose


def _renumbered(cells: Sparse, onto: Sparse, work: Workspace) -> list[Part]:
    shelf = work.shelf(4 * sum(cells.shape))
    maps = [
        None if own == new else shelf.put(new.positions(own).astype(np.int32))
        for own, new in zip(cells.ids, onto.ids, strict=True)
    ]
    return [partial(_renumber, part, maps) for part in cells.layouts[0].parts(0)]


def _renumber(part: Part, maps: Sequence[Callable[[], np.ndarray] | None]) -> Loose:
    loose = part()
    pairs = zip(loose.coords, maps, strict=True)
    loose = loose._replace(coords=tuple(index if load is None else load()[index] for index, load in pairs))
    known = np.logical_and.reduce([index >= 0 for index in loose.coords])
    return loose if known.all() else loose.select(known)
