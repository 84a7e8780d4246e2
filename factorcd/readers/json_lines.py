"""JSON lines, and JSON arrays of records. Every value becomes text, so that no id changes."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.json

from ..errors import InputError
from . import limits
from .failures import EmptyError, excerpt
from .files import File
from .options import ReadOptions
from .tables import Rows, Table, counted_from, skip_advice
from .text import Block, Span, open_text

_RUN_ROWS = 2**16
_PLAIN_FLOATS = 1e9  # below this, Arrow writes a whole float as an integer
_as_written = json.JSONDecoder(
    parse_int=str, parse_float=lambda text: text.removesuffix(".0"), parse_constant=str, strict=False
).decode


def open_jsonl(file: File, options: ReadOptions, *_: Any, nested: bool = False) -> Table:
    """Keys that hold lists or objects are left out, unless they are wanted as their `nested` text."""
    span, skip = open_text(file, options.encoding), options.bad_rows == "skip"
    head = span.head()
    if head.lstrip().startswith("["):
        return _open_array(span, nested)
    lines = [line for line in head.split("\n") if line.strip()]
    records = [record for line in lines if (record := _record(line, json.loads)) is not None]
    if lines and not records:
        raise _broken(span, Block(head.encode(), 0), head.split("\n").index(lines[0]), len(lines), 0)
    keys = _keys(records, file.name, nested)
    types = [_exact_type([record.get(key) for record in records]) for key in keys]
    parts = [partial(_rows, part, keys, types, skip) for part in span.cut()]
    form, rows = file.described(f"JSON lines, {span.encoding_name}"), span.rough_lines(head)
    return Table(file.name, form, keys, [pa.string()] * len(keys), parts, rows, text=True)


def _open_array(span: Span, nested: bool) -> Table:
    name, blocks = span.file.name, []
    for data, before in span.blocks():
        limits.check_whole(16 * (before + len(data)), name)  # Python's objects take that much more than text
        blocks.append(data)
    try:
        records = _as_written(b"".join(blocks).decode())
    except json.JSONDecodeError as error:
        near = error.doc[max(error.pos - 30, error.pos - error.colno + 1) : error.pos + 30].partition("\n")[0]
        raise InputError(
            f"{span.place(0, error.lineno - 1, near)} is not valid JSON: {error.msg}. Mend it."
        ) from None
    if not all(isinstance(record, dict) for record in records):
        raise InputError(
            f'{name} is not a list of records. Save it as [{{"user": 1, "item": 2}}, ...] or as CSV.'
        )
    keys = _keys(records, name, nested)
    part = partial(_array_rows, _columns(records, keys), name)
    return Table(name, "JSON", keys, [pa.string()] * len(keys), [part], len(records), text=True)


def _array_rows(columns: list[pa.Array], name: str, wanted: Sequence[int]) -> Iterator[Rows]:
    for low in range(0, len(columns[0]), _RUN_ROWS):
        yield Rows([columns[at][low : low + _RUN_ROWS] for at in wanted], partial(counted_from, name, low))


def _keys(records: list[dict[str, Any]], name: str, nested: bool) -> tuple[str, ...]:
    pairs = (pair for record in records for pair in record.items())
    plain = (
        key for key, value in pairs if (nested or not isinstance(value, list | dict)) and _text(key) == key
    )
    keys = tuple(dict.fromkeys(plain))
    if records and len(keys) < 2:
        raise InputError(
            f"{name} has no flat records: its first has the keys {excerpt(', '.join(records[0]))}. "
            'Save one object per row, such as {"user": 1, "item": 2, "rating": 4.5}.'
        )
    if not keys:
        raise EmptyError(name)
    limits.check_columns(len(keys), name)
    return keys


def _exact_type(values: list[Any]) -> pa.DataType | None:
    """The Arrow type that the first values share."""
    kinds = frozenset(map(type, values)) - {type(None)}
    if kinds in ({float}, {int, float}):
        return pa.float64()
    return pa.int64() if kinds == {int} else pa.string() if kinds <= {str} else None


def _rows(
    span: Span, keys: Sequence[str], types: Sequence[Any], skip: bool, wanted: Sequence[int]
) -> Iterator[Rows]:
    names, kinds = [keys[at] for at in wanted], [types[at] for at in wanted]
    for block in span.blocks():
        columns = None if None in kinds else _regular(block.data, pa.schema(zip(names, kinds, strict=True)))
        if columns is not None:
            yield Rows(columns, partial(_place, span, block, range(len(columns[0]))))
            continue
        records, lines, broken = [], [], []
        left_out: Counter[str] = Counter()
        for number, line in enumerate(block.data.decode().split("\n")):
            if (record := _record(line, _as_written)) is not None:
                records.append(record)
                lines.append(number)
            elif line.lstrip().startswith(("#", "//")):
                left_out["of comments"] += 1
            elif line.strip():
                broken.append(number)
        if broken and not skip:
            raise _broken(span, block, broken[0], len(broken), len(lines))
        left_out += Counter(broken=len(broken))
        yield Rows(_columns(records, names), partial(_place, span, block, lines), left_out)


def _regular(data: bytes, schema: pa.Schema) -> list[pa.Array] | None:
    """Arrow's reading, if the block has one record a line with values of the first ones' types."""
    if not data.startswith(b"{") or data.count(b"}\n{") + 1 != (lines := data.count(b"\n")):
        return None
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    floats = (column.to_numpy(False) for column in columns if pa.types.is_floating(column.type))
    rounded = any((abs(each) >= _PLAIN_FLOATS).any() for each in floats)
    return None if rounded or table.num_rows != lines else [column.cast(pa.string()) for column in columns]


def _record(line: str, decode: Any) -> dict[str, Any] | None:
    try:
        record = decode(line.strip().removesuffix(","))
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _columns(records: list[dict[str, Any]], keys: Sequence[str]) -> list[pa.Array]:
    return [pa.array([_text(record.get(key)) for record in records], pa.string()) for key in keys]


def _text(value: Any) -> str | None:
    if isinstance(value, str):  # JSON can spell half a character, which UTF-8 cannot
        return value if value.isascii() else value.encode(errors="backslashreplace").decode()
    return None if value is None else json.dumps(value)


def _place(span: Span, block: Block, lines: Sequence[int], row: int) -> str:
    return span.place(block.before, lines[row], block.data.split(b"\n")[lines[row]].decode())


def _broken(span: Span, block: Block, line: int, bad: int, good: int) -> InputError:
    advice = skip_advice(bad, bad + good, "Save one object on each line, with double quotes round its keys.")
    return InputError(f"{_place(span, block, [line], 0)} is not one whole JSON object. {advice}")
