"""From ids to a ranking, and back to a table of ids."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..bars import tracked
from ..checks import one_of
from ..data.cells import Sparse
from ..data.ids import Ids, is_one_id
from ..data.writers import PartsFolder, write_table
from ..errors import InputError, warn
from ..measures.scorer import Scorer
from ..runtime.workspace import Resources, Workspace
from .cold import find_warm_items
from .ranker import Barred, ItemRuns, Ranked, Ranker
from .recency import Recency
from .requests import Resident
from .tables import list_table
from .users import Seen, UserPages, Users, all_entries, preferred_entries

Askers = Ids | np.ndarray  # the labels of those who are served
Out = str | os.PathLike[str] | None
_MANY = 100  # lists; fewer are a request, which should not pay for a bar


class Request(NamedTuple):
    n: int
    unknown: str
    out: Out
    resources: Resources


class Exclusions(NamedTuple):
    """What a call leaves out: items for everyone, or pairs of a user and an item."""

    items: np.ndarray | None = None  # by position, where −1 is none
    pairs: Callable[[Workspace], Sparse | None] | None = (
        None  # with users of their own, and the model's items
    )
    columns: tuple[Any, Any] | None = None  # the labels of those pairs, if they are in memory

    def for_user(self, label: np.ndarray, items: Ids) -> np.ndarray | None:
        if self.columns is None:
            return self.items
        return items.positions(self.columns[1])[Ids(label).positions(self.columns[0]) == 0]

    def barred(self, askers: Askers, work: Workspace) -> Barred | None:
        if not (self.pairs and len(askers) and (pairs := self.pairs(work))):
            return None
        work.set_aside(12 * len(askers))
        return Barred(pairs.layouts[0], pairs.ids[0].positions(askers).astype(np.int32))


class Filter(NamedTuple):
    candidates: Any  # as the user gave them
    excluded: Exclusions
    exclude_seen: bool


@dataclass(frozen=True, eq=False)
class Server:
    """A model of users and items, as lists are made from it. `Recommender` explains the arguments."""

    ids: tuple[Ids, ...]
    scorer: Scorer
    entries: Sparse | None  # what its users have seen
    positive_only: bool  # whether a stored zero is no preference, and so does not count as seen
    cold_items: np.ndarray | None = None  # the positions of those with no entry, if they are on record
    inferred_items: np.ndarray | None = None  # of those that have features in the place of entries
    recency: Recency | None = None
    _kept: dict[Any, Any] = field(default_factory=dict)
    _found: dict[str, np.ndarray] = field(default_factory=dict)  # small enough to keep under any budget

    @property
    def _seen(self) -> Seen:
        return preferred_entries if self.positive_only else all_entries

    def user_pages(self, exclude_seen: bool = True) -> UserPages:
        scorer = self.scorer._replace(average=None) if self.recency else self.scorer
        return UserPages.of(scorer, self.entries, self._seen if exclude_seen else None)

    def item_runs(self, candidates: np.ndarray | None = None) -> ItemRuns:
        if self.recency:
            bias, freshness = self.recency.of_items()
            return ItemRuns.of(self.scorer.factors[1], bias, candidates, freshness=freshness)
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
        for ids in () if self._kept else self.ids:
            ids.take([0])

    def resident(self, exclude_seen: bool) -> Resident | None:
        """The model as it stays in memory for requests, if there is room to spare."""
        if (name := f"resident {exclude_seen}") not in self._kept:
            with Resources(1).open() as work:
                if not self._has_room(work):
                    return None
            pages = self.kept(f"users {exclude_seen}", lambda: self.user_pages(exclude_seen).kept())
            runs = self.kept("items", lambda: self.item_runs().kept())
            self._kept[name] = Resident(pages, pages.cuts.tolist(), runs.runs, runs.size)
        return self._kept[name]

    def kept(self, name: Any, make: Callable[[], Any]) -> Any:
        return self._kept[name] if name in self._kept else self._kept.setdefault(name, make())

    def recommend_to_one(
        self, user: Any, guest: Users | None, wanted: Filter, n: int, unknown: str
    ) -> pd.DataFrame | None:
        """What `recommend` gives one user, who may have been folded in. None if that takes tasks."""
        excluded, exclude_seen = wanted.excluded, wanted.exclude_seen and guest is None
        if (excluded.pairs and not excluded.columns) or (exclude_seen and self.entries is None):
            return None
        if not (resident := self.resident(exclude_seen)):
            return None
        items = self.ids[1]
        candidates = None if wanted.candidates is None else _candidates(items, wanted.candidates, unknown)
        if guest is None:
            positions, label = _look_up("users", [user], unknown, self.ids[0])
            guest = resident.user(int(positions[0]) if len(positions) else -1)
        else:
            label = np.array([user], object if isinstance(user, str) else np.int64)
        best, scores = resident.best_items(guest, n, candidates, excluded.for_user(label, items))
        count = len(best) * len(label)  # a user who is skipped has no label
        columns = label.repeat(count), items.take(best[:count]), scores[:count], np.arange(1, count + 1)
        return list_table(("user", "item"), *columns)

    def recommend(
        self, users: Any, guests: "Server | None", wanted: Filter, request: Request
    ) -> pd.DataFrame | None:
        """`guests` is the same model with other users, who are served in place of its own or before them."""
        (items, excluded, exclude_seen), candidates = wanted, None
        if items is not None:
            candidates = np.unique(_candidates(self.ids[1], items, request.unknown))
        if excluded.items is not None and len(excluded.items):
            allowed = np.arange(len(self.ids[1])) if candidates is None else candidates
            candidates = allowed[~np.isin(allowed, excluded.items)]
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
            ranker = Ranker(work, pages, runs, request.n, excluded.barred(askers, work))
            labels = _Labels(("user", "item"), askers, self.ids[1])
            return _deliver(ranker, positions, size if guests else 0, labels, request.out, work)

    def similar_items(self, items: Any, request: Request) -> pd.DataFrame | None:
        one_of("unknown", request.unknown, ("skip", "error"))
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
        if request.resources.memory is not None or work.runner.remote or not self._has_room(work):
            return make()
        return self.kept(name, lambda: make().kept())

    def _has_room(self, work: Workspace) -> bool:
        rank, entries = self.scorer.factors[0].shape[1], self.entries.nnz if self.entries else 0
        return bool(self._kept) or sum(map(len, self.ids)) * (12 * rank + 32) + 4 * entries <= work.room / 4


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
    if guests is None and known.all():
        return positions, own.take(positions)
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
    if is_one_id(labels):
        return labels.reshape(1) if isinstance(labels, np.ndarray) else [labels]
    return labels if hasattr(labels, "__getitem__") else list(labels)


def _candidates(ids: Ids, labels: Any, unknown: str) -> np.ndarray:
    labels = _flat("candidate items", labels)
    if (positions := ids.positions(labels)).min(initial=0) < 0:
        positions = _look_up("candidate items", labels, "error" if unknown == "error" else "skip", ids)[0]
    if len(labels) and not len(positions):
        raise InputError(
            "items holds no item that the model has met. Give some of its own, or leave out items= for all."
        )
    return positions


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
        return list_table(self.names, *ids, scores[filled], ranks + 1)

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
