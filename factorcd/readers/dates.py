"""Times as epoch numbers or in the usual spellings of dates."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .numerals import Numerals, is_number
from .options import spell

EPOCH = 3e8, 4.2e9  # seconds from 1979 to 2103: numbers between these look like times
EPOCH_UNITS = 1.0, 1e3, 1e6, 1e9  # a second in s, ms, µs and ns
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_CLOCK = r"(?:(?:t|,? +|,? at )\d{1,2}(?:[:.h]\d\d.{0,40}| ?[ap]m))?"
_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d\d){{1,2}}"
    rf"|{_DAY}[- /]?{_MONTH}[-, /]*\d{{2,4}}|{_MONTH}[- /]{_DAY}[-, /]+(?:[\d:]{{8}} (?:\S+ )?)?\d{{2,4}}"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?|\d{{8}}t\d{{4,6}}z?"
    rf"|\d{{4}}-(?:0\d|1[012])|{_MONTH}[- ]\d{{4}}){_CLOCK}",
    re.IGNORECASE | re.ASCII,
)
_SHORT_FIRST = r"^(?:[A-Za-z]+,? )?(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<c>\d{4}|\d\d)"
_REWRITES = {"dmy": r"\4-0\3-0\1", "mdy": r"\4-0\1-0\3", "ymd": r"\1-0\3-0\4"}
_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text.strip()) is not None


def settle_order(columns: Iterable[pa.Array], name: str) -> str | None:
    """The order of day and month, from as many runs of the time column as it takes to see one over 12."""
    example = None
    for texts in columns:
        found = pc.extract_regex(texts, _SHORT_FIRST).drop_null()
        if not len(found) and example is None:
            return None
        first, second = (found.field(part).cast(pa.int8()).to_numpy() for part in "ab")
        if (first > 12).any() or (second > 12).any():
            return "dmy" if (first > 12).sum() > (second > 12).sum() else "mdy"
        if len(found) and found.field("mark")[0].as_py() == ".":  # no country puts the month first with dots
            return "dmy"
        example = example or texts.filter(pc.match_substring_regex(texts, _SHORT_FIRST))[0].as_py()
    if example is None:
        return None
    raise InputError(
        f"{name} has dates such as {example!r}, and none shows whether the day or the month comes first. "
        f"Give {spell('date_order', 'dmy')} or {spell('date_order', 'mdy')}, or ignore the times with "
        f"{spell('time', 'none')}."
    )


def parse_times(
    cells: pa.Array, order: str | None, numerals: Numerals
) -> tuple[np.ndarray, np.ndarray | None]:
    """Times as floats with NaN for missing ones, and a mask of any that are not times."""
    if pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type):
        return _seconds(cells), None
    if pa.types.is_temporal(cells.type):
        return numerals.parse(cells.view(pa.int32() if cells.type.bit_width == 32 else pa.int64()))
    if not pa.types.is_string(cells.type):
        return numerals.parse(cells)
    if len(cells) and is_number(cells[0].as_py() or ""):
        values, bad = numerals.parse(cells)
        if bad is None:
            return values, None
    texts = pc.if_else(numerals.absent(cells), None, pc.utf8_trim_whitespace(cells))
    if order := order or settle_order([texts], numerals.name):
        texts = _year_first(texts, order)
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return _seconds(texts.cast(pa.timestamp("us", zone))), None
    coded = texts.fill_null("").dictionary_encode()
    seconds = _spelled(coded.dictionary, numerals)[coded.indices.to_numpy()]
    bad = np.isnan(seconds) & texts.is_valid().to_numpy(zero_copy_only=False)
    return seconds, bad if bad.any() else None


def _seconds(times: pa.Array) -> np.ndarray:
    stamps = times.cast(pa.timestamp("ms")) if pa.types.is_date(times.type) else times
    ticks = stamps.cast(pa.int64()).cast(pa.float64(), safe=False)
    return ticks.to_numpy(zero_copy_only=False) / _TICKS[stamps.type.unit]


def _year_first(texts: pa.Array, order: str) -> pa.Array:
    """Dates such as 3/1/99 as 1999-01-03, which no parser can take for another day."""
    for pattern, replacement in (
        (_SHORT_FIRST, _REWRITES[order]),
        (r"^(\d{2,4})-0?(\d\d)-0?(\d\d)\b", r"\1-\2-\3"),
        (r"^((?:69|[7-9]\d)-\d\d-\d\d)", r"19\1"),
        (r"^(\d\d-\d\d-\d\d)", r"20\1"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _spelled(distinct: pa.Array, numerals: Numerals) -> np.ndarray:
    """Seconds for each text, or NaN. One guessed format is quick; what it misses is parsed one by one."""
    import pandas as pd

    seconds = numerals.parse(distinct)[0].copy()
    texts = pd.Series(distinct.to_pylist(), dtype=object)
    dated = np.array([is_date(text) for text in texts], bool)
    year_first = texts.str.match(r"\d{4}[-/.]\d").to_numpy(bool)
    # The guessing parsers would take 2020-13-01 for the 13th of January.
    dated &= ~texts.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)").to_numpy(bool)
    # pandas 2 lends one time's zone to the next that has none, so the two kinds are parsed apart.
    zoned = texts.str.contains(r":\d\d.*[+-]\d").to_numpy(bool)
    for (form, allowed), kind in product(
        (("ISO8601", year_first), (None, dated), ("mixed", dated)), (zoned, ~zoned)
    ):
        wanted = np.isnan(seconds) & dated & allowed & kind
        if wanted.any():
            with warnings.catch_warnings(action="ignore"), suppress(ValueError, OverflowError):
                parsed = pd.to_datetime(texts[wanted], format=form, errors="coerce", utc=True)
                seconds[wanted] = _seconds(pa.array(parsed))
    return seconds
