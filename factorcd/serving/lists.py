"""`recommend` and `similar_items`: from ids to a ranking, and back to a table of ids."""

import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..checks import flag, one_of, whole
from ..data.cells import Sparse
from ..data.ids import Ids
from ..data.writers import write_table
from ..errors import InputError, warn
from ..models.estimator import Estimator
from ..models.fitted import Fitted
from ..runtime.workspace import Workspace, workspace
from .ranker import Ranked, Ranker, Stock
from .users import Audience, Seen, all_entries, preferred_entries, read_ids

Askers = Ids | np.ndarray  # the labels of those who are served
Side = TypeVar("Side", Audience, Stock)
_KEPT: dict[int, dict[str, Any]] = {}  # by the id of a Fitted, for as long as that lives


class Recommender(Estimator):
    """Serving, for estimators whose modes are users and items."""

    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        *,
        exclude_seen: bool = True,
        items: Any = None,
        history: Any = None,
        unknown: str = "baseline",
        memory: str | float | None = None,
        client: Any = None,
        out: str | os.PathLike[str] | None = None,
    ) -> pd.DataFrame | None:
        """The `n` best items of each user, as a table of user, item, score and rank (from 1).

        The lists are exact, by the unclipped score, and ties go to the earlier item. A user with
        fewer than `n` items left gets a shorter list.

        Parameters
        ----------
        users : one id or several, in the order wanted; by default all, or all of `history`
        exclude_seen : leave out the items that a user has an entry for
        items : candidates: the only items that may be listed
        history : a table of entries, from which its users are folded in; the model does not change
        unknown : for a user never met: "baseline" lists what suits the average user, "skip" lists
            nothing, and both count such users in a warning; "error" refuses them
        out : a CSV or Parquet file, or "-" for standard output, that takes the table in pieces;
            nothing is returned then
        """
        fitted, n = self._two_modes("recommend"), whole("n", n, 1)
        one_of("unknown", unknown, ("baseline", "skip", "error"))
        seen = self._seen if flag("exclude_seen", exclude_seen) else None
        candidates = None if items is None else _candidates(fitted.ids[1], items, unknown)
        guests = None if history is None else self._guests(history, memory, client)
        askers: Askers = (guests or fitted).ids[0]
        positions, members, size = None, guests is None, len(fitted.ids[0])
        if users is not None:
            positions, askers = _look_up(
                "users", users, unknown, fitted.ids[0], guests.ids[0] if guests else None
            )
            members = bool(np.any((positions >= 0) & (positions < size)))
        if seen and members and fitted.entries is None:
            raise InputError(
                "This model was saved without its entries, so it does not know what its users have seen. "
                "Give exclude_seen=False or a history, or save it with entries=True."
            )
        with workspace(self.n_jobs, memory, client) as work:
            keep = _keeper(fitted, work if memory is None else None)
            audience = keep(f"users {bool(seen)}", lambda: Audience.of(fitted, seen))
            if guests:
                audience = audience.followed_by(Audience.of(guests, seen))
            factor, bias = fitted.factors[1], fitted.biases[1] if fitted.biases else None
            if candidates is None:
                stock = keep("items", lambda: Stock.of(factor, bias))
            else:
                stock = Stock.of(factor, bias, candidates)
            ranker = Ranker(work, audience, stock, n)
            lists = ranker.everyone(size if guests else 0) if positions is None else ranker.named(positions)
            return _deliver(("user", "item"), lists, askers, fitted.ids[1], out)

    def similar_items(
        self,
        items: Any = None,
        n: int = 10,
        *,
        unknown: str = "skip",
        memory: str | float | None = None,
        client: Any = None,
        out: str | os.PathLike[str] | None = None,
    ) -> pd.DataFrame | None:
        """The `n` others nearest to each item by cosine, as a table of item, similar, score and rank.

        All items by default. `unknown` is "skip" or "error"; the rest is as in `recommend`.
        """
        fitted, n = self._two_modes("similar_items"), whole("n", n, 1)
        one_of("unknown", unknown, ("skip", "error"))
        askers: Askers = fitted.ids[1]
        positions = None
        if items is not None:
            positions, askers = _look_up("items", items, unknown, fitted.ids[1])
        with workspace(self.n_jobs, memory, client) as work:
            keep = _keeper(fitted, work if memory is None else None)
            audience = keep("items as users", lambda: Audience.of_items(fitted.factors[1]))
            stock = keep("directions", lambda: Stock.of(fitted.factors[1], cosine=True))
            ranker = Ranker(work, audience, stock, n)
            lists = ranker.everyone() if positions is None else ranker.named(positions)
            return _deliver(("item", "similar"), lists, askers, fitted.ids[1], out)

    @property
    def _seen(self) -> Seen:
        return preferred_entries if self._kind == "implicit" else all_entries

    def _two_modes(self, method: str) -> Fitted:
        fitted = self._fitted
        if len(fitted.ids) != 2:
            raise InputError(
                f"{method} needs a model of users and items alone, and this one has {len(fitted.ids)} modes. "
                "Score the cells that you want with predict, or fit on two id columns."
            )
        read_ids(fitted)
        return fitted

    def _guests(self, history: Any, memory: Any, client: Any) -> Fitted:
        """This model with the users of `history` in place of its own."""
        folded, entries = self._folded(history, memory=memory, client=client)
        assert isinstance(entries, Sparse)
        return replace(folded, entries=entries)


def _keeper(fitted: Fitted, work: Workspace | None) -> Callable[[str, Callable[[], Side]], Side]:
    """Keeps what a call prepares for later calls, where this process serves and has room to spare."""
    rank, entries = fitted.factors[0].shape[1], fitted.entries.nnz if fitted.entries else 0
    need = sum(map(len, fitted.ids)) * (12 * rank + 32) + 4 * entries
    if work is None or work.runner.remote or (id(fitted) not in _KEPT and need > work.room / 4):
        return lambda name, make: make()
    if id(fitted) not in _KEPT:
        weakref.finalize(fitted, _KEPT.pop, id(fitted), None)
    kept = _KEPT.setdefault(id(fitted), {})
    return lambda name, make: kept[name] if name in kept else kept.setdefault(name, make().kept())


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
    positions = _look_up("candidate items", labels, "error" if unknown == "error" else "skip", ids)[0]
    if not len(positions):
        raise InputError(
            "items holds no item that the model has met. Give ids from `ids_[1]`, or None for all."
        )
    return np.unique(positions)


def _deliver(
    names: tuple[str, str],
    lists: Iterator[tuple[np.ndarray, Ranked]],
    askers: Askers,
    item_ids: Ids,
    out: str | os.PathLike[str] | None,
) -> pd.DataFrame | None:
    def table(places: np.ndarray, ranked: Ranked) -> pd.DataFrame:
        items, scores = ranked
        rows, ranks = np.nonzero(filled := items >= 0)
        ids = askers.take(places)[rows], item_ids.take(items[filled])
        columns = {**dict(zip(names, ids, strict=True)), "score": scores[filled], "rank": ranks + 1}
        return pd.DataFrame(columns, copy=False)

    nothing = np.zeros(0, int), (np.zeros((0, 0), int), np.zeros((0, 0)))
    tables = (table(*each) for each in chain([next(lists, nothing)], lists))
    if out is not None:
        write_table(tables, None if out == "-" else out)
        return None
    pieces = list(tables)
    return pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True)
