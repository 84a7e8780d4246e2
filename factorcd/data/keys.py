"""Ids in a form that sorts and compares quickly: a NumPy array of numbers or times, or Arrow text.

Keys come with a `kind`, which says how to turn them back into the labels that the user gave.
"""

import contextlib
import datetime
import decimal
import re
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..kernels.jit import frozen
from ..kernels.sorting import search_text
from ..readers.columns import arrow_column, spelled
from ..readers.tables import plain

Keys = Any  # np.ndarray, or pa.LargeStringArray
TEXT = pa.large_string()
PLAIN = "plain"  # the keys are the labels. Other kinds are those of _REVIVERS, "zone:Z" and "period:F"

_CACHED_KEYS, _RUN = 1 << 16, 1 << 9
_INTEGER = "0|-?[1-9][0-9]{0,19}"


def _interval(text: str) -> pd.Interval:
    ends = (int(end) if re.fullmatch(_INTEGER, end) else float(end) for end in text[1:-1].split(", "))
    closed = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}[text[0] + text[-1]]
    return pd.Interval(*ends, closed=closed)


def _period(frequency: str, text: str) -> pd.Period:
    return pd.Period(text.partition("/")[0], frequency)  # a week is written as its first and last days


_REVIVERS: dict[str, Callable[[Any], Any]] = {
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "date": lambda day: day,
    "clock": datetime.time.fromisoformat,
    "interval": _interval,
}
_KINDS = {uuid.UUID: "uuid", bytes: "bytes", decimal.Decimal: "decimal", datetime.time: "clock"}


def is_text(keys: Keys) -> bool:
    return isinstance(keys, pa.Array)


def to_keys(labels: Any) -> tuple[Keys, str]:
    """The keys and kind of any sequence of labels. Labels of mixed or unknown types become their text."""
    if isinstance(labels, pa.Array | pa.ChunkedArray):
        return _from_arrow(labels)
    if isinstance(labels, pd.MultiIndex) or not hasattr(labels, "__array__"):
        return _from_objects(list(labels))
    if not isinstance(getattr(labels, "dtype", None), np.dtype | None):  # NumPy would make floats of some
        return _from_arrow(arrow_column(labels))
    array = np.asarray(labels)
    if array.dtype.kind in "iu":
        signed = array.dtype != np.uint64 or not array.size or array.max() < 2**63
        return array.astype(np.int64, copy=False) if signed else array, PLAIN
    return (array, PLAIN) if array.dtype.kind in "fbMm" else _from_objects(array.tolist())


def _from_arrow(labels: Any) -> tuple[Keys, str]:
    labels = plain(labels) if pa.types.is_dictionary(labels.type) else labels
    if isinstance(labels, pa.ChunkedArray):
        labels = labels.combine_chunks()
    kind = labels.type
    if getattr(kind, "extension_name", "").startswith("pandas."):  # periods and intervals
        return _from_pandas_type(labels)
    if labels.null_count:
        return _from_objects(labels.to_pylist())
    if kind in (pa.string(), TEXT, pa.string_view()):
        return labels.cast(TEXT), PLAIN
    if pa.types.is_date(kind):
        return labels.to_numpy(zero_copy_only=False).astype("datetime64[D]"), "date"
    if pa.types.is_timestamp(kind) and kind.tz:
        return labels.to_numpy(zero_copy_only=False), f"zone:{kind.tz}"
    if pa.types.is_primitive(kind) and not pa.types.is_time(kind):
        return to_keys(labels.to_numpy(zero_copy_only=False))
    return _from_objects(labels.to_pylist())


def _from_pandas_type(labels: pa.ExtensionArray) -> tuple[Keys, str]:
    """Only the distinct labels become objects. A missing one gets the empty text."""
    present = labels.is_valid().to_numpy(zero_copy_only=False)
    codes = np.zeros(len(labels), np.int64)
    codes[present], distinct = pd.factorize(
        labels.type.to_pandas_dtype().__from_arrow__(labels.filter(present))
    )
    keys, kind = _from_objects(list(distinct))
    return as_text(keys).take(pa.array(codes, mask=~present)).fill_null(""), kind


def _from_objects(labels: list[Any]) -> tuple[Keys, str]:
    types = set(map(type, labels))
    with contextlib.suppress(OverflowError):  # the usual lists, quickly
        if types == {int}:
            return np.array(labels, np.int64), PLAIN
        if types == {str}:
            return pa.array(labels, TEXT), PLAIN
    if all(issubclass(each, int | np.integer) and each not in (bool, np.timedelta64) for each in types):
        whole = list(map(int, labels))
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(whole, default=0) and max(whole, default=0) <= np.iinfo(dtype).max:
                return np.array(whole, dtype), PLAIN
    first = labels[0] if len(types) == 1 else None
    if isinstance(first, float | bool | np.number | np.bool_ | np.datetime64):
        return np.array(labels), PLAIN
    if isinstance(first, datetime.date | datetime.timedelta) and first is not pd.NaT:
        return _from_arrow(arrow_column(labels))
    kind = _KINDS.get(type(first), PLAIN)
    if isinstance(first, pd.Period) and len({label.freqstr for label in labels}) == 1:
        kind = f"period:{first.freqstr}"
    if isinstance(first, pd.Interval) and isinstance(first.left, Real):
        kind = "interval"
    return pa.array([spelled(label) for label in labels], TEXT), kind


def other_spelling(labels: Any, keys: Keys, kind: str, own_kind: str, own_text: bool) -> Keys | None:
    """Further keys under which ids of `own_kind` may hold these labels."""
    if kind.startswith("period:") and own_kind == PLAIN:  # format 1 kept a table's periods as their ordinals
        return pd.PeriodIndex(to_labels(keys, kind)).asi8
    if kind == "interval" and own_kind == PLAIN:  # and an axis's intervals as pandas writes those of floats
        ends = ((float(each.left), float(each.right), each.closed) for each in to_labels(keys, kind))
        return pa.array([str(pd.Interval(*each)) for each in ends], TEXT)
    may_be_tuples = is_text(keys) and len(keys) and keys[0].as_py().startswith("(")
    if may_be_tuples and isinstance(labels, Iterable) and all(isinstance(each, tuple) for each in labels):
        return pa.array(["/".join(map(str, levels)) for levels in labels], TEXT)  # as a MultiIndex is read
    if is_text(keys) and not own_text:
        return as_whole_floats(keys)
    if own_text and not is_text(keys) and keys.dtype.kind in "iu":  # format 1 kept such ids as text
        return pc.binary_join_element_wise(as_text(keys), *pa.array([".0", ""], TEXT))
    return None


def to_labels(keys: Keys, kind: str) -> np.ndarray:
    name, _, detail = kind.partition(":")
    if name == "zone":
        return pd.DatetimeIndex(keys, tz="UTC").tz_convert(detail).to_numpy(object)
    if name == PLAIN:
        return keys.to_numpy(zero_copy_only=False) if is_text(keys) else keys
    revive = partial(_period, detail) if name == "period" else _REVIVERS[name]
    return np.fromiter(map(revive, keys.to_pylist() if is_text(keys) else keys.tolist()), object, len(keys))


def as_text(keys: Keys) -> Keys:
    if is_text(keys):
        return keys
    if keys.dtype.kind in "iu":
        return pa.array(keys).cast(TEXT)
    return pa.array(map(spelled, keys), TEXT, size=len(keys))


def as_integers(text: Keys) -> np.ndarray | None:
    """The integers that `text` spells, if every one is plainly written and they fit one 64-bit type."""
    if len(text) and not re.fullmatch(_INTEGER, text[0].as_py()):
        return None
    for kind in (pa.int64(), pa.uint64()):
        try:
            numbers = text.cast(kind)
        except pa.ArrowInvalid:
            continue
        plain = pc.all(pc.equal(numbers.cast(TEXT), text), min_count=0).as_py()
        return numbers.to_numpy() if plain else None
    return None


def as_whole_floats(text: Keys) -> np.ndarray | None:
    """The same, if every one ends in ".0", as pandas writes a column of integers that has a blank."""
    if not len(text) or not text[0].as_py().endswith(".0") or not pc.all(pc.ends_with(text, ".0")).as_py():
        return None
    return as_integers(pc.utf8_slice_codeunits(text, 0, -2))


def unify(sets: Sequence[Keys]) -> list[Keys]:
    """The same keys in the narrowest type that holds them all exactly, which is text if no other does."""
    if not any(map(is_text, sets)):
        letters = {keys.dtype.kind for keys in sets}
        if len(letters) == 1:
            dtype = np.result_type(*{keys.dtype for keys in sets})
            return [keys.astype(dtype, copy=False) for keys in sets]
        for whole in (np.dtype(np.int64), np.dtype(np.uint64), np.dtype(np.float64)) * (
            letters <= set("iuf")
        ):
            cast = [_cast(keys, whole) for keys in sets]
            if all(exact.all() for _, exact in cast):
                return [keys for keys, _ in cast]
    return [as_text(keys) for keys in sets]


def _cast(numbers: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in `dtype`, and which of them it holds exactly."""
    with np.errstate(invalid="ignore", over="ignore"):
        cast = numbers.astype(dtype)
        return cast, (cast.astype(numbers.dtype) == numbers) & ((cast < 0) == (numbers < 0))


def conform(keys: Keys, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray | bool]:
    """`keys` as numbers or times of `dtype`, and which of them are such: "7" is 7, and "007" is not."""
    letter = "T" if is_text(keys) else keys.dtype.kind
    if letter != "T" and (keys.dtype == dtype or letter == dtype.kind in "Mm"):
        return keys, True
    if letter in "iuf" and dtype.kind in "iuf":
        cast, exact = _cast(keys, dtype)
        return cast, exact | (letter == dtype.kind == "f")
    if letter == "T" and dtype.kind in "iu" and len(keys) > 16 and (whole := as_integers(keys)) is not None:
        return conform(whole, dtype)
    cast, valid = np.zeros(len(keys), dtype), np.zeros(len(keys), bool)
    for j, word in enumerate(keys.to_pylist() if letter == "T" else ()):
        try:
            cast[j], valid[j] = _parsed(word, dtype), True
        except (ValueError, OverflowError):
            continue
    return cast, valid


def _parsed(word: str, dtype: np.dtype) -> Any:
    if dtype.kind in "iu" and re.fullmatch(_INTEGER, word):
        return int(word)
    if dtype.kind == "f":
        return float(word)
    if dtype.kind == "b":
        return ("false", "true").index(word.lower())
    if dtype.kind in "Mm":
        time = (pd.Timestamp if dtype.kind == "M" else pd.Timedelta)(word).to_numpy()
        if time.astype(dtype) == time:
            return time
    raise ValueError(word)


def search(keys: Keys, wanted: Keys) -> np.ndarray:
    """The place p of each wanted key among sorted `keys`, or ~p if it is absent and belongs before p."""
    if is_text(keys):
        places = np.empty(len(wanted), np.int64)
        search_text(*text_buffers(keys), *text_buffers(wanted), places)
        return places
    if len(keys) > _CACHED_KEYS and len(wanted) > _RUN and is_increasing(wanted):
        # Each run of the wanted keys lies in a stretch of `keys` that is short enough to stay in the cache.
        edges = [*keys.searchsorted(wanted[::_RUN]), len(keys)]
        runs = zip(range(0, len(wanted), _RUN), pairwise(edges), strict=True)
        places = np.concatenate(
            [low + keys[low:high].searchsorted(wanted[at : at + _RUN]) for at, (low, high) in runs]
        )
    else:
        places = keys.searchsorted(wanted)
    return np.where(keys.take(places, mode="clip") == wanted, places, ~places) if len(keys) else ~places


def text_buffers(text: Keys) -> tuple[np.ndarray, np.ndarray]:
    """Where each string starts, with the last one's end, and the bytes that those offsets refer to."""
    _, starts, letters = text.buffers()
    offsets = np.zeros(1, np.int64)
    if len(text):
        offsets = np.frombuffer(starts, np.int64, len(text) + 1, 8 * text.offset)
    return frozen(offsets), frozen(np.frombuffer(letters or b"", np.uint8))


def from_buffers(starts: np.ndarray, letters: np.ndarray) -> Keys:
    return pa.Array.from_buffers(TEXT, len(starts) - 1, [None, pa.py_buffer(starts), pa.py_buffer(letters)])


def _sort_order(keys: Keys) -> np.ndarray:
    return (
        pc.sort_indices(keys).to_numpy().view(np.int64) if is_text(keys) else np.argsort(keys, kind="stable")
    )


def is_increasing(keys: Keys) -> bool:
    if is_text(keys):
        return len(keys) < 2 or pc.all(pc.less(keys[:-1], keys[1:])).as_py()
    return bool((keys[:-1] < keys[1:]).all())


def firsts(keys: Keys) -> np.ndarray:
    """The index of each distinct key's first occurrence, in the order of the keys."""
    order = _sort_order(keys)
    ranked = keys.take(order)
    differ = np.ones(len(keys), bool)
    differ[1:] = pc.not_equal(ranked[1:], ranked[:-1]) if is_text(keys) else ranked[1:] != ranked[:-1]
    return order[differ]


def joined(sets: Sequence[Keys]) -> Keys:
    return pa.concat_arrays(sets) if is_text(sets[0]) else np.concatenate(sets)
