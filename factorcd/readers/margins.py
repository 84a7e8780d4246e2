"""Which columns of a wide table are the matrix, which labels its rows, and which only stand beside it."""

from collections import Counter

import numpy as np

from ..errors import InputError, warn
from .failures import listing
from .names import is_locus, is_unnamed, names_pair
from .numerals import Numerals, is_number, plain_integers
from .options import ReadOptions, spell
from .signs import ENOUGH, are_whole, distinct_share
from .tables import RANGE_INDEX, Table, is_numeric

TOTALS = ("total", "totals", "grand total", "sum")
_ID_ROLES = ("label", "user", "item")
_NAMED, _ORDERED, _EVEN = "is named like an id or a position", "only rises or falls", "has even steps"


def find_margins(
    table: Table, options: ReadOptions, from_file: bool
) -> tuple[list[int], list[int], list[int]]:
    """The columns of the row labels, those of the matrix, and those that are ignored."""
    if options.stated_layout != "wide":
        _check_wide(table)
    skipped = [table.find(column, "skip_columns") for column in options.skip_columns or ()]
    labels = [column for column in _label_columns(table, options) if column not in skipped]
    taken = {*labels, *table.index, *skipped}
    columns = [column for column in range(table.width) if column not in taken]
    texts = _texts(table, columns, labels, from_file)
    columns = [column for column in columns if column not in texts]
    signs = _signs(table, columns) if from_file and options.row_labels != "none" else {}
    if not labels and columns[0] in signs and _are_labels(table, columns[0], signs[columns[0]]):
        labels = [columns[0]]
    signs = {} if options.skip_columns == () else {at: signs[at] for at in signs if at not in labels}
    sure = [at for at, found in signs.items() if _NAMED in found and _are_labels(table, at, found)]
    doubts = {at: found for at, found in signs.items() if at not in sure}
    if doubts and not skipped:
        _warn_of(table, doubts, sure, bool(labels))
    columns = [column for column in columns if column not in (*sure, *labels)]
    totals = _totals(table, columns, options)
    return labels, columns[: len(columns) - len(totals)], sorted([*skipped, *texts, *sure, *totals])


def looks_long(name: str, sign: str) -> InputError:
    return InputError(
        f"{name} {sign}, so it does not look like a matrix. If it has a row per cell, ingest it with "
        f"{spell('layout', 'long')}; if it is the matrix itself, with {spell('layout', 'wide')}."
    )


def adds_up(totals: np.ndarray, sums: np.ndarray) -> bool:
    known = np.isfinite(totals)
    return bool(known.any()) and np.allclose(totals[known], sums[known], rtol=1e-2)


def _check_wide(table: Table) -> None:
    if names_pair(table.columns):
        raise looks_long(table.name, "has columns that are named like a user and an item")
    if not table.text or not 2 < table.width < 6:
        return
    if table.columns:
        if table.role(-1) not in ("rating", "value", "time"):
            return
    elif len(table.sample[0]) < 20 or any(plain_integers(cells) is None for cells in table.sample[:2]):
        return
    pairs = list(zip(*(cells[:2000].to_pylist() for cells in table.sample[:2]), strict=True))
    repeating = all(len(set(side)) < 0.9 * len(pairs) for side in zip(*pairs, strict=True))
    if repeating and (table.columns or len(set(pairs)) > 0.9 * len(pairs)):
        raise looks_long(table.name, "starts with two columns that look like ids")


def _label_columns(table: Table, options: ReadOptions) -> list[int]:
    if options.row_labels is not None:
        return [] if options.row_labels == "none" else [table.find(options.row_labels, "row_labels")]
    if table.index and table.columns[table.index[0]] != RANGE_INDEX:
        return list(table.index)
    if table.kind(0) in ("text", "date"):
        return [0]
    if table.columns and table.width > 1:
        corner, *rest = table.columns
        numbered = len(rest) > 1 and all(name[-1:].isdigit() and name[0].isdigit() for name in rest)
        named = is_unnamed(corner) or corner.lower() == "label" or table.role(0) in (*_ID_ROLES, "time")
        if named or (numbered and not corner[-1].isdigit()):
            return [0]
    texts = [at for at in range(1, min(table.width, 200)) if table.kind(at) == "text"]
    return texts if len(texts) == 1 and table.role(texts[0]) in _ID_ROLES else list(table.index)


def _texts(table: Table, columns: list[int], labels: list[int], from_file: bool) -> list[int]:
    """A file's named columns of text, if they are few or each row has its own label. Others are refused."""
    typed = [at for at in columns if not is_numeric(table.types[at])]
    doubtful = [at for at in typed if not is_number(str(table.sample[at][0]))]
    texts = [
        at for at in doubtful if table.kind(at) not in ("number", "empty") and not _is_censored(table, at)
    ]
    own = texts and labels and len(columns) > len(texts) + 1 and distinct_share(table, labels[0]) == 1
    if texts and not (from_file and table.columns and (own or len(columns) > 3 * len(texts) + 1)):
        raise InputError(
            f"In {table.name}, {table.label(texts[0])} does not hold numbers, and a wide table has only "
            "numbers beside its row labels. If it has a row per cell, ingest it with "
            f"{spell('layout', 'long')}; if that column labels the rows, with "
            f"{spell('row_labels', texts[0])}; else give {spell('skip_columns', texts[:20])}."
        )
    if not columns:
        raise InputError(f"{table.name} has no columns of numbers. Check its separator, or give sep=.")
    return texts


def _is_censored(table: Table, column: int) -> bool:
    """Whether it holds numbers, with a few words such as <0.01 in the place of most."""
    cells = list(map(str, table.values(column)))
    words = [cell for cell in cells if not is_number(cell)]
    return len(set(words)) <= 3 and len(words) < 0.9 * len(cells)


def _totals(table: Table, columns: list[int], options: ReadOptions) -> list[int]:
    if len(columns) < 3 or not table.text or table.label(columns[-1]).lower() not in TOTALS:
        return []
    numerals = Numerals(table.name, options.decimal or ("," if table.sep == ";" else "."), ())
    cells = np.array([numerals.parse(table.sample[at][:100])[0] for at in columns])
    return columns[-1:] * adds_up(cells[-1], np.nansum(cells[:-1], axis=0))


def _signs(table: Table, columns: list[int]) -> dict[int, list[str]]:
    """The columns near the edges that may not be data, and what sets each apart from most of the others."""
    edges = [at for at in sorted({*columns[:10], *columns[-10:]}) if table.label(at).lower() not in TOTALS]
    table = table.narrowed(edges or columns)
    cells = {at: numbers for at in edges if len(numbers := table.numbers(at)) >= ENOUGH / 2}
    usual, found = np.median([np.mean(abs(numbers)) for numbers in cells.values()] or [0]), {}
    for at, numbers in cells.items():
        steps = np.diff(numbers) * np.sign(numbers[-1] - numbers[0])
        named = is_locus(table.label(at)) or (table.role(at) in _ID_ROLES and distinct_share(table, at) > 0.9)
        tests = {
            _NAMED: named and are_whole(numbers),
            _ORDERED: steps.min() > 0 and len(numbers) >= ENOUGH,
            _EVEN: steps.min() > 0.9 * steps.max(),
            "is named unlike the others": not any(map(str.isdigit, table.label(at))),
            "alone has whole numbers": are_whole(numbers),
            "is far larger than the rest": np.median(abs(numbers)) > 100 * usual > 0,
        }
        found[at] = [sign for sign, holds in tests.items() if holds]
    counts = Counter(sign for signs in found.values() for sign in signs if sign != _NAMED)
    rare = {at: [sign for sign in signs if 3 * counts[sign] <= len(found)] for at, signs in found.items()}
    leading = {
        at: signs for at, signs in rare.items() if at == columns[0] and (_ORDERED in signs or signs[1:])
    }
    return leading | {at: signs for at, signs in rare.items() if _NAMED in signs or len(signs) > 2}


def _are_labels(table: Table, column: int, signs: list[str]) -> bool:
    """Data too may be sorted, whole and large, so the name or even steps must be among the signs."""
    settled = len(signs) > 1 if _NAMED in signs else _EVEN in signs and len(signs) > 2
    return settled and distinct_share(table, column) > 0.9


def _warn_of(table: Table, doubts: dict[int, list[str]], sure: list[int], labelled: bool) -> None:
    first = next(iter(doubts))
    without, keeping = ([table.option(at) for at in each] for each in ([*sure, *doubts], sure))
    warn(
        f"{table.name} is read with {listing(map(table.label, doubts))} as data, though {table.label(first)} "
        f"{' and '.join(doubts[first])}. "
        + f"If it labels the rows, give {spell('row_labels', table.option(first))}. "
        * (not labelled)
        + f"Give {spell('skip_columns', without)} to leave such columns out, or "
        f"{spell('skip_columns', keeping or 'none')} to keep them."
    )
