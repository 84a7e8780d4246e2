"""Wide tables, which are the matrix itself, with labels along the top and perhaps down the side."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from ...errors import InputError
from . import arrays
from .failures import EmptyError, excerpt, reading
from .names import is_unnamed, meaning, names_pair
from .numerals import Numerals, plain_integers
from .options import ReadOptions, spell
from .sources import Box, DenseSource, show_left_out
from .tables import SKIP_HINT, Part, Rows, Table, is_numeric, plain, title

_KEPT_BYTES = 2**26  # a table with more numbers than this is read again, part by part, when they are needed


@dataclass(frozen=True)
class _Piece:
    """One part of a table, and how its cells become numbers."""

    part: Part
    columns: Sequence[int]
    label: int | None
    numerals: Numerals
    dtype: np.dtype
    skip: bool

    def runs(self) -> Iterator[tuple[np.ndarray, pa.Array | None, Counter[str]]]:
        with reading(self.numerals.name):
            for rows in self.part([*self.columns, *([] if self.label is None else [self.label])]):
                numbers, broken = self._numbers(rows)
                labels = None if self.label is None else plain(rows.columns[-1])
                if broken.any():
                    numbers, labels = numbers[~broken], None if labels is None else labels.filter(~broken)
                yield numbers, labels, Counter(rows.left_out) + Counter(broken=int(broken.sum()))

    def _numbers(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Columns of one type are parsed in one call, since a table may have thousands."""
        cells, height = [plain(column) for column in rows.columns[: len(self.columns)]], len(rows.columns[0])
        numbers, bad = np.empty((height, len(cells)), self.dtype), np.zeros((height, len(cells)), bool)
        for dtype in {column.type for column in cells}:
            alike = [at for at, column in enumerate(cells) if column.type == dtype]
            values, wrong = self.numerals.parse(pa.concat_arrays([cells[at] for at in alike]))
            numbers[:, alike] = values.reshape(len(alike), height).T
            if wrong is not None:
                bad[:, alike] = wrong.reshape(len(alike), height).T
        if bad.any() and not self.skip:
            row, column = divmod(int(bad.argmax()), len(cells))
            raise InputError(
                f"{rows.locate(row)}: '{excerpt(str(cells[column][row]))}' in column {self.columns[column]} is "
                f"not a number. {SKIP_HINT} If it marks a missing cell, name it with missing= (--missing)."
            )
        return numbers, bad.any(axis=1)


def open_wide(tables: Sequence[Table], options: ReadOptions, from_file: bool) -> DenseSource:
    first = tables[0]
    if options.stated_layout != "wide":
        _check_wide(first)
    label = _label_column(first, options)
    columns = [column for column in range(first.width) if column not in (label, first.index)]
    _check_numeric(first, columns)
    numerals = Numerals.of(first.name, options, first.comma_likely)
    if first.text:
        numerals = numerals.settled(pa.concat_arrays([first.sample[column] for column in columns]))
    single = all(pa.types.is_float32(first.types[column]) for column in columns)
    dtype, skip = np.dtype(np.float32 if single else np.float64), options.bad_rows == "skip"
    pieces = []
    for table in tables:
        if table.width != first.width:
            raise InputError(
                f"{table.name} has {table.width:,} columns, but {first.name} has {first.width:,}. Give a "
                "pattern that matches files of one kind."
            )
        own = table.matching(first, range(first.width))
        wanted, side = [own[column] for column in columns], None if label is None else own[label]
        style = replace(numerals, name=table.name)
        pieces += [_Piece(part, wanted, side, style, dtype, skip) for part in table.parts]
    source, row_labels, left_out = _survey(pieces, first.name)
    said = [title(tables) + ", decimal commas" * (numerals.decimal == ","), "wide"]
    said += [] if label is None else [f"row labels: {first.label(label)}"]
    top = pa.array([first.columns[column] for column in columns]) if first.columns else None
    side_name = first.columns[label] if first.columns and label is not None else ""
    return replace(
        source,
        names=(None if is_unnamed(side_name) else side_name, None),
        labels=(_labels(row_labels, first.text, first.name), _labels(top, from_file, first.name)),
        reading="; ".join(filter(None, [*said, show_left_out(left_out)])),
        from_file=from_file,
    )


def looks_long(name: str, sign: str) -> InputError:
    return InputError(
        f"{name} {sign}, so it does not look like a matrix. If it has a row per cell, ingest it with "
        f"{spell('layout', 'long')}; if it is the matrix itself, with {spell('layout', 'wide')}."
    )


def _check_wide(table: Table) -> None:
    if names_pair(table.columns):
        raise looks_long(table.name, "has columns that are named like a user and an item")
    if not table.text or not 2 < table.width < 6:
        return
    if table.columns:
        if meaning(table.columns[-1])[0] not in ("rating", "value", "time"):
            return
    elif len(table.sample[0]) < 20 or any(plain_integers(cells) is None for cells in table.sample[:2]):
        return
    pairs = list(zip(*(cells[:2000].to_pylist() for cells in table.sample[:2]), strict=True))
    repeating = all(len(set(side)) < 0.9 * len(pairs) for side in zip(*pairs, strict=True))
    if repeating and (table.columns or len(set(pairs)) > 0.9 * len(pairs)):
        raise looks_long(table.name, "starts with two columns that look like ids")


def _label_column(table: Table, options: ReadOptions) -> int | None:
    if options.row_labels is not None:
        return None if options.row_labels == "none" else table.find(options.row_labels, "row_labels")
    if table.index is not None:
        return table.index
    if table.kind(0) in ("text", "date"):
        return 0
    if table.columns and table.width > 1:
        role = meaning(table.columns[0])[0]
        numbered = all(name[-1:].isdigit() and name[0].isdigit() for name in table.columns[1:])
        if is_unnamed(table.columns[0]) or role in ("label", "user", "item", "time"):
            return 0
        if numbered and table.width > 2 and not table.columns[0][-1].isdigit():
            return 0
    texts = [at for at in range(1, min(table.width, 200)) if table.kind(at) == "text"]
    named = [
        at for at in texts if table.columns and meaning(table.columns[at])[0] in ("label", "user", "item")
    ]
    return named[0] if len(texts) == len(named) == 1 else None


def _check_numeric(table: Table, columns: list[int]) -> None:
    if not columns:
        raise InputError(
            f"{table.name} has no columns of numbers. Check its separator, or give sep= (--sep)."
        )
    for column in columns[:3] + columns[-3:] if table.text else columns:
        if not is_numeric(table.types[column]) and table.kind(column) not in ("number", "empty"):
            raise InputError(
                f"In {table.name}, {table.label(column)} does not hold numbers, and a wide table has only "
                f"numbers beside its row labels. If it has a row per cell, ingest it with "
                f"{spell('layout', 'long')}; if that column labels the rows, with {spell('row_labels', column)}; "
                "otherwise remove the column."
            )


def _survey(pieces: list[_Piece], name: str) -> tuple[DenseSource, pa.Array | None, Counter[str]]:
    """One pass for the shape and the labels, which keeps the numbers if they are few."""
    width, dtype = len(pieces[0].columns), pieces[0].dtype
    kept, labels, cuts, height = [], [], [0], 0
    left_out: Counter[str] = Counter()
    for piece in pieces:
        for numbers, side, dropped in piece.runs():
            height += len(numbers)
            left_out += dropped
            labels += [] if side is None else [side]
            kept.append(numbers)
            if height * width * dtype.itemsize > _KEPT_BYTES:
                kept.clear()
        cuts.append(height)
    if not height:
        raise EmptyError(name)
    if kept:
        source = arrays.from_numpy(np.concatenate(kept), name)
    else:
        block = partial(_block, pieces, cuts)
        chunks = (int(np.diff(cuts).max()), width)
        source = DenseSource((height, width), dtype, block, False, (None, None), (None, None), name, chunks)
    return (
        source,
        pa.concat_arrays([side.cast(labels[0].type) for side in labels]) if labels else None,
        left_out,
    )


def _block(pieces: list[_Piece], cuts: list[int], box: Box) -> Callable[[], np.ndarray]:
    rows, columns = (*box, slice(None), slice(None))[:2]
    low, high, _ = rows.indices(cuts[-1])
    needed = [at for at in range(len(pieces)) if cuts[at] < high and cuts[at + 1] > low] or [0]
    start = cuts[needed[0]]
    return partial(_read_block, [pieces[at] for at in needed], low - start, high - start, columns)


def _read_block(pieces: list[_Piece], low: int, high: int, columns: slice) -> np.ndarray:
    out, seen = np.empty((high - low, len(pieces[0].columns[columns])), pieces[0].dtype), 0
    for piece in pieces:
        for numbers, _, _ in piece.runs():
            wanted = numbers[max(low - seen, 0) : high - seen, columns]
            out[max(seen - low, 0) :][: len(wanted)] = wanted
            seen += len(numbers)
            if seen >= high:
                return out
    raise InputError(f"{pieces[0].numerals.name} changed while it was being read. Run this again.")


def _labels(labels: pa.Array | None, text: bool, name: str) -> np.ndarray | None:
    if labels is None:
        return None
    if labels.null_count or (text and "" in labels.unique().to_pylist()):
        raise InputError(
            f"{name} has a row or column without a label. Give it one, or ignore the labels with "
            f"{spell('row_labels', 'none')} or {spell('skip_rows', 1)}."
        )
    integers = plain_integers(labels) if text else None
    return (labels if integers is None else integers).to_numpy(zero_copy_only=False)
