"""Wide tables, which are the matrix itself, with labels along the top and perhaps down the side."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import InputError, warn
from ..runtime.scratch import Scratch, ScratchArray
from ..runtime.workspace import Workspace, lasting_files
from ..storage.arrays import LazyArray, Loader
from . import arrays
from .failures import EmptyError, listing, reading
from .margins import TOTALS, adds_up, find_margins
from .names import is_unnamed
from .numerals import Numerals, plain_integers
from .options import ReadOptions, spell
from .sources import Box, DenseSource, show_left_out, warn_of_left_out
from .tables import Part, Rows, Table, missing_advice, plain, refuse_cell, title

_KEPT_BYTES = 2**26
_NAMELESS_HINT = (
    f"Give it one, or ignore the names with {spell('header', False)} and {spell('skip_rows', 1)}, "
    "or as many lines as stand above the numbers."
)


class _Run(NamedTuple):
    numbers: Any  # an array, until it is put in scratch
    labels: pa.Array | None
    left_out: Counter[str]
    sums: np.ndarray  # of each column
    last: np.ndarray  # its last row, if it has one


@dataclass(frozen=True)
class _Piece:
    """One part of a table, and how its cells become numbers."""

    part: Part
    columns: Sequence[int]
    labels: Sequence[int]
    numerals: Numerals
    dtype: np.dtype
    skip: bool

    def runs(self) -> Iterator[_Run]:
        with reading(self.numerals.name):
            for rows in self.part([*self.columns, *self.labels]):
                numbers, broken = self._numbers(rows)
                labels = _joined([plain(level) for level in rows.columns[len(self.columns) :]])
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
        broken = np.asarray(bad.any(axis=1))
        if broken.any() and not self.skip:
            column = int(bad.argmax()) % len(cells)
            problem = f"in column {self.columns[column]} is not a number"
            other = f"If the column is no data, give {spell('skip_columns', [self.columns[column]])}."
            raise refuse_cell(
                rows, broken, cells[column], problem, f"{missing_advice(cells[column], broken)} {other}"
            )
        return numbers, broken


def _joined(levels: list[pa.Array]) -> pa.Array | None:
    """Those of a MultiIndex become one label, as in a frame."""
    if len(levels) < 2:
        return levels[0] if levels else None
    index = zip(*(level.to_pylist() for level in levels), strict=True)
    return pa.array(arrays.joined_levels(index), pa.string())


def open_wide(
    tables: Sequence[Table], options: ReadOptions, from_file: bool, work: Workspace | None = None
) -> DenseSource:
    """With `work`, its tasks turn the parts into numbers, which stay where they are made."""
    first = tables[0]
    labels, columns, ignored = find_margins(first, options, from_file)
    numerals = Numerals.of(first.name, options, first.sep)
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
        wanted, side = ([own[column] for column in each] for each in (columns, labels))
        style = replace(numerals, name=table.name)
        pieces += [_Piece(part, wanted, side, style, dtype, skip) for part in table.parts]
    source, row_labels, left_out = _gather(pieces, first, work)
    said = [title(tables) + ", decimal commas" * (numerals.decimal == ","), "wide"]
    said += [f"row labels: {listing(map(first.label, labels))}"] if labels else []
    said += [f"ignored: {listing(map(first.label, ignored), 8)}"] if ignored else []
    top = pa.array([first.columns[column] for column in columns]) if first.columns else None
    side_name = first.columns[labels[0]] if first.columns and len(labels) == 1 else ""
    unlabelled = (
        f"Give it one, or ignore the labels with {spell('skip_columns', list(map(first.option, labels)))}."
    )
    line = "; ".join(filter(None, [*said, show_left_out(left_out)]))
    warn_of_left_out(left_out, source.shape[0], line)
    return replace(
        source,
        names=(None if is_unnamed(side_name) else side_name, None),
        labels=(
            _labels(row_labels, first.text, f"{first.name} has a row without a label. {unlabelled}"),
            _labels(top, from_file, f"{first.name} has a column without a name. {_NAMELESS_HINT}"),
        ),
        reading=line,
        from_file=from_file,
    )


def _gather(
    pieces: list[_Piece], table: Table, work: Workspace | None
) -> tuple[DenseSource, pa.Array | None, Counter[str]]:
    """The numbers, the row labels and the rows left out, from one pass."""
    name, width, dtype = table.name, len(pieces[0].columns), pieces[0].dtype
    nbytes = table.rows * width * dtype.itemsize
    runs: Iterable[_Run] = _spooled(chain.from_iterable(piece.runs() for piece in pieces), nbytes)
    if work:
        scratch = work.scratch(nbytes, lasting=True)
        runs = chain.from_iterable(work.runner.map(_put_runs, ((piece, scratch) for piece in pieces)))
    stored, labels, height = [], [], 0
    sums, last = np.zeros(width), np.zeros(width)
    left_out: Counter[str] = Counter()
    for run in runs:
        stored += [run.numbers] * bool(run.numbers.shape[0])
        height += run.numbers.shape[0]
        left_out += run.left_out
        labels += [] if run.labels is None else [run.labels]
        sums, last = sums + run.sums, run.last[0] if len(run.last) else last
    if not height:
        raise EmptyError(name)
    sides = pa.concat_arrays([side.cast(labels[0].type) for side in labels]) if labels else None
    if sides is not None and height > 2 and str(sides[-1]).strip(": ").lower() in TOTALS:
        if adds_up(last, sums - last):
            height, sides = height - 1, sides[:-1]
            left_out["of totals"] += 1
        else:
            warn(
                f"The last row of {name} is called {sides[-1]}. "
                "It is not the others' sum, so it is read as data."
            )
    return _source(stored, (height, width), dtype, name), sides, left_out


def _put_runs(piece: _Piece, scratch: Scratch) -> list[_Run]:
    return [run._replace(numbers=scratch.put(run.numbers)) for run in piece.runs()]


def _spooled(runs: Iterator[_Run], expected: int) -> Iterator[_Run]:
    """In memory while they are few, then in temporary files that go when nothing refers to them."""
    scratch, held = Scratch(), 0
    for run in runs:
        held += run.numbers.nbytes
        scratch = lasting_files() if max(held, expected) > _KEPT_BYTES and scratch.in_memory else scratch
        yield run._replace(numbers=scratch.put(run.numbers))


def _source(runs: list[ScratchArray], shape: tuple[int, int], dtype: np.dtype, name: str) -> DenseSource:
    whole = LazyArray(np.cumsum([0, *(run.shape[0] for run in runs)]), runs, shape, dtype)
    here = all(isinstance(run.content, np.ndarray) for run in runs)
    if here and math.prod(shape) * dtype.itemsize <= _KEPT_BYTES:
        return arrays.from_numpy(whole.loader(0, shape[0])(), name)

    def block(box: Box) -> Loader:
        rows = range(shape[0])[box[0]] if box else range(shape[0])
        return partial(_columns, whole.loader(rows.start, rows.stop), box[1:])

    blank, chunks = (None, None), (runs[0].shape[0], shape[1])
    return DenseSource(shape, dtype, block, False, blank, blank, name, chunks)


def _columns(load: Loader, box: Box) -> np.ndarray:
    return load()[:, *box]


def _labels(labels: pa.Array | None, text: bool, if_blank: str) -> np.ndarray | None:
    if labels is None:
        return None
    if labels.null_count or (text and "" in labels.unique().to_pylist()):
        raise InputError(if_blank)
    integers = plain_integers(labels) if text else None
    return (labels if integers is None else integers).to_numpy(zero_copy_only=False)
