"""How good top-N lists are on held-out entries: the one pass behind `evaluate`, `score` and validation."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import LoadEntries, Sparse
from ..data.reshaping import resolve_repeats
from ..errors import warn
from ..kernels.jit import frozen
from ..kernels.sorting import count_common
from ..measures.metrics import SUMS, ranking_means, ranking_sums
from ..runners.base import Held, Runner
from ..runtime.workspace import Workspace
from .lists import Server
from .ranker import PICKS, Runs, best_items
from .users import UserPages, all_entries, filter_lists, take_lists

TOP = 10  # the length of the lists that `ndcg` judges
ABOVE_ZERO = 1e-300


class Link(NamedTuple):
    """From one mode of the test data to the model."""

    positions: np.ndarray  # of each test id in the model; −1 if it is unknown there
    cold: np.ndarray  # whether the model has no training entry for it


class Quality(NamedTuple):
    sums: np.ndarray  # `ranking_sums` of the model's lists, and of the popular ones
    coverage: np.ndarray  # the share of the items that each of those lists
    counts: dict[str, int]


class Judge(NamedTuple):
    """What counts as a hit, and how the test data's ids lead to the model's."""

    k: int  # the length of a list
    least: float  # the value from which an item is relevant
    repeat_rule: str  # for repeated test cells
    links: Sequence[Link]
    items: int  # in the model
    popular: Sequence[Runs] = ()  # the items by some kinds of popularity, whose lists are judged too
    needs_history: bool = False  # whether to pass over the users who have seen nothing
    warns: bool = False  # of test pairs that training has too
    folds: int = 0  # if any: the groups of users whose sums take the place of the rankings'
    stride: int = 1  # one user in so many is judged

    def quality(self, pages: UserPages, runs: Held | Runs, test: Sparse, runner: Runner) -> Quality:
        layout, step = test.layouts[0], max(1, PICKS // min(self.k, self.items))
        judge = runner.share(Judge._make, self)

        def tasks() -> Iterator[tuple[Any, ...]]:
            for shard, first, stop in zip(layout.shards, layout.cuts, layout.cuts[1:], strict=False):
                rows = first + np.argsort(self.links[0].positions[first:stop], kind="stable")
                rows = rows[rows % self.stride == 0]
                positions = self.links[0].positions[rows]
                for batch in pages.batches(positions, step) if len(rows) else ():
                    yield judge, shard, rows[batch], pages.select(positions[batch]), runs

        sides = self.folds or 1 + len(self.popular)
        sums, listed = np.zeros((sides, SUMS)), np.zeros((sides, self.items), bool)
        counts = Counter[str]()
        for more_counts, rankings in runner.map(_judge_batch, tasks()):
            counts.update(more_counts)
            for side, (more_sums, items) in enumerate(rankings):
                sums[side] += more_sums
                listed[side, items] = True
        if seen := counts.pop("seen", 0):
            warn(
                f"{seen:,} of the {counts['cells']:,} relevant test pairs are in the training data too. "
                "Lists leave out what a user has seen, so they are misses. Remove them from the test data, "
                "or evaluate with exclude_seen=False if items are bought again."
            )
        return Quality(sums, listed.mean(axis=1), dict(counts))


def ndcg(server: Server, test: Sparse, runner: Runner, warns: bool = False) -> float:
    """NDCG@10 on entries with the model's ids, over the users with a preference in training and test."""
    return ranking_means(_sums(server, test, runner, warns=warns)[0])["ndcg"]


def ndcg_of_all(server: Server, test: Sparse, work: Workspace) -> float:
    """The same with the users who have no history, of whom there are many where data is split by time."""
    pages, picks = server.user_pages(), int(test.layouts[0].sizes.max()) + TOP * test.shape[0]
    runs = server.item_runs().share(work, pages.task_bytes + 80 * picks, 10 * test.shape[1])
    return ranking_means(_judge(test).quality(pages, runs, test, work.runner).sums[0])["ndcg"]


def ndcg_by_fold(server: Server, test: Sparse, runner: Runner, folds: int, most_users: int) -> list[float]:
    """`ndcg` for each of so many groups of users, as far as they have any."""
    stride = -(-min(test.shape[0], test.nnz) // most_users)
    sums = _sums(server, test, runner, folds=folds, stride=stride)
    return [ranking_means(each)["ndcg"] for each in sums if each[-1]] or [0.0]


def _judge(test: Sparse, **how: Any) -> Judge:
    links = [Link(np.arange(size, dtype=np.int32), np.zeros(size, bool)) for size in test.shape]
    return Judge(TOP, ABOVE_ZERO, "max", links, test.shape[1], **how)


def _sums(server: Server, test: Sparse, runner: Runner, **how: Any) -> np.ndarray:
    judge = _judge(test, needs_history=server.entries is not None, **how)
    return judge.quality(server.user_pages(), server.item_runs().runs, test, runner).sums


def _judge_batch(judge: Judge, shard: LoadEntries, rows: np.ndarray, load: Any, runs: Runs) -> Any:
    """For the test users `rows`: some counts, and each ranking's sums and listed items."""
    entries, users, (user_link, item_link) = resolve_repeats(shard(), judge.repeat_rule), load(), judge.links
    relevant = filter_lists(all_entries(entries), entries.values >= np.float64(judge.least))
    lengths = np.diff(relevant[0])[rows - entries.first]
    judged = np.flatnonzero(lengths * np.diff(users.seen[0]) if judge.needs_history else lengths)
    starts, items = take_lists(relevant, rows[judged] - entries.first)
    cold_users = user_link.cold[rows[judged]]
    cold_cells = item_link.cold[items] | np.repeat(cold_users, np.diff(starts))
    known = item_link.positions[items].astype(np.int64)
    wanted = starts, np.where(known < 0, items + np.int64(judge.items), known)  # an unknown item is a miss

    users, n = users.take(judged), min(judge.k, judge.items)
    lists = [best_items(users, runs, n)[0]]
    lists += [
        best_items(users._replace(rows=np.zeros((len(judged), 1))), each, n)[0] for each in judge.popular
    ]
    counts = {"cold_users": int(cold_users.sum()), "cells": len(items), "cold_cells": int(cold_cells.sum())}
    if judge.warns:
        counts["seen"] = count_common(*map(frozen, (*users.seen, *wanted)))
    sides = [(top, wanted) for top in lists]
    if judge.folds:
        groups = (np.flatnonzero(rows[judged] // judge.stride % judge.folds == n) for n in range(judge.folds))
        sides = [(lists[0][each], take_lists(wanted, each)) for each in groups]
    return counts, [(ranking_sums(top, own, judge.k), np.unique(top[top >= 0])) for top, own in sides]
