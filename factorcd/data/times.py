"""The entries' times: durations, how the times are spread, and counts that fade with age."""

import contextlib
import datetime
import math
import re
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..readers.dates import EPOCH, EPOCH_UNITS
from ..runtime.workspace import Workspace
from .cells import Entries, LoadEntries, Sparse, load_column
from .reshaping import resolve_repeats

DAY = 86_400.0  # seconds
_UNITS = {"w": 7 * DAY, "d": DAY, "h": 3600.0, "min": 60.0, "s": 1.0}
_SPELLINGS = "w|weeks?", "d|days?", "h|hrs?|hours?", "mins?|minutes?", "s|secs?|seconds?"
_PART = r"(\d+\.?\d*|\.\d+) *([a-z]+) *"
_SAMPLED = 1 << 20
_OLDEST = 400  # half-lives, beyond which age makes no difference
_SHORTEST = 2**-12  # of the data's span: the shortest half-life that is ever chosen


class Duration(NamedTuple):
    length: float
    in_seconds: bool  # or else in the units of the time column


def duration(name: str, value: object, other: str = "") -> Duration:
    """From text such as "3d" or "1h30min", a timedelta, or a number. `other` is what else `name` may be."""
    found = Duration(math.nan, True)
    if isinstance(value, datetime.timedelta):
        found = Duration(value.total_seconds(), True)
    elif isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] not in ("Y", "M", "generic"):
            found = Duration(float(value / np.timedelta64(1, "s")), True)
    elif isinstance(value, Real) and not isinstance(value, bool):
        found = Duration(float(value), False)
    elif isinstance(value, str) and re.fullmatch(f"(?:{_PART})+", text := value.strip().lower()):
        found = Duration(sum(float(count) * _seconds(unit) for count, unit in re.findall(_PART, text)), True)
    if not 0 < found.length < math.inf:
        raise InputError(
            f'{name} is {value!r}. Give a duration above zero, such as "3d" or "12h" (the units are '
            f"{', '.join(_UNITS)}), a timedelta, or a number in the units of the time column{other}."
        )
    return found


def show_duration(seconds: float) -> str:
    """As `duration` reads it."""
    unit = next((name for name, size in _UNITS.items() if name != "w" and seconds >= size), "s")
    return np.format_float_positional(seconds / _UNITS[unit], 3, fractional=False, trim="-") + unit


def checked_moment(name: str, value: Any) -> float | datetime.datetime | Duration:
    if isinstance(value, str) and value.startswith("-"):
        return duration(f"After its minus sign, {name}", value[1:])
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[us]"))
    with contextlib.suppress(ValueError):
        if isinstance(value, str | datetime.date):
            return datetime.datetime.fromisoformat(str(value).strip())
    raise InputError(
        f'{name} is {value!r}. Give a date such as "2025-03-01" or "2025-03-01T18:00", a number in the units '
        'of the time column, or a duration before the latest entry, such as "-1d".'
    )


def _seconds(unit: str) -> float:
    sizes = zip(_SPELLINGS, _UNITS.values(), strict=True)
    return next((size for spellings, size in sizes if re.fullmatch(spellings, unit)), math.nan)


class Timeline(NamedTuple):
    """How the times of some entries are spread."""

    sample: np.ndarray  # ascending: all the known times, or so many that each stands for `step` entries
    step: int
    ends: np.ndarray  # the latest time of each shard that has one
    unknown: int  # entries with no time
    dated: bool

    @classmethod
    def of(cls, cells: Sparse, work: Workspace) -> "Timeline":
        step = -(-max(cells.nnz, 1) // _SAMPLED)
        tasks = ((shard, step) for shard in cells.layouts[0].shards)
        samples, latest, unknown = zip(*work.runner.map(_sample, tasks), strict=True)
        sample, ends = np.concatenate(samples), np.concatenate(latest)
        return cls(np.sort(sample if len(sample) else ends), step, ends, sum(unknown), cells.dated)

    @property
    def now(self) -> float:
        """The latest time, but for a few that lie far beyond all the others, as those of a wrong clock do."""
        fence = 2 * self.quantile(0.99) - self.quantile(0.9)
        sampled = self.sample[self.sample.searchsorted(fence, "right") - 1]
        return float(self.ends.max(where=self.ends <= fence, initial=sampled))

    @property
    def second(self) -> float | None:
        """In the times' units. Numbers have one if they look like a count of s, ms, µs or ns since 1970."""
        if self.dated:
            return 1.0
        usual = self.quantile(0.5)
        return next((unit for unit in EPOCH_UNITS if EPOCH[0] <= usual / unit <= EPOCH[1]), None)

    def quantile(self, share: float) -> float:
        return float(self.sample[int(share * (len(self.sample) - 1))])

    def length(self, name: str, given: Duration) -> float:
        """In the times' units."""
        if not given.in_seconds:
            return given.length
        if self.second is None:
            raise InputError(
                f"{name} is {show_duration(given.length)}, but the times are plain numbers, such as "
                f"{self.quantile(0.5):.15g}. Give a number in their units, or make them dates."
            )
        return given.length * self.second

    def moment(self, name: str, given: Any) -> float:
        """In the times' units: from a number, a date, or a duration before the latest entry such as "-1d"."""
        if isinstance(found := checked_moment(name, given), Duration):
            return float(np.nextafter(self.now - self.length(name, found), np.inf))
        if not isinstance(found, datetime.datetime):
            return found
        if self.second is None:
            raise InputError(
                f"{name} is a date, but the times are plain numbers, such as {self.quantile(0.5):.15g}. "
                "Give a number in their units, or make them dates."
            )
        return found.replace(tzinfo=found.tzinfo or datetime.UTC).timestamp() * self.second

    def shown(self, length: float) -> str | float:
        """A duration in the times' units, as a user would give it."""
        return show_duration(length / self.second) if self.second else length

    def half_lives(self) -> list[float]:
        """Those worth a trial, from the longest down by halves. They are days, where the times have such."""
        if not (span := self.now - self.quantile(0.01)) > 0:
            return []
        unit = DAY * self.second if self.second else 1.0
        longest = unit * 2.0 ** math.floor(math.log2(span / unit))
        return (longest * 0.5 ** np.arange(-math.log2(_SHORTEST) + 1)).tolist()


def _sample(shard: LoadEntries, step: int) -> tuple[np.ndarray, np.ndarray, int]:
    times = load_column(shard, "times")
    known = np.sort(times[np.isfinite(times)])
    return known[step // 2 :: step].copy(), known[-1:].copy(), len(times) - len(known)


def decayed_counts(
    cells: Sparse, half_lives: Sequence[float], now: float, work: Workspace, positive: bool = True
) -> np.ndarray:
    """A row for each half-life: each item's users, who count half as much for each half-life of age.

    A cell is as old as its latest entry, and none is younger than `now`. One with no time counts only under
    an infinite half-life. With `positive`, only cells above zero count.
    """
    layout, size = cells.layouts[0], cells.shape[1]
    work.reserve(96 * int(layout.sizes.max()) + 16 * size * len(half_lives), 32 * size * len(half_lives))
    tasks = [(shard, cells.repeats > 0, half_lives, now, size, positive) for shard in layout.shards]
    return work.runner.total(_decayed, tasks).get()


def _decayed(
    shard: LoadEntries, has_repeats: bool, half_lives: Sequence[float], now: float, size: int, positive: bool
) -> np.ndarray:
    entries: Entries = resolve_repeats(shard(), "max") if has_repeats else shard()
    assert entries.times is not None
    kept = entries.values > 0 if positive else slice(None)
    items, times = entries.others[0][kept].astype(np.intp), entries.times[kept]
    ages = np.where(np.isfinite(times), (now - times).clip(0), np.inf)
    counts, weights = np.empty((len(half_lives), size)), None
    for row, (last, half_life) in enumerate(pairwise([math.inf, *half_lives])):
        if weights is not None and last == 2 * half_life:  # squares are quicker, unless they are subnormal
            np.square(weights.clip(2.0**-_OLDEST, out=weights), out=weights)
        elif half_life < math.inf:
            weights = np.exp2(ages.clip(max=2 * _OLDEST * half_life) / -half_life)
        counts[row] = np.bincount(items, weights if half_life < math.inf else None, size)
    return counts
