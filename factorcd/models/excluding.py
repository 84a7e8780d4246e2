"""A call's `exclude`, in any of its forms, as items for everyone or as pairs of a user and an item."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from ..data.alignment import align
from ..data.cells import Sparse
from ..data.dataset import Dataset
from ..data.ids import Ids, is_one_id
from ..data.ingestion import as_cells
from ..errors import InputError
from ..readers.failures import EmptyError, OneColumnError
from ..readers.frames import from_library
from ..readers.names import meaning
from ..readers.opening import open_source, open_tables
from ..readers.options import ReadOptions
from ..readers.tables import Table, plain
from ..runtime.workspace import Workspace
from ..serving.lists import Exclusions
from ..storage.stores import is_store
from .fitted import Fitted
from .formulation import Formulation
from .matching import relabelled
from .predicting import id_names

_LINES = ReadOptions(sep="\x1f", header=False, skip_rows=0, comment="none")
_FILE = re.compile(r"(?i).*\.(csv|tsv|txt|jsonl?|parquet|arrow|xlsx|zarr|gz)/?")


def read_exclusions(formulation: Formulation[Any], fitted: Fitted, given: Any) -> Exclusions:
    items, pairs = fitted.ids[1], partial(_pairs, formulation, fitted.ids)
    if isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype != bool:
        return _for_all(items, given)
    if sp.issparse(given) or isinstance(given, Dataset):
        return Exclusions(pairs=partial(pairs, given if isinstance(given, Dataset) else given != 0, ()))
    if is_file(given, items):
        return (
            Exclusions(pairs=partial(pairs, given, ()))
            if is_store(given)
            else _from_file(fitted, given, pairs)
        )
    if hasattr(type(given), "collect") or hasattr(type(given), "to_table"):
        given = from_library(given)
    elif hasattr(type(given), "reset_index"):
        given = _with_index(fitted, given)
    if hasattr(given, "npartitions") and hasattr(given, "columns"):
        given = given.to_frame("item") if given.ndim == 1 else given
        places = _id_places(fitted, list(given.columns))
        if len(places) == 2:
            return Exclusions(pairs=partial(pairs, given, places))
        given = given.iloc[:, places].compute()
    *users, labels = _flattened(_columns(fitted, given))
    if not (users and len(labels)):
        return _for_all(items, labels)
    table = {"user": users[0], "item": labels}
    return Exclusions(pairs=partial(pairs, table, (0, 1)), columns=(users[0], labels))


def _for_all(items: Ids, labels: Any) -> Exclusions:
    if getattr(getattr(labels, "dtype", None), "kind", "") == "b" and len(labels) == len(items) > 2:
        raise InputError("exclude is a mask. Give the ids of the items, as in model.ids_[1][mask].")
    return Exclusions(_positions(items, labels))


def _positions(items: Ids, labels: Any) -> np.ndarray:
    """What could be no model's id is a mistake, and not one more unknown item."""
    first = next(iter(labels), None)
    if _is_list(first) or callable(first) or isinstance(first, slice):
        raise InputError(
            f"exclude holds a {type(first).__name__} where an id should be. "
            "Give a flat list of item ids, or a table with a row for each user and item."
        )
    return items.positions(labels)


def is_file(given: Any, items: Ids) -> bool:
    """Text is an id, unless the model has no such item and it is, or looks like, the name of a file."""
    if not isinstance(given, str):
        return isinstance(given, os.PathLike)
    return items.positions([given])[0] < 0 and (os.path.exists(given) or bool(_FILE.fullmatch(given)))


def _with_index(fitted: Fitted, given: Any) -> Any:
    """A pandas or Dask frame or series, with its index among the columns if that holds users or items."""
    is_series = given.ndim == 1
    if isinstance(given, pd.Series) and len(given) and _is_list(given.iloc[0]):
        return pd.DataFrame({"user": given.index, "item": given.array})
    names = [given.name] if is_series else list(given.columns)
    levels = [name for name in getattr(given.index, "names", [given.index.name]) if isinstance(name, str)]
    if not any(_is_mode(fitted, mode, name) for name in levels for mode in (0, 1)) or {*levels} & {*names}:
        return given
    return (given.to_frame() if is_series else given).reset_index()


def _is_list(cell: Any) -> bool:
    """A tuple may be an id."""
    return isinstance(cell, Iterable) and not isinstance(cell, str | bytes | tuple)


def _flattened(columns: Sequence[Any]) -> Sequence[Any]:
    """With a row for each item, where a user has a list of them."""
    if len(columns) == 1:
        return columns
    users, labels = columns
    if len(users) != len(labels):
        raise InputError("The columns of exclude differ in length. Give a row for each user and item.")
    if not _is_list(next(iter(labels), None)):
        return columns
    users, labels = (each.to_pylist() if hasattr(each, "to_pylist") else each for each in columns)
    lists = list(map(_listed, labels))
    return [user for user, each in zip(users, lists, strict=True) for _ in each], list(chain(*lists))


def _columns(fitted: Fitted, given: Any) -> Sequence[Any]:
    """The items, after the users if there are any."""
    if isinstance(given, Mapping) and not _names_columns(fitted, list(given)):
        return list(given), list(map(_listed, given.values()))
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        names = list(getattr(given, "column_names", None) or getattr(given, "columns", given))
        return [_column(given[names[place]]) for place in _id_places(fitted, names)] if names else [[]]
    if getattr(given, "ndim", 1) == 2:
        return [given[:, place] for place in _id_places(fitted, [""] * given.shape[1])]
    labels = _column(given)
    first = next(iter(labels), None)
    if isinstance(first, list | tuple) and fitted.ids[1].positions([first])[0] < 0:
        if not all(isinstance(each, list | tuple) and len(each) == 2 for each in labels):
            raise InputError("exclude holds lists that are not pairs. Give item ids, or (user, item) pairs.")
        return list(map(list, zip(*labels, strict=True)))
    return [labels]


def _column(given: Any) -> Any:
    is_array = hasattr(given, "__array__") and getattr(given, "ndim", 1) > 0
    return given if is_array else _listed(given)


def _listed(labels: Any) -> list[Any]:
    return [labels] if is_one_id(labels) else labels if isinstance(labels, list) else list(labels)


def _names_columns(fitted: Fitted, keys: list[Any]) -> bool:
    """Whether a dict is a table, rather than a list of items for each user."""
    return len(keys) <= 32 and any(_is_mode(fitted, 1, key) for key in keys if isinstance(key, str))


def _is_mode(fitted: Fitted, mode: int, name: str) -> bool:
    own = fitted.ids[mode].name
    return name.casefold() == (own and own.casefold()) or meaning(name)[0] == ("user", "item")[mode]


def _id_places(fitted: Fitted, names: Sequence[Any]) -> list[int]:
    """Those of a table's users and items, or of its items alone."""
    if found := id_names(fitted, names):
        return list(map(names.index, found))
    users, items = ([at for at, name in enumerate(names) if _is_mode(fitted, n, str(name))] for n in (0, 1))
    if len(items) == 1 and (len(users) == 1 or not (users or len(names) == 2)):
        return users + items
    if len(names) == 1 and not users:
        return [0]
    if len(names) == 2 and not (users or items):
        return [0, 1]
    raise InputError(
        f"exclude has the columns {list(names)}. Give one column of items, to leave them out for everyone, "
        'or two that are named "user" and "item".'
    )


def _from_file(fitted: Fitted, path: Any, pairs: Any) -> Exclusions:
    try:
        tables = _open(path, fitted.ids[1])
        if tables is None:
            raise InputError(f"{path} holds an array. Give exclude a table of items, or of users and items.")
        places = _id_places(fitted, tables[0].columns or [""] * tables[0].width)
        if len(places) == 2:
            return Exclusions(pairs=partial(pairs, path, places))
        items = fitted.ids[1]
        found = [_positions(items, labels) for labels in _items(tables, places, items.are_integers)]
    except EmptyError:  # nothing is sold out
        return Exclusions()
    return Exclusions(np.concatenate([np.zeros(0, int), *found]))


def _open(path: Any, items: Ids) -> list[Table] | None:
    """Text may have an id on each line, with spaces or commas in it. A header is then one more unknown id."""
    lines = None
    with contextlib.suppress(InputError):
        lines = open_tables(path, _LINES)
        if (
            lines
            and lines[0].width == 1
            and items.positions(lines[0].sample[0].drop_null()).max(initial=-1) >= 0
        ):
            return lines
    try:
        return open_tables(path, ReadOptions())
    except OneColumnError:
        return lines or open_tables(path, _LINES)


def _whole(cells: pa.Array) -> pa.Array:
    """7.0 as 7, as pandas writes a column of integers that has a blank."""
    return pc.replace_substring_regex(cells, r"^(-?\d+)\.0$", r"\1") if cells.type == pa.string() else cells


def _items(tables: Sequence[Table], places: list[int], are_integers: bool) -> Iterable[Any]:
    for table in tables:
        if table.width == 1:  # what a sheet has for a header may be an id
            yield list(table.columns)
        for part in table.parts:
            for rows in part(table.matching(tables[0], places)):
                cells = plain(rows.columns[0]).drop_null()
                yield _whole(cells) if are_integers else cells


def _pairs(
    formulation: Formulation[Any], ids: Sequence[Ids], source: Any, places: Sequence[int], work: Workspace
) -> Sparse | None:
    """With their own users, and the model's items. A table has those in the columns at `places`."""
    try:
        if places:
            source = open_source(source, ReadOptions(tuple(places), "none", "none"), "long", work)
        cells = formulation.arranged(as_cells(source, work, layout="long"), work)
    except EmptyError:
        return None
    cells = cells if places else relabelled(formulation, ids, cells, work)
    assert isinstance(cells, Sparse)
    return align(cells, [None, ids[1]], work)[0]
