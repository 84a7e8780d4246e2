"""What `Completion` and `ImplicitMF` have in common: they keep their entries, take more, and list items."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..checks import flag, one_of, whole
from ..data.cells import Cells, Dense, Sparse
from ..data.ingestion import as_cells
from ..data.reshaping import observed_entries
from ..errors import warn
from ..parameters import ROWS
from ..readers.failures import EmptyError
from ..runtime.workspace import Resources, Workspace, workspace
from ..serving.lists import Exclusions, Filter, Out, Request
from ..solve.objective.statistics import DataStatistics
from ..solve.rows.problem import column_sums
from ..storage.arrays import LazyArray
from ..storage.stores import Path
from .estimator import Estimator
from .excluding import read_exclusions
from .explaining import explain
from .fitted import Fitted
from .formulation import Formulation, P
from .sessions import Sessions
from .updating import update


class UsersAndItems(Formulation[P]):
    has_users = True

    def read(self, X: Any, work: Workspace, weights: Any = None, dtype: Any = None, y: Any = None) -> Sparse:
        if _looks_long(X):
            warn(
                "X is an array, so it is read as the matrix itself, but its first columns look like ids. "
                'If it has a row for each entry, give ingest(X, layout="long").'
            )
        return self.arranged(as_cells(X, work, layout=self.layout, dtype=dtype, weights=weights), work)

    def arranged(self, cells: Cells, work: Workspace) -> Sparse:
        return observed_entries(cells, work) if isinstance(cells, Dense) else cells

    def complete(self, fitted: Fitted, cells: Cells, found: DataStatistics, work: Workspace) -> Fitted:
        assert isinstance(cells, Sparse)
        facts, users = fitted.facts, LazyArray.of(fitted.factors[0])
        if not fitted.biases:  # where biases can rank the items, the average user has no tastes
            total = np.sum(list(users.map(column_sums, work.runner)), axis=0)
            facts = replace(facts, average=(total / max(len(users) - len(fitted.cold[0]), 1)).tolist())
        return replace(fitted, entries=replace(cells, layouts=cells.layouts[:1]), facts=facts)


class Recommender(Estimator):
    def recommend(
        self,
        users: Any = None,
        n: int = 10,
        *,
        exclude_seen: bool = True,
        items: Any = None,
        exclude: Any = None,
        history: Any = None,
        unknown: str = "baseline",
        memory: str | float | None = None,
        client: Any = None,
        out: Out = None,
    ) -> pd.DataFrame | None:
        """List the best items for each user.

        The lists are exact, by the unclipped score, and ties go to the earlier item. A user with
        fewer than `n` items left gets a shorter list.

        Parameters
        ----------
        users : id or list of ids, optional
            In the order wanted; by default all, or all of `history`.
        n : int, default 10
            The length of a list.
        exclude_seen : bool, default True
            Leave out the items that a user has an entry for.
        items : list of ids, optional
            The only items that may be listed.
        exclude : list, table, dict or path, optional
            What must not be listed: item ids, for everyone; or (user, item) pairs, as a table or a dict of
            each user's items. Either may be in a file. Unknown ids are passed over.
        history : table, optional
            Entries from which its users' factors are solved, as by `transform`. The model does not change.
        unknown : {"baseline", "skip", "error"}, default "baseline"
            An unknown user gets what suits the average user, or no list, with a warning; or is refused.
        memory, client : optional
            As in `fit`.
        out : path or URL, optional
            A CSV or Parquet file, or "-" for standard output, that takes the table in pieces; or a folder
            or URL that ends in "/", where the tasks write Parquet files.

        Returns
        -------
        pandas.DataFrame or None
            The columns user, item, score and rank (from 1). None if `out` is given.

        Examples
        --------
        >>> import factorcd as fcd
        >>> clicks = {"user": list("aabbbc"), "item": list("xyxyzx")}
        >>> model = fcd.ImplicitMF(rank=1, l2=0.1, random_state=0).fit(clicks)
        >>> model.recommend(["a", "c"], n=1)[["user", "item"]]
          user item
        0    a    z
        1    c    y
        >>> model.recommend(history={"user": ["new"], "item": ["y"]}, exclude=["z"])["item"].tolist()
        ['x']
        """
        server, n, guests = self._fitted.server_for("recommend"), whole("n", n, 1), None
        unknown = one_of("unknown", unknown, ("baseline", "skip", "error"))
        excluded = (
            Exclusions() if exclude is None else read_exclusions(self._formulation, self._fitted, exclude)
        )
        wanted = Filter(items, excluded, flag("exclude_seen", exclude_seen))
        is_request = out is None and memory is None and client is None
        if is_request and (table := self._one_list(users, history, wanted, n, unknown)) is not None:
            return table
        request = Request(n, unknown, out, Resources(self.n_jobs, memory, client))
        if history is not None:
            try:
                folded, entries = self._folded(history, memory=memory, client=client, keep_cells=True)
                assert isinstance(entries, Sparse)
                guests = replace(folded, entries=entries).server
            except EmptyError:
                users = [] if users is None else users
        return server.recommend(users, guests, wanted, request)

    def similar_items(
        self,
        items: Any = None,
        n: int = 10,
        *,
        unknown: str = "skip",
        memory: str | float | None = None,
        client: Any = None,
        out: Out = None,
    ) -> pd.DataFrame | None:
        """List the items nearest to each item, by the cosine of their factor rows.

        Parameters
        ----------
        items : id or list of ids, optional
            The items to find neighbours for; all by default.
        n : int, default 10
            The length of a list.
        unknown : {"skip", "error"}, default "skip"
            An unknown item gets no list, or is refused.
        memory, client, out : optional
            As in `recommend`.

        Returns
        -------
        pandas.DataFrame or None
            The columns item, similar, score and rank (from 1). None if `out` is given.

        Examples
        --------
        >>> import factorcd as fcd
        >>> clicks = {"user": list("aabbcc"), "item": ["tea", "cup", "tea", "cup", "pen", "ink"]}
        >>> model = fcd.ImplicitMF(rank=2, l2=0.1, random_state=0).fit(clicks)
        >>> model.similar_items("tea", n=1)["similar"].tolist()
        ['cup']
        """
        server, n = self._fitted.server_for("similar_items"), whole("n", n, 1)
        return server.similar_items(items, Request(n, unknown, out, Resources(self.n_jobs, memory, client)))

    def explain(self, user: Any, item: Any, n: int | None = 5) -> pd.DataFrame:
        """List the entries of a user that add most to the score of an item.

        Parameters
        ----------
        user, item : id
            One of each.
        n : int or None, default 5
            How many entries to list, the largest contribution first; None lists all.

        Returns
        -------
        pandas.DataFrame
            The columns item and contribution. A last row, with no item, holds the remainder: the entries
            that are not listed, and what the user's prior gives. All rows add up to the score that
            `recommend(history=...)` gives for the user's entries.

        Examples
        --------
        >>> import factorcd as fcd
        >>> clicks = {"user": list("aabbbc"), "item": list("xyxyzx")}
        >>> model = fcd.ImplicitMF(rank=1, l2=0.1, random_state=0).fit(clicks)
        >>> model.explain("c", "y")["item"].tolist()
        ['x', None]
        """
        self._fitted.server_for("explain")
        with workspace(self.n_jobs) as work:
            return explain(
                self._formulation, self._fitted, user, item, None if n is None else whole("n", n, 1), work
            )

    def transform(self, X: Any, *, memory: Any = None, client: Any = None) -> np.ndarray:
        """Find factor rows for the users of X, with the items as they were fitted.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            The users' entries. The users may be new, and the model does not change.
        memory, client : optional
            As in `fit`.

        Returns
        -------
        ndarray of shape (users, rank)
            In the order of the users' ids; or a table, after `set_output`.
        """
        return self._output(self._folded(X, 0, memory, client)[0])

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        *,
        weights: Any = None,
        features: Any = None,
        rows: str = "all",
        store: Path | None = None,
        memory: Any = None,
        client: Any = None,
    ) -> Self:
        """Take in new entries, users, items and features. An unfitted model is fitted, as by `fit`.

        The settings that were chosen from the first data stay, except that an automatic "binary" confidence
        becomes "log" once counts differ.

        Parameters
        ----------
        X : array, sparse array, table, path, Dataset or None
            The new entries. It may be None if `features` are given.
        y, weights : array, optional
            As in `fit`.
        features : dict, optional
            As in `fit`, for the ids that are new or have changed.
        rows : {"all", "touched"}, default "all"
            "all" makes a few sweeps from the present factors. "touched" solves only the new items and the
            users with new entries, whose rows are then what `transform` gives for all of their entries.
        store : path or URL, optional
            Where to commit the updated model: a new path, or one that holds this model.
            Without it no store changes, not even the one that the model came from.
        memory, client : optional
            As in `fit`.

        Returns
        -------
        self

        Examples
        --------
        >>> import factorcd as fcd
        >>> clicks = {"user": list("aabbbc"), "item": list("xyxyzx")}
        >>> model = fcd.ImplicitMF(rank=1, l2=0.1, random_state=0).fit(clicks)
        >>> model.partial_fit({"user": ["d"], "item": ["y"]}).recommend("d", n=1)["item"].tolist()
        ['x']
        """
        touched_only = one_of("rows", rows, ROWS) == "touched"
        if not self.__sklearn_is_fitted__():
            return self.fit(
                X, y, weights=weights, features=features, memory=memory, client=client, store=store
            )
        resources = Resources(self.n_jobs, memory, client)
        self._result = update(self, X, y, weights, features, touched_only, store, resources)
        return self

    def _one_list(
        self, users: Any, history: Any, wanted: Filter, n: int, unknown: str
    ) -> pd.DataFrame | None:
        """The list, if the call is for one user and needs no tasks."""
        fitted, guest = self._fitted, None
        user = users[0] if type(users) is list and len(users) == 1 else users
        if history is not None:
            is_plain = users is None or type(user) in (int, str)
            sessions = Sessions.of(self._formulation, fitted) if is_plain else None
            if not (folded := sessions and sessions.folded(history, user, wanted.exclude_seen)):
                return None
            user, guest = folded
        elif not isinstance(user, int | str | np.integer):
            return None
        return fitted.server.recommend_to_one(user, guest, wanted, n, unknown)


def _looks_long(X: Any) -> bool:
    """Whether this is a narrow array that begins with two columns of ids."""
    head = np.asarray(X[:1000]) if type(X) in (np.ndarray, list) and len(X) > 20 else np.zeros(0)
    if head.ndim != 2 or not 2 <= head.shape[1] <= 4 or head.dtype.kind not in "iuf":
        return False
    return bool(np.isfinite(head).all() and (head[:, :2] % 1 == 0).all() and head[:, :2].max() > 10)
