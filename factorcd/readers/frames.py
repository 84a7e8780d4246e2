"""Tables in memory or in a Dask graph: pandas, Polars, Arrow, Dask, dictionaries and record arrays."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..bars import tracked
from ..errors import InputError
from ..runtime.scratch import Scratch, ScratchArray
from ..runtime.workspace import Workspace, workspace
from . import arrays
from .columns import arrow_column
from .failures import EmptyError, reading
from .long import open_long
from .margins import looks_long
from .names import meaning, names_pair
from .objects import as_array
from .options import ReadOptions
from .sources import Labels, Names, Source
from .tables import Rows, Table, counted_from
from .wide import open_wide

_NAME = "the table"
_PART_ROWS = 2**20
_RUN_CELLS = 2**20


def open_frame(
    frame: Any, options: ReadOptions, default_layout: str, work: Workspace | None = None
) -> Source:
    wide = (options.stated_layout or default_layout) == "wide"
    as_it_is = wide and _is_pandas(frame) and options.row_labels is None
    as_it_is = as_it_is and not (options.missing or options.skip_columns)
    if as_it_is and (matrix := _pandas_matrix(frame, options)) is not None:
        return matrix
    is_lazy = hasattr(frame, "npartitions")
    if is_lazy and work is None:
        with workspace() as own:
            return open_frame(frame, options, default_layout, own)
    table = _dask_table(frame, wide, work) if is_lazy and work else memory_table(frame, wide)
    if not table.width or not table.rows:
        raise EmptyError(_NAME)
    return (
        open_wide([table], options, False, work if is_lazy else None) if wide else open_long([table], options)
    )


def with_values(frame: Any, values: Any) -> Source:
    """A table of ids as a long table with these values, which take the place of any of its own."""
    in_memory = isinstance(frame, dict | list | tuple | np.ndarray) or hasattr(frame, "columns")
    if not in_memory or hasattr(frame, "npartitions"):
        raise InputError(
            f"y goes with a table of ids in memory, and X is a {type(frame).__name__}. "
            "Leave y out, and put the values in X."
        )
    names, columns, _ = _columns(frame, False)
    names = [f"id_{name}" if name.isdigit() else name for name in names or map(str, range(len(columns)))]
    is_value = [meaning(name)[0] in ("rating", "value") and len(names) > 2 for name in names]
    kept = [(name, column) for name, column, drop in zip(names, columns, is_value, strict=True) if not drop]
    given = as_array(values)
    given = given[:, 0] if given.shape[1:] == (1,) else given
    if columns and given.shape != (len(columns[0]),):
        raise InputError(
            f"X has {len(columns[0]):,} rows and y has the shape {given.shape}. "
            "Give one value for each row of ids."
        )
    return open_frame(dict(kept, value=given), ReadOptions(), "long")


def _is_pandas(frame: Any) -> bool:
    return "pandas" in sys.modules and isinstance(frame, sys.modules["pandas"].DataFrame)


def _pandas_matrix(frame: Any, options: ReadOptions) -> Source | None:
    """A frame of numbers as a matrix, with no copy where pandas needs none."""
    if options.layout is None and names_pair([str(name) for name in frame.columns[:201]]):
        raise looks_long(_NAME, "has columns that are named like a user and an item")
    dtypes = set(frame.dtypes)
    if any(dtype.kind not in "biufc" for dtype in dtypes):
        return None
    source: Source
    if dtypes and all(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
        source = arrays.from_sparse(frame.sparse.to_coo(), _NAME)
    elif all(isinstance(dtype, np.dtype) for dtype in dtypes):
        source = arrays.from_numpy(frame.to_numpy(np.result_type(bool, *dtypes)), _NAME)
    else:
        source = arrays.from_numpy(frame.to_numpy(np.float64, na_value=np.nan), _NAME)
    return arrays.labelled(source, *frame_labels(frame))


def frame_labels(frame: Any) -> tuple[Labels, Names]:
    names = tuple(None if axis.name is None else str(axis.name) for axis in frame.axes)
    return tuple(map(arrays.axis_labels, frame.axes)), names


def _columns(frame: Any, wide: bool) -> tuple[list[str], list[pa.Array], tuple[int, ...]]:
    """Their names if they have any, their cells, and which of them is the index."""
    index: tuple[int, ...] = ()
    with reading(_NAME):
        if _is_pandas(frame):
            labelled = wide and arrays.index_labels(frame.index) is not None
            names, columns = _from_pandas(frame, labelled)
            index = (0,) * labelled
        elif isinstance(frame, dict):
            names, columns = [str(name) for name in frame], [arrow_column(cells) for cells in frame.values()]
        elif isinstance(frame, np.ndarray) and frame.dtype.names:
            names, columns = (
                list(frame.dtype.names),
                [arrow_column(frame[name]) for name in frame.dtype.names],
            )
        elif isinstance(frame, np.ndarray | list | tuple):
            names, columns = [], _from_rows(frame)
        else:
            whole = from_library(frame)
            names, columns = whole.column_names, whole.columns
    if len({len(column) for column in columns}) > 1:
        raise InputError("The table's columns differ in length. Give columns of one length.")
    return names, columns, index


def memory_table(frame: Any, wide: bool) -> Table:
    names, columns, index = _columns(frame, wide)
    height = len(columns[0]) if columns else 0
    step = max(1, 4 * _PART_ROWS // max(len(columns), 4))
    parts = [_Slice([column[low : low + step] for column in columns], low) for low in range(0, height, step)]
    return Table(_NAME, "", tuple(names), [column.type for column in columns], parts, height, index=index)


def from_library(frame: Any) -> pa.Table:
    if hasattr(frame, "collect"):
        frame = frame.collect()
    for method in ("to_arrow", "to_table"):
        if hasattr(frame, method):
            return getattr(frame, method)()
    return pa.table(frame)


def _from_rows(rows: Any) -> list[pa.Array]:
    if isinstance(rows, np.ndarray) and rows.ndim != 2:
        raise InputError(f"An array of shape {rows.shape} is not a long table. Give one with a row per cell.")
    return [
        arrow_column(cells) for cells in (rows.T if isinstance(rows, np.ndarray) else zip(*rows, strict=True))
    ]


def _from_pandas(frame: Any, labelled: bool) -> tuple[list[str], list[pa.Array]]:
    """The columns, after the index where that holds row labels or has names of its own."""
    names, columns = (
        [str(name) for name in frame.columns],
        [arrow_column(cells) for _, cells in frame.items()],
    )
    index = frame.index
    if labelled:
        labels = arrays.index_labels(index)
        return [str(index.name or ""), *names], [arrow_column(index if labels is None else labels), *columns]
    levels = [name for name in index.names if name is not None and str(name) not in names]
    return [*map(str, levels), *names], [*(arrow_column(index.get_level_values(n)) for n in levels), *columns]


class _Slice:
    """Rows of a table in memory. A sliced Arrow array would pickle with all of its parent's data."""

    def __init__(self, columns: list[pa.Array], first: int) -> None:
        self.columns, self.first = columns, first

    def __reduce__(self) -> tuple[Any, ...]:
        pieces = [getattr(column, "chunks", [column]) for column in self.columns]
        return _Slice, ([pa.concat_arrays(chunks) for chunks in pieces], self.first)

    def __call__(self, wanted: Sequence[int]) -> Iterator[Rows]:
        return _runs([self.columns[column] for column in wanted], _NAME, self.first)


def _runs(columns: list[pa.Array], name: str, first: int) -> Iterator[Rows]:
    step = max(256, _RUN_CELLS // max(len(columns), 4))
    for low in range(0, len(columns[0]), step):
        yield Rows([column[low : low + step] for column in columns], partial(counted_from, name, first + low))


def _dask_table(frame: Any, wide: bool, work: Workspace) -> Table:
    """Its graph runs once, and leaves each partition where it was made, as runs in Arrow's format."""
    meta = frame._meta_nonempty
    labelled = wide and (meta.index.name is not None or meta.index.dtype.kind != "i")
    names, columns = _from_pandas(meta, labelled)
    blocks, scratch = frame.to_delayed(), work.scratch(None, lasting=True)
    made = work.runner.map_blocks(partial(_put_partition, labelled, scratch), blocks)
    partitions = list(tracked(made, "Computing", len(blocks), "partitions"))
    parts = [partial(_partition, runs, number) for number, (runs, rows) in enumerate(partitions) if rows]
    types, rows = [column.type for column in columns], sum(rows for _, rows in partitions)
    form = f"Dask, {len(blocks):,} partitions"
    return Table(_NAME, form, tuple(names), types, parts, rows, index=(0,) * labelled)


def _put_partition(labelled: bool, scratch: Scratch, frame: Any) -> tuple[list[ScratchArray], int]:
    runs = []
    for rows in _runs(_from_pandas(frame, labelled)[1], _NAME, 0):
        table, sink = (
            pa.table(rows.columns, names=list(map(str, range(len(rows.columns))))),
            pa.BufferOutputStream(),
        )
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write(table)
        runs.append(scratch.put(np.frombuffer(sink.getvalue(), np.uint8)))
    return runs, len(frame)


def _partition(runs: list[ScratchArray], number: int, wanted: Sequence[int]) -> Iterator[Rows]:
    first = 0
    for load in runs:
        table = pa.ipc.open_stream(pa.py_buffer(load())).read_all()
        columns = [table.column(column).combine_chunks() for column in wanted]
        yield Rows(columns, partial(counted_from, f"partition {number}", first))
        first += len(table)
