"""The boundary: whatever a user gives as data becomes checked, frozen cells."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..checks import flag, one_of
from ..errors import InputError, log, warn
from ..parameters import DUPLICATES
from ..readers.opening import open_source
from ..readers.options import LaterOptions, ReadOptions, pointing_to_ingest
from ..readers.sources import Source, SparseSource, TableSource, show_left_out, warn_of_left_out
from ..runtime.workspace import Workspace, workspace
from ..storage.stores import Path, is_store
from ..storage.writer import Writer
from . import compressed
from .bad_cells import check_length, screen
from .cells import Cells, Dense, Part, Sparse
from .dataset import Dataset, open_dataset, save_dataset
from .dense import freeze, slab_cells, with_statistics
from .ids import Ids
from .moving import entry_bytes, fetched, sent, sent_parts
from .odd_ids import warn_of_odd_ids
from .precision import refuse_vanishing
from .reshaping import converted, without_repeats
from .sizes import array_size, cells_size
from .sorting import reserve_sorting, sort
from .tables import read_table
from .weights import weigh_parts, weigh_slabs

_NO_OPTIONS = ReadOptions()
_OPTION_NAMES = [option.name for option in fields(ReadOptions)]


@dataclass(frozen=True)
class Unread:
    """A source and how to read it. A fit reads it in its own workspace, so the shards stay on any workers."""

    source: Any
    options: ReadOptions
    duplicates: str

    @classmethod
    def of(cls, source: Any, reading: Mapping[str, Any]) -> "Unread":
        """`reading` has keywords of `ingest`: reading options, and `duplicates`."""
        options = dict(reading)
        duplicates = options.pop("duplicates", "auto")
        return cls(source, ReadOptions(**options), duplicates)


def ingest(
    source: Any,
    store: Path | None = None,
    *,
    ids: Any = None,
    value: str | int | None = None,
    time: str | int | None = None,
    weight: str | int | None = None,
    value_map: Any = None,
    layout: str | None = None,
    duplicates: str = "auto",
    dtype: Any = None,
    overwrite: bool = False,
    memory: str | float | None = None,
    client: Any = None,
    **options: Any,
) -> Dataset:
    """Read, check and sort data once, for any number of fits.

    The format, the dialect and the roles of the columns are worked out, and logged on the "factorcd" logger.
    The keywords override those guesses. A column is given by its name, or by its position from 0.

    Parameters
    ----------
    source : path, table, array, sparse array or Dataset
        A path may be a file, a folder, a URL, a glob, a list of files, or the store of a data set.
    store : path or URL, optional
        A folder to keep the data set in. The same call again is harmless.
    ids : list of columns, optional
        The id columns of a long table, one for each mode.
    value, time : str or int, optional
        Its columns of values and of times, or "none". Without values, each row counts 1.
    weight : str or int, optional
        A column of weights, which is never guessed.
    value_map : dict, optional
        A number for each word of the value column, such as {"view": 1, "buy": 5}.
    layout : {"long", "wide"}, optional
        A long table, the default, has a row for each cell. A wide one is the matrix itself.
    duplicates : {"auto", "sum", "mean", "first", "last", "min", "max", "error"}, default "auto"
        What a repeated cell holds. "error" refuses repeats, and "auto" leaves them to the estimator.
    dtype : {"float32", "float64"}, optional
        By default float64 arrays in memory stay so, and all else becomes float32.
    overwrite : bool, default False
        Replace other data that `store` holds.
    memory : str or float, optional
        A bound on each process's peak resident memory, such as "2GB", or in bytes.
    client : distributed.Client, optional
        A Dask client whose workers do the reading and sorting.
    **options
        How to read the source; see Other Parameters.

    Returns
    -------
    Dataset

    Other Parameters
    ----------------
    format : str, optional
        Such as "csv", "parquet" or "mtx", where the file's name and first bytes mislead.
    array : str, optional
        The array, variable, layer, feature type, sheet or zip member to read.
    row_labels : str or int, optional
        The column that labels a wide table's rows, or "none".
    skip_columns : list of columns, optional
        Columns to leave out, or "none".
    skip_rows : int, optional
        The number of lines above the table and its header.
    header : bool, optional
        Whether the table's first row names its columns.
    sep : str, optional
        The separator's characters, or "comma", "semicolon", "tab", "bar" or "space".
    decimal : {".", ","}, optional
        The decimal mark. The other one then groups thousands.
    encoding : str, optional
        The text encoding, such as "cp1252".
    comment, quote : str, optional
        What starts a comment line, and the quote character; or "none".
    missing : list of str, optional
        More spellings of a missing value, such as ["-999"].
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates.
    bad_rows : {"error", "skip"}, optional
        Refuse broken rows, which is the default, or skip and count them.
    index_base : {0, 1}, optional
        The first index in a .tns or LIBSVM file.

    Examples
    --------
    >>> import factorcd as fcd
    >>> fcd.ingest({"user": ["ann", "bo", "bo"], "item": [7, 7, 9], "rating": [4, 5, 3]})
    <Dataset 2 × 2 (user × item), 3 entries, float32>
    >>> log = {"who": ["ann", "ann", "bo"], "what": [7, 7, 9], "event": ["view", "buy", "view"]}
    >>> fcd.ingest(log, ids=["who", "what"], value="event", value_map={"view": 1, "buy": 5}, duplicates="max")
    <Dataset 2 × 2 (who × what), 2 entries, float32>
    """
    for name in options:
        one_of("An option of ingest", name, _OPTION_NAMES)
    options |= {"weight": weight, "value_map": value_map}
    reading = ReadOptions(ids=ids, value=value, time=time, layout=layout, **options)
    unread = Unread(source, reading, one_of("duplicates", duplicates, DUPLICATES))
    return read_dataset(unread, "long", store, dtype=dtype, overwrite=overwrite, memory=memory, client=client)


def read_dataset(
    unread: Unread,
    layout: str,
    store: Path | None = None,
    *,
    dtype: Any = None,
    overwrite: bool = False,
    memory: str | float | None = None,
    client: Any = None,
) -> Dataset:
    """`ingest`, where `layout` is how a table is read if it could be either."""
    source, options = unread.source, unread.options
    wanted, overwrite = _Wanted(_precision(dtype), _is_file(source)), flag("overwrite", overwrite)
    # Bad input is refused before a store is touched. But to open a Dask frame is to compute it.
    opened = None if hasattr(source, "npartitions") else _open(source, options, layout)
    with contextlib.ExitStack() as stack:
        writer = None if store is None else stack.enter_context(Writer(store, "dataset", overwrite))
        work = stack.enter_context(workspace(None, memory, client, writer.scratch if writer else None))
        data = _ingested(opened or _open(source, options, layout, work), wanted, unread.duplicates, work)
        return (
            save_dataset(data, writer, work) if writer else replace(data, _cells=fetched(data._cells, work))
        )


def as_cells(
    X: Any,
    work: Workspace,
    *,
    layout: str,
    dtype: Any = None,
    weights: Any = None,
    keep_missing: bool = False,
) -> Cells:
    """Anything that `fit` accepts, as cells. `layout` is how a table is read if it could be either.

    With `keep_missing`, sparse entries that are NaN or weigh 0 stay, with a value and a weight of 0.
    Those that a reader or an earlier `ingest` dropped cannot, and are counted in `left_out`.
    """
    if isinstance(X, Unread):
        wanted = _Wanted(_precision(dtype), _is_file(X.source), weights, keep_missing)
        return _ingested(_open(X.source, X.options, layout, work), wanted, X.duplicates, work)._cells
    with pointing_to_ingest(layout):
        opened = _open(X, _NO_OPTIONS, layout, work)
        data = _dataset(opened, _Wanted(_precision(dtype), _is_file(X), weights, keep_missing), work)
    if not isinstance(opened, Dataset) and (_is_file(X) or isinstance(opened, TableSource)):
        log.info("Read %s", data._reading)
    return data._cells


def coded_like(X: Any, coding: Mapping[str, Any] | None) -> Any:
    """New data for a model, with any columns of words and weights to be read as in its training data."""
    if not coding or isinstance(X, Dataset | Source) or (isinstance(X, str | os.PathLike) and is_store(X)):
        return X
    if isinstance(X, Unread):
        given = {name: getattr(X.options, name) for name in _OPTION_NAMES}
        return replace(X, options=LaterOptions(**given, coding=coding))
    with pointing_to_ingest("long"):
        return open_source(X, LaterOptions(coding=coding), "long")


class _Wanted(NamedTuple):
    dtype: np.dtype | None
    from_file: bool
    weights: Any = None
    keep_missing: bool = False

    def precision(self, given: np.dtype) -> np.dtype:
        """The dtype asked for, else float64 for an array that is at least that, else float32."""
        wide = given.kind == "f" and given.itemsize >= 8 and not self.from_file
        return np.dtype(np.float64 if wide else np.float32) if self.dtype is None else self.dtype


def _precision(dtype: Any) -> np.dtype | None:
    if dtype is None:
        return None
    with contextlib.suppress(TypeError, ValueError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise InputError(f"dtype is {dtype!r}. Give float32 or float64.")


def _is_file(source: Any) -> bool:
    first = source[0] if isinstance(source, list | tuple) and source else source
    return isinstance(first, str | os.PathLike)


def _open(source: Any, options: ReadOptions, layout: str, work: Workspace | None = None) -> Dataset | Source:
    if isinstance(source, Source):
        return source
    if isinstance(source, str | os.PathLike) and is_store(source):
        source = open_dataset(source)
    if not isinstance(source, Dataset):
        opened = open_source(source, options, layout, work)
        if (options.weight is not None or options.value_map) and not isinstance(opened, TableSource):
            raise InputError(
                "weight and value_map are for the columns of a long table, and this is an array. "
                "Leave them out; fit takes an array of weights."
            )
        return opened
    if given := [name for name in _OPTION_NAMES if getattr(options, name) is not None]:
        raise InputError(
            f"The source is a data set that was read already, so {' and '.join(given)} cannot apply. "
            "Ingest the original source again."
        )
    return source


def _ingested(source: Dataset | Source, wanted: _Wanted, rule: str, work: Workspace) -> Dataset:
    data = _dataset(source, wanted, work)
    if rule != "auto" and isinstance(data._cells, Sparse) and data._cells.repeats:
        line = f"{data._reading}; {data._cells.repeats:,} repeats resolved by {rule}"
        data = Dataset(without_repeats(data._cells, rule, work), line)
    log.info("Read %s", data._reading)
    return data


def _dataset(source: Dataset | Source, wanted: _Wanted, work: Workspace) -> Dataset:
    data = _read(source, wanted, work)
    if not (isinstance(source, Dataset) and source._cells.dtype == data._cells.dtype):
        refuse_vanishing(data._cells, work.runner)
    return data


def _read(source: Dataset | Source, wanted: _Wanted, work: Workspace) -> Dataset:
    if isinstance(source, Dataset):
        work.expect(cells_size(source._cells))
        if source._store:
            work.require_visible(source._store)
        cells = source._cells if source._store else sent(source._cells, work)
        cells = cells if wanted.dtype is None else converted(cells, wanted.dtype, work)
        return Dataset(cells if wanted.weights is None else _weighted(cells, wanted, work), source._reading)
    if isinstance(source, TableSource):
        return _from_table(source, wanted, work)
    if isinstance(source, SparseSource):
        return _from_sparse(source, wanted, work)
    ids = tuple(map(_mode_ids, source.shape, source.labels, source.names))
    dtype = wanted._replace(from_file=wanted.from_file or source.from_file).precision(source.dtype)
    work.expect(array_size(source, sum(each.nbytes for each in ids), dtype))
    dense = freeze(source, ids, dtype, work)
    cells = with_statistics(dense, work) if wanted.weights is None else _weighted(dense, wanted, work)
    return Dataset(cells, source.describe())


def _mode_ids(size: int, labels: np.ndarray | None, name: str | None) -> Ids:
    check_length(size)
    ids = Ids.of_axis(size, labels, name)
    if ids.repeats:
        warn(
            f"{ids.repeats:,} labels of {name or 'a mode'} repeat an earlier one. Their rows stay apart, "
            "but a look-up by id finds the first alone. Make the labels distinct to reach them all."
        )
    return ids


def _from_table(source: TableSource, wanted: _Wanted, work: Workspace) -> Dataset:
    blank, parts, sizes, left_out, release = read_table(source, wanted.precision(np.dtype(np.float32)), work)
    warn_of_odd_ids(blank.ids, parts, work.runner)
    if wanted.weights is not None:
        if left_out.total() and np.ndim(wanted.weights) == 1:
            raise InputError(
                f"The weights cannot be matched to the table's rows ({show_left_out(left_out)}). "
                "Remove those rows from both."
            )
        parts = weigh_parts(parts, sizes, blank.shape, wanted.weights, work)
    cells = _sorted(parts, max(sizes), blank, wanted, work)
    release()
    line = source.describe(cells.shape, left_out)
    warn_of_left_out(left_out, cells.nnz, line)
    return Dataset(cells, line)


def _from_sparse(source: SparseSource, wanted: _Wanted, work: Workspace) -> Dataset:
    ids = tuple(map(_mode_ids, source.array.shape, source.labels, source.names))
    blank = Sparse(ids, wanted.precision(source.array.dtype), ())
    work.expect(array_size(source, sum(each.nbytes for each in ids), blank.dtype))
    cells = compressed.in_place(source.array, blank, work) if wanted.weights is None else None
    if cells is None:
        parts, sizes = compressed.loose_parts(source.array)
        reserve_sorting(blank, max(sizes), work)
        parts = sent_parts(parts, sum(sizes) * entry_bytes(blank), work)
        if wanted.weights is not None:
            parts = weigh_parts(parts, sizes, blank.shape, wanted.weights, work)
        cells = _sorted(parts, max(sizes), blank, wanted, work)
    return Dataset(cells, source.describe() + f"; {cells.left_out:,} NaN left out" * (cells.left_out > 0))


def _weighted(cells: Cells, wanted: _Wanted, work: Workspace) -> Sparse:
    if isinstance(cells, Dense):
        parts = weigh_slabs(cells, wanted.weights, work)
        return _sorted(parts, slab_cells(cells), cells.blank(), wanted, work)
    parts = weigh_parts(cells.layouts[0].parts(0), None, cells.shape, wanted.weights, work)
    return _sorted(parts, int(cells.layouts[0].sizes.max()), cells, wanted, work)


def _sorted(parts: list[Part], largest: int, blank: Sparse, wanted: _Wanted, work: Workspace) -> Sparse:
    blank = replace(blank, weighted=blank.weighted or wanted.weights is not None)
    reserve_sorting(blank, largest, work)
    return sort(*screen(parts, blank, work, wanted.keep_missing and not blank.from_dense), work, largest)
