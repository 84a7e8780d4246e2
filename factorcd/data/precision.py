"""Which precision numbers of a given size need, and the refusal of those that none can hold."""

import math

import numpy as np

from ..errors import InputError
from ..runners.base import Runner
from .cells import Cells, Dense, LoadEntries, load_column

LEAST_FLOAT32 = 2.0**-118  # values below this are near the end of float32, and have lost digits
# A fit squares values, multiplies them by weights, sums many, and still needs the digits of the residuals.
_FLOAT32_REACH, _FLOAT64_REACH = 2.0**30, 1e151


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """What `dtype` cannot hold stays noticeable, and unwarned, since it is then refused by name.

    So what overflows becomes infinite, and values that would all vanish keep their signs.
    """
    if values.dtype == dtype:
        return values
    underflows: list[str] = []
    with np.errstate(over="ignore", under="call", call=lambda kind, _: underflows.append(kind)):
        narrow = values.astype(dtype)
    if underflows and _largest(narrow) < LEAST_FLOAT32:
        return np.where(narrow == 0, np.sign(values) * np.finfo(dtype).tiny, narrow).astype(dtype)
    return narrow


def refuse_vanishing(cells: Cells, runner: Runner) -> None:
    """Refuse float32 data of which no value is large enough to have kept its digits."""
    if cells.dtype != np.float32:
        return
    if isinstance(cells, Dense):
        size = math.sqrt(cells.squares)
    else:
        first, *others = zip(cells.layouts[0].shards)
        size = max(runner.map(_large_value, [first]))
        if size < LEAST_FLOAT32:
            size = max([size, *runner.map(_large_value, others)])
    if 0 < size < LEAST_FLOAT32:
        raise InputError(
            f"All values are below {LEAST_FLOAT32:.0e}, which is too small for float32. "
            'Give dtype="float64", or multiply them by a constant.'
        )


def _large_value(shard: LoadEntries) -> float:
    """The largest, unless one of the first few is large enough."""
    values = load_column(shard, "values")
    return early if (early := _largest(values[:64])) >= LEAST_FLOAT32 else _largest(values)


def _largest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0))


def working_dtype(dtype: np.dtype, value: float, weight: float) -> np.dtype:
    """The precision in which to fit data of `dtype` with such a typical value and weight.

    No rule of a fit depends on their units, so all that they need is a range that holds their products.
    """
    if dtype == np.float32 and weight < LEAST_FLOAT32:
        raise InputError("The weights are too small for float32. Multiply them by a constant.")
    sizes = {"values": value or 1.0, "weights": weight, "weighted values": (value or 1.0) * weight**0.5}
    for name, size in sizes.items():
        if not 1 / _FLOAT64_REACH < size < _FLOAT64_REACH:
            change = "small. Multiply" if size < 1 else "large. Divide"
            raise InputError(f"For sums of their squares, the {name} are too {change} them by a constant.")
    fits = all(1 / _FLOAT32_REACH < size < _FLOAT32_REACH for size in sizes.values())
    return dtype if fits else np.dtype(np.float64)
