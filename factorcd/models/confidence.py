"""The confidences of implicit feedback, as a fit chose them and as they apply to later counts."""

import math

from ..checks import is_auto
from ..solve.objective.losses import ConfidenceLoss
from .fitted import Chosen

_ALIKE = 1e-6  # counts that differ by less do so by the rounding of their sums


def confidence_loss(chosen: Chosen) -> ConfidenceLoss:
    return ConfidenceLoss(
        confidence=str(chosen.confidence), alpha=chosen.alpha, unit=chosen.unit, usual_weight=chosen.weight
    )


def for_later_counts(chosen: Chosen, given: str, largest: float | None, low: float, high: float) -> Chosen:
    """If counts were all alike and later ones differ, a logarithm takes over that is 1 at the old one.

    `given` is the user's `confidence`, `largest` is of the fit's counts, and `low` and `high` of the later.
    """
    if not (is_auto(given) and chosen.confidence == "binary" and largest):
        return chosen
    if are_alike(min(low, largest), max(high, largest)):
        return chosen
    return chosen.changed(confidence="log", unit=largest / (math.e - 1))


def are_alike(low: float, high: float) -> bool:
    return math.isclose(low, high, rel_tol=_ALIKE)
