"""Parquet and Arrow files, with the keys of partitioned folders as columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from . import limits
from .failures import EmptyError
from .files import File
from .names import meaning
from .numerals import plain_integers
from .options import ReadOptions
from .tables import RANGE_INDEX, Part, Rows, Table, counted_from, is_text, plain

Keys = dict[str, str | int | None]  # of a partition, such as year=2024
_PART_CELLS = 2**22
_RUN_CELLS = 2**20
# Old timestamps of 96 bits reach the year 9999, which nanoseconds do not.
_parquet_file = partial(pq.ParquetFile, pre_buffer=False, buffer_size=2**16, coerce_int96_timestamp_unit="us")
_TEXT_ROWS = 2**14  # decoded at a time where there is text, whose length the metadata does not tell


def partition_keys(relative_paths: Sequence[str]) -> list[Keys]:
    """Each file's keys. A key whose every value is a plainly written integer is an integer."""
    found: list[Keys] = []
    for path in relative_paths:
        pairs = [
            map(unquote, folder.split("=", 1)) for folder in re.split(r"[/\\]", path)[:-1] if "=" in folder
        ]
        found.append({key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, text in pairs})
    for key in {key for keys in found for key in keys}:
        given = [keys for keys in found if keys.get(key) is not None]
        if (integers := plain_integers(pa.array([keys[key] for keys in given], pa.string()))) is not None:
            for keys, integer in zip(given, integers.to_pylist(), strict=True):
                keys[key] = integer
    return found


def with_keys(table: Table, keys: Keys) -> Table:
    """The table with a constant column for each key that it lacks."""
    for name, key in keys.items():
        if table.columns and name not in table.columns:
            constant = pa.scalar(str(key) if table.text and key is not None else key)
            table = _with_column(table, name, constant, [0] * len(table.parts))
    return table


def _with_column(table: Table, name: str, cells: pa.Scalar | range, firsts: Sequence[int]) -> Table:
    """`firsts` are the rows at which the parts begin."""
    parts = [
        partial(_extended, part, table.width, cells, at) for part, at in zip(table.parts, firsts, strict=True)
    ]
    dtype = pa.int64() if isinstance(cells, range) else cells.type
    return replace(table, columns=(*table.columns, name), types=[*table.types, dtype], parts=parts)


def _extended(part: Part, width: int, cells: Any, first: int, wanted: Sequence[int]) -> Iterator[Rows]:
    stored = [column for column in wanted if column < width] or [0]
    for rows in part(stored):
        read, height = dict(zip(stored, rows.columns, strict=True)), len(rows.columns[0])
        if isinstance(cells, range):
            read[width] = pa.array(cells.start + cells.step * np.arange(first, first + height))
        else:
            read[width] = pa.repeat(cells, height)
        first += height
        yield rows._replace(columns=[read[at] for at in wanted])


def open_parquet(file: File, options: ReadOptions, wide: bool, like: Sequence[str]) -> Table:
    with file.seekable() as stream:
        parquet = _parquet_file(stream)
        schema, meta = parquet.schema_arrow, parquet.metadata
        heights = [meta.row_group(group).num_rows for group in range(meta.num_row_groups)]
    parts, groups, first, seen = {}, [], 0, 0
    for group, height in enumerate(heights):
        groups.append(group)
        seen += height
        if group == len(heights) - 1 or ((seen - first) * len(schema) >= _PART_CELLS and not file.packing):
            parts[first] = partial(_parquet_rows, file, groups, first)
            groups, first = [], seen
    table = _table(file, "Parquet", schema, list(parts.values()), seen)
    return _with_range(table, schema, list(parts), wide, like or options.ids or ())


def open_arrow(file: File, options: ReadOptions, wide: bool, like: Sequence[str]) -> Table:
    with file.seekable() as stream:
        reader = _ipc_reader(stream)
        schema, first = reader.schema, next(_ipc_batches(reader), None)
        batches = getattr(reader, "num_record_batches", None)
    height = 0 if first is None else max(first.num_rows, 1)
    rows = height * batches if batches else height and max(height, file.size // 4)
    table = _table(file, "Arrow", schema, [partial(_arrow_rows, file)], rows)
    return _with_range(table, schema, [0], wide, like or options.ids or ())


def _table(file: File, form: str, schema: pa.Schema, parts: list[Any], rows: int) -> Table:
    limits.check_columns(len(schema), file.name)
    if not rows or not len(schema):
        raise EmptyError(file.name)
    levels = (schema.pandas_metadata or {}).get("index_columns", ())
    index = tuple(schema.names.index(level) for level in levels if level in schema.names)
    return Table(file.name, form, tuple(schema.names), schema.types, parts, rows, index=index)


def _with_range(
    table: Table, schema: pa.Schema, firsts: list[int], wide: bool, named: Sequence[Any]
) -> Table:
    """pandas keeps a RangeIndex as its ends. It becomes a column if it has labels or ids, or is `named`."""
    level = next(iter((schema.pandas_metadata or {}).get("index_columns", ())), None)
    if not isinstance(level, dict):
        return table
    name, span = str(level["name"] or RANGE_INDEX), range(level["start"], level["stop"], level["step"])
    labels = wide and not named and (name != RANGE_INDEX or span != range(len(span)))
    ids = meaning(name)[0] in ("user", "item") and not name.lower().startswith("row")
    stale = table.form == "Parquet" and len(span) != table.rows  # another program has cut rows since
    if stale or name in table.columns or not (labels or ids or name in named):
        return table
    return replace(_with_column(table, name, span, firsts), index=(table.width,))


def _parquet_rows(file: File, groups: list[int], first: int, wanted: Sequence[int]) -> Iterator[Rows]:
    with file.seekable() as stream:
        parquet = _parquet_file(file.local_path or stream)
        names = parquet.schema_arrow.names
        read = [names[column] for column in wanted]
        step = max(256, _RUN_CELLS // max(len(read), 4))
        types = parquet.schema_arrow.types
        if any(is_text(types[at]) and not pa.types.is_dictionary(types[at]) for at in wanted):
            small = min(step, _text_rows(parquet.metadata, groups))
            runs = _joined(parquet.iter_batches(small, groups, read, use_threads=False), read, step)
        else:
            batches = parquet.iter_batches(step, groups, read, use_threads=False)
            runs = ([batch.column(name) for name in read] for batch in batches)
        for columns in runs:
            yield Rows(columns, partial(counted_from, file.name, first))
            first += len(columns[0])


def _text_rows(meta: pq.FileMetaData, groups: list[int]) -> int:
    """How many rows to decode at a time: fewer if the rows are long even as they are stored."""
    stored = max(group.total_byte_size // max(group.num_rows, 1) for group in map(meta.row_group, groups))
    return max(16, min(_TEXT_ROWS, limits.BATCH_BYTES // max(stored, 1)))


def _joined(batches: Iterator[pa.RecordBatch], names: list[str], most_rows: int) -> Iterator[list[pa.Array]]:
    """The columns of small batches, joined up to so many rows, or to the bytes of a batch."""
    waiting: list[list[pa.Array]] = []
    rows = nbytes = 0
    for batch in batches:
        columns = [plain(batch.column(name)) for name in names]
        size = sum(column.nbytes for column in columns)
        if waiting and (rows + batch.num_rows > most_rows or nbytes + size > limits.BATCH_BYTES):
            run, waiting, rows, nbytes = list(map(pa.concat_arrays, zip(*waiting, strict=True))), [], 0, 0
            yield run
        waiting.append(columns)
        rows, nbytes = rows + batch.num_rows, nbytes + size
    if waiting:
        yield list(map(pa.concat_arrays, zip(*waiting, strict=True)))


def _arrow_rows(file: File, wanted: Sequence[int]) -> Iterator[Rows]:
    with file.seekable() as stream:
        first = 0
        for batch in _ipc_batches(_ipc_reader(stream)):
            batch.validate(full=True)  # the format's offsets are trusted otherwise
            yield Rows([batch.column(at) for at in wanted], partial(counted_from, file.name, first))
            first += batch.num_rows


def _ipc_reader(stream: IO[bytes]) -> Any:
    indexed = stream.read(6) == b"ARROW1"
    stream.seek(0)
    return pa.ipc.open_file(stream) if indexed else pa.ipc.open_stream(stream)


def _ipc_batches(reader: Any) -> Iterator[pa.RecordBatch]:
    if hasattr(reader, "num_record_batches"):
        return map(reader.get_batch, range(reader.num_record_batches))
    return iter(reader)
