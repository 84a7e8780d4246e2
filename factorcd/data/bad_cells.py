"""Finding cells that cannot be fitted, and naming them by their ids."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .cells import Cells, Dense, LoadEntries, Loose, Part, Sparse, load_column
from .ids import Ids
from .precision import cast

Test = Callable[[np.ndarray], np.ndarray]  # which values are bad; it must pickle


class Found(NamedTuple):
    """Some cells: how many there are, and the positions and value of the first in index order."""

    cells: int
    first: tuple[int, ...]
    value: float

    def describe(self, ids: Sequence[Ids], what: str) -> str:
        """For example, `3 values are negative: the first is -2 at user 7, item 'a'`."""
        labels = [mode.take([place])[0] for mode, place in zip(ids, self.first, strict=True)]
        shown = [repr(label) if isinstance(label, str) else str(label) for label in labels]
        if all(mode.name for mode in ids):
            cell = ", ".join(f"{mode.name} {label}" for mode, label in zip(ids, shown, strict=True))
        else:
            cell = f"({', '.join(shown)})"
        noun, _, state = what.partition(" ")
        if self.cells == 1:
            return f"1 {noun} is {state}: {self.value:g} at {cell}"
        return f"{self.cells:,} {noun}s are {state}: the first is {self.value:g} at {cell}"


def describe_negative(cells: Cells, work: Workspace) -> str | None:
    """A clause that counts the negative values and names the first, or None if there is none."""
    if isinstance(cells, Dense):
        found = find_in_slabs(cells, _is_negative, work) if cells.negative else None
    else:
        tasks = ((shard, _is_negative) for shard in cells.layouts[0].shards)
        found = gather(list(work.runner.map(_find_in_shard, tasks)))
    return found and found.describe(cells.ids, "value negative")


def refuse_infinite(found: Found | None, cells: Cells) -> None:
    if found:
        narrow = cells.dtype == np.float32
        wider = ', or give dtype="float64"' * narrow
        raise InputError(
            f"{found.describe(cells.ids, 'value infinite' + ' in float32' * narrow)}. "
            f"Replace such values, with NaN where a cell is missing{wider}."
        )


def gather(findings: Sequence[Found | None]) -> Found | None:
    found = [each for each in findings if each]
    if not found:
        return None
    return min(found, key=lambda each: each.first)._replace(cells=sum(each.cells for each in found))


def find(coords: Sequence[np.ndarray], values: np.ndarray, bad: np.ndarray) -> Found | None:
    among = np.flatnonzero(bad)
    count = len(among)
    if not count:
        return None
    for index in coords:
        among = among[index[among] == index[among].min()]
    return Found(count, tuple(int(index[among[0]]) for index in coords), float(values[among[0]]))


def find_in_slabs(cells: Dense, test: Test, work: Workspace) -> Found | None:
    return gather(list(work.runner.map(_find_in_slab, ((*each, test) for each in cells.placed()))))


def _find_in_slab(load: Loader, lead: int, low: int, test: Test) -> Found | None:
    slab = np.moveaxis(load(), 0, lead)
    bad = test(slab)
    if not bad.any():
        return None
    cell = np.unravel_index(bad.argmax(), slab.shape)
    first = tuple(int(place) + low * (mode == lead) for mode, place in enumerate(cell))
    return Found(int(np.count_nonzero(bad)), first, float(slab[cell]))


def _find_in_shard(shard: LoadEntries, test: Test) -> Found | None:
    bad = test(load_column(shard, "values"))
    if not bad.any():
        return None
    loose = shard().loose(0)
    return find(loose.coords, loose.values, bad)


def _is_negative(values: np.ndarray) -> np.ndarray:
    return values < 0


def screen(
    parts: Sequence[Part], blank: Sparse, work: Workspace, keep_missing: bool
) -> tuple[list[Part], Sparse]:
    """Parts that are fit for sorting, in the data's dtype, and `blank` with what was found in them.

    Cells that are NaN or weigh 0 are left out, or with `keep_missing` get a value and a weight of 0.
    """
    reports = list(work.runner.map(_screen, ((part, blank.shape, blank.dtype) for part in parts)))
    missing, infinite, unfit = zip(*reports, strict=True)
    if found := gather(unfit):
        raise InputError(
            f"{found.describe(blank.ids, 'weight negative or not finite')}. "
            "Give finite weights of at least 0; a weight of 0 leaves its cell out."
        )
    refuse_infinite(gather(infinite), blank)
    if keep_missing:
        blank = replace(blank, weighted=blank.weighted or sum(missing) > 0)
    else:
        blank = replace(blank, left_out=blank.left_out + sum(missing))
    return [partial(_cleaned, part, blank.dtype, blank.weighted, keep_missing) for part in parts], blank


def _screen(part: Part, shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, Found | None, Found | None]:
    loose = part()
    for index, size in zip(loose.coords, shape, strict=True):
        check_positions(index, size)
    values, weights, unfit = cast(loose.values, dtype), loose.weights, None
    missing = np.isnan(values)
    infinite = np.isinf(values)
    if weights is not None:
        weights = cast(weights, dtype)
        unfit = find(loose.coords, weights, ~(missing | ((weights >= 0) & (weights < np.inf))))
        infinite &= weights > 0
    return int(np.count_nonzero(missing)), find(loose.coords, loose.values, infinite), unfit


def check_positions(index: np.ndarray, size: int) -> None:
    """Kernels trust positions, and SciPy does not check those of an array that was built by hand."""
    if index.size and (index.min() < 0 or index.max() >= size):
        raise InputError(
            f"The sparse array has the index {index.min() if index.min() < 0 else index.max()} on an axis "
            f"of length {size:,}. Build it again with a shape that holds every index."
        )


def _cleaned(part: Part, dtype: np.dtype, weighted: bool, keep_missing: bool) -> Loose:
    coords, values, weights, times = part()
    coords, values = tuple(index.astype(np.int32, copy=False) for index in coords), cast(values, dtype)
    missing = np.isnan(values)
    if weighted:
        weights = np.ones_like(values) if weights is None else cast(weights, dtype)
        missing |= weights == 0
    if not missing.any():
        return Loose(coords, values, weights, times)
    if keep_missing and weights is not None:
        return Loose(coords, np.where(missing, 0, values), np.where(missing, 0, weights), times)
    return Loose(coords, values, weights, times).select(~missing)


def check_length(size: int) -> None:
    if not 0 < size < 2**31:
        raise InputError(f"A mode of the data has {size:,} rows. Give each from 1 to {2**31 - 1:,}.")
