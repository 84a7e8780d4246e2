"""From a table, a file or a matrix to `Features`. It is read whole, by the process that makes the call."""

import ast
import contextlib
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from ..errors import InputError
from ..readers.columns import spelled
from ..readers.dates import parse_times
from ..readers.failures import EmptyError, excerpt, reading
from ..readers.names import is_category, is_unnamed, meaning
from ..readers.numerals import Numerals, contains
from ..readers.opening import open_source, open_tables
from ..readers.options import ReadOptions
from ..readers.sources import DenseSource, SparseSource, show_shape
from ..readers.tables import Table, fold, is_numeric, plain
from .features import Block, Features
from .ids import FROM_TABLE, Ids
from .keys import as_integers, as_text, as_whole_floats, firsts, is_text, to_keys

_NO_OPTIONS = ReadOptions()
_MATRIX = "matrix"  # the name of a sparse matrix's block


def read_features(source: Any, own: Ids, what: str, words: Collection[str] = ()) -> Features:
    """For a mode with the ids `own`. `what` is for messages, and `words` are columns known to hold such."""
    try:
        tables = _tables(source, own)
        if tables is None:
            return _from_matrix(open_source(source, _NO_OPTIONS, "wide"), own)
        return _from_tables(tables, own, words)
    except InputError as error:
        takes_option = re.search(
            r"\b(?:sep|header|encoding|decimal|array|bad_rows|\w+_order|format)=", str(error)
        )
        more = " Features take no reading options, so read the file with pandas, and give the table."
        raise InputError(f"In {what}: {error}{more * bool(takes_option)}") from None


def _tables(source: Any, own: Ids) -> list[Table] | None:
    """Where the first row may be a header or data, it is data if it begins with one of the ids."""
    try:
        return open_tables(source, _NO_OPTIONS)
    except InputError as error:
        if "header=True" not in str(error):
            raise
    tables = open_tables(source, ReadOptions(header=False))
    is_data = tables and own.positions(tables[0].sample[0][:1])[0] >= 0
    return tables if is_data else open_tables(source, ReadOptions(header=True))


def _from_matrix(source: Any, own: Ids) -> Features:
    shape = source.array.shape if isinstance(source, SparseSource) else source.shape
    if len(shape) != 2 or not isinstance(source, SparseSource | DenseSource):
        raise InputError(
            f"the array has the shape {show_shape(shape)}. Give a matrix with a row for each id."
        )
    labels = source.labels[0]
    ids = _row_ids(shape[0], own) if labels is None else Ids(labels)
    if isinstance(source, SparseSource):
        matrix = sp.csr_array(source.array, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.data[np.isnan(matrix.data)] = 0
        matrix.eliminate_zeros()
        if len(infinite := np.flatnonzero(np.isinf(matrix.data))):
            row = matrix.indptr.searchsorted(infinite[0], "right") - 1
            raise _infinite(ids, row, f"column {matrix.indices[infinite[0]]}")
        block = Block.of(_MATRIX, Ids.range(shape[1]), matrix)
    else:
        numbers = np.array(source.block((slice(0, shape[0]),))(), float)
        if len(places := np.argwhere(np.isinf(numbers))):
            raise _infinite(ids, places[0, 0], f"column {places[0, 1]}")
        block = Block.of("", Ids.range(shape[1]), numbers)
    if ids.repeats:
        raise InputError(
            f"{ids.repeats:,} labels of the array's rows repeat an earlier one. Give each id once."
        )
    return Features(ids, (block,))


def _row_ids(rows: int, own: Ids) -> Ids:
    """Row k is for the id k, if all ids are such numbers; else for the id in place k."""
    if own.are_integers and own.keys.min() >= 0 and own.keys.max() < rows:
        return Ids.range(rows)
    if rows != len(own):
        raise InputError(
            f"the matrix has {rows:,} rows, and the mode has {len(own):,} ids. Give a row for each, in the "
            "order of the ids, or a table with a column of ids."
        )
    return own


def _from_tables(tables: Sequence[Table], own: Ids, words: Collection[str]) -> Features:
    table, columns = tables[0], _whole_columns(tables)
    at = _id_column(table, columns, own)
    ids, rows = _distinct(table, columns[at], own)
    numerals, blocks, numbers = Numerals.of(table.name, _NO_OPTIONS, table.sep), [], {}
    names = [name or f"column {n}" for n, name in enumerate(table.columns or [""] * table.width)]
    if len(set(names)) < len(names):
        raise InputError(f"{table.name} has the columns {table.listed()}. Give each a name of its own.")
    for number, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if number == at or number in table.index or (table.columns and is_unnamed(table.columns[number])):
            continue
        values = None if name in words else _as_numbers(table, number, cells, numerals)
        if values is None:
            blocks.append(Block.of(name, *_word_counts(name, cells, rows, len(ids), numerals)))
        elif values.ndim == 1:
            numbers[name] = _one_each(name, values, rows, ids)
        else:
            numbers |= {f"{name} {n}": _one_each(name, each, rows, ids) for n, each in enumerate(values.T)}
    if numbers:
        blocks.append(Block.of("", Ids(list(numbers)), np.column_stack(list(numbers.values()))))
    if not blocks:
        raise InputError(f"{table.name} has only its column of ids. Add numbers, categories or tags.")
    return Features(ids, tuple(blocks))


def _whole_columns(tables: Sequence[Table]) -> list[pa.Array]:
    first, runs = tables[0], []
    for table in tables:
        with reading(table.name):
            wanted = table.matching(first, range(first.width))
            runs += [rows.columns for part in table.parts for rows in part(wanted) if wanted]
    if not sum(len(run[0]) for run in runs):
        raise EmptyError(first.name)
    with reading(first.name):
        return [pa.concat_arrays(list(map(plain, pieces))) for pieces in zip(*runs, strict=True)]


def _id_column(table: Table, columns: Sequence[pa.Array], own: Ids) -> int:
    """The one that is named like the mode; else the index or the first, whichever has more of its ids."""
    name, role = fold(own.name or ""), meaning(own.name or "")[0]
    flat = [at for at, cells in enumerate(columns) if not pa.types.is_nested(cells.type)]
    named = [at for at in flat if table.columns and name and fold(table.columns[at]) == name]
    alike = [at for at in flat if role in ("user", "item") and table.role(at) == role]
    nameless = [at for at in flat if at in table.index or (table.columns and is_unnamed(table.columns[at]))]
    first = [at for at in flat if at not in nameless][:1]
    # The labels of a table's rows may be mere counts, which would match small ids by chance.
    is_id_like = first and table.columns and meaning(table.columns[first[0]])[0] in ("user", "item", "label")
    for candidates in (named, alike, first * bool(is_id_like), nameless + first):
        known = [
            len(np.unique(found[found >= 0])) for found in (own.positions(columns[at]) for at in candidates)
        ]
        if any(known) or (candidates and candidates is named):
            return candidates[int(np.argmax(known))]
    if not flat:
        raise InputError(f"{table.name} has no column of ids. Put one first.")
    return (alike + first + flat)[0]


def _distinct(table: Table, cells: pa.Array, own: Ids) -> tuple[Ids, np.ndarray]:
    """The ids of a column, and the place among those of each of its cells."""
    lacking = cells.is_null(nan_is_null=True)
    if pa.types.is_string(cells.type):
        cells = pc.utf8_trim_whitespace(cells) if table.text else cells
        lacking = pc.or_kleene(lacking, pc.equal(cells, ""))
    if pc.any(lacking).as_py():
        row = pc.index(lacking, True).as_py()
        raise InputError(f"row {row:,} of {table.name} (counting from 0) has no id. Remove such rows.")
    keys, kind = to_keys(cells)
    if is_text(keys) and not is_text(own.keys):
        keys = next((each for each in (as_integers(keys), as_whole_floats(keys)) if each is not None), keys)
    ids = Ids(keys.take(firsts(keys)), own.name, kind, FROM_TABLE)
    places = own.positions(ids)
    if len(np.unique(places[places >= 0])) < np.sum(places >= 0):
        raise InputError(f"{table.name} spells one id in two ways, such as 7 and 7.0. Spell each in one way.")
    return ids, ids.positions(Ids(keys, None, kind))


def _as_numbers(table: Table, column: int, cells: pa.Array, numerals: Numerals) -> np.ndarray | None:
    """With NaN for missing ones, and a row of them for each vector. None for a column of words."""
    kind, name = cells.type, table.columns[column] if table.columns else ""
    if _is_list(kind) and pa.types.is_floating(kind.value_type):
        return _vectors(name, cells)
    if pa.types.is_dictionary(table.types[column]) or _is_list(kind):
        return None
    if pa.types.is_temporal(kind) or (pa.types.is_string(kind) and table.kind(column) == "date"):
        values, bad = parse_times(cells, None, numerals)
    elif is_numeric(kind) or pa.types.is_null(kind) or (table.text and pa.types.is_string(kind)):
        values, bad = numerals.parse(cells.cast(pa.float64()) if pa.types.is_null(kind) else cells)
    else:
        return None
    known = values[np.isfinite(values)]
    if is_category(name) and len(known) and (known % 1 == 0).all():
        return None
    if bad is not None and 2 * bad.sum() <= len(known):
        word = excerpt(str(cells[int(bad.argmax())]))
        raise InputError(
            f"{table.label(column)} holds numbers, but also {word!r}. Mend such cells, or leave them empty. "
            "If they are all labels, end the column's name with code."
        )
    return values.astype(float) if bad is None else None


def _vectors(name: str, cells: pa.Array) -> np.ndarray:
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    if len(np.unique(lengths[lengths > 0])) > 1:
        raise InputError(f"{excerpt(name)} holds lists of numbers of several lengths. Give vectors of one.")
    vectors = np.full((len(cells), lengths.max()), np.nan)
    vectors[lengths > 0] = cells.flatten().to_numpy(False).reshape(np.count_nonzero(lengths), lengths.max())
    return vectors


def _one_each(name: str, values: np.ndarray, rows: np.ndarray, ids: Ids) -> np.ndarray:
    if len(infinite := np.flatnonzero(np.isinf(values))):
        raise _infinite(ids, rows[infinite[0]], excerpt(name))
    each, known = np.full(len(ids), np.nan), ~np.isnan(values)
    each[rows[known]] = values[known]
    if len(others := np.flatnonzero(known & (each[rows] != values))):
        row = rows[others[0]]
        raise InputError(
            f"the id {ids.take([row]).tolist()[0]!r} has both {values[others[0]]:g} and {each[row]:g} in "
            f"{excerpt(name)}. Give one number for each id. If these are tags, make them text, or name their "
            "column tag."
        )
    return each


def _infinite(ids: Ids, row: int, column: str) -> InputError:
    return InputError(
        f"the id {ids.take([row]).tolist()[0]!r} has an infinite value in {column}. "
        "Give a finite number, or NaN if it is not known."
    )


def _word_counts(
    name: str, cells: pa.Array, rows: np.ndarray, size: int, numerals: Numerals
) -> tuple[Ids, Any]:
    """The distinct words, and how often each id has each."""
    if pa.types.is_string(cells.type) and contains(cells, b"["):
        cells = pa.array([None if each is None else _listed(each) for each in cells.to_pylist()])
    elif pa.types.is_string(cells.type):
        cells = pc.split_pattern(cells, "|")
    if _is_list(cells.type):
        rows = rows.repeat(pc.list_value_length(cells).fill_null(0).to_numpy())
        cells = plain(cells.flatten())
    if pa.types.is_nested(cells.type):
        raise InputError(f"{excerpt(name)} holds nested records. Give each of their fields a column.")
    known = pc.invert(cells.is_null(nan_is_null=True))
    rows, cells = rows[known.to_numpy(False)], cells.filter(known)
    texts = pc.utf8_trim_whitespace(as_text(to_keys(cells)[0]).cast(pa.string()))
    known = pc.invert(numerals.absent(texts))
    coded = texts.filter(known).dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    places = rows[known.to_numpy(False)], np.argsort(order)[coded.indices.to_numpy()]
    return Ids(coded.dictionary.take(order)), sp.csr_array((np.ones(len(coded)), places), (size, len(order)))


def _listed(text: str) -> list[str]:
    """A list as JSON or pandas writes it, or else words parted by bars."""
    if text.startswith("[") and text.endswith("]"):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return [spelled(each) for each in ast.literal_eval(text)]
    return text.split("|")


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
