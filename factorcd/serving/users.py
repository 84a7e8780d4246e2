"""The users of a ranking, in pages that tasks load for themselves."""

import functools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Entries, LoadEntries, Sparse
from ..measures.ranking import Lists, directions
from ..measures.scorer import Scorer
from ..storage.arrays import Loader, rows_of

PAGE = 2**23  # bytes, about, of a page of users or a run of items
Seen = Callable[[Entries], Lists]  # the entries of a shard that lists leave out


class Users(NamedTuple):
    rows: np.ndarray
    levels: np.ndarray  # what is added to each of a user's scores
    seen: Lists

    @classmethod
    def of(cls, rows: np.ndarray, levels: np.ndarray | float = 0.0, seen: Lists | None = None) -> "Users":
        nothing = np.zeros(len(rows) + 1, np.int64), np.zeros(0, np.int32)
        return cls(rows, np.zeros(len(rows)) + levels, seen or nothing)

    def take(self, chosen: np.ndarray) -> "Users":
        """The users at ascending places, which may repeat."""
        if len(chosen) == len(self.rows) and np.all(chosen[1:] > chosen[:-1]):
            return self
        return Users(self.rows[chosen], self.levels[chosen], take_lists(self.seen, chosen))


class UserPages(NamedTuple):
    """Page p holds the users from cuts[p] to cuts[p + 1]. The first holds only the stranger, at −1."""

    cuts: np.ndarray
    pages: Sequence[Callable[[], Users]]
    user_bytes: np.ndarray  # for each page, what its average user takes in a batch
    task_bytes: int  # the most that gathering a batch takes

    @classmethod
    def of(cls, scorer: Scorer, kept: Sparse | None, seen: Seen | None) -> "UserPages":
        factor = scorer.factors[0]
        layout = kept.layouts[0] if seen and kept else None
        cuts, pages, entries, cold = [-1, 0], [], [0.0], scorer.cold[0] if scorer.cold else np.zeros(0, int)
        average = np.array([scorer.average or np.zeros(factor.shape[1])])
        for number, (low, high) in enumerate(pairwise(layout.cuts if layout else (0, len(factor)))):
            shard = layout.shards[number] if layout else None
            for span in spans(factor, low, high):
                bias = rows_of(scorer.biases[0], span) if scorer.biases else None
                rows = rows_of(factor, span)
                if len(chosen := cold[slice(*cold.searchsorted([span.start, span.stop]))]):
                    rows = partial(_with_average, rows, chosen - span.start, average)
                pages.append(partial(_load_page, rows, bias, scorer.offset, shard, seen, span))
                cuts.append(span.stop)
                entries.append(layout.sizes[number] / (high - low) if layout else 0)
        stranger = partial(Users.of, average, scorer.offset)
        sizes = layout.sizes if layout else np.zeros(1)
        seen_bytes = 32 * int(sizes.max()) + min(2 * PAGE, 8 * int(sizes.sum()))
        user_bytes = _row_bytes(factor) + 4 * np.array(entries)
        return cls(np.array(cuts), [stranger, *pages], user_bytes, seen_bytes + _batch_bytes(factor))

    @classmethod
    def of_items(cls, factor: Any) -> "UserPages":
        """Items as users who look for their own direction, and have seen themselves."""
        runs = list(spans(factor, 0, len(factor)))
        pages = [partial(_load_items, rows_of(factor, span), span) for span in runs]
        stranger = partial(Users.of, np.zeros((1, factor.shape[1])))
        cuts, user_bytes = [-1, 0, *(span.stop for span in runs)], np.full(len(runs) + 1, _row_bytes(factor))
        return cls(np.array(cuts), [stranger, *pages], user_bytes, _batch_bytes(factor))

    def kept(self) -> "UserPages":
        """With each page staying in memory from its first use."""
        return self._replace(pages=[functools.cache(page) for page in self.pages])

    def followed_by(self, other: "UserPages") -> "UserPages":
        cuts = np.concatenate([self.cuts, self.cuts[-1] + other.cuts[2:]])
        user_bytes = np.concatenate([self.user_bytes, other.user_bytes[1:]])
        pages = [*self.pages, *other.pages[1:]]
        return UserPages(cuts, pages, user_bytes, max(self.task_bytes, other.task_bytes))

    def batches(self, positions: np.ndarray, most: int) -> list[slice]:
        """Runs of ascending `positions`, each of `most` users and two pages' bytes at the most."""
        sizes = self.user_bytes[np.searchsorted(self.cuts, positions, side="right") - 1]
        filled = (sizes.cumsum() // (2 * PAGE)).astype(int)
        runs = _runs(filled)
        return [slice(low, min(low + most, high)) for first, high in runs for low in range(first, high, most)]

    def select(self, positions: np.ndarray) -> Callable[[], Users]:
        """A loader of the users at ascending `positions`."""
        pages = np.searchsorted(self.cuts, positions, side="right") - 1
        places = positions - self.cuts[pages]
        pieces = [(self.pages[pages[low]], _compact(places[low:high])) for low, high in _runs(pages)]
        return partial(_gather, pieces)


def spans(factor: Any, low: int, high: int) -> Iterator[slice]:
    step = max(1, PAGE // _row_bytes(factor))
    return (slice(first, min(first + step, high)) for first in range(low, high, step))


def all_entries(entries: Entries) -> Lists:
    return entries.starts, entries.others[0]


def preferred_entries(entries: Entries) -> Lists:
    """In implicit feedback a stored zero is no preference, just like an absent cell."""
    return filter_lists(all_entries(entries), entries.values > 0)


def filter_lists(lists: Lists, kept: np.ndarray) -> Lists:
    starts, items = lists
    return lists if kept.all() else (np.searchsorted(np.flatnonzero(kept), starts), items[kept])


def take_lists(lists: Lists, chosen: np.ndarray) -> Lists:
    starts, items = lists
    counts = starts[chosen + 1] - starts[chosen]
    bounds = np.concatenate([[0], counts.cumsum()])
    return bounds, items[np.repeat(starts[chosen] - bounds[:-1], counts) + np.arange(bounds[-1])]


def _runs(labels: np.ndarray) -> Iterator[tuple[int, int]]:
    """Where each run of equal labels starts and stops."""
    return pairwise([0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)])


def _compact(places: np.ndarray) -> np.ndarray | range:
    """Consecutive places as a range, so that a task for them is small."""
    return range(places[0], places[-1] + 1) if len(places) > 1 and (np.diff(places) == 1).all() else places


def _row_bytes(factor: Any) -> int:
    return 8 * factor.shape[1] + 32


def _batch_bytes(factor: Any) -> int:
    return 5 * min(PAGE, len(factor) * _row_bytes(factor))


def _load_page(
    rows: Loader,
    bias: Loader | None,
    offset: float,
    shard: LoadEntries | None,
    seen: Seen | None,
    span: slice,
) -> Users:
    lists = None
    if shard and seen:
        entries = shard()
        starts, items = seen(entries)
        starts = starts[span.start - entries.first : span.stop - entries.first + 1]
        part = items[starts[0] : starts[-1]]
        lists = starts - starts[0], part if len(part) == len(items) else part.copy()  # frees the shard
    return Users.of(rows(), bias().astype(float) + offset if bias else offset, lists)


def _with_average(load: Loader, cold: np.ndarray, average: np.ndarray) -> np.ndarray:
    rows = np.array(load())
    rows[cold] = average
    return rows


def _load_items(rows: Loader, span: slice) -> Users:
    themselves = np.arange(span.start, span.stop, dtype=np.int32)
    return Users.of(directions(rows()), seen=(np.arange(len(themselves) + 1), themselves))


def _listed(places: np.ndarray | range) -> np.ndarray:
    return np.arange(places.start, places.stop) if isinstance(places, range) else places


def _gather(pieces: Sequence[tuple[Callable[[], Users], np.ndarray | range]]) -> Users:
    parts = [load().take(_listed(chosen)) for load, chosen in pieces]
    if len(parts) == 1:
        return parts[0]
    rows, levels, lists = zip(*parts, strict=True)
    starts = np.concatenate([[0], *(np.diff(starts) for starts, _ in lists)]).cumsum()
    items = np.concatenate([items for _, items in lists])
    return Users(np.concatenate(rows), np.concatenate(levels), (starts, items))
