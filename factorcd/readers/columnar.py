"""Parquet and Arrow files, with the keys of partitioned folders as columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from . import limits
from .failures import EmptyError
from .files import File
from .tables import Part, Rows, Table, counted_from, is_text, plain

Keys = dict[str, str | int | None]  # of a partition, such as year=2024
_PART_CELLS = 2**22
_RUN_CELLS = 2**20
_TEXT_ROWS = 2**14  # decoded at a time where there is text, whose length the metadata does not tell


def partition_keys(relative_paths: Sequence[str]) -> list[Keys]:
    """Each file's keys. A key whose every value is a plainly written integer is an integer."""
    found: list[Keys] = []
    for path in relative_paths:
        pairs = [map(unquote, folder.split("=", 1)) for folder in path.split("/")[:-1] if "=" in folder]
        found.append({key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, text in pairs})
    for key in {key for keys in found for key in keys}:
        given = [keys for keys in found if keys.get(key) is not None]
        if all(_is_plain_integer(str(keys[key])) for keys in given):
            for keys in given:
                keys[key] = int(str(keys[key]))
    return found


def with_keys(table: Table, keys: Keys) -> Table:
    """The table with a constant column for each key that it lacks."""
    keys = {key: value for key, value in keys.items() if key not in table.columns}
    if not keys or not table.columns:
        return table
    constants = [pa.scalar(str(key) if table.text and key is not None else key) for key in keys.values()]
    parts = [partial(_keyed_rows, part, table.width, constants) for part in table.parts]
    types = [*table.types, *(constant.type for constant in constants)]
    return replace(table, columns=(*table.columns, *keys), types=types, parts=parts)


def _keyed_rows(part: Part, width: int, constants: list[pa.Scalar], wanted: Sequence[int]) -> Iterator[Rows]:
    stored = [column for column in wanted if column < width] or [0]
    for rows in part(stored):
        read, height = dict(zip(stored, rows.columns, strict=True)), len(rows.columns[0])
        columns = [read[at] if at < width else pa.repeat(constants[at - width], height) for at in wanted]
        yield rows._replace(columns=columns)


def open_parquet(file: File) -> Table:
    with file.seekable() as stream:
        parquet = pq.ParquetFile(stream)
        schema, meta = parquet.schema_arrow, parquet.metadata
        heights = [meta.row_group(group).num_rows for group in range(meta.num_row_groups)]
    parts, groups, first, seen = [], [], 0, 0
    for group, height in enumerate(heights):
        groups.append(group)
        seen += height
        if group == len(heights) - 1 or ((seen - first) * len(schema) >= _PART_CELLS and not file.packing):
            parts.append(partial(_parquet_rows, file, groups, first))
            groups, first = [], seen
    return _table(file, "Parquet", schema, parts, seen)


def open_arrow(file: File) -> Table:
    with file.seekable() as stream:
        reader = _ipc_reader(stream)
        schema, first = reader.schema, next(_ipc_batches(reader), None)
        batches = getattr(reader, "num_record_batches", None)
    height = 0 if first is None else max(first.num_rows, 1)
    rows = height * batches if batches else height and max(height, file.size // 4)
    return _table(file, "Arrow", schema, [partial(_arrow_rows, file)], rows)


def _table(file: File, form: str, schema: pa.Schema, parts: list[Any], rows: int) -> Table:
    limits.check_columns(len(schema), file.name)
    if not rows or not len(schema):
        raise EmptyError(file.name)
    named = (schema.pandas_metadata or {}).get("index_columns", ())
    indexes = [name for name in named if name in schema.names]
    index = schema.names.index(indexes[0]) if len(indexes) == 1 else None
    return Table(file.name, form, tuple(schema.names), schema.types, parts, rows, index=index)


def _parquet_rows(file: File, groups: list[int], first: int, wanted: Sequence[int]) -> Iterator[Rows]:
    with file.seekable() as stream:
        parquet = pq.ParquetFile(file.local_path or stream, pre_buffer=False, buffer_size=2**16)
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


def _is_plain_integer(text: str) -> bool:
    return text.isascii() and text.removeprefix("-").isdigit() and len(text) < 19 and str(int(text)) == text
