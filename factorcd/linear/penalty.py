"""The g of f(Ax) + g(x): an array with one `BLOCK` record for each block of coefficients."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from ..checks import whole
from ..errors import InputError
from ..kernels import linear as kernels


def separable(sizes: np.ndarray, **terms: Any) -> np.ndarray:
    """Blocks of these sizes, with a number or an array for each term that applies."""
    penalty = np.zeros(len(sizes), kernels.BLOCK)
    stops = np.cumsum(sizes)
    for name, value in {
        "first": stops - sizes,
        "stop": stops,
        "low": -np.inf,
        "high": np.inf,
        **terms,
    }.items():
        penalty[name] = value
    return penalty


def entrywise(size: int, **terms: Any) -> np.ndarray:
    return separable(np.ones(size, int), **terms)


def in_units(penalty: np.ndarray, unit: float, weight: float) -> np.ndarray:
    """The penalty on x / unit, in an objective that is divided by weight × unit²."""
    scaled = penalty.copy()
    for name in ("l1", "l2", "group", "tilt"):
        scaled[name] /= weight
    for name in ("l1", "group", "tilt", "low", "high"):
        scaled[name] /= unit
    return scaled


def with_free_block(penalty: np.ndarray) -> np.ndarray:
    """The penalty followed by a block of one that pays nothing: the intercept."""
    width = penalty["stop"][-1]
    return np.concatenate([penalty, entrywise(1, first=width, stop=width + 1)], dtype=kernels.BLOCK)


def columns_of(penalty: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    if len(penalty) == penalty["stop"][-1]:
        return blocks
    stops = penalty["stop"][blocks]
    sizes = stops - penalty["first"][blocks]
    return np.arange(sizes.sum()) + np.repeat(stops - np.cumsum(sizes), sizes)


def terms_by_row(penalty: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The record of each of the blocks' rows of x, as a column that broadcasts against them."""
    records = penalty.take(blocks)
    if len(penalty) < penalty["stop"][-1]:
        records = records.repeat(records["stop"] - records["first"])
    return records[:, None]


def violations(
    penalty: np.ndarray, blocks: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each block's distance from optimality, and whether it is free: off zero and off its bounds."""
    distances, free = np.empty(len(blocks)), np.empty(len(blocks), bool)
    kernels.violations(penalty, blocks, x, gradient, distances, free)
    return distances, free


def gains(
    penalty: np.ndarray, blocks: np.ndarray, lipschitz: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """What a step on each block is sure to gain."""
    found = np.empty(len(blocks))
    kernels.gains(penalty, blocks, lipschitz, x, gradient, np.empty_like(x), found)
    return found


def parse_box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A (low, high) pair, each None, a number, or one number for each of `size` unknowns."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low = np.broadcast_to(np.asarray(-np.inf if low is None else low, float), size)
        high = np.broadcast_to(np.asarray(np.inf if high is None else high, float), size)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds is {bounds!r}. Give a pair (low, high), each None, a number or {size} numbers."
        ) from None
    if (empty := np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))).size:
        first = empty[0]
        raise InputError(
            f"bounds leave no value for coefficient {first}: ({low[first]}, {high[first]}). Give low ≤ high."
        )
    return low, high


def parse_partition(name: str, value: Any, size: int) -> list[np.ndarray]:
    """Disjoint groups that cover 0 to `size` − 1, from one size, a list of sizes or lists of indices."""
    if not isinstance(value, Iterable):
        if size % (length := whole(name, value, 1)):
            raise InputError(f"{name} is {length}, which does not divide {size}. Give a list of sizes.")
        return list(np.arange(size).reshape(-1, length))
    value = list(value)
    if all(isinstance(each, Integral) for each in value):
        if sum(value) != size or min(value) < 1:
            raise InputError(
                f"{name} is read as a list of sizes, which must be positive and add up to {size}. "
                "Mend them, or give a list of indices for each."
            )
        return np.split(np.arange(size), np.cumsum(value)[:-1])
    groups = [list(group) if isinstance(group, Iterable) else [] for group in value]
    for number, group in enumerate(groups):
        if not (group and all(isinstance(index, int | np.integer) and 0 <= index < size for index in group)):
            raise InputError(f"{name}[{number}] is {value[number]!r}. List indices from 0 to {size - 1}.")
    parts = [np.array(group, np.int64) for group in groups]
    counts = np.bincount(np.concatenate(parts), minlength=size)
    if shared := np.flatnonzero(counts > 1).tolist():
        raise InputError(f"{name} overlap at {shared[:10]}. Name each index exactly once.")
    if left_out := np.flatnonzero(counts == 0).tolist():
        raise InputError(f"{name} leave out {left_out[:10]}. Name each index exactly once.")
    return parts
