"""Degrees: how many cells each row has, and the discount of entries by those."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..runners.base import Held
from ..runtime.workspace import Workspace
from .cells import Entries, LoadEntries, Sparse, load_column
from .reshaping import resolve_repeats


def degrees(cells: Sparse, mode: int, work: Workspace) -> np.ndarray:
    """The distinct cells of each row."""
    tasks = ((shard, cells.repeats > 0) for shard in cells.layouts[mode].shards)
    return np.concatenate(list(work.runner.map(_count, tasks)))


def typical_density(counts: Sequence[np.ndarray]) -> float:
    """The share of filled cells around a typical entry of a matrix. It is low where the tails are long.

    It is the degree of the entry's row times that of its column, over all entries, as a geometric mean.
    """
    total = float(counts[0].sum(dtype=np.int64))
    logs = sum(float(each @ np.log(each.clip(1), dtype=float)) for each in counts) / total
    return min(float(np.exp(logs)) / total, 1.0)


def discounted(
    cells: Sparse, counts: Sequence[np.ndarray], powers: Sequence[float], usual_weight: float, work: Workspace
) -> Sparse:
    """A matrix whose weights are multiplied by each mode's degrees to the power of minus `powers`.

    Repeats of a cell are summed. Entries that have no weight begin with the usual one.
    """
    work.set_aside(2 * cells.dtype.itemsize * cells.shape[1])
    factors = [discounts(each, power, cells.dtype) for each, power in zip(counts, powers, strict=True)]
    layouts = []
    for own, other, layout in zip(factors, factors[::-1], cells.layouts, strict=True):
        table = work.runner.share(np.asarray, other)
        shards = tuple(
            partial(_discounted, shard, cells.repeats > 0, own[low:high], table, usual_weight)
            for shard, low, high in zip(layout.shards, layout.cuts, layout.cuts[1:], strict=False)
        )
        layouts.append(replace(layout, shards=shards))
    return replace(cells, layouts=tuple(layouts), weighted=True)


def discounts(counts: np.ndarray, power: float, dtype: np.dtype) -> np.ndarray:
    return (counts.clip(1) ** -float(power)).astype(dtype)


def _count(shard: LoadEntries, has_repeats: bool) -> np.ndarray:
    starts = resolve_repeats(shard(), "last").starts if has_repeats else load_column(shard, "starts")
    return np.diff(starts).astype(np.int32)


def _discounted(shard: LoadEntries, has_repeats: bool, own: np.ndarray, other: Held, usual: float) -> Entries:
    entries = resolve_repeats(shard(), "sum") if has_repeats else shard()
    weights = other.get().take(entries.others[0])
    if entries.weights is None:
        own = own * own.dtype.type(usual)
    else:
        weights *= entries.weights
    weights *= own.repeat(np.diff(entries.starts))
    return entries._replace(weights=weights)
