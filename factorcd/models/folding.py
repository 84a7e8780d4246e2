"""Fold-in: new rows of one mode against the fitted others, by one exact sweep of the same loop."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.cells import Cells, Dense, Sparse
from ..data.ids import Ids
from ..data.reshaping import align, in_order_of, observed_entries
from ..errors import InputError, warn
from ..orders import Order
from ..runtime.workspace import Workspace
from ..solve.loop.descent import Schedule
from ..solve.loop.stopping import Stopping
from ..solve.restarts import best_of_starts
from ..solve.starts import Start
from .finishing import cold_rows, split_columns
from .fitted import Fitted
from .formulation import Formulation
from .initial import Init, given_rows


def fold_in(
    formulation: Formulation[Any], fitted: Fitted, cells: Cells, mode: int, work: Workspace
) -> tuple[Fitted, Cells]:
    """The model with the rows of `cells` in place of its own in `mode`; and the cells, on its ids."""
    cells = formulation.arranged(match(formulation, fitted, cells, work, but=mode), work)
    if not formulation.loss(cells).is_plain:  # it makes weights of the values, so check those first
        formulation.check_values(cells, formulation.statistics(cells, work), work)
    others = tuple(each for each in range(len(cells.ids)) if each != mode)
    problem = formulation.applied(cells, fitted.facts.chosen, others, work)
    given = [given_rows(Init.of(fitted), each, cells.ids[each], problem.prior) for each in others]
    learned = fitted.learned.hyperparameters if fitted.learned else None
    start = Start("zero", (*given[:mode], None, *given[mode:]), learned)
    factor = best_of_starts(problem, Schedule(Order(), Stopping(1, 0.0)), start).progress.best.model[mode]
    if fitted.learned:
        factor = factor.in_basis(np.linalg.inv(fitted.learned.restore[mode]))
    components, own_bias = split_columns(problem.prior.columns, mode, factor)
    rows, bias = components.gather(work.runner), None if own_bias is None else own_bias.gather(work.runner)

    def put(own: tuple, new: object) -> tuple:
        return (*own[:mode], new, *own[mode + 1 :]) if own else ()

    ids = put(fitted.ids, cells.ids[mode])
    factors, biases = put(fitted.factors, rows), put(fitted.biases, bias)
    cold = put(fitted.cold, cold_rows(problem, mode))
    folded = replace(fitted, ids=ids, factors=factors, biases=biases, cold=cold, entries=None, learned=None)
    return folded, cells


def match(
    formulation: Formulation[Any], fitted: Fitted, cells: Cells, work: Workspace, but: int | None = None
) -> Cells:
    """The cells on the model's ids, in every mode `but` one.

    The rows of a dense or wide array go by their labels, or by their order if either side has none.
    """
    own = fitted.ids
    cells = in_order_of(own, cells, work)
    wanted: list[Ids | None] = [None if mode == but else ids for mode, ids in enumerate(own)]
    ids = list(cells.ids)
    for mode, ours in enumerate(wanted if isinstance(cells, Dense) or formulation.layout == "wide" else ()):
        if ours and (ids[mode].positional or _stand_for(ids[mode], ours)):
            if len(ids[mode]) != len(ours):
                what = "features" if len(own) == 2 and mode == 1 else f"rows in mode {mode}"
                raise InputError(
                    f"X has {len(ids[mode])} {what}, but {type(formulation.parameters).__name__} is "
                    f"expecting {len(ours)} {what} as input. Give it the same ones as in the fit."
                )
            ids[mode] = ours
    cells = replace(cells, ids=tuple(ids))
    if isinstance(cells, Dense) and all(
        ours is None or ours == theirs for ours, theirs in zip(wanted, cells.ids, strict=True)
    ):
        return cells
    entries: Sparse = observed_entries(cells, work) if isinstance(cells, Dense) else cells
    aligned, unknown = align(entries, wanted, work)
    if unknown and not aligned.nnz and not (formulation.has_users and but is not None):
        raise InputError("No cell of X has ids that the model has met. Check its labels, and their order.")
    if unknown:
        warn(
            f"{unknown:,} of {entries.nnz:,} entries have an id that the model has not met, and are left out."
        )
    return aligned


def _stand_for(labels: Ids, own: Ids) -> bool:
    """Whether a model that was fitted without labels meets as many, and they are not its positions."""
    return own.positional and len(labels) == len(own) and own.positions(labels).min() < 0
