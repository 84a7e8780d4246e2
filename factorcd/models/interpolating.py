"""Predictions at labels that a smooth mode has not met, from the rows on either side."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..data.ids import Ids
from ..data.spacing import places
from ..errors import warn
from .fitted import Fitted


class Between(NamedTuple):
    """For each cell, the two rows of one mode that it lies between. A known label has its own row twice."""

    before: np.ndarray
    after: np.ndarray
    share: np.ndarray  # of the way from the one to the other
    steps: np.ndarray  # the variance of a random walk there, given both rows, in that of one step


def between(fitted: Fitted, mode: int, labels: Any, positions: np.ndarray) -> Between | None:
    """None if the mode is not smooth, or if no unknown label has a place in it."""
    if not fitted.is_smooth(mode) or positions.min(initial=0) >= 0:
        return None
    asked = labels if isinstance(labels, Ids) else Ids(labels if np.ndim(labels) else [labels])
    known, wanted = places(fitted.ids[mode]), places(asked)
    if not (known and wanted and known.line == wanted.line):
        return None
    order, is_new = np.argsort(known.values), (positions < 0) & np.isfinite(wanted.values)
    new = np.where(is_new, wanted.values, known.values[0])
    later = known.values[order].searchsorted(new)
    before, after = order[(later - 1).clip(0)], order[later.clip(max=len(order) - 1)]
    if beyond := np.count_nonzero(is_new & (before == after)):
        warn(
            f"{beyond:,} ids lie beyond the ends of {fitted.modes.called(mode)}, which is smooth. "
            "They get the nearer end's values."
        )
    near, far = (np.abs(new - known.values[rows]).astype(float) * is_new for rows in (before, after))
    share = np.divide(near, near + far, out=np.zeros_like(near), where=(before != after) & (near > 0))
    steps = near * (1 - share) / (fitted.facts.chosen.gaps[mode] or 1)
    return Between(np.where(is_new, before, positions), np.where(is_new, after, positions), share, steps)


def interpolated(
    function: Callable[[Sequence[np.ndarray]], np.ndarray],
    positions: Sequence[np.ndarray],
    gaps: dict[int, Between],
) -> np.ndarray:
    """`function` of the cells' positions, taken along a straight line across each mode's gap."""
    if not gaps:
        return function(np.broadcast_arrays(*positions))
    total = 0
    for sides in product((False, True), repeat=len(gaps)):
        corner, weights = list(positions), []
        for (mode, gap), is_after in zip(gaps.items(), sides, strict=True):
            corner[mode] = gap.after if is_after else gap.before
            weights.append(gap.share if is_after else 1 - gap.share)
        values = function(np.broadcast_arrays(*corner))
        total += values * math.prod(weights)
    return np.asarray(total, values.dtype)


def deviations(fitted: Fitted, positions: Sequence[np.ndarray], gaps: dict[int, Between]) -> np.ndarray:
    """They grow with the distance from the neighbours, up to those of an id about which nothing is known."""
    found = interpolated(fitted.deviations, positions, gaps)
    if not gaps:
        return found
    variances, unknown = np.square(found), np.square(fitted.deviations(np.broadcast_arrays(*positions)))
    lost = sum(gap.steps * fitted.facts.chosen.roughness[mode] for mode, gap in gaps.items())
    return np.sqrt(variances + np.clip(lost, 0, 1) * (unknown - variances).clip(0)).astype(found.dtype)
