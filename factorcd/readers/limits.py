"""Bounds, far above real use, that stop a broken file before it takes the machine's memory."""

import math
from collections.abc import Sequence

from ..errors import InputError
from .sources import show_shape

LINE_BYTES = 2**26
QUOTED_BYTES = 2**20  # of a quoted field that spans lines
BATCH_BYTES = 2**23  # of the text in a run of rows, unless one row has more
COLUMNS = 2**20
MODES = 32
MODE_SIZE = 2**31 - 1
SPARE_ROWS = 2**26  # over all the modes of a sparse file, beyond ROWS_PER_ENTRY for each entry
ROWS_PER_ENTRY = 100
DENSE_CELLS = 2**44
WHOLE_BYTES = 2**34  # unpacked, of anything that has to be in memory at once
UNPACK_RATIO = 1000  # of text to its packed size, beyond the first UNPACK_FREE bytes
UNPACK_FREE = 2**26


def check_shape(shape: Sequence[int], name: str, dense: bool = False) -> None:
    if len(shape) > MODES:
        raise InputError(f"{name} has {len(shape)} modes, and the limit is {MODES}. Check its format.")
    if any(not 0 <= size <= MODE_SIZE for size in shape) or (dense and math.prod(shape) > DENSE_CELLS):
        raise InputError(
            f"{name} declares the shape {show_shape(shape)}. The limits are {MODE_SIZE:,} along a mode and "
            f"{DENSE_CELLS:,} dense cells. If its indices are ids, save it as a long table."
        )


def check_filled(shape: Sequence[int], entries: int, name: str) -> None:
    """Every position along a mode costs a factor row, whether or not it has entries."""
    if sum(shape) > SPARE_ROWS + ROWS_PER_ENTRY * entries:
        raise InputError(
            f"{name} has the shape {show_shape(shape)} for only {entries:,} entries, past the limit. "
            "If its indices are ids, read it as a long table; if the shape is meant, pass a SciPy array."
        )


def check_whole(nbytes: int, name: str) -> None:
    if nbytes > WHOLE_BYTES:
        raise InputError(
            f"{name} unpacks to {nbytes:,} bytes, and the limit for a format that is read whole is "
            f"{WHOLE_BYTES:,}. Save it as Parquet, Zarr or .npy, which are read in pieces."
        )


def check_columns(count: int, name: str) -> None:
    if count > COLUMNS:
        raise InputError(
            f"{name} has {count:,} columns, and the limit is {COLUMNS:,}. Check its line endings, or save it "
            "transposed or as .npy."
        )
