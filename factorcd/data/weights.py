"""Giving each entry its weight."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse at its first use

from ..errors import InputError
from ..readers.objects import as_array
from ..readers.opening import open_source
from ..readers.options import ReadOptions
from ..readers.sources import DenseSource, show_shape
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .alignment import mode_order
from .cells import Dense, Loose, Part
from .dense import freeze
from .ids import POSITIONS, Ids
from .keys import search
from .reshaping import chosen_cells, slab_parts


def weigh_slabs(dense: Dense, weights: Any, work: Workspace) -> list[Part]:
    """The observed cells of a dense array, weighted by any array of its shape, or one that broadcasts."""
    if scipy.sparse.issparse(weights):
        return weigh_parts(slab_parts(dense), None, dense.shape, weights, work)
    if (
        isinstance(weights, np.ndarray | list | tuple)
        or not hasattr(weights, "shape")
        or len(weights.shape) < 2
    ):
        weights = _broadcast(_numbers(weights), dense.shape, None)
    source = open_source(weights, ReadOptions(layout="wide"), "wide", work)
    if not isinstance(source, DenseSource) or source.shape != dense.shape:
        raise _mismatch(weights.shape, dense.shape, None)
    _check_labels(source, dense.ids)
    beside = freeze(source, dense.ids, dense.dtype, work)
    pairs = zip(dense.slabs, beside.slabs, dense.cuts.tolist(), strict=False)
    return [partial(_weighted_cells, slab, beside, dense.lead, low) for slab, beside, low in pairs]


def _check_labels(weights: DenseSource, ids: Sequence[Ids]) -> None:
    """Weights go by place, so their labels must not say that they belong elsewhere."""
    order = mode_order([each.name for each in ids], weights.names)
    if order != sorted(order):
        raise InputError(
            f"The weights have the modes {list(weights.names)}, which the data has in another order. "
            "Give them in its order, as transpose does."
        )
    for size, labels, own in zip(weights.shape, weights.labels, ids, strict=True):
        theirs = Ids.of_axis(size, labels, None)
        if (
            not (theirs.only_count or own.origin == POSITIONS or theirs == own)
            and own.positions(theirs).min() >= 0
        ):
            raise InputError(
                f"The weights have the labels of {own.name or 'a mode'} in another order than the data. "
                "Give them in its order, as reindex_like does."
            )


def _weighted_cells(load: Loader, load_weights: Loader, lead: int, low: int) -> Loose:
    slab, weights = load(), load_weights()
    chosen = ~np.isnan(slab) & (weights != 0)
    return chosen_cells(slab, chosen, lead, low)._replace(weights=weights[chosen])


def weigh_parts(
    parts: Sequence[Part], sizes: Sequence[int] | None, shape: tuple[int, ...], weights: Any, work: Workspace
) -> list[Part]:
    """Parts weighted by an array of the data's shape or, if their `sizes` are given, a weight an entry."""
    entries = None if sizes is None else sum(sizes)
    if scipy.sparse.issparse(weights):
        look_up = _sparse_look_up(weights, shape, entries)
    else:
        weights = _numbers(weights)
        if sizes is not None and weights.shape == (entries,):
            runs = np.split(weights, np.cumsum(sizes)[:-1])
            loaders = (partial(np.asarray, run) for run in runs)
            return [partial(_weighted, *pair) for pair in zip(parts, loaders, strict=True)]
        look_up = _broadcast(weights, shape, entries).__getitem__
    count = (
        math.prod(shape) if entries is None and not scipy.sparse.issparse(weights) else entries or weights.nnz
    )
    scratch = work.scratch(8 * count)
    return [partial(_weighted, part, scratch.put(look_up(part().coords))) for part in parts]


def _weighted(part: Part, weights: Loader) -> Loose:
    """Weights that the entries have from a column stay, as a factor."""
    loose = part()
    return loose._replace(weights=weights() if loose.weights is None else weights() * loose.weights)


def _numbers(weights: Any) -> np.ndarray:
    """A masked weight is 0."""
    try:
        array = as_array(weights.filled(0) if np.ma.isMaskedArray(weights) else weights)
        if array.dtype.kind in "biufO":
            return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError):
        pass
    raise InputError("The weights are not an array of real numbers. Give one weight for each cell or entry.")


def _broadcast(weights: np.ndarray, shape: tuple[int, ...], entries: int | None) -> np.ndarray:
    """A flat array is not broadcast, since it could as well be meant for the rows as for the columns."""
    axes = zip(weights.shape, shape, strict=False)
    fits = weights.ndim == len(shape) and all(mine in (1, size) for mine, size in axes)
    if not fits:
        raise _mismatch(weights.shape, shape, entries)
    return np.broadcast_to(weights, shape)


def _sparse_look_up(weights: Any, shape: tuple[int, ...], entries: int | None) -> Callable[[Any], np.ndarray]:
    """A cell that sparse weights leave out has weight 0."""
    if weights.shape != shape or math.prod(shape) >= 2**63:
        raise _mismatch(weights.shape, shape, entries)
    stored = weights.tocoo(copy=False)
    cells, places = np.unique(np.ravel_multi_index(stored.coords, shape), return_inverse=True)
    values = np.bincount(places, _numbers(stored.data), len(cells) + 1)

    def look_up(coords: tuple[np.ndarray, ...]) -> np.ndarray:
        places = search(cells, np.ravel_multi_index(coords, shape))
        return values[np.maximum(places, -1)]

    return look_up


def _mismatch(given: Sequence[int], shape: Sequence[int], entries: int | None) -> InputError:
    flat = "" if entries is None else f", or a flat array with a weight for each of its {entries:,} entries"
    return InputError(
        f"The weights have shape {show_shape(given) or '()'} and the data {show_shape(shape)}. "
        f"Give an array of the data's shape, where an axis may have length 1{flat}."
    )
