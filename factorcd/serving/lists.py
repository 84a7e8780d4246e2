"""From ids to a ranking, and back to a table of ids."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..bars import tracked
from ..data.cells import Sparse
from ..data.ids import Ids
from ..data.writers import PartsFolder, write_table
from ..errors import InputError, warn
from ..measures.scorer import Scorer
from ..runtime.workspace import Resources, Workspace
from .cold import find_warm_items
from .ranker import ItemRuns, Ranked, Ranker
from .users import Seen, UserPages, all_entries, preferred_entries

Askers = Ids | np.ndarray  # the labels of those who are served
Out = str | os.PathLike[str] | None
_MANY = 100  # lists; fewer are a request, which should not pay for a bar


class Request(NamedTuple):
    n: int
    unknown: str
    out: Out
    resources: Resources


@dataclass(frozen=True, eq=False)
class Server:
    """A model of users and items, as lists are made from it. `Recommender` explains the arguments."""

    ids: tuple[Ids, ...]
    scorer: Scorer
    entries: Sparse | None  # what its users have seen
    positive_only: bool  # whether a stored zero is no preference, and so does not count as seen
    cold_items: np.ndarray | None = None  # the positions of those with no entry, if they are on record
    inferred_items: np.ndarray | None = None  # of those that have features in the place of entries
    _kept: dict[str, Any] = field(default_factory=dict)
    _found: dict[str, np.ndarray] = field(default_factory=dict)  # small enough to keep under any budget

    @property
    def _seen(self) -> Seen:
        return preferred_entries if self.positive_only else all_entries

    def user_pages(self, exclude_seen: bool = True) -> UserPages:
        return UserPages.of(self.scorer, self.entries, self._seen if exclude_seen else None)

    def item_runs(self, candidates: np.ndarray | None = None) -> ItemRuns:
        biases = self.scorer.biases
        return ItemRuns.of(self.scorer.factors[1], biases[1] if biases else None, candidates)

    def warm_items(self, work: Workspace) -> np.ndarray:
        """Whether each item had an entry that counts, or features."""
        if self.cold_items is not None:
            return ~np.isin(np.arange(len(self.ids[1])), self.cold_items)
        if "warm" not in self._found:
            self._found["warm"] = find_warm_items(self.scorer, self.entries, self._seen, work).copy()
            self._found["warm"][[] if self.inferred_items is None else self.inferred_items] = True
        return self._found["warm"]

    def read_ids(self) -> None:
        """Stored ids are read at their first use, which must come before a workspace measures its room."""
        for ids in self.ids:
            ids.take([0])

    def recommend(
        self, users: Any, items: Any, guests: "Server | None", exclude_seen: bool, request: Request
    ) -> pd.DataFrame | None:
        """`guests` is the same model with other users, who are served in place of its own or before them."""
        candidates = None if items is None else _candidates(self.ids[1], items, request.unknown)
        askers: Askers = (guests or self).ids[0]
        positions, members, size = None, guests is None, len(self.ids[0])
        if users is not None:
            guest_ids = guests.ids[0] if guests else None
            positions, askers = _look_up("users", users, request.unknown, self.ids[0], guest_ids)
            members = bool(np.any((positions >= 0) & (positions < size)))
        if exclude_seen and members and self.entries is None:
            raise InputError(
                "This model was saved without its entries, so it does not know what its users have seen. "
                "Give exclude_seen=False or a history, or save it with entries=True."
            )
        with request.resources.open() as work:
            prepared = partial(self._prepared, work, request)
            pages = prepared(f"users {exclude_seen}", partial(self.user_pages, exclude_seen))
            if guests:
                pages = pages.followed_by(guests.user_pages(exclude_seen))
            runs = prepared("items", self.item_runs) if candidates is None else self.item_runs(candidates)
            ranker = Ranker(work, pages, runs, request.n)
            labels = _Labels(("user", "item"), askers, self.ids[1])
            return _deliver(ranker, positions, size if guests else 0, labels, request.out, work)

    def similar_items(self, items: Any, request: Request) -> pd.DataFrame | None:
        askers: Askers = self.ids[1]
        positions, factor = None, self.scorer.factors[1]
        if items is not None:
            positions, askers = _look_up("items", items, request.unknown, self.ids[1])
        with request.resources.open() as work:
            warm = self.warm_items(work)
            answered = warm if positions is None else warm[positions]
            if positions is not None and not answered.all():
                first = askers.take(np.flatnonzero(~answered)[:1]).tolist()[0]
                warn(
                    f"{np.sum(~answered):,} of {len(answered):,} items, such as {first!r}, had no entry in "
                    "training, so nothing is known to be like them. They are left out."
                )
            pages = self._prepared(work, request, "items as users", partial(UserPages.of_items, factor))
            runs = self._prepared(work, request, "directions", partial(_directions, factor, warm))
            ranker = Ranker(work, pages, runs, request.n)
            labels = _Labels(("item", "similar"), askers, self.ids[1], answered)
            return _deliver(ranker, positions, 0, labels, request.out, work)

    def _prepared(self, work: Workspace, request: Request, name: str, make: Callable[[], Any]) -> Any:
        """What `make` gives. It is kept for later calls where this process serves and has room to spare."""
        rank, entries = self.scorer.factors[0].shape[1], self.entries.nnz if self.entries else 0
        nbytes = sum(map(len, self.ids)) * (12 * rank + 32) + 4 * entries
        too_large = not self._kept and nbytes > work.room / 4
        if request.resources.memory is not None or work.runner.remote or too_large:
            return make()
        return self._kept[name] if name in self._kept else self._kept.setdefault(name, make().kept())


def _directions(factor: Any, warm: np.ndarray) -> ItemRuns:
    return ItemRuns.of(factor, candidates=None if warm.all() else np.flatnonzero(warm), cosine=True)


def _look_up(
    what: str, labels: Any, unknown: str, own: Ids, guests: Ids | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The positions and labels of those to serve. Guests come first, and are numbered after `own`."""
    labels = _flat(what, labels)
    positions = own.positions(labels)
    if guests is not None:
        places = guests.positions(labels)
        positions = np.where(places < 0, positions, len(own) + places)
    known = positions >= 0
    if not known.all():
        first = Ids(labels).take(np.flatnonzero(~known)[:1]).tolist()[0]
        cause = f"The model has not met {np.sum(~known):,} of {len(known):,} {what}, such as {first!r}."
        if unknown == "error":
            raise InputError(f'{cause} Check the ids, or give unknown="skip".')
        warn(f"{cause} They {'are left out' if unknown == 'skip' else 'get what suits the average user'}.")
    served = known | (unknown == "baseline")
    positions = positions[served]
    if np.all((positions >= 0) & (positions < len(own))):
        return positions, own.take(positions)  # 7 comes back as 7, even if it was asked for as "7"
    return positions, Ids(labels).labels[served]


def _flat(what: str, labels: Any) -> Any:
    if isinstance(labels, dict) or getattr(labels, "ndim", 1) > 1:
        raise InputError(
            f"{what} is a {type(labels).__name__} of two dimensions. Give one id or a list of ids."
        )
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable) or getattr(labels, "ndim", 1) == 0:
        return labels.reshape(1) if isinstance(labels, np.ndarray) else [labels]
    return labels if hasattr(labels, "__getitem__") else list(labels)


def _candidates(ids: Ids, labels: Any, unknown: str) -> np.ndarray:
    labels = _flat("candidate items", labels)
    positions = _look_up("candidate items", labels, "error" if unknown == "error" else "skip", ids)[0]
    if len(labels) and not len(positions):
        raise InputError(
            "items holds no item that the model has met. Give some of its own, or leave out items= for all."
        )
    return np.unique(positions)


class _Labels(NamedTuple):
    names: tuple[str, str]
    askers: Askers
    items: Ids
    answered: np.ndarray | None = None  # for each asker, whether it gets its list; None if all do

    def table(self, places: np.ndarray, ranked: Ranked) -> pd.DataFrame:
        items, scores = ranked
        filled = items >= 0
        if self.answered is not None:
            filled &= self.answered[places, None]
        rows, ranks = np.nonzero(filled)
        ids = self.askers.take(places)[rows], self.items.take(items[filled])
        columns = {**dict(zip(self.names, ids, strict=True)), "score": scores[filled], "rank": ranks + 1}
        return pd.DataFrame(columns, copy=False)

    def tracked(self, lists: Iterator[tuple[np.ndarray, Any]]) -> Iterator[tuple[np.ndarray, Any]]:
        if len(self.askers) <= _MANY:
            return lists
        return tracked(lists, "Listing", len(self.askers), f"{self.names[0]}s", lambda each: len(each[0]))


def _write_part(folder: PartsFolder, labels: _Labels, places: np.ndarray, ranked: Ranked) -> None:
    folder.write(int(places[0]), labels.table(places, ranked))


def _deliver(
    ranker: Ranker, positions: np.ndarray | None, first: int, labels: _Labels, out: Out, work: Workspace
) -> pd.DataFrame | None:
    """The lists of those at `positions`, or else of all from `first` on."""
    if isinstance(out, str) and out.endswith("/"):
        folder = PartsFolder.begin(out)
        write = partial(_write_part, folder, labels)
        if positions is None:
            work.require_visible(folder.location)
            deque(labels.tracked(ranker.everyone(first, work.runner.share(partial, write))), maxlen=0)
        else:
            for each in labels.tracked(ranker.named(positions)):
                write(*each)
        folder.finish()
        return None
    lists = labels.tracked(ranker.everyone(first) if positions is None else ranker.named(positions))
    nothing = np.zeros(0, int), (np.zeros((0, 0), int), np.zeros((0, 0)))
    tables = (labels.table(*each) for each in chain([next(lists, nothing)], lists))
    if out is not None:
        write_table(tables, None if out == "-" else out)
        return None
    pieces = list(tables)
    return pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True)
