"""Ids of a long table that may be none. They are read as written, with a warning."""

import numpy as np
import pyarrow.compute as pc

from ..errors import warn
from ..readers.numerals import is_missing
from ..readers.options import spell
from ..runners.base import Runner
from .cells import Part
from .ids import Ids
from .keys import is_text

_TOTALS = ["Total", "TOTAL", "Grand Total"]
_MOST_MARKS = 5


def warn_of_odd_ids(modes: tuple[Ids, ...], parts: list[Part], runner: Runner) -> None:
    if is_text(modes[0].keys) and modes[0].positions(_TOTALS).max() >= 0:
        warn(
            "The table has an id called Total, which is read as any other. Remove it if it is a row of sums."
        )
    for mode, ids in enumerate(modes):
        if len(places := _missing_marks(ids)):
            marks = ids.take(places).tolist()
            count = sum(runner.map(_rows_with, ((part, mode, places) for part in parts)))
            warn(
                f"{count:,} rows have {' or '.join(marks)} for {ids.name}, whose other ids are numbers. "
                "It is read as one more id, so all are text. To leave those rows out, give "
                f"{spell('missing', marks)}."
            )


def _missing_marks(ids: Ids) -> np.ndarray:
    """The places of ids such as NA, if all the others are whole numbers."""
    none = np.zeros(0, np.int64)
    if ids.positional or not is_text(ids.keys):
        return none
    for keys in (ids.keys[:: len(ids) // 100 + 1], ids.keys):  # a few are enough to rule out most text
        whole = pc.match_substring_regex(keys, r"^-?\d+(\.0)?$")
        if whole.false_count > _MOST_MARKS or not whole.true_count:
            return none
    places = np.flatnonzero(~whole.to_numpy(zero_copy_only=False))
    return places if all(map(is_missing, ids.take(places))) else none


def _rows_with(part: Part, mode: int, places: np.ndarray) -> int:
    return int(np.isin(part().coords[mode], places).sum())
