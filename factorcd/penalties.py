"""The penalty on one mode's factor F, which stays within its bounds and perhaps on the simplex:

½ l2 ‖F‖² + l1 ‖F‖₁ + group Σᵢ ‖rowᵢ‖₂ + ½ smooth Σᵢ ‖rowᵢ₊₁ − rowᵢ‖² / gapᵢ
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .checks import OR_AUTO, is_auto, nonnegative
from .errors import InputError
from .modes import Modes

# The settings that take a value for each mode, with that of a mode which a dict leaves out.
PER_MODE: dict[str, Any] = {"l2": 0.0, "l1": 0.0, "group": 0.0, "bounds": (None, None), "smooth": 0.0}
_ROUNDING = 1e-12  # by which bounds such as 1 / 3 may miss a sum of one


class Penalty(NamedTuple):
    l2: float = 0.0
    l1: float = 0.0
    group: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    smooth: float = 0.0
    learns_smooth: bool = False
    simplex: bool = False  # whether each row sums to one. `lower` is then at least 0

    @property
    def bounded(self) -> bool:
        return self.lower > -math.inf or self.upper < math.inf

    @property
    def is_quadratic(self) -> bool:
        return not (self.l1 or self.group or self.bounded)

    @property
    def is_walk(self) -> bool:
        """Whether it ties each row to its neighbours."""
        return bool(self.smooth) or self.learns_smooth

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
        return self.lower in (0, -math.inf) and self.upper in (0, math.inf) and not self.simplex

    @property
    def confines(self) -> bool:
        """Whether it keeps the factor from growing without limit."""
        return self.shrinks or self.simplex or math.isfinite(self.upper - self.lower)

    def when_fixed(self) -> "Penalty":
        """A fixed mode is left as given, even out of bounds."""
        return Penalty(self.l2, self.l1, self.group)


def parse_penalties(modes: Modes, settings: Mapping[str, object]) -> tuple[Penalty, ...]:
    """Check users' `PER_MODE` settings: each is one value for all modes, a list or a dict."""
    columns = {name: per_mode(name, value, modes) for name, value in settings.items()}
    return tuple(
        parse_penalty({name: values[mode] for name, values in columns.items()}) for mode in range(len(modes))
    )


def parse_penalty(given: Mapping[str, object]) -> Penalty:
    """From some of the settings of one mode."""
    values = PER_MODE | dict(given)
    if is_auto(values["l2"]):
        raise InputError('l2 is "auto" for one mode, but it is learned for all or none. Give l2="auto".')
    learns = is_auto(values["smooth"])
    l2 = nonnegative("l2", values["l2"], OR_AUTO)
    l1, group = (nonnegative(name, values[name]) for name in ("l1", "group"))
    smooth = 0.0 if learns else nonnegative("smooth", values["smooth"], OR_AUTO)
    penalty = Penalty(l2, l1, group, *_parse_bounds(values["bounds"]), smooth, learns)
    if penalty.is_walk and group:
        raise InputError(
            "group empties whole rows one by one, and smooth ties them to their neighbours. "
            "Give them to different modes, or give group=0."
        )
    return penalty


def on_simplex(penalty: Penalty, rank: int) -> Penalty:
    lower, upper = max(penalty.lower, 0.0), penalty.upper
    if rank * lower > 1 + _ROUNDING or rank * upper < 1 - _ROUNDING:
        raise InputError(
            f"sum_to_one cannot be met: {rank} values within the bounds ({lower:g}, {upper:g}) add up to "
            f"{f'at least {rank * lower:g}' if rank * lower > 1 else f'at most {rank * upper:g}'}. "
            f"Give that mode bounds that include 1/{rank}."
        )
    if penalty.group:
        raise InputError("group empties whole rows, which then cannot sum to one. Give group=0.")
    return penalty._replace(lower=lower, simplex=True)


def per_mode(name: str, value: Any, modes: Modes) -> list[object]:
    if isinstance(value, Mapping):
        return modes.spread(value, name, PER_MODE[name])
    values = list(value) if is_for_each_mode(name, value) else [value] * len(modes)
    if len(values) != len(modes):
        raise InputError(
            f"{name} has {len(values)} values, and the data has {len(modes)} modes. "
            "Give one, or one for each mode."
        )
    return values


def is_for_each_mode(name: str, value: Any) -> bool:
    """Whether it is a list with a value for each mode. One value of `bounds` is a list itself."""
    if name == "bounds":
        return isinstance(value, Sequence | np.ndarray) and any(map(_is_list, value))
    return _is_list(value)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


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
