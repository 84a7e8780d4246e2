"""Paths, URLs, globs and folders: which files they mean, and which reader each needs."""

import difflib
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..storage.addresses import locate
from ..storage.location import Location
from ..storage.stores import INSIDE
from .failures import EmptyError, listing, reading
from .files import File, find_file, is_data
from .options import ReadOptions
from .sources import DenseSource, Source

if TYPE_CHECKING:
    from .tables import Table

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAGIC = {b"PAR1": "parquet", b"ARROW1": "arrow", b"\xff\xff\xff\xff": "arrow", b"\x93NUMPY": "npy",
          b"MATLAB ": "mat", b"CDF\x01": "netcdf", b"CDF\x02": "netcdf"}  # fmt: skip
_ENDINGS = {".parquet": "parquet", ".pq": "parquet", ".feather": "arrow", ".arrow": "arrow", ".npy": "npy",
            ".npz": "npz", ".mtx": "mtx", ".tns": "tns", ".mat": "mat", ".h5": "hdf5", ".hdf5": "hdf5",
            ".h5ad": "h5ad", ".nc": "netcdf", ".jsonl": "jsonl", ".ndjson": "jsonl",
            ".json": "jsonl", ".libsvm": "libsvm", ".svm": "libsvm", ".svmlight": "libsvm"}  # fmt: skip
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which can run code and is never opened. Save its data as Parquet or .npy",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file. Save it as .xlsx or CSV",
    rb"SQLite format": "an SQLite database. Export the table as CSV or Parquet",
    rb".{257}ustar": "a tar archive. Unpack it, and give the file or folder inside",
    rb"%PDF-|\x89PNG|\xff\xd8\xff|GIF8|P[56]\s+\d+\s+\d+\s+255\s": "a PDF or an image. Give a table",
    rb"(?i)\s*<(?:!doctype|html|\?xml)": "a web page or XML. If it was downloaded, check the address",
    rb"RD[AXB][23]\n|[XB]\n\0\0\0": "R data (.RData or .rds). Save it with write.csv or Matrix::writeMM",
    rb"CDF\x05": "NetCDF in the CDF-5 format. Convert it with: nccopy -k nc4",
    rb"Obj\x01|ORC[\0-\x08\x11]|FEA1\0": "Avro, ORC or Feather 1. Save it as Parquet",
    rb"\$FL[23]@|<stata_dta>": "a file of SPSS or Stata. Save it as CSV",
    rb"[-+\d.]+(?: \d+:\d+:(?:1|\d*\.\d+)\b){2}": "in libFFM's form, field:index:value. Save it as LIBSVM",
    rb"#1\.3\s+\d+\t\d+\t\d+\t[1-9]": "GCT 1.3, with rows that describe its samples. Save it as GCT 1.2",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with: git lfs pull",
}
# Folders whose data files are not the table, by the entry that shows it.
_NOT_WHOLE = {
    "_delta_log": "a Delta Lake table, whose files also hold removed rows. Export it as plain Parquet",
    ".hoodie": "a Hudi table, whose files also hold removed rows. Export it as plain Parquet",
    "_UNFINISHED": "a table that was not written to its end. Write it again",
}
_JOB_FILES = re.compile(r"(?:^|/)_(?:temporary/|\w*metadata(?:/|$)|started_|committed_|SUCCESS)")
_TABLES = ("csv", "jsonl", "xlsx", "parquet", "arrow")
# The module that has each format's reader, `open_FORMAT`.
_MODULES = {"delimited": "csv", "json_lines": "jsonl", "sheets": "xlsx", "columnar": "parquet arrow",
            "numpy_files": "npy npz", "coordinates": "mtx tns libsvm", "containers": "hdf5 netcdf h5ad",
            "matlab": "mat"}  # fmt: skip
_HOMES = {form: module for module, forms in _MODULES.items() for form in forms.split()}


def open_paths(paths: Sequence[Any], options: ReadOptions, default_layout: str) -> Source:
    names = [os.fspath(path) for path in paths]
    source = _open_folder_format(locate(names[0]), names[0], options) if len(names) == 1 else None
    if source is None:
        found = [entry for name in names for entry in _expand(name)]
        source = _open_files(found, names[0], options, default_layout)
    return replace(source, from_file=True) if isinstance(source, DenseSource) else source


def open_tables(path: Any, options: ReadOptions) -> "list[Table] | None":
    """The tables at a path, with no role given to their columns; None if it holds an array."""
    name = os.fspath(path)
    tables: list[Table] = []
    if _open_folder_format(locate(name), name, options):
        return None
    for location, shown, _ in _expand(name):
        if (form := _format(file := find_file(location, shown))) not in _TABLES:
            return None
        with reading(shown):
            keywords = {"nested": True} if form == "jsonl" else {}
            tables.append(
                _reader(form)(file, options, False, tables[0].columns if tables else (), **keywords)
            )
    return tables


def _open_folder_format(location: Location, name: str, options: ReadOptions) -> Source | None:
    if location.is_file() or (_is_pattern(name) and location.remote):
        return None
    inside = set(location.names())
    if options.format == "zarr" or inside & {"zarr.json", ".zarray", ".zgroup"}:
        from .containers import open_zarr

        return open_zarr(location, name, options)
    if options.format == "10x" or any(re.search(r"barcodes\.tsv(\.gz)?$", entry) for entry in inside):
        from .single_cell import open_10x

        return open_10x(location, name, options)
    return None


def _is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def _expand(name: str) -> list[tuple[Location, str, str]]:
    """Each file that a name means: its location, its name in messages, and its path below the folder."""
    location = locate(name)
    if location.is_file():
        return [(location, name, "")]
    folder = not (_is_pattern(name) and location.remote) and bool(location.names())
    if not folder and not _is_pattern(name):
        raise _not_found(location, name)
    root = location.address if folder else re.split(r"[*?\[]", location.address)[0]
    root, found = root if folder else root.replace(os.sep, "/").rpartition("/")[0], []
    for match in _walk(location) if folder else location.glob():
        relative = match.address[len(root) + 1 :].replace(os.sep, "/")
        if store := re.match(rf"(.*)/{INSIDE}/commits/", relative):
            raise InputError(
                f"{name} holds the store {store[1]}. Give that path, or a glob of the data files alone."
            )
        asked_for = not folder and is_data(relative.lstrip("_")) and not _JOB_FILES.search(relative)
        if is_data(relative) or (asked_for and match.size()):
            found.append((match, f"{name.rstrip('/')}/{relative}" if folder else match.address, relative))
    if not found:
        raise InputError(f"{name} {'holds' if folder else 'matches'} no data files. Check the path.")
    for table in {re.sub(r"(?:[/\\][^/\\]*=[^/\\]*)*[/\\][^/\\]*$", "", entry[0].address) for entry in found}:
        if marks := sorted(_NOT_WHOLE.keys() & location.at(table).names()):
            raise InputError(f"{table} is {_NOT_WHOLE[marks[0]]}.")
    return sorted(found, key=lambda entry: _natural(entry[2]))


def _walk(folder: Location) -> list[Location]:
    import glob

    return (folder.at(folder.address if folder.remote else glob.escape(folder.address)) / "**/*").glob()


def _natural(path: str) -> list[str]:
    """Sorts part.2 before part.10, since the order of rows decides which repeat is the last."""
    return [piece.zfill(20) if piece.isdigit() else piece for piece in re.split(r"(\d+)", path)]


def _not_found(location: Location, name: str) -> InputError:
    if not location.remote and os.path.exists(location.address):
        folder = os.path.isdir(location.address)
        kind = "an empty folder" if folder else "a pipe or device, which cannot be reread"
        return InputError(f"{name} is {kind}. Give a file, or a folder of files.")
    beside = [] if location.remote else location.at(os.path.dirname(location.address)).names()
    nearest = difflib.get_close_matches(location.name, beside[:10_000], n=1, cutoff=0.75)
    remedy = f"Did you mean {nearest[0]}?" if nearest else "Check the path."
    return InputError(f"{name} does not exist. {remedy}")


def _open_files(
    found: list[tuple[Location, str, str]], name: str, options: ReadOptions, layout: str
) -> Source:
    wide = (options.stated_layout or layout) == "wide"
    tables: list[Any] = []
    keys = None
    for number, (location, shown, _) in enumerate(found):
        try:
            file = find_file(location, shown, options.array)
            form = options.format or _format(file)
            if form not in _TABLES:
                return _open_array(file, form, options, [entry[1] for entry in found])
            from .columnar import partition_keys, with_keys

            keys = keys or partition_keys([entry[2] for entry in found])
            with reading(shown):
                like = tables[0].columns if tables else ()
                tables.append(with_keys(_reader(form)(file, options, wide, like), keys[number]))
        except EmptyError:
            if len(found) == 1:
                raise
    if not tables:
        raise EmptyError(name)
    from .long import open_long
    from .wide import open_wide

    with reading(name):
        return open_wide(tables, options, from_file=True) if wide else open_long(tables, options)


def _open_array(file: File, form: str, options: ReadOptions, every: list[str]) -> Source:
    if len(every) > 1:
        raise InputError(
            f"Only tables can be read from several files, but these are not: {listing(every, 5)}. Name one."
        )
    if form not in _HOMES:
        raise InputError(f"{file.name} is a file, but the format {form} is a folder. Give the folder.")
    with reading(file.name):
        return _reader(form)(file, options)


def _reader(form: str) -> Any:
    return getattr(import_module(f".{_HOMES[form]}", __package__), f"open_{form}")


def _format(file: File) -> str:
    """By its first bytes where they tell, else by its name, else delimited text."""
    head = file.head(1024)
    if not head:
        raise EmptyError(file.name)
    for pattern, kind in _FOREIGN.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{file.name} is {kind}.")
    if head.startswith(b"PK\x03\x04"):
        return "npz" if b".npy" in head[:300] else "xlsx"
    if head.startswith(_HDF5):
        return {".h5ad": "h5ad", ".nc": "netcdf", ".nc4": "netcdf"}.get(file.ending, "hdf5")
    binary = b"\0" in head or not head[:16].isascii()
    if form := next((form for magic, form in _MAGIC.items() if binary and head.startswith(magic)), None):
        return form
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if text.lower().startswith(b"%%matrixmarket"):
        return "mtx"
    if re.match(rb'(?:\[\s*)?\{\s*"', text):
        return "jsonl"
    if re.match(rb"(?:sp)?tensor\s*\n\s*\d+\s*\n", text):
        return "tns"
    if _is_libsvm(text):
        return "libsvm"
    return "csv" if file.ending == ".mat" and not binary else _ENDINGS.get(file.ending, "csv")


def _is_libsvm(text: bytes) -> bool:
    lines = re.sub(rb"#.*", b"", text).strip().splitlines()
    pairs = [cell for line in lines for cell in line.split()[1:]][:-1]  # the last one may be cut
    clocks = all(re.fullmatch(rb"[012]?\d:[0-5]\d", pair) for pair in pairs)
    return not clocks and all(re.fullmatch(rb"(?:\d+|qid):[-+\d.eE]+", pair) for pair in pairs)
