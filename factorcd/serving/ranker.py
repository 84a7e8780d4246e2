"""Top-N lists for any number of users and items, as tasks within a memory budget."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Layout, LoadEntries
from ..data.rows import take_rows
from ..measures.ranking import Catalog, Picks, directions
from ..runners.base import Held
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader, rows_of
from .users import PAGE, UserPages, Users, spans

PICKS = 2**18  # most (user, item) pairs that one task returns
_PICK_BYTES = 100  # for one of them on its way into a table
_BATCH = 4096  # most named users in one task

Runs = Sequence[Catalog | Callable[[], Catalog]]
Ranked = tuple[np.ndarray, np.ndarray]  # (item positions, scores), a row for each user; −1 is no item


class ItemRuns(NamedTuple):
    """The items of a ranking, in runs: all of them, or ascending `candidates` numbered from 0."""

    runs: Runs
    size: int
    nbytes: int  # that loading all the runs would take
    candidates: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        factor: Any,
        bias: Any = None,
        candidates: np.ndarray | None = None,
        cosine: bool = False,
        freshness: np.ndarray | None = None,
    ) -> "ItemRuns":
        size, runs = len(factor if candidates is None else candidates), []
        for span in spans(factor, 0, size):
            index = span if candidates is None else candidates[span]
            biases, scales = (None if each is None else rows_of(each, index) for each in (bias, freshness))
            runs.append(partial(_load_run, rows_of(factor, index), biases, scales, span.start, cosine))
        return cls(runs, size, size * ((4 + factor.dtype.itemsize) * factor.shape[1] + 32), candidates)

    def kept(self) -> "ItemRuns":
        return self._replace(runs=_load_runs(self.runs), nbytes=0)

    def share(self, work: Workspace, task_bytes: int, shared_bytes: int = 0) -> Held | Runs:
        """The runs as a task's argument: loaded once if they fit beside the rest, else by each task."""
        task_bytes += 4 * min(PAGE, self.nbytes)
        fits = self.nbytes <= (work.room - shared_bytes - task_bytes) / 2
        work.reserve(task_bytes, shared_bytes + self.nbytes * fits)
        return work.runner.share(_load_runs, self.runs) if fits else self.runs


class Barred(NamedTuple):
    """Items that single users must not get, beside those that they have seen."""

    layout: Layout  # of the pairs, with their own users and the model's items
    rows: np.ndarray  # for each user who is served, by place: the row there, or −1

    def task_bytes(self, users: int) -> int:
        sizes = self.layout.sizes
        most = users * float((sizes / np.diff(self.layout.cuts)).max())
        return 32 * int(sizes.max()) + 64 * int(min(sizes.sum(), most))


class Ranker:
    """Lists of `n` items for any of the users in some pages. Each result comes with its users' places."""

    def __init__(
        self, work: Workspace, pages: UserPages, item_runs: ItemRuns, n: int, barred: Barred | None = None
    ) -> None:
        self._runner, self._pages, self._candidates = work.runner, pages, item_runs.candidates
        self._n = max(1, min(n, item_runs.size))
        self._step = max(1, PICKS // self._n)
        picks = self._n * min(self._step, int(pages.cuts[-1]))
        self._barred, more = barred, barred.task_bytes(picks // self._n) if barred else 0
        self._runs = item_runs.share(work, pages.task_bytes + _PICK_BYTES * picks + more)

    def everyone(self, first: int = 0, sink: Held | None = None) -> Iterator[tuple[np.ndarray, Any]]:
        """For the users from position `first` on, with their positions counted from there.

        A `sink` is called with each result in the task that made it, and nothing large is then returned.
        """
        cuts, stop = self._pages.cuts, int(self._pages.cuts[-1])
        if isinstance(self._runs, Held):
            cuts = cuts[cuts >= first]  # a task to a page, which is then loaded once
        else:  # each task reads all the items, so tasks should be few
            step = min(self._step, -((first - stop) // self._runner.width))
            cuts = np.append(np.arange(first, stop, step), stop)
        batches = [
            (low + batch.start, low + batch.stop)
            for low, high in pairwise(cuts)
            for batch in self._pages.batches(np.arange(low, high), self._step)
        ]
        tasks = (self._task(np.arange(*batch), np.arange(*batch) - first) for batch in batches)
        if sink:
            places = (range(low - first, high - first) for low, high in batches)
            lists = self._runner.map(_rank_into, ((sink, *pair) for pair in zip(places, tasks, strict=True)))
        else:
            lists = self._runner.map(_rank_batch, tasks)
        return ((np.arange(*batch) - first, ranked) for batch, ranked in zip(batches, lists, strict=True))

    def named(self, positions: np.ndarray) -> Iterator[tuple[np.ndarray, Ranked]]:
        """For `positions` in their order. Tasks take them sorted, so that each reads few pages."""
        for low in range(0, len(positions), self._step):
            order = np.argsort(positions[low : low + self._step], kind="stable")
            run, back = positions[low + order], np.argsort(order)
            tasks = (self._task(run[each], low + order[each]) for each in self._pages.batches(run, _BATCH))
            lists = self._runner.map(_rank_batch, tasks)
            items, scores = (np.concatenate(parts)[back] for parts in zip(*lists, strict=True))
            yield np.arange(low, low + len(run)), (items, scores)

    def _task(self, positions: np.ndarray, places: np.ndarray) -> tuple[Any, ...]:
        load = self._pages.select(positions)
        if self._barred and (rows := self._barred.rows[places]).max() >= 0:
            load = partial(_with_barred, load, take_rows(self._barred.layout, rows))
        return load, self._runs, self._n, self._candidates


def _with_barred(load: Callable[[], Users], barred: LoadEntries) -> Users:
    users, pairs = load(), barred()
    starts, seen = users.seen
    seen = np.insert(seen, starts[1:].repeat(np.diff(pairs.starts)), pairs.others[0])
    return users._replace(seen=(starts + pairs.starts, seen))


def best_items(users: Users, runs: Runs, n: int) -> Ranked:
    picks = Picks(users.rows, n, users.seen)
    for run in runs:
        picks.offer(run if isinstance(run, Catalog) else run())
    items, scores = picks.finish()
    return items, scores + users.levels[:, None]


def _rank_batch(load: Callable[[], Users], runs: Runs, n: int, candidates: np.ndarray | None) -> Ranked:
    users = load()
    if candidates is None or not len(candidates):
        return best_items(users, runs, n)
    starts, seen = users.seen
    places = np.searchsorted(candidates, seen)
    seen = np.where(candidates.take(places, mode="clip") == seen, places, -1)
    items, scores = best_items(users._replace(seen=(starts, seen)), runs, n)
    return np.where(items < 0, -1, candidates[items]), scores


def _rank_into(sink: Callable[[np.ndarray, Ranked], None], places: range, task: tuple[Any, ...]) -> Any:
    load, runs, *rest = task
    sink(np.array(places), _rank_batch(load, runs.get() if isinstance(runs, Held) else runs, *rest))


def _load_run(
    rows: Loader, bias: Loader | None, freshness: Loader | None, first: int, cosine: bool
) -> Catalog:
    factor = directions(rows()) if cosine else rows()
    return Catalog.of(factor, bias() if bias else None, first, freshness() if freshness else None)


def _load_runs(runs: Runs) -> list[Catalog]:
    return [run if isinstance(run, Catalog) else run() for run in runs]
