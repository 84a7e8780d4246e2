"""Tables of results, streamed to CSV or Parquet with their original ids."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError, warn
from ..readers.records import FORMULA
from ..storage.addresses import locate
from ..storage.drafts import replacing_file
from ..storage.litter import contents
from ..storage.location import Location, remove_partial_files

if TYPE_CHECKING:
    import pandas as pd

_NEGATIVE = r"^-\d+(\.\d+)?$"  # a spreadsheet reads this as a number, which is harmless
_PAD = r"[\x00-\x20\x85\p{Z}\x{feff}]"  # which a reader takes off a cell that has no quotes
_UNFINISHED = "_UNFINISHED"
_GROUP_BYTES = 2**24
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".csv.gz": ",", ".tsv.gz": "\t"}


def write_table(batches: Iterable[pa.Table | pd.DataFrame], out: str | os.PathLike[str] | None) -> None:
    """Write CSV to standard output, or the format that `out` ends in. A file appears whole or not at all."""
    if out is None:
        _write_text(_as_arrow(batches), ",", lambda data: sys.stdout.write(data.decode()))
        return
    if "://" in str(out):
        raise InputError(f"Tables are written to local files, and {out} is a URL. Give a path.")
    path = Path(out).expanduser()
    ending = next((end for end in (*_SEPARATORS, ".parquet", ".pq") if path.name.lower().endswith(end)), None)
    if path.is_dir() or ending is None:
        problem = "is a folder" if path.is_dir() else "does not name a table format"
        raise InputError(f"{path} {problem}. Give a file name that ends in .csv, .tsv, .csv.gz or .parquet.")
    with replacing_file(path) as file:
        write_rows(batches, file, ending)


def write_rows(batches: Iterable[pa.Table | pd.DataFrame], file: IO[bytes], ending: str) -> None:
    """Write to an open file, in the format of files with that ending."""
    tables = _as_arrow(batches)
    if ending not in _SEPARATORS:
        _write_parquet(tables, file)
    elif ending.endswith(".gz"):
        with pa.CompressedOutputStream(file, "gzip") as packed:
            _write_text(tables, _SEPARATORS[ending], packed.write)
    else:
        _write_text(tables, _SEPARATORS[ending], file.write)


class PartsFolder(NamedTuple):
    """A table as Parquet files, which any process may write. `_SUCCESS` says that all are there."""

    location: Location

    @classmethod
    def begin(cls, out: str) -> PartsFolder:
        location = locate(out)
        if location.is_file() or contents(location):
            raise InputError(f"{location} is not empty. Give a new folder, or remove what is in this one.")
        (location / _UNFINISHED).write(b"The files beside this one are not the whole table.\n")
        return cls(location)

    def write(self, first: int, table: pd.DataFrame) -> None:
        """`first` orders the files. A task that runs twice writes the same one."""
        if len(table):
            _write_parquet(_as_arrow([table]), file := io.BytesIO())
            (self.location / f"part-{first:010}.parquet").write(file.getbuffer(), sync=True)

    def finish(self) -> None:
        remove_partial_files(self.location)  # of workers that died, whose tasks others have done since
        (self.location / "_SUCCESS").write(b"", sync=True)
        (self.location / _UNFINISHED).remove()


def _as_arrow(batches: Iterable[pa.Table | pd.DataFrame]) -> Iterator[pa.Table]:
    """The batches that have rows; or one without, whose column types are too vague to go first."""
    empty, any_rows = pa.table({}), False
    for batch in batches:
        table = batch if isinstance(batch, pa.Table) else pa.Table.from_pandas(batch, preserve_index=False)
        if table.num_rows:
            any_rows = True
            yield table.replace_schema_metadata()
        else:
            empty = table.replace_schema_metadata()
    if not any_rows:
        yield empty


def _write_parquet(tables: Iterator[pa.Table], file: IO[bytes]) -> None:
    import pyarrow.parquet as pq

    waiting = [next(tables)]
    schema, size = waiting[0].schema, waiting[0].nbytes
    repetitive = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(file, schema, use_dictionary=repetitive) as writer:
        for table in tables:
            if size >= _GROUP_BYTES:
                writer.write_table(pa.concat_tables(waiting))
                waiting, size = [], 0
            waiting.append(table.cast(schema))
            size += table.nbytes
        writer.write_table(pa.concat_tables(waiting))


def _write_text(tables: Iterator[pa.Table], sep: str, write: Callable[[bytes], object]) -> None:
    guarded = 0
    for number, table in enumerate(tables):
        if number == 0 and table.num_columns:
            names, count = _fields(pa.array(table.column_names))
            write(f"{sep.join(names.to_pylist())}\n".encode())
            guarded += count
        for batch in table.to_batches(2**16):
            if batch.num_rows:
                columns, counts = zip(*map(_fields, batch.columns), strict=True)
                lines = pc.binary_join_element_wise(*columns, sep, null_handling="replace")
                text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
                write(text[0].as_buffer().to_pybytes() + b"\n")
                guarded += sum(counts)
    if guarded:
        warn(
            f"{guarded:,} cells start like a spreadsheet formula, so the CSV has an apostrophe before each. "
            "factorcd reads them back without it; for other programs, write Parquet."
        )


def _fields(column: pa.Array) -> tuple[pa.Array, int]:
    """A column as CSV fields, and how many of them had to be kept from becoming formulas."""
    text = column.cast(pa.string())
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return text, 0
    risky = pc.and_not(
        pc.match_substring_regex(text, f"^{FORMULA}"), pc.match_substring_regex(text, _NEGATIVE)
    )
    if risky.true_count:
        text = pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
    # Spreadsheets also split at semicolons and tabs, which would expose a formula in the middle of an id.
    special = pc.match_substring_regex(text, rf'[",;\t\r\n]|^(?:{_PAD}|[#%]|//)|(?:{_PAD}|\')$')
    if special.true_count:
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(special, quoted, text)
    return text, risky.true_count
