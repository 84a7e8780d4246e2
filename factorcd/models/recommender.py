"""What `Completion` and `ImplicitMF` have in common: they keep their entries, take more, and list items."""

import contextlib
import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..checks import flag, one_of, whole
from ..data.alignment import merge
from ..data.cells import Cells, Dense, Sparse
from ..data.ingestion import as_cells
from ..data.reshaping import observed_entries
from ..data.sizes import cells_size
from ..data.sorting import complete
from ..errors import InputError, log, warn
from ..readers.failures import EmptyError
from ..runtime.forecast import DataSize, Need, leading_to, sorting_need
from ..runtime.workspace import Resources, Workspace, workspace
from ..serving.lists import Out, Request, Server
from ..solve.objective.statistics import DataStatistics
from ..solve.rows.problem import column_sums
from ..storage.arrays import LazyArray
from .estimator import Estimator
from .explaining import explain
from .features import check_features, with_features
from .fitted import Fitted
from .formulation import Formulation, P
from .matching import relabelled
from .training import Training

_UPDATE_SWEEPS = 4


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
        history: Any = None,
        unknown: str = "baseline",
        memory: str | float | None = None,
        client: Any = None,
        out: Out = None,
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
            or a folder or URL that ends in "/", where the tasks write Parquet files. Nothing is returned then
        """
        server, n, guests = self._server("recommend"), whole("n", n, 1), None
        unknown = one_of("unknown", unknown, ("baseline", "skip", "error"))
        request = Request(n, unknown, out, Resources(self.n_jobs, memory, client))
        if history is not None:
            try:
                folded, entries = self._folded(history, memory=memory, client=client, keep_cells=True)
                assert isinstance(entries, Sparse)
                guests = replace(folded, entries=entries).server
            except EmptyError:
                users = [] if users is None else users
        return server.recommend(users, items, guests, flag("exclude_seen", exclude_seen), request)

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
        """The `n` others nearest to each item by cosine, as a table of item, similar, score and rank.

        All items by default. `unknown` is "skip" or "error"; the rest is as in `recommend`.
        """
        server, n = self._server("similar_items"), whole("n", n, 1)
        unknown = one_of("unknown", unknown, ("skip", "error"))
        return server.similar_items(items, Request(n, unknown, out, Resources(self.n_jobs, memory, client)))

    def explain(self, user: Any, item: Any, n: int | None = 5) -> pd.DataFrame:
        """The user's entries that add most to the score of an item, as a table of item and contribution.

        A last row, with no item, holds the remainder: the entries that are not listed, and what the user's
        prior gives. All rows add up to the score of the user's fold-in, as `recommend(history=...)` gives it.

        Parameters
        ----------
        user, item : one id of each
        n : how many entries to list, the largest contribution first; None lists all

        Examples
        --------
        >>> from factorcd import ImplicitMF
        >>> clicks = {"user": list("aabbbc"), "item": list("xyxyzx")}
        >>> ImplicitMF(rank=1, random_state=0).fit(clicks).explain("c", "y")["item"].tolist()
        ['x', None]
        """
        self._server("explain")
        with workspace(self.n_jobs) as work:
            return explain(
                self._formulation, self._fitted, user, item, None if n is None else whole("n", n, 1), work
            )

    def transform(self, X: Any, *, memory: Any = None, client: Any = None) -> np.ndarray:
        """Factor rows for the users of X, in the order of their ids, with the items as they were fitted."""
        return self._output(self._folded(X, 0, memory, client)[0])

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        *,
        weights: Any = None,
        features: Any = None,
        memory: Any = None,
        client: Any = None,
    ) -> Self:
        """Take in new entries, users, items and features, by a few sweeps from the present factors.

        `features` are as in `fit`, for the ids that are new or have changed. X may then be None.
        What was chosen from the first data stays. A store that the model came from is not changed: `save` it.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, weights=weights, features=features, memory=memory, client=client)
        fitted, formulation, warm = self._fitted, self._formulation, copy.copy(self)
        check_features(formulation, features)
        if fitted.entries is None:
            raise InputError(
                "This model was saved without its entries, which partial_fit builds on. "
                "Save it with entries=True, or fit on all the data with init= this model."
            )
        warm.set_params(init=self, n_init=1, max_iter=_UPDATE_SWEEPS, tol=0.0)
        known = cells_size(fitted.entries)

        def need(new: DataSize) -> Need:
            return formulation.need(known.beside(new)).at_least(sorting_need(known.beside(new)))

        with workspace(self.n_jobs, memory, client) as work, leading_to(need):
            new = None
            with contextlib.suppress(EmptyError):
                if X is not None or not features:
                    new = formulation.read(X, work, weights, fitted.entries.dtype, y)
                    new = relabelled(formulation, fitted.ids, new, work)
            if not (new or features):
                log.info("X has no entries, so the model stays as it is.")
                return self
            if isinstance(new, Sparse):
                merged = merge(fitted.entries, new, work, fitted.facts.chosen.weight)
            else:
                work.expect(known)
                merged = complete(fitted.entries, work)
            cells, blocks = with_features(formulation, merged, features, work, fitted)
            updated = Training(warm._formulation, cells, work, earlier=fitted, features=blocks).run()
        more = ({**row, "sweep": row["sweep"] + len(fitted.history)} for row in updated.history)
        facts = replace(updated.facts, converged=fitted.facts.converged)
        self._result = replace(updated, history=(*fitted.history, *more), facts=facts)
        return self

    def _server(self, method: str) -> Server:
        fitted = self._fitted
        if len(fitted.ids) != 2:
            raise InputError(
                f"{method} needs a model of users and items alone, and this one has {len(fitted.ids)} modes. "
                "Score the cells that you want with predict, or fit on two id columns."
            )
        fitted.server.read_ids()
        return fitted.server


def _looks_long(X: Any) -> bool:
    """Whether this is a narrow array that begins with two columns of ids."""
    head = np.asarray(X[:1000]) if type(X) in (np.ndarray, list) and len(X) > 20 else np.zeros(0)
    if head.ndim != 2 or not 2 <= head.shape[1] <= 4 or head.dtype.kind not in "iuf":
        return False
    return bool(np.isfinite(head).all() and (head[:, :2] % 1 == 0).all() and head[:, :2].max() > 10)
