"""PCA: a matrix's column means, taken off before a fit and put back in the model as biases."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..data.cells import Cells, Dense, LoadEntries, Loose, Sparse
from ..data.dense import slab_cells, with_statistics
from ..data.reshaping import converted, sorted_again
from ..errors import InputError
from ..runtime.workspace import Workspace
from ..solve.objective.losses import Loss, as_terms
from ..solve.objective.statistics import DataStatistics
from ..solve.passes.centred import Means
from ..storage.arrays import LazyArray, Loader
from .fitted import Fitted

# Sparse data keeps its means, which cancel in each product. Beyond this ratio of the squares with them to
# those without, float32 has too few digits for that.
_MOST_CANCELLED = 16


class Uncentred(NamedTuple):
    """What centring takes from the data."""

    means: np.ndarray  # of the columns
    mean: float
    extent: list[float] | None


class Centred(NamedTuple):
    """Cells for a fit. If absent cells are zeros, they still hold their `means`."""

    cells: Cells
    statistics: DataStatistics
    means: Means | None = None


def column_totals(cells: Cells, loss: Loss, work: Workspace) -> np.ndarray:
    """Σ w x and Σ w for each column, as two rows."""
    if isinstance(cells, Sparse):
        tasks = ((shard, loss, cells.repeats > 0) for shard in cells.layouts[1].shards)
        totals = np.hstack(list(work.runner.map(_shard_totals, tasks)))
        totals[1] += loss.background * cells.shape[0]
        return totals
    work.reserve(slab_cells(cells) * (2 * cells.dtype.itemsize + 2) + 32 * cells.shape[1])
    parts = work.runner.map(_slab_totals, ((slab, cells.lead, cells.missing > 0) for slab in cells.slabs))
    return np.hstack(list(parts)) if cells.lead else sum(parts)  # type: ignore[return-value]


def uncentred(cells: Cells, found: DataStatistics, loss: Loss, work: Workspace) -> Uncentred:
    """A column with no cell gets the mean of all."""
    totals, weights = column_totals(cells, loss, work)
    mean = float(totals.sum() / weights.sum())
    means = np.divide(totals, weights, out=np.full(len(totals), mean), where=weights > 0)
    return Uncentred(means, mean, found.extent)


def _shard_totals(shard: LoadEntries, loss: Loss, has_repeats: bool) -> np.ndarray:
    entries = loss.entries(shard, has_repeats)
    terms = as_terms(entries, *loss.read(entries, entries.values.dtype))
    targets, weights = terms.columns()
    sums = (targets * weights, weights - loss.background)
    return np.array(
        [terms.counts * float(each[0]) if len(each) == 1 else terms.row_sums(each) for each in sums]
    )


def _slab_totals(load: Loader, lead: int, has_gaps: bool) -> np.ndarray:
    slab = load()
    if not has_gaps:
        return np.array([slab.sum(lead, float), np.full(slab.shape[1 - lead], slab.shape[lead])])
    return np.array([slab.sum(lead, float, where=(seen := ~np.isnan(slab))), seen.sum(lead)])


def without_means(
    cells: Cells, found: DataStatistics, means: np.ndarray, loss: Loss, work: Workspace
) -> Centred:
    if isinstance(cells, Dense) or not loss.background:
        cells = subtracted(cells, means, loss, work)
        return Centred(cells, loss.statistics(cells, work.runner))
    if cells.weighted:
        raise InputError(
            "center=True keeps sparse data sparse only if all its cells count alike, and this has weights or "
            'NaN entries beside its absent zeros. Give a dense array, or absent="missing".'
        )
    rows, wide = cells.shape[0], means.astype(float)
    change = float(wide @ (rows * wide - 2 * column_totals(cells, loss, work)[0]))
    squares = max(found.squares + change, 0.0)
    if found.squares > _MOST_CANCELLED * squares:
        cells = converted(cells, np.dtype(float), work)
    found = replace(found, total=0.0, squares=squares, deviations=squares, negative=found.count)
    return Centred(cells, found, Means(means.astype(cells.dtype), change / 2))


def subtracted(cells: Cells, means: np.ndarray, loss: Loss, work: Workspace) -> Cells:
    """From the cells that are there."""
    means = means.astype(cells.dtype)
    if isinstance(cells, Sparse):
        layout = cells.layouts[1]
        runs = zip(layout.shards, pairwise(layout.cuts), strict=True)
        parts = [partial(_shard_less, shard, means[slice(*span)], loss) for shard, span in runs]
        return sorted_again(parts, cells, work, replace(cells, layouts=(layout,)))
    spans = pairwise(cells.cuts.tolist())
    shifts = (means[slice(*span), None] if cells.lead else means for span in spans)
    slabs = tuple(partial(_slab_less, *pair) for pair in zip(cells.slabs, shifts, strict=True))
    return with_statistics(replace(cells, slabs=slabs, resident=False), work)


def _slab_less(load: Loader, means: np.ndarray) -> np.ndarray:
    return np.subtract(load(), means, order="C")


def _shard_less(shard: LoadEntries, means: np.ndarray, loss: Loss) -> Loose:
    entries = loss.entries(shard, has_repeats=True)
    values = entries.values - means.repeat(np.diff(entries.starts))
    return entries.loose(1)._replace(values=values, times=None)


def with_means(fitted: Fitted, raw: Uncentred) -> Fitted:
    rows, dtype = LazyArray.of(fitted.factors[0]), fitted.facts.chosen.dtype
    parts = [partial(np.zeros, count, dtype) for count in np.diff(rows.cuts).tolist()]
    zeros = LazyArray(rows.cuts, parts, (len(rows),), np.dtype(dtype))
    facts = replace(fitted.facts, mean=raw.mean, fallback=0.0, extent=raw.extent)
    return replace(fitted, biases=(zeros, raw.means.astype(dtype)), facts=facts)


def total_variance(
    cells: Cells, found: DataStatistics, loss: Loss, work: Workspace, is_centred: bool
) -> float:
    """The sum of the columns' variances, over the cells that count."""
    deviations, weight = found.squares, loss.counted(cells, found).weight
    if not is_centred:
        totals, weights = column_totals(cells, loss, work)
        deviations -= float(totals @ (totals / np.where(weights > 0, weights, 1)))
    return max(deviations, 0.0) * cells.shape[1] / weight
