"""A column of any library as an Arrow array. Tables to fit and ids to look up both come here."""

import datetime
import uuid
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .tables import plain


def arrow_column(cells: Any) -> pa.Array:
    """With nulls for missing cells. Mixed or unusual objects stand for their text."""
    import pandas as pd

    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    if hasattr(cells, "to_arrow"):
        return cells.to_arrow()
    dtype = getattr(cells, "dtype", None)
    if getattr(dtype, "kind", "") == "c":
        raise InputError("Complex data not supported: the table is complex. Take its real part or magnitude.")
    if isinstance(dtype, pd.CategoricalDtype) and not isinstance(dtype.categories.dtype, np.dtype):
        # An older Arrow loses the zone, or the frequency, of such categories.
        codes, categories = pd.Categorical(cells).codes, plain(arrow_column(dtype.categories))
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), categories)
    if isinstance(dtype, pd.SparseDtype):
        cells = np.asarray(cells)
    elif dtype is None or dtype == np.dtype(object):
        # Of such objects Arrow would drop the nanoseconds, or make nothing but text.
        first = next(iter(cells), None)
        if isinstance(first, datetime.datetime | datetime.timedelta | pd.Period | pd.Interval):
            cells = pd.Series(list(cells))
    for kind in (None, pa.uint64()):
        try:
            return pa.array(cells, kind, from_pandas=True)
        except OverflowError:
            continue
        except (pa.ArrowException, TypeError):
            break
    known = [None if pd.isna(cell) is True else cell for cell in cells]
    if all(isinstance(cell, uuid.UUID | None) for cell in known):  # which an older Arrow does not infer
        raw = pa.array([cell and cell.bytes for cell in known], pa.binary(16))
        return pa.ExtensionArray.from_storage(pa.uuid(), raw)
    return pa.array([None if cell is None else spelled(cell) for cell in known], pa.string())


def spelled(label: Any) -> str:
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    if type(label).__name__ == "Interval" and hasattr(label, "closed"):  # a gap turns whole ends into floats
        return f"{str(label)[0]}{spelled(label.left)}, {spelled(label.right)}{str(label)[-1]}"
    return label.hex() if isinstance(label, bytes) else str(label)


def are_missing(cells: Any) -> np.ndarray:
    import pandas as pd

    if hasattr(cells, "is_null"):
        return np.asarray(cells.is_null())
    is_flat = hasattr(cells, "isna") and not isinstance(cells, pd.MultiIndex)
    return np.asarray(pd.isna(cells if is_flat else np.fromiter(cells, object, len(cells))))
