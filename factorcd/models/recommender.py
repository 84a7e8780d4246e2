"""What `Completion` and `ImplicitMF` share: they work on entries, keep them, and can take in more."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..checks import is_auto
from ..data.cells import Cells, Dense, Sparse
from ..data.reshaping import in_order_of, merge, observed_entries
from ..errors import InputError, warn
from ..penalties import Penalty, parse_penalties
from ..runtime.workspace import Workspace, workspace
from ..serving.lists import Recommender
from ..solve.rows import column_sums
from ..solve.survey import Survey
from .fitted import Fitted
from .training import Training

_UPDATE_SWEEPS = 4


class EntryModel(Recommender):
    _has_users = True

    def transform(self, X: Any, *, memory: Any = None, client: Any = None) -> np.ndarray:
        """Factor rows for the users of X, in the order of their ids, with the items as they were fitted."""
        return self._folded(X, 0, memory, client)[0].factors[0]

    def partial_fit(
        self, X: Any, y: Any = None, *, weights: Any = None, memory: Any = None, client: Any = None
    ) -> Self:
        """Take in new entries, users and items, by a few sweeps from the present factors.

        What was chosen from the first data stays. A store that the model came from is not changed: `save` it.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, weights=weights, memory=memory, client=client)
        fitted, warm = self._fitted, copy.copy(self)
        if fitted.entries is None:
            raise InputError(
                "This model was saved without its entries, which partial_fit builds on. "
                "Save it with entries=True, or fit on all the data with init= this model."
            )
        warm.set_params(init=self, n_init=1, max_iter=_UPDATE_SWEEPS, tol=0.0)
        with workspace(self.n_jobs, memory, client) as work:
            new = self._read(self._with_values(X, y), work, weights, fitted.entries.dtype)
            cells = merge(fitted.entries, in_order_of(fitted.ids, new, work), work)
            updated = Training(warm, cells, work, chosen=fitted.facts["chosen"]).run()
        more = ({**row, "sweep": row["sweep"] + len(fitted.history)} for row in updated.history)
        facts = updated.facts | {"converged": fitted.facts["converged"]}
        self._result = replace(updated, history=(*fitted.history, *more), facts=facts)
        return self

    def _penalties(self, modes: int, automatic: float | Sequence[float]) -> tuple[Penalty, ...]:
        return parse_penalties(
            modes, automatic if is_auto(self.l2) else self.l2, self.l1, self.group, self.bounds
        )

    def _read(self, X: Any, work: Workspace, weights: Any = None, dtype: Any = None) -> Sparse:
        if _looks_long(X):
            warn(
                "X is an array, so it is read as the matrix itself, but its first columns look like ids. "
                'If it has a row for each entry, give ingest(X, layout="long").'
            )
        return self._arranged(super()._read(X, work, weights, dtype), work)

    def _arranged(self, cells: Cells, work: Workspace) -> Sparse:
        return observed_entries(cells, work) if isinstance(cells, Dense) else cells

    def _complete(self, fitted: Fitted, cells: Cells, found: Survey, work: Workspace) -> Fitted:
        assert isinstance(cells, Sparse)
        facts = fitted.facts
        if not fitted.biases:  # where biases can rank the items, the average user has no tastes
            users = fitted.factors[0]
            total = np.sum(list(work.runner.map(_column_sums, zip(users.parts))), axis=0)
            facts = facts | {"average": (total / max(users.shape[0] - len(fitted.cold[0]), 1)).tolist()}
        return replace(fitted, entries=replace(cells, layouts=cells.layouts[:1]), facts=facts)


def _column_sums(rows: Callable[[], np.ndarray]) -> np.ndarray:
    return column_sums(rows())


def _looks_long(X: Any) -> bool:
    """Whether this is a narrow array that begins with two columns of ids."""
    head = np.asarray(X[:1000]) if type(X) in (np.ndarray, list) and len(X) > 20 else np.zeros(0)
    if head.ndim != 2 or not 2 <= head.shape[1] <= 4 or head.dtype.kind not in "iuf":
        return False
    return bool(np.isfinite(head).all() and (head[:, :2] % 1 == 0).all() and head[:, :2].max() > 10)
