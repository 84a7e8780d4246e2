"""The fixed rules behind `init="auto"`, `update="auto"`, `inner_iter="auto"` and `prox="auto"`."""

import numpy as np

from .objective import Method, Objective

_EXACT_WORK = 2**27  # entries × width²: below it, exact solves cost too little to be worth saving


def is_costly(objective: Objective, shared: bool, entries: int) -> bool:
    """Whether this is a matrix whose rows have so many Hs that forming them would take most of the time."""
    width = objective.columns.width
    return objective.columns.modes == 2 and not shared and width > 8 and entries * width**2 > _EXACT_WORK


def choose_start(objective: Objective, shared: bool, entries: int) -> str:
    """A sketch costs a third of a costly sweep, and saves one or two."""
    return "sketch" if objective.smooth and is_costly(objective, shared, entries) else "random"


def choose_update(method: Method, objective: Objective, mode: int, shared: bool, entries: int) -> str:
    penalty = objective.penalties[mode]
    if method.update != "auto":
        return method.update
    if penalty.group:
        return "block"
    if not penalty.smooth or method.order.rule != "cyclic":
        return "coordinate"
    if len(objective.fixed) == len(objective.penalties) - 1:
        return "block"  # a single sweep is then the whole answer
    return "cg" if is_costly(objective, shared, entries) and objective.learned != "full" else "block"


def choose_inner(method: Method, update: str, shared: bool, cells_per_row: float, width: int) -> int:
    """With a shared H, about as many coordinate passes as cost what the product for b did."""
    if method.inner is not None:
        return method.inner
    if update == "coordinate":
        return min(max(int(1 + cells_per_row / width), 2), 8) if shared else 4
    return 2 if update == "cg" else 1


def choose_prox(
    method: Method,
    objective: Objective,
    curvature: float,
    parts: float,
    whole: float,
    need: float,
    sweep: int,
) -> float:
    """λ, given the mean diagonal of H, the components' and the model's squares, and a `need` from 0 to 1.

    The need fades with the error. λ fades with time as well, since on noisy data the error does not.
    Swamps come from components that cancel, so it is weaker while they add up, and the model outweighs
    its parts. A matrix whose rows' problems are well posed has no swamps, and starts with much less.
    """
    if method.prox is not None:
        return method.prox
    held = objective.weighting.background or objective.learned or all(each.l2 for each in objective.penalties)
    if held and len(objective.penalties) == 2:
        share = 1e-3 * 0.5**sweep
    else:
        share = (parts / whole if whole > parts else 1) ** 2 * 0.95**sweep
    precision = np.finfo(objective.dtype)
    floor = 4 * float(precision.eps) * objective.columns.width**0.5
    return max(curvature * (share * need + floor), float(precision.tiny) ** 0.75)
