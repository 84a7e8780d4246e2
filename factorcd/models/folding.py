"""Fold-in: new rows of one mode against the fitted others, by exact sweeps of the same loop."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Cells
from ..orders import Order
from ..runtime.workspace import Workspace
from ..solve.factorization import Factorization
from ..solve.factors import stacked
from ..solve.loop.descent import Schedule
from ..solve.loop.stopping import Stopping
from ..solve.restarts import best_of_starts
from ..solve.starts import Start
from ..solve.state import State
from .centring import uncentred
from .features import new_users_means
from .finishing import cold_rows, split_columns
from .fitted import Fitted
from .formulation import Formulation
from .initial import Init, given_rows
from .matching import match

# One sweep solves a quadratic loss, but for a long smooth mode. All others are convex, and sweeps go on.
_MOST_SWEEPS, _TOLERANCE = 200, 1e-13


class Folding(NamedTuple):
    fitted: Fitted  # on the cells' ids in the other modes
    cells: Cells
    problem: Factorization
    state: State  # in which the new rows are solved


class NewRows(NamedTuple):
    """As a `Fitted` holds them."""

    factor: np.ndarray
    bias: np.ndarray | None
    covariances: np.ndarray | None
    cold: np.ndarray


def fold_in(
    formulation: Formulation[Any], fitted: Fitted, cells: Cells, mode: int, work: Workspace
) -> tuple[Fitted, Cells]:
    """The model with the rows of `cells` in place of its own in `mode`; and the cells, on its ids."""
    folding = solve_rows(formulation, fitted, cells, mode, work)
    (fitted, cells), (rows, bias, _, cold) = folding[:2], new_rows(folding, mode, work, False)
    if fitted.facts.chosen.centred:
        bias = fitted.biases[1] if mode else np.zeros(len(rows), rows.dtype)
    return fitted.with_mode(mode, cells.ids[mode], rows, bias, cold), cells


def new_rows(folding: Folding, mode: int, work: Workspace, with_covariances: bool = True) -> NewRows:
    fitted, _, problem, state = folding
    factor, covariances = state.model[mode], None
    if fitted.learned and with_covariances:
        covariances = stacked(factor.cuts, factor.covariances).gather(work.runner)
    if fitted.restore is not None:
        factor = factor.in_basis((np.linalg.inv if fitted.learned else np.linalg.pinv)(fitted.restore[mode]))
    components, own_bias = split_columns(problem.prior.columns, mode, factor, fitted.facts.chosen.dtype)
    rows, bias = components.gather(work.runner), None if own_bias is None else own_bias.gather(work.runner)
    return NewRows(rows, bias, covariances, cold_rows(problem, mode))


def solve_rows(
    formulation: Formulation[Any], fitted: Fitted, cells: Cells, mode: int, work: Workspace
) -> Folding:
    fitted, cells = match(formulation, fitted, cells, work, but=mode)
    cells, found = formulation.prepared(cells, work, fitted.facts.chosen)
    if not formulation.loss(cells).is_plain:  # it makes weights of the values, so check those first
        formulation.check_values(cells, found, work)
    others = tuple(each for each in range(len(cells.ids)) if each != mode)
    if fitted.facts.chosen.centred and mode == 1:  # new columns have means of their own
        means = uncentred(cells, found, formulation.loss(cells), work).means
        fitted = replace(fitted, biases=(fitted.biases[0], means))
    problem = formulation.applied(fitted, cells, found, others, work)
    if fitted.user_means and mode == 0:
        problem.held_means = {0: new_users_means(fitted, cells.ids[0], problem)}
    is_direct = problem.loss.is_quadratic and all(each.is_whole for each in problem.windows.values())
    if not is_direct:
        problem.tol = max(problem.scales.eps, _TOLERANCE)
    given = [given_rows(Init.of(fitted), each, cells.ids[each], problem.prior) for each in others]
    learned = fitted.learned.hyperparameters if fitted.learned else None
    # Newton steps on a Poisson model, with no multiplicative ones before them, cannot begin at zero.
    start = Start(
        "random" if problem.loss.is_poisson and problem.windows else "zero",
        (*given[:mode], None, *given[mode:]),
        learned,
    )
    stopping = Stopping(1, 0.0) if is_direct else Stopping(_MOST_SWEEPS, problem.tol)
    state = best_of_starts(problem, Schedule(Order(), stopping), start).progress.best
    return Folding(fitted, cells, problem, state)
