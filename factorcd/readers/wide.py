"""Wide tables, which are the matrix itself, with labels along the top and perhaps down the side."""

import os
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import InputError, StoreError, warn
from ..runners import temporary
from ..runners.base import Held
from ..runtime.scratch import Scratch, ScratchArray
from ..runtime.workspace import Workspace
from ..storage.addresses import locate
from ..storage.arrays import LazyArray, Loader
from . import arrays
from .failures import EmptyError, excerpt, listing, reading
from .names import is_unnamed, meaning, names_pair
from .numerals import Numerals, is_number, plain_integers
from .options import ReadOptions, spell
from .sources import Box, DenseSource, show_left_out
from .tables import SKIP_HINT, Part, Rows, Table, is_numeric, plain, title

_TOTALS = ("total", "totals", "grand total", "sum")
_KEPT_BYTES = 2**26
_NAMELESS_HINT = (
    f"Give it one, or ignore the names with {spell('header', False)} and {spell('skip_rows', 1)}, "
    "or as many lines as stand above the numbers."
)


class _Run(NamedTuple):
    numbers: Any  # an array, here or in scratch
    labels: pa.Array | None
    left_out: Counter[str]
    sums: np.ndarray  # of each column
    last: np.ndarray  # its last row, if it has one


@dataclass(frozen=True)
class _Piece:
    """One part of a table, and how its cells become numbers."""

    part: Part
    columns: Sequence[int]
    label: int | None
    numerals: Numerals
    dtype: np.dtype
    skip: bool

    def runs(self) -> Iterator[_Run]:
        with reading(self.numerals.name):
            for rows in self.part([*self.columns, *([] if self.label is None else [self.label])]):
                numbers, broken = self._numbers(rows)
                labels = None if self.label is None else plain(rows.columns[-1])
                if broken.any():
                    numbers, labels = numbers[~broken], None if labels is None else labels.filter(~broken)
                left_out = Counter(rows.left_out) + Counter(broken=int(broken.sum()))
                sums = np.where(np.isfinite(numbers), numbers, 0).sum(axis=0, dtype=float)
                yield _Run(numbers, labels, left_out, sums, numbers[-1:].copy())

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
                f"{rows.locate(row)}: '{excerpt(str(cells[column][row]))}' in column {self.columns[column]} "
                f"is not a number. {SKIP_HINT} If it marks a missing cell, name it with missing=."
            )
        return numbers, np.asarray(bad.any(axis=1))


def open_wide(
    tables: Sequence[Table], options: ReadOptions, from_file: bool, work: Workspace | None = None
) -> DenseSource:
    """With `work`, its tasks turn the parts into numbers, which stay where they are made."""
    first = tables[0]
    if options.stated_layout != "wide":
        _check_wide(first)
    label = _label_column(first, options)
    columns = [column for column in range(first.width) if column not in (label, first.index)]
    ignored = _remarks(first, columns, from_file)
    columns = [column for column in columns if column not in ignored]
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
    source, row_labels, left_out = _gather(pieces, first, work)
    said = [title(tables) + ", decimal commas" * (numerals.decimal == ","), "wide"]
    said += [] if label is None else [f"row labels: {first.label(label)}"]
    said += [f"ignored: {listing(map(first.label, ignored), 8)}"] if ignored else []
    top = pa.array([first.columns[column] for column in columns]) if first.columns else None
    side_name = first.columns[label] if first.columns and label is not None else ""
    return replace(
        source,
        names=(None if is_unnamed(side_name) else side_name, None),
        labels=(
            _labels(row_labels, first.text, f"{first.name} has a row without a label. Give it one."),
            _labels(top, from_file, f"{first.name} has a column without a name. {_NAMELESS_HINT}"),
        ),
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
        if (
            is_unnamed(table.columns[0])
            or table.columns[0].lower() == "label"
            or role in ("label", "user", "item", "time")
        ):
            return 0
        if numbered and table.width > 2 and not table.columns[0][-1].isdigit():
            return 0
    texts = [at for at in range(1, min(table.width, 200)) if table.kind(at) == "text"]
    roles = {at: meaning(table.columns[at])[0] for at in texts if table.columns}
    named = [at for at, role in roles.items() if role in ("label", "user", "item")]
    return named[0] if len(texts) == len(named) == 1 else None


def _remarks(table: Table, columns: list[int], from_file: bool) -> list[int]:
    """A file's few named columns of text or totals beside the matrix. Any other text is refused."""
    typed = [at for at in columns if not is_numeric(table.types[at])]
    doubtful = [at for at in typed if not is_number(str(table.sample[at][0]))]
    texts = [at for at in doubtful if table.kind(at) not in ("number", "empty")]
    if texts and not (from_file and table.columns and len(columns) > 3 * len(texts) + 1):
        raise InputError(
            f"In {table.name}, {table.label(texts[0])} does not hold numbers, and a wide table has only "
            "numbers beside its row labels. If it has a row per cell, ingest it with "
            f"{spell('layout', 'long')}; if that column labels the rows, with "
            f"{spell('row_labels', texts[0])}; otherwise remove the column."
        )
    if not columns:
        raise InputError(f"{table.name} has no columns of numbers. Check its separator, or give sep=.")
    *rest, end = (at for at in columns if at not in texts)
    if len(rest) > 1 and table.text and table.label(end).lower() in _TOTALS:
        numerals = Numerals(table.name, "," if table.comma_likely else ".", False, ())
        cells = np.array([numerals.parse(table.sample[at][:100])[0] for at in (*rest, end)])
        texts += [end] * _adds_up(cells[-1], np.nansum(cells[:-1], axis=0))
    return texts


def _gather(
    pieces: list[_Piece], table: Table, work: Workspace | None
) -> tuple[DenseSource, pa.Array | None, Counter[str]]:
    """The numbers, the row labels and the rows left out, from one pass."""
    name, width, dtype = table.name, len(pieces[0].columns), pieces[0].dtype
    runs: Iterable[_Run] = (run for piece in pieces for run in piece.runs())
    if work:
        scratch = work.scratch(table.rows * width * dtype.itemsize, lasting=True)
        runs = chain.from_iterable(work.runner.map(_put_runs, ((piece, scratch) for piece in pieces)))
    spool, labels, height = _InScratch() if work else _Spool(), [], 0
    sums, last = np.zeros(width), np.zeros(width)
    left_out: Counter[str] = Counter()
    for run in runs:
        spool.append(run.numbers)
        height += run.numbers.shape[0]
        left_out += run.left_out
        labels += [] if run.labels is None else [run.labels]
        sums, last = sums + run.sums, run.last[0] if len(run.last) else last
    if not height:
        raise EmptyError(name)
    sides = pa.concat_arrays([side.cast(labels[0].type) for side in labels]) if labels else None
    if sides is not None and height > 2 and str(sides[-1]).strip(": ").lower() in _TOTALS:
        if _adds_up(last, sums - last):
            height, sides = height - 1, sides[:-1]
            left_out["of totals"] += 1
        else:
            warn(
                f"The last row of {name} is called {sides[-1]}. "
                "It is not the others' sum, so it is read as data."
            )
    return spool.source((height, width), dtype, name), sides, left_out


def _put_runs(piece: _Piece, scratch: Scratch) -> list[_Run]:
    return [run._replace(numbers=scratch.put(run.numbers)) for run in piece.runs()]


def _adds_up(totals: np.ndarray, sums: np.ndarray) -> bool:
    known = np.isfinite(totals)
    return bool(known.any()) and np.allclose(totals[known], sums[known], rtol=1e-2)


class _Spool:
    """Rows of numbers, in memory while they are few, then in a temporary file that goes with this object."""

    def __init__(self) -> None:
        self._runs: list[np.ndarray] = []
        self._path = ""

    def append(self, numbers: np.ndarray) -> None:
        self._runs.append(numbers)
        if not self._path and sum(run.nbytes for run in self._runs) <= _KEPT_BYTES:
            return
        try:
            if not self._path:
                handle, self._path = tempfile.mkstemp(prefix=temporary.prefix())
                os.close(handle)
                weakref.finalize(self, os.unlink, self._path)
            with open(self._path, "ab") as file:
                file.writelines(run.data for run in self._runs)
        except OSError as error:
            raise StoreError(
                f"A large wide table passes through {tempfile.gettempdir()}, which failed: {error.strerror}. "
                "Free some space there, or set TMPDIR."
            ) from error
        self._runs.clear()

    def source(self, shape: tuple[int, int], dtype: np.dtype, name: str) -> DenseSource:
        if not self._path:
            return arrays.from_numpy(np.concatenate(self._runs)[: shape[0]], name)
        stored = arrays.Mapped(locate(self._path), 0, shape, dtype, False)
        return replace(arrays.from_mapped(stored, name), block=lambda box: _Spooled(self, stored, box).get)


@dataclass(eq=False)
class _Spooled(Held):
    """A box of a spool. Workers may not see our temporary folder, so it is sent as its numbers."""

    owner: _Spool
    stored: arrays.Mapped
    box: Box

    def get(self) -> np.ndarray:
        return self.stored[self.box]


class _InScratch(list[ScratchArray]):
    """Rows of numbers that tasks have left in scratch."""

    def source(self, shape: tuple[int, int], dtype: np.dtype, name: str) -> DenseSource:
        runs = [run for run in self if run.shape[0]]
        whole, blank = (
            LazyArray(np.cumsum([0, *(run.shape[0] for run in runs)]), runs, shape, dtype),
            (None, None),
        )

        def block(box: Box) -> Loader:
            rows = range(shape[0])[box[0]] if box else range(shape[0])
            return partial(_columns, whole.loader(rows.start, rows.stop), box[1:])

        return DenseSource(shape, dtype, block, False, blank, blank, name, (runs[0].shape[0], shape[1]))


def _columns(load: Loader, box: Box) -> np.ndarray:
    return load()[:, *box]


def _labels(labels: pa.Array | None, text: bool, if_blank: str) -> np.ndarray | None:
    if labels is None:
        return None
    if labels.null_count or (text and "" in labels.unique().to_pylist()):
        raise InputError(if_blank)
    integers = plain_integers(labels) if text else None
    return (labels if integers is None else integers).to_numpy(zero_copy_only=False)
