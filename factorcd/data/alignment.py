"""Cells on other ids: their modes put in order, their rows renumbered, or other cells merged with them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import InputError, log, warn
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .cells import Cells, Dense, Loose, Part, Sparse
from .ids import Ids
from .keys import is_text
from .reshaping import sorted_again
from .sorting import sort, sorted_for_all_modes


def mode_order(own: Sequence[str | None], given: Sequence[str | None]) -> list[int]:
    """For each of `own` modes, the given one: by name if both have the same names, else by place."""
    ours, theirs = ([str(name).casefold() for name in names] for names in (own, given))
    same = len(set(ours)) == len(ours) and sorted(ours) == sorted(theirs)
    return list(map(theirs.index, ours)) if same else list(range(len(given)))


def in_order_of(ids: Sequence[Ids], cells: Cells, work: Workspace) -> Cells:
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
    log.info("The data's modes are taken by their names, in the order %s.", names)
    ordered = tuple(cells.ids[mode] for mode in order)
    if isinstance(cells, Dense):
        axes = [0, *(mode + (mode < cells.lead) for mode in order if mode != cells.lead)]
        slabs = tuple(partial(_transposed, slab, axes) for slab in cells.slabs)
        return replace(cells, ids=ordered, lead=order.index(cells.lead), slabs=slabs)
    parts: list[Part] = [partial(_permuted, part, order) for part in cells.layouts[0].parts(0)]
    return sort(parts, replace(cells, ids=ordered), work, int(cells.layouts[0].sizes.max()))


def _transposed(load: Loader, axes: Sequence[int]) -> np.ndarray:
    return load().transpose(axes)


def _permuted(part: Part, order: Sequence[int]) -> Loose:
    loose = part()
    return loose._replace(coords=tuple(loose.coords[mode] for mode in order))


def align(cells: Sparse, ids: Sequence[Ids | None], work: Workspace) -> tuple[Sparse, int]:
    """The cells renumbered onto `ids`, where None keeps a mode's own, and how many had unknown ids."""
    onto = tuple(own if new is None else new for own, new in zip(cells.ids, ids, strict=True))
    blank = replace(cells, ids=onto)
    if blank.ids == cells.ids:
        return sorted_for_all_modes(blank, work), 0
    aligned = sort(_renumbered(cells, blank, work), blank, work, int(cells.layouts[0].sizes.max()))
    return aligned, cells.nnz - aligned.nnz


def merge(old: Sparse, new: Sparse, work: Workspace, usual_weight: float = 1.0) -> Sparse:
    """The entries of both. Old ids keep their positions, and new entries follow old ones of their cell.

    Where only one of the two has weights, the entries of the other get the usual one.
    """
    blank = merged_form(old, new)
    parts = [*old.layouts[0].parts(0), *_renumbered(new, blank, work)]
    if old.weighted != new.weighted:
        parts = [partial(_with_weights, part, usual_weight) for part in parts]
    return sorted_again(parts, blank, work, old, new)


def merged_form(old: Sparse, new: Sparse) -> Sparse:
    """The ids and the facts of the two together, with the layouts of `old`."""
    blank = replace(
        old,
        ids=tuple(mine.union(theirs) for mine, theirs in zip(old.ids, new.ids, strict=True)),
        left_out=old.left_out + new.left_out,
        valued=old.valued or new.valued,
        weighted=old.weighted or new.weighted,
        timed=old.timed and new.timed,
        dated=old.dated and new.dated,
    )
    for before, after in zip(old.ids, blank.ids, strict=True):
        warn_if_now_text(before, after)
    return blank


def warn_if_now_text(before: Ids, after: Ids) -> None:
    if len(after) > len(before) and is_text(after.keys) and not is_text(before.keys):
        warn(f"New ids of {after.name or 'a mode'} are text, so all of its ids now come back as text.")


def _with_weights(part: Part, weight: float) -> Loose:
    loose = part()
    return loose._replace(weights=np.full_like(loose.values, weight)) if loose.weights is None else loose


def _renumbered(cells: Sparse, onto: Sparse, work: Workspace) -> list[Part]:
    scratch = work.scratch(4 * sum(cells.shape))
    maps = [
        None if own == new else scratch.put(new.rows_for(own).astype(np.int32))
        for own, new in zip(cells.ids, onto.ids, strict=True)
    ]
    return [partial(_renumber, part, maps) for part in cells.layouts[0].parts(0)]


def _renumber(part: Part, maps: Sequence[Loader | None]) -> Loose:
    loose = part()
    pairs = zip(loose.coords, maps, strict=True)
    loose = loose._replace(coords=tuple(index if load is None else load()[index] for index, load in pairs))
    known = np.logical_and.reduce([index >= 0 for index in loose.coords])
    return loose if known.all() else loose.select(known)
