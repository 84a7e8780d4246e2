"""Lists as a table. pandas' own constructor would take longer than finding one user's list."""

import contextlib
import functools
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

try:
    from pandas.api.internals import create_dataframe_from_blocks as _from_blocks
except ImportError:  # before pandas 3
    _from_blocks = None

_TEXT = pa.large_string()
_PLACES = [np.array([place]) for place in range(4)]


def list_table(names: tuple[str, str], *columns: np.ndarray) -> pd.DataFrame:
    """From the labels of those who ask and of what they get, the scores and the ranks."""
    blocks = list(map(_block, columns)) if _from_blocks and len(columns[0]) else [None]
    if any(block is None for block in blocks):
        return pd.DataFrame(dict(zip((*names, "score", "rank"), columns, strict=True)), copy=False)
    placed = list(zip(blocks, _PLACES, strict=True))
    return _from_blocks(placed, pd.RangeIndex.from_range(range(len(columns[0]))), _heads(names).view())


@functools.cache
def _heads(names: tuple[str, str]) -> pd.Index:
    return pd.Index([*names, "score", "rank"])


@functools.cache
def _text_type() -> Any:
    return pd.Series(["text"]).dtype


def _block(column: np.ndarray) -> Any:
    """As the constructor would hold it, or None if that takes its inference."""
    if column.dtype.kind in "iuf":
        return column[None]
    if type(column[0]) is str and getattr(dtype := _text_type(), "storage", None) == "pyarrow":
        with contextlib.suppress(pa.ArrowException):  # ids that were asked for may be of several types
            return pd.arrays.ArrowStringArray(pa.array(column, _TEXT), dtype=dtype)
    return None
