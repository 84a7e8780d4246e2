"""Why a score is what it is. A user's row is linear in their entries (Hu, Koren and Volinsky, 2008).

From a row a₀ that knows nothing of them, entry j moves the score of item i by zᵢᵀH⁻¹zⱼ (wⱼyⱼ − cⱼ zⱼ·a₀).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.cells import Loose, Sparse
from ..data.ids import FROM_TABLE, Ids
from ..data.sorting import sort
from ..errors import InputError
from ..runtime.workspace import Workspace
from ..solve.objective.losses import Loss
from ..solve.passes.jobs import reweighted
from ..solve.rows.posterior import expected_quadratics
from ..solve.rows.problem import RowProblem, ShardRows, quadratics
from .fitted import Fitted
from .folding import solve_rows
from .formulation import Formulation


def explain(
    formulation: Formulation[Any], fitted: Fitted, user: Any, item: Any, n: int | None, work: Workspace
) -> pd.DataFrame:
    if fitted.entries is None:
        raise InputError(
            "This model was saved without its entries, which explain lists. Save it with entries=True."
        )
    if fitted.is_smooth(0):
        raise InputError(
            "The users of this model are smooth, so a score rests on their neighbours' entries too. "
            "Fit it without smooth on that mode."
        )
    row, column = _position("user", user, fitted.ids[0]), _position("item", item, fitted.ids[1])
    history = _history(fitted.entries, row, work)
    if not history.nnz:
        whole = fitted.scorer.scores([np.array([row]), np.array([column])])
        whole = fitted.recency.applied(whole, np.array([column])) if fitted.recency else whole
        return pd.DataFrame({"item": [None], "contribution": whole.astype(float)})
    _, _, problem, state = solve_rows(formulation, fitted, history, 0, work)
    target, rows = state.model[1].lazy().loader(column, column + 1)()[0], problem.row_problem(state, 0)
    job = _Contributions(problem.loss_at(state), rows, target.astype(float))
    [(items, contributions, prior_slope, score)], _ = problem.data.map(job, 0, state.model, {})
    if fitted.user_means and fitted.user_means.of_items is not None:
        contributions += fitted.user_means.of_items[items] @ prior_slope / np.sqrt(len(items))
    if fitted.recency:  # popularity goes to the remainder
        bias, freshness = fitted.recency.of_items(np.array([column]))
        scale = freshness[0] if score + bias[0] > 0 else 1.0
        contributions, score = scale * contributions, scale * (score + bias[0])
    order = np.argsort(-contributions, kind="stable")[:n]
    remainder = score + problem.loss.offset - contributions[order].sum()
    labels = np.append(fitted.ids[1].take(items[order]).astype(object), [None])  # type: ignore[arg-type,list-item]
    return pd.DataFrame(
        {"item": pd.Series(labels, dtype=object), "contribution": [*contributions[order], remainder]}
    )


def _position(what: str, label: Any, ids: Ids) -> int:
    if isinstance(label, list | np.ndarray | pd.Series | pd.Index | set | range):
        raise InputError(f"{what} is a {type(label).__name__}. Give one id.")
    if (position := int(ids.positions([label])[0])) < 0:
        raise InputError(
            f"The model has not met the {what} {label!r}. Check the id, or add it by partial_fit."
        )
    return position


def _history(entries: Sparse, row: int, work: Workspace) -> Sparse:
    """One user's entries, as data of their own."""
    layout, users = entries.layouts[0], entries.ids[0]
    shard = layout.shards[int(layout.cuts.searchsorted(row, "right")) - 1]()
    own = shard.loose(0).select(slice(*shard.starts[row - shard.first :][:2]))
    own = own._replace(coords=(np.zeros_like(own.coords[0]), own.coords[1]))
    user = Ids(users.keys.take(np.array([row])), users.name, users.kind, FROM_TABLE)
    return sort(
        [partial(Loose._make, own)], replace(entries, ids=(user, entries.ids[1])), work, len(own.values)
    )


@dataclass(frozen=True)
class _Contributions:
    """For the one row: its items, what each adds, the score's slope in the prior mean, and the score."""

    loss: Loss
    problem: RowProblem
    target: np.ndarray  # the row of the item whose score it is

    def __call__(self, shard: ShardRows) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        prior, row = self.problem.prior, shard.rows[0]
        shard = prior.applied_to(reweighted(self.loss, shard))
        assert shard.terms is not None and shard.tables is not None
        [(_, batch)] = (expected_quadratics if prior.covariance_form else quadratics)(self.problem, shard)
        l1, lower, upper = prior.limits
        moves = (lower < row) & (row < upper) & ((row != 0) | (l1 == 0))
        slope = np.zeros(len(row))
        slope[moves] = np.linalg.lstsq(
            batch.hessians[0][np.ix_(moves, moves)].astype(float), self.target[moves]
        )[0]
        base = np.where(prior.free, 0 if prior.mean is None else prior.mean, row)
        count = int(shard.terms.starts[-1])
        items, (targets, weights) = (
            shard.terms.others[0, :count],
            (each[:count] for each in shard.terms.columns()),
        )
        rows = shard.tables.rows[items, : len(row)].astype(float)
        residuals = weights * targets - (weights - self.problem.background) * (rows @ base)
        return items, rows @ slope * residuals, prior.precision @ slope, float(self.target @ row)
