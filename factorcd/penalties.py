"""The penalty on one mode's factor F: ½ l2 ‖F‖² + l1 ‖F‖₁ + group Σ_rows ‖row‖₂, within bounds."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from .checks import nonnegative
from .errors import InputError


class Penalty(NamedTuple):
    l2: float = 0.0
    l1: float = 0.0
    group: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def bounded(self) -> bool:
        return self.lower > -math.inf or self.upper < math.inf

    @property
    def smooth(self) -> bool:
        return not (self.l1 or self.group or self.bounded)

    @property
    def sparse(self) -> bool:
        """Whether it makes exact zeros."""
        return bool(self.l1 or self.group)

    @property
    def shrinks(self) -> bool:
        return bool(self.l2 or self.l1 or self.group)

    @property
    def scalable(self) -> bool:
        """Whether a positive multiple of a column within the bounds is within them too."""
        return self.lower in (0, -math.inf) and self.upper in (0, math.inf)

    @property
    def confines(self) -> bool:
        """Whether it keeps the factor from growing without limit."""
        return self.shrinks or math.isfinite(self.upper - self.lower)


def parse_penalties(modes: int, l2: object, l1: object, group: object, bounds: object) -> tuple[Penalty, ...]:
    """Check users' settings, each one value for all modes or a list with one for each."""
    weights = (
        [nonnegative(name, each) for each in _per_mode(name, value, modes, _is_list(value))]
        for name, value in (("l2", l2), ("l1", l1), ("group", group))
    )
    nested = isinstance(bounds, Sequence | np.ndarray) and any(map(_is_list, bounds))
    pairs = map(_parse_bounds, _per_mode("bounds", bounds, modes, nested))
    return tuple(Penalty(a, b, c, *pair) for a, b, c, pair in zip(*weights, pairs, strict=True))


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _per_mode(name: str, value: object, modes: int, listed: bool) -> list[object]:
    values = list(value) if listed else [value] * modes  # type: ignore[call-overload]
    if len(values) != modes:
        raise InputError(
            f"{name} has {len(values)} values, and the data has {modes} modes. "
            "Give one, or one for each mode."
        )
    return values


def _parse_bounds(pair: object) -> tuple[float, float]:
    ends = [None, None] if pair is None else list(pair) if _is_list(pair) else []  # type: ignore[call-overload]
    if len(ends) != 2 or not all(
        end is None or (isinstance(end, Real) and not math.isnan(end)) for end in ends
    ):
        raise InputError(
            f"bounds holds {pair!r}. Give a pair (low, high) of numbers or None, such as (0, None)."
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if low > high or low == math.inf or high == -math.inf:
        raise InputError(
            f"bounds has low {low:g} and high {high:g}, with no number between. Give (low, high)."
        )
    return low, high
