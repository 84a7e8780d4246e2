"""Text files that list cells by their positions: Matrix Market, .tns and LIBSVM."""

import math
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import io, sparse

from ..errors import InputError
from ..runners import temporary
from . import arrays, limits
from .delimited import Reader
from .failures import EmptyError
from .files import File
from .headers import Heading
from .numerals import Numerals
from .options import ReadOptions, spell
from .records import Dialect, Record, is_remark, split
from .sources import Source, show_shape
from .tables import Rows, refuse_cell
from .text import Span, open_text

_SPACED = Dialect(" ", quote="")
_BANNER = re.compile(
    r"%%matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern|complex)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)"
)
_REAL = r"[ \t]+[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|(?i:nan|inf|infinity))"
_VALUES = {"pattern": "", "integer": r"[ \t]+[+-]?\d+", "unsigned-integer": r"[ \t]+\d+"}


def open_libsvm(file: File, options: ReadOptions) -> Source:
    from sklearn.datasets import load_svmlight_file

    limits.check_whole(file.size, file.name)
    zero_based = "auto" if options.index_base is None else not options.index_base
    with file.open() as stream:
        features, _ = load_svmlight_file(stream, multilabel=True, zero_based=zero_based)
    return arrays.from_stored_sparse(features, file.title("LIBSVM, rows × features, without the labels"))


def open_mtx(file: File, options: ReadOptions) -> Source:
    """SciPy's parser takes 4,5 for 4 and allocates whatever is declared, so it gets a checked copy."""
    span = open_text(file, options.encoding)
    banner, sizes = _mtx_header(span)
    form, field, symmetry = banner
    numbers = _counts(sizes, span, 3 if form == "coordinate" else 2)
    rows, columns = numbers[:2]
    arrays.check_array((rows, columns), np.dtype(complex if field == "complex" else float), file.name, False)
    if (symmetry != "general" and rows != columns) or (form, field) == ("array", "pattern"):
        raise InputError(
            f"{file.name} cannot be a {' '.join(banner)} matrix of {rows} × {columns}. Mend its header."
        )
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    expected = numbers[2] if form == "coordinate" else rows * columns if symmetry == "general" else triangle
    value = _VALUES.get(field, _REAL)
    entry = rf"\d+[ \t]+\d+{value}" if form == "coordinate" else value.removeprefix(r"[ \t]+")
    with tempfile.TemporaryDirectory(prefix=temporary.prefix()) as folder:
        with open(path := os.path.join(folder, "checked.mtx"), "wb") as copy:
            copy.write(f"%%MatrixMarket matrix {' '.join(banner)}\n".encode() + b"%\n" * (sizes.line - 1))
            copy.write(f"{' '.join(map(str, numbers))}\n".encode())
            _check_count(_copy_entries(span, sizes.line + 1, entry, copy), expected, file.name)
        limits.check_whole(16 * expected, file.name)
        matrix = io.mmread(path, spmatrix=False) if expected or form != "array" else np.zeros((1, 1))
    name = file.title(f"Matrix Market, {' '.join(banner)}")
    as_source = arrays.from_stored_sparse if form == "coordinate" else arrays.from_numpy
    return as_source(matrix, name)


def _mtx_header(span: Span) -> tuple[tuple[str, ...], Record]:
    records = _records(span)
    first = next(records, None)
    if first is None:
        raise EmptyError(span.file.name)
    if not (banner := _BANNER.fullmatch(first.text.strip().lower())):
        raise InputError(
            f"{span.place(0, first.line, first.text)} is not a Matrix Market banner, such as %%MatrixMarket "
            f"matrix coordinate real general. Mend it, or give {spell('format', 'csv')} for a plain table."
        )
    sizes = next((record for record in records if not is_remark(record.text, _SPACED)), None)
    if sizes is None:
        raise EmptyError(span.file.name)
    return banner.groups(), sizes


def _copy_entries(span: Span, skip: int, entry: str, copy: IO[bytes]) -> int:
    count = 0
    for kept, before in span.blocks(skip=skip):
        if b"%" in kept:
            kept = re.sub(rb"(?m)^[ \t]*%.*", b"", kept)
        lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([kept.decode()]), "\n").flatten())
        good = pc.match_substring_regex(lines, f"^{entry}$")
        wrong = pc.index(pc.or_(good, pc.equal(lines, "")), False).as_py()
        if wrong >= 0:
            place = span.place(before, wrong, lines[wrong].as_py())
            raise InputError(
                f"{place} is not an entry of the kind that the file's first line declares. Mend it."
            )
        count += good.true_count
        kept = kept.replace(b"D", b"e").replace(b"d", b"e")  # Fortran's exponents
        copy.write(re.sub(rb"(?<![eE])\+", b"", kept) if b" +" in kept or b"\n+" in b"\n" + kept else kept)
    return count


def open_tns(file: File, options: ReadOptions) -> Source:
    """FROSTT's and SPLATT's entries alone; or below ParTI's sizes; or Tensor Toolbox's tensor or sptensor."""
    span = open_text(file, options.encoding)
    records = (record for record in _records(span) if not is_remark(record.text, _SPACED))
    top = [record for _, record in zip(range(5), records, strict=False)]
    if not top:
        raise EmptyError(file.name)
    kind = top.pop(0).text.strip() if top[0].text.strip() in ("tensor", "sptensor") else None
    shape, count, top = _tns_header(top, kind, span)
    if not top:
        raise EmptyError(file.name)
    width = 1 if kind == "tensor" else len(shape) + 1 if shape else len(top[0].fields or ())
    limits.check_shape(shape or (0,) * (width - 1), file.name, dense=kind == "tensor")
    if kind != "tensor" and width < 3:
        raise InputError(
            f"{span.place(0, top[0].line, top[0].text)} is not two or more indices and a value. Mend it."
        )
    options = replace(options, bad_rows=None) if kind == "tensor" else options  # its lines are its positions
    reader = Reader(_SPACED, Heading(0, (), width), options.bad_rows == "skip")
    rows = reader.rows(span, top[0].line, range(width))
    positions, values, skipped = _tns_entries(rows, file.name, options)
    if count is not None:
        _check_count(len(values) + skipped, count, file.name)
    if kind == "tensor":
        return arrays.from_numpy(values.reshape(shape, order="F"), file.title("dense .tns"))
    return _tns_source(positions, values, shape, file, options, skipped)


def _tns_header(
    top: list[Record], kind: str | None, span: Span
) -> tuple[list[int], int | None, list[Record]]:
    """The declared shape and count of entries, where there are any, and the records that follow."""
    widths = [len(record.fields or ()) for record in top] + [0, 0, 0]
    gives_order = widths[0] in (1, 2) and widths[1] and (kind or top[0].text.split()[0] == str(widths[1]))
    if gives_order and (kind or widths[2] in (0, 1, widths[1] + 1)):
        order, *count = _counts(top[0], span, widths[0])
        shape, rest = _counts(top[1], span, order), top[2:]
        if kind == "tensor":
            return shape, math.prod(shape), rest
        if widths[2] == 1:
            count, rest = _counts(top[2], span, 1), top[3:]
        return shape, count[0] if count else None, rest
    if kind:
        raise InputError(f"{span.file.name} lacks the order and sizes that follow the word {kind}. Mend it.")
    if widths[0] > 1 and widths[1] == widths[0] + 1:
        return _counts(top[0], span, widths[0]), None, top[1:]
    return [], None, top


def _tns_entries(runs: Iterator[Rows], name: str, options: ReadOptions) -> tuple[Any, np.ndarray, int]:
    numerals, positions, values, skipped = Numerals.of(name, options), [], [], 0
    for rows in runs:
        *indices, cells = rows.columns
        numbers, bad = numerals.parse(cells)
        faults = [] if bad is None else [(bad, cells, "is not a number")]
        for column in indices:
            whole = pc.and_(pc.ascii_is_decimal(column), pc.less(pc.binary_length(column), 19))
            if whole.false_count:
                faults.append((~whole.to_numpy(zero_copy_only=False), column, "is not an index"))
        if faults and options.bad_rows != "skip":
            raise refuse_cell(rows, *faults[0])
        keep = ~np.any([np.zeros(len(cells), bool), *(fault[0] for fault in faults)], axis=0)
        positions.append([column.filter(keep).cast(pa.int64()).to_numpy() for column in indices])
        values.append(numbers[keep])
        skipped += rows.left_out.get("broken", 0) + int((~keep).sum())
        limits.check_whole(8 * len(rows.columns) * sum(map(len, values)), name)
    return [np.concatenate(mode) for mode in zip(*positions, strict=True)], np.concatenate(values), skipped


def _tns_source(
    positions: list[np.ndarray],
    values: np.ndarray,
    shape: list[int],
    file: File,
    options: ReadOptions,
    skipped: int,
) -> Source:
    if not len(values):
        raise EmptyError(file.name)
    least = min(int(mode.min()) for mode in positions)
    base = min(least, 1) if options.index_base is None else options.index_base
    reach = [int(mode.max()) + 1 - base for mode in positions]
    if least < base or any(needed > size for needed, size in zip(reach, shape, strict=False)):
        raise InputError(
            f"{file.name} has indices from {least} up to {tuple(size + base - 1 for size in reach)}, which "
            f"do not fit {show_shape(shape) or 'a tensor'} counted from {base}. Mend it, or its index_base= "
            "(--index-base)."
        )
    limits.check_shape(shape or reach, file.name)
    tensor = sparse.coo_array((values, tuple(mode - base for mode in positions)), shape=tuple(shape or reach))
    note = f", {skipped:,} broken lines left out" * (skipped > 0)
    return arrays.from_stored_sparse(tensor, file.title(f".tns, counted from {base}{note}"))


def _records(span: Span) -> Iterator[Record]:
    lines = 0
    for data, _ in span.blocks(2**16):
        for record in split(data.decode(), _SPACED):
            yield record._replace(line=lines + record.line)
        lines += data.count(b"\n")


def _counts(record: Record, span: Span, expected: int) -> list[int]:
    fields = record.fields or []
    if len(fields) != expected or not all(re.fullmatch(r"[0-9]{1,30}", field) for field in fields):
        raise InputError(
            f"{span.place(0, record.line, record.text)} should give sizes as {expected} whole "
            "numbers. Mend it."
        )
    return [int(field) for field in fields]


def _check_count(found: int, declared: int, name: str) -> None:
    if found != declared:
        raise InputError(
            f"{name} declares {declared:,} entries, but has {found:,}. If it is cut short, copy it again; "
            "else mend its header."
        )
