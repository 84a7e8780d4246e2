"""Finding the separator and the quote of delimited text."""

import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from statistics import mode
from typing import NamedTuple

from ..errors import InputError
from .dates import is_date
from .failures import OneColumnError, excerpt
from .names import names_pair
from .numerals import is_number
from .options import SEPARATORS, ReadOptions, spell
from .records import Dialect, is_remark, split

_CANDIDATES = ("\t", "::", ";", "||", "|", ",", "\x1f", "\x01", " ", ":", "~", "^")
_LAST_RESORTS = (" ", ":", "~", "^")  # common inside cells, so they count only where no other does


class _Trial(NamedTuple):
    sep: str
    regular: float  # the share of rows with the usual number of cells
    named: bool
    numbers: float  # per row
    rows: list[list[str]]


def sep_name(sep: str) -> str:
    return next((name for name, mark in SEPARATORS.items() if mark == sep), sep)


def find_dialect(head: str, name: str, options: ReadOptions, declared: str | None) -> Dialect:
    """`declared` is the separator of a `sep=` line."""
    comment = "" if options.comment in (None, "none") else str(options.comment)
    quote = {None: _quote(head), "none": ""}.get(options.quote, options.quote)
    dialect = Dialect(",", str(quote), comment, options.comment is None)
    dialect = replace(dialect, sep=options.sep or declared or _separator(head, name, dialect))
    records = list(islice(split(head, dialect), 150))
    quoted = sum(dialect.quote in record.text and "\n" not in record.text for record in records)
    if options.quote or 2 * quoted > len(records):  # a program that quotes most rows escapes inner quotes
        return dialect
    return replace(dialect, row_cells=mode(len(record.fields or ()) for record in reversed(records)))


def _quote(head: str) -> str:
    """Single quotes count only where they wrap whole cells on most lines."""
    lines = head[: 2**14].splitlines()
    wrapped = sum(bool(re.search(r"(?:^|[,;|\t ])'[^']*'(?:$|[,;|\t ])", line)) for line in lines)
    return "'" if '"' not in head and 2 * wrapped > len(lines) else '"'


def _separator(head: str, name: str, dialect: Dialect) -> str:
    trials = [_try(head, replace(dialect, sep=sep)) for sep in _CANDIDATES if sep in head or sep == " "]
    best = max(trial.regular for trial in trials)
    if best == 0:
        first = excerpt(head.strip().partition("\n")[0])
        raise OneColumnError(
            f"{name} has only one column, or an unusual separator: it starts with '{first}'. "
            f"Name the separator, as in {spell('sep', '!')}."
        )
    rivals = [trial for trial in trials if trial.regular >= 0.75 * best or trial.named]
    rivals = [trial for trial in rivals if trial.named] or rivals
    doubled = {trial.sep[0] for trial in rivals if len(trial.sep) == 2 and _only_doubled(trial)}
    rivals = [trial for trial in rivals if trial.sep not in doubled]
    rivals = [trial for trial in rivals if len(trial.sep) == 1 or trial.sep[0] in doubled]
    marks = [trial.sep for trial in rivals if trial.sep not in ("\t", *_LAST_RESORTS)]
    rivals = [trial for trial in rivals if not any(_only_pads(trial, mark) for mark in marks)]
    if any(trial.sep != "," and _commas_in_numbers(trial) for trial in rivals):
        rivals = [trial for trial in rivals if trial.sep != ","]
    spaced = next((trial for trial in rivals if trial.sep == " "), None)
    rivals = [trial for trial in rivals if trial.sep not in _LAST_RESORTS] or rivals[:1]
    if not rivals:
        return max(trials, key=lambda trial: trial.regular).sep
    if rivals[0].sep == "\t":  # columns that were lined up with tabs have empty cells between them
        lined_up = spaced and spaced.regular >= rivals[0].regular and _has_gaps(rivals[0], spaced)
        return " " if lined_up else "\t"
    rivals.sort(key=lambda trial: (round(trial.regular, 1), trial.numbers), reverse=True)
    if len(rivals) > 1 and rivals[0][1:4] == rivals[1][1:4]:
        choices = " or ".join(spell("sep", sep_name(trial.sep)) for trial in rivals[:2])
        raise InputError(f"{name} splits into columns in more than one way. Give {choices}.")
    return rivals[0].sep


def _try(head: str, dialect: Dialect) -> _Trial:
    records = list(islice(split(head, dialect), 150))
    plain = [record for record in records if not is_remark(record.text, dialect)] or records
    rows = [record.fields or [] for record in plain]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return _Trial(dialect.sep, 0, False, 0, [])
    width, count = widths.most_common(1)[0]
    usual = [row for row in rows if len(row) == width]
    named = any(names_pair(row) for row in usual[:20]) and count > len(rows) // 2
    last = usual[-20:]
    numbers = sum(is_number(cell) or is_date(cell) for row in last for cell in row[:50]) / len(last)
    return _Trial(dialect.sep, count / len(rows), named, numbers, usual)


def _only_doubled(trial: _Trial) -> bool:
    """Whether :: or || is the separator, rather than two single ones round an empty cell."""
    return trial.sep == "::" or not any(trial.sep[0] in cell for row in trial.rows for cell in row)


def _only_pads(trial: _Trial, mark: str) -> bool:
    """Whether the trial's separator is a blank that follows the real one, as in `1, 2, 3`."""
    cells = [cell for row in trial.rows[-20:] for cell in row[:-1][:50] if mark in cell]
    return trial.sep.isspace() and bool(cells) and all(cell.endswith(mark) for cell in cells)


def _commas_in_numbers(trial: _Trial) -> bool:
    cells = [cell for row in trial.rows[-20:] for cell in row[:50] if "," in cell]
    return bool(cells) and all(map(is_number, cells))


def _has_gaps(tabbed: _Trial, spaced: _Trial) -> bool:
    uneven = spaced.regular > tabbed.regular and any("" in row[:-1] for row in tabbed.rows)
    return uneven or (spaced.regular == 1 and tabbed.regular < 1)
