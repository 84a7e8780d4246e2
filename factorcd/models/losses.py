"""The `loss` setting: its names, and the other settings and the data that each loss cannot go with."""

import math
from collections.abc import Sequence

from ..checks import is_auto, one_of
from ..data.bad_cells import describe_negative
from ..data.cells import Cells
from ..errors import InputError
from ..orders import Importance
from ..parameters import Parameters
from ..penalties import Penalty
from ..runtime.workspace import Workspace
from ..solve.objective.huber import HuberLoss
from ..solve.objective.losses import SquaredLoss
from ..solve.objective.poisson import PoissonLoss
from ..solve.rows.choice import POISSON_SOLVERS
from ..solve.rows.solver import Method

LOSSES: dict[str, type[SquaredLoss]] = {
    "squared": SquaredLoss,
    "huber": HuberLoss,
    "poisson": PoissonLoss,
    "frobenius": SquaredLoss,
    "kullback-leibler": PoissonLoss,
}
# Multiplicative steps cannot pass a count from one component to another if it dwarfs those beside it. Beyond
# this `DataStatistics.unevenness` a fit takes Newton steps, whose H then needs float64.
MOST_UNEVEN = 1e4


def loss_named(name: object) -> type[SquaredLoss]:
    return LOSSES[one_of("loss", name, LOSSES)]


def check_poisson(method: Method, given: Parameters, penalties: Sequence[Penalty]) -> None:
    if is_auto(given.l2):
        raise InputError(
            'l2="auto" is learned beside the variance of Gaussian noise, which the Poisson loss lacks. '
            "Give a number, such as l2=0."
        )
    if method.update not in ("auto", *POISSON_SOLVERS):
        raise InputError(
            f'update="{method.update}" takes steps on a sum of squares, which the Poisson loss is not. '
            'Give update="auto", "multiplicative", or "block" for Newton steps.'
        )
    if method.order.rule != "cyclic":
        raise InputError(
            "order is that of a row's coordinates, and under the Poisson loss all of them move at once. "
            'Give order="cyclic".'
        )
    if isinstance(order := given.mode_order, Importance) or (
        isinstance(order, str) and order == "importance"
    ):
        raise InputError(
            "mode_order draws modes by their Lipschitz constants, and the Poisson loss has none. "
            'Give mode_order="cyclic".'
        )
    if method.update == "multiplicative" and any(penalty.simplex for penalty in penalties):
        raise InputError('update="multiplicative" cannot keep to sum_to_one. Give update="auto".')
    if any(penalty.learns_smooth for penalty in penalties):
        raise InputError(
            'smooth="auto" is learned beside the variance of Gaussian noise, which the Poisson loss does not '
            "have. Give a number in its place, and compare a few on held-out cells."
        )
    if any(penalty.group for penalty in penalties):
        raise InputError(
            "group empties whole rows, but under the Poisson loss an empty row cannot have a count. "
            "Give group=0, and l1 for sparse factors."
        )


def with_nonnegative_bounds(penalties: Sequence[Penalty], is_poisson: bool) -> tuple[Penalty, ...]:
    """Bounds may narrow the range from 0 up, but not leave it."""
    for penalty in penalties:
        bounds = f"bounds are ({penalty.lower:g}, {penalty.upper:g})"
        if is_poisson and (-math.inf < penalty.lower < 0 or penalty.upper <= 0):
            raise InputError(f"{bounds}, but the Poisson loss needs means above zero. Give bounds from 0 up.")
        if -math.inf < penalty.lower < 0 or penalty.upper < 0:
            raise InputError(f"{bounds}, but NMF is nonnegative. Give bounds from 0 up, or use MF.")
    return tuple(penalty._replace(lower=max(penalty.lower, 0.0)) for penalty in penalties)


def refuse_negative(cells: Cells, work: Workspace) -> None:
    if negative := describe_negative(cells, work):
        raise InputError(
            f"{negative}. The Poisson loss is for counts, and has no value below zero. "
            'Give the counts as they were before any centring or logarithm, or loss="squared".'
        )
