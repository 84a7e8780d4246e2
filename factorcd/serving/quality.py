"""How good top-N lists are on held-out entries: the one pass behind `evaluate`, `score` and validation."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Entries, Sparse
from ..data.reshaping import resolve_repeats
from ..measures.metrics import RANKING, ranking_means, ranking_sums
from ..runners.base import Held, Runner
from .lists import Server
from .ranker import PICKS, Runs, best_items
from .users import UserPages, Users, all_entries, filter_lists, take_lists

TOP = 10  # the length of the lists that `ndcg` judges
ABOVE_ZERO = 1e-300


class Link(NamedTuple):
    """From one mode of the test data to the model."""

    positions: np.ndarray  # of each test id in the model; −1 if it is unknown there
    cold: np.ndarray  # whether the model has no training entry for it


class Relevance(NamedTuple):
    k: int  # the length of a list
    least: float  # the value from which an item is relevant
    repeats: str  # the rule for repeated test cells
    needs_history: bool = False  # whether to pass over the users who have seen nothing


class Quality(NamedTuple):
    sums: np.ndarray  # `ranking_sums` of each ranking
    coverage: np.ndarray  # the share of the items that each ranking lists
    counts: dict[str, int]


def ndcg(server: Server, test: Sparse, runner: Runner) -> float:
    """NDCG@10 on entries with the model's ids, over the users with a preference in training and test."""
    rule = Relevance(TOP, ABOVE_ZERO, "max", needs_history=server.entries is not None)
    links = [Link(np.arange(size, dtype=np.int32), np.zeros(size, bool)) for size in test.shape]
    found = judge_lists(
        server.user_pages(), server.item_runs().runs, None, test, links, test.shape[1], rule, runner
    )
    return ranking_means(found.sums[0])["ndcg"]


def judge_lists(
    pages: UserPages,
    runs: Held | Runs,
    popular: Runs | None,
    test: Sparse,
    links: Sequence[Link],
    items: int,
    rule: Relevance,
    runner: Runner,
) -> Quality:
    """Of the model's lists from `runs` of its `items`, and of those from `popular` if that is given."""
    layout, step = test.layouts[0], max(1, PICKS // min(rule.k, items))
    common = runner.share(tuple, (popular, links, items, rule))

    def tasks() -> Iterator[tuple[Any, ...]]:
        for shard, first, stop in zip(layout.shards, layout.cuts, layout.cuts[1:], strict=False):
            rows = first + np.argsort(links[0].positions[first:stop], kind="stable")
            positions = links[0].positions[rows]
            for batch in pages.batches(positions, step):
                yield shard, rows[batch], pages.select(positions[batch]), runs, common

    sums, counts, listed = np.zeros((2, len(RANKING) + 1)), np.zeros(3, int), np.zeros((2, items), bool)
    for more_counts, rankings in runner.map(_judge_batch, tasks()):
        counts += more_counts
        for side, (more_sums, lists) in enumerate(rankings):
            sums[side] += more_sums
            listed[side, lists[lists >= 0]] = True
    names = "cold_users", "cells", "cold_cells"
    return Quality(sums, listed.mean(axis=1), dict(zip(names, counts.tolist(), strict=True)))


def _judge_batch(
    shard: Callable[[], Entries],
    rows: np.ndarray,
    load: Callable[[], Users],
    runs: Runs,
    common: tuple[Any, ...],
) -> tuple[list[int], list[tuple[np.ndarray, np.ndarray]]]:
    """For the test users `rows`: some counts, and each ranking's sums and lists."""
    popular, (user_link, item_link), known_items, rule = common
    entries, users = resolve_repeats(shard(), rule.repeats), load()
    relevant = filter_lists(all_entries(entries), entries.values >= np.float64(rule.least))
    counts = np.diff(relevant[0])[rows - entries.first]
    judged = np.flatnonzero(counts * np.diff(users.seen[0]) if rule.needs_history else counts)
    starts, items = take_lists(relevant, rows[judged] - entries.first)
    cold_users = user_link.cold[rows[judged]]
    cold_cells = item_link.cold[items] | np.repeat(cold_users, np.diff(starts))
    known = item_link.positions[items].astype(np.int64)
    wanted = starts, np.where(known < 0, items + np.int64(known_items), known)  # an unknown item is a miss

    users, n = users.take(judged), min(rule.k, known_items)
    lists = [best_items(users, runs, n)[0]]
    if popular:
        lists.append(best_items(users._replace(rows=np.zeros((len(judged), 1))), popular, n)[0])
    rankings = [(ranking_sums(top, wanted, rule.k), top) for top in lists]
    return [cold_users.sum(), len(items), cold_cells.sum()], rankings
