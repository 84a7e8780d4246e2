"""Held-out metrics of a model that is still being fitted."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ..data.cells import Entries, Layout, Sparse
from ..measures.metrics import RANKING, ranking_means, ranking_sums
from ..measures.ranking import Catalog, Lists, Picks
from ..runners.base import Runner
from ..storage.arrays import LazyArray
from .factors import Factor, between
from .rows import RowBlock, entries_loss
from .shards import Shards
from .tables import Fixed, Tables
from .terms import Terms, Weighting, load_terms

TOP = 10


def held_out_rmse(
    shards: Shards, weighting: Weighting, test: Sparse, model: Sequence[Factor]
) -> tuple[str, float, float]:
    layout, rows, fixed = test.layouts[0], model[0].blocks(), shards.fixed(0, model)
    terms = (partial(load_terms, shard, weighting, False, rows.dtype) for shard in layout.shards)
    tasks = (
        (between(rows, *span), load, fixed) for span, load in zip(pairwise(layout.cuts), terms, strict=True)
    )
    rmse = math.sqrt(2 * sum(shards.runner.map(_loss, tasks)) / test.nnz)
    return "validation_rmse", rmse, rmse


def _loss(rows: Callable[[], np.ndarray], load: Callable[[], Terms], fixed: Tables | Fixed) -> float:
    tables, terms = fixed.for_shard(load())
    block = RowBlock(0, rows(), terms.counts, terms, tables)
    return entries_loss(0, block, block.rows)


def held_out_ranking(shards: Shards, test: Sparse, model: Sequence[Factor]) -> tuple[str, float, float]:
    assert isinstance(shards.cells, Sparse)
    score = ndcg(model[0].blocks(), model[1].blocks(), shards.cells, test, shards.runner)
    return "validation_ndcg", score, -score


def ndcg(users: LazyArray, items: LazyArray, seen: Sparse | None, test: Sparse, runner: Runner) -> float:
    """NDCG@10 of the lists without the `seen` items, over the users with a preference in both."""
    layout = test.layouts[0]
    tasks = (
        (between(users, low, high), items, shard, _overlapping(seen.layouts[0], low, high) if seen else [])
        for (low, high), shard, size in zip(pairwise(layout.cuts), layout.shards, layout.sizes, strict=True)
        if size
    )
    return ranking_means(sum(runner.map(_ranking_sums, tasks), np.zeros(len(RANKING) + 1)))["ndcg"]


def _overlapping(layout: Layout, low: int, high: int) -> Sequence[Callable[[], Entries]]:
    return layout.shards[np.searchsorted(layout.cuts, low, "right") - 1 : np.searchsorted(layout.cuts, high)]


def _ranking_sums(
    users: Callable[[], np.ndarray],
    items: LazyArray,
    test: Callable[[], Entries],
    seen: Sequence[Callable[[], Entries]],
) -> np.ndarray:
    entries = test()
    judged = entries.first + np.flatnonzero(np.diff(entries.starts))
    history = _preferred(seen, judged)
    if seen:  # a user with no training entry says nothing about the fit
        judged, history = judged[np.diff(history[0]) > 0], (np.unique(history[0]), history[1])
    picks = Picks(users()[judged - entries.first], TOP, history)
    step = max(1, 2**21 // items.shape[1])
    for low in range(0, items.shape[0], step):
        picks.offer(Catalog.of(between(items, low, min(low + step, items.shape[0]))(), first=low))
    return ranking_sums(picks.finish()[0], _preferred([lambda: entries], judged))


def _preferred(shards: Sequence[Callable[[], Entries]], users: np.ndarray) -> Lists:
    """The items for which each of the sorted `users` has a positive value."""
    rows, items = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
    for shard in shards:
        cells = shard().loose(0)
        kept = (cells.values > 0) & np.isin(cells.coords[0], users, kind="table")
        rows.append(cells.coords[0][kept])
        items.append(cells.coords[1][kept])
    every = np.concatenate(rows)
    return np.append(every.searchsorted(users), len(every)), np.concatenate(items)
