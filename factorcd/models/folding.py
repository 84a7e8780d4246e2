"""Fold-in: new rows of one mode against the fitted others, by exact sweeps of the same loop."""

from typing import Any

import numpy as np

from ..data.cells import Cells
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
from .matching import match

# One sweep solves a quadratic loss. The others are convex in a row, and sweeps go on to their minimum.
_MOST_SWEEPS, _TOLERANCE = 200, 1e-13


def fold_in(
    formulation: Formulation[Any], fitted: Fitted, cells: Cells, mode: int, work: Workspace
) -> tuple[Fitted, Cells]:
    """The model with the rows of `cells` in place of its own in `mode`; and the cells, on its ids."""
    fitted, cells = match(formulation, fitted, cells, work, but=mode)
    cells, found = formulation.prepared(cells, work, fitted.facts.chosen)
    if not formulation.loss(cells).is_plain:  # it makes weights of the values, so check those first
        formulation.check_values(cells, found, work)
    others = tuple(each for each in range(len(cells.ids)) if each != mode)
    chosen = formulation.revise(fitted.facts.chosen, found, None, work)
    problem = formulation.applied(cells, found, chosen, others, work)
    if not problem.loss.is_quadratic:
        problem.tol = max(problem.scales.eps, _TOLERANCE)
    given = [given_rows(Init.of(fitted), each, cells.ids[each], problem.prior) for each in others]
    learned = fitted.learned.hyperparameters if fitted.learned else None
    start = Start("zero", (*given[:mode], None, *given[mode:]), learned)
    stopping = Stopping(1, 0.0) if problem.loss.is_quadratic else Stopping(_MOST_SWEEPS, problem.tol)
    factor = best_of_starts(problem, Schedule(Order(), stopping), start).progress.best.model[mode]
    if fitted.learned:
        factor = factor.in_basis(np.linalg.inv(fitted.learned.restore[mode]))
    components, own_bias = split_columns(problem.prior.columns, mode, factor, chosen.dtype)
    rows, bias = components.gather(work.runner), None if own_bias is None else own_bias.gather(work.runner)
    return fitted.with_mode(mode, cells.ids[mode], rows, bias, cold_rows(problem, mode)), cells
