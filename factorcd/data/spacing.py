"""Labels as places on a line, for the modes along which a model is smooth."""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from .ids import Ids
from .keys import PLAIN, is_text

_ISO_DATE, _CLOCK = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?"), re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")


class Places(NamedTuple):
    values: np.ndarray  # long doubles, which keep the nanoseconds of a date
    line: str  # "numbers"; "dates" or "durations", in nanoseconds; or a kind of period


def places(ids: Ids) -> Places | None:
    """None if the labels have no order."""
    if ids.positional or not is_text(ids.keys):
        return _numbers(ids.keys)
    kind, labels = ids.kind.partition(":")[0], ids.labels
    if kind == "period":
        return Places(pd.PeriodIndex(labels).asi8.astype(np.longdouble), ids.kind)
    if kind == "interval":
        return _numbers(np.array([each.mid for each in labels]))
    return _from_text(list(map(str, labels))) if kind in (PLAIN, "decimal", "clock") else None


def distinct_places(ids: Ids, mode: str) -> np.ndarray:
    """`mode` is what a message calls it."""
    if not (placed := places(ids)):
        raise InputError(
            f"smooth ties each row of {mode} to the next, but its labels, such as {_first(ids, 0)}, are text "
            "that has no order. Label the rows with numbers or times, or leave that mode out of smooth."
        )
    if not np.isfinite(found := placed.values).all():
        raise InputError(
            f"smooth needs a place for each row of {mode}, but one has the label "
            f"{_first(ids, np.isfinite(found).argmin())}. Give it a number or a time, or leave it out."
        )
    order = np.argsort(found, kind="stable")
    if len(twins := np.flatnonzero(np.diff(found[order]) == 0)):
        raise InputError(
            f"smooth weighs the step between two rows of {mode} by their distance, but two have the label "
            f"{_first(ids, order[twins[0]])}. Make the labels distinct, or average those rows."
        )
    return found


def _first(ids: Ids, position: int | np.integer) -> str:
    label = ids.take([position])[0]
    return repr(str(label)) if isinstance(label, str) else str(label)


def _numbers(keys: np.ndarray) -> Places:
    if keys.dtype.kind not in "Mm":
        return Places(keys.astype(np.longdouble), "numbers")
    tick = np.ones((), keys.dtype.str.replace("M8", "m8"))  # a month or a year is of the mean length
    tick = tick.astype("m8[ns]").astype(np.int64)
    values = np.where(np.isnat(keys), np.nan, keys.astype(np.int64).astype(np.longdouble) * tick)
    return Places(values, "dates" if keys.dtype.kind == "M" else "durations")


def _from_text(labels: list[str]) -> Places | None:
    """Files give numbers, ISO dates and times of day as text."""
    with contextlib.suppress(ValueError, OverflowError):
        if all(map(_ISO_DATE.fullmatch, labels)):
            return _numbers(pd.to_datetime(labels, format="ISO8601", utc=True).tz_localize(None).to_numpy())
        if all(map(_CLOCK.fullmatch, labels)):
            clocks = [label + ":00" * (label.count(":") == 1) for label in labels]
            return _numbers(pd.to_timedelta(clocks).to_numpy())
        return _numbers(np.array(labels, float))
    return None
