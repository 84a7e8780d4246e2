"""Checks of single settings, at the boundary. Each returns the plain value or names the remedy."""

import difflib
import math
import secrets
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from .errors import InputError

OR_AUTO = ', or "auto"'  # an `other_choice`


def whole(name: str, value: object, low: int, high: float = math.inf, other_choice: str = "") -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    raise InputError(f"{name} is {value!r}. Give a whole number {span}{other_choice}.")


def nonnegative(name: str, value: object, other_choice: str = "") -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf:
        return float(value)
    raise InputError(f"{name} is {value!r}. Give a finite number of at least 0{other_choice}.")


def share(name: str, value: object) -> float:
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise InputError(f"{name} is {value!r}. Give a share between 0 and 1, such as 0.2.")


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} is {value!r}. Give True or False.")


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, choices))}.{hint}")


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def draw_seed(random_state: object) -> int:
    """The one integer from which all of a call's randomness follows."""
    if random_state is None:
        return secrets.randbits(32)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**32, dtype=np.uint32))
    return whole("random_state", random_state, 0)
