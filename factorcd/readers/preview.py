"""How a source would be read, and its first rows, without building a data set."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError
from .opening import open_source
from .options import ReadOptions
from .roles import LooksWideError
from .sources import DenseSource, SparseSource, TableSource

_COUNTED_ROWS = 20_000_000
_SHOWN_COLUMNS = 8


def preview(source: Any, options: ReadOptions, rows: int = 5) -> tuple[str, pd.DataFrame]:
    """The line that says how the source is read, and its first rows. A table is long unless it looks wide."""
    try:
        opened = open_source(source, options, "long")
    except LooksWideError as refusal:
        if options.stated_layout:
            raise
        try:
            opened = open_source(source, replace(options, layout="wide", time=None), "wide")
        except InputError:
            raise refusal from None
    if isinstance(opened, TableSource):
        return _table(opened, rows)
    head = _dense(opened, rows) if isinstance(opened, DenseSource) else _sparse(opened, rows)
    return opened.describe(), head


def _table(source: TableSource, rows: int) -> tuple[str, pd.DataFrame]:
    distinct: list[list[pa.Array]] = [[] for _ in source.names]
    left_out: Counter[str] = Counter()
    first: list[list[Any]] = []
    count, names = 0, list(source.names)
    for batch in (batch for part in source.parts for batch in part()):
        optional = {"value": batch.values, "time": batch.times}
        extra = {name: cells for name, cells in optional.items() if cells is not None}
        names = [*source.names, *extra]
        shown = [ids[:rows].to_pylist() for ids in batch.ids]
        shown += [cells[:rows].tolist() for cells in extra.values()]
        first += map(list, zip(*shown, strict=True))
        del first[rows:]
        for seen, ids in zip(distinct, batch.ids, strict=True):
            seen.append(ids.unique().cast(pa.string()))
            if len(seen) > 16:
                seen[:] = [pa.concat_arrays(seen).unique()]
        left_out += Counter(batch.left_out)
        count += len(batch.ids[0])
        if count > _COUNTED_ROWS:
            break
    shape = [len(pa.chunked_array(seen, pa.string()).unique()) for seen in distinct]
    extent = f"counted in the first {count:,} rows" if count > _COUNTED_ROWS else f"{count:,} rows"
    frame = pd.DataFrame(first, columns=names)
    if "time" in names[len(source.names) :] and (frame.iloc[:, -1] % 1 == 0).all():
        frame.isetitem(len(names) - 1, frame.iloc[:, -1].map(int))
    return f"{source.describe(shape, left_out)}; {extent}", frame


def _dense(source: DenseSource, rows: int) -> pd.DataFrame:
    """The top left corner; of a tensor, that of its first slice."""
    box = (slice(0, rows), slice(0, _SHOWN_COLUMNS), *[slice(0, 1)] * (len(source.shape) - 2))
    within = tuple(slice(0, min(part.stop, size)) for part, size in zip(box, source.shape, strict=True))
    corner = source.block(within)()
    corner = corner.reshape(corner.shape[:2]).astype(corner.dtype.newbyteorder("="))
    top, side = (_ids(source, mode, np.arange(corner.shape[mode])) for mode in (1, 0))
    frame = pd.DataFrame(corner, columns=top)
    frame.insert(0, source.names[0] or "row", side, allow_duplicates=True)
    return frame


def _sparse(source: SparseSource, rows: int) -> pd.DataFrame:
    cells = source.array.tocoo()
    names = [name or f"mode_{mode}" for mode, name in enumerate(source.names)]
    columns = {names[mode]: _ids(source, mode, at[:rows]) for mode, at in enumerate(cells.coords)}
    return pd.DataFrame({**columns, "value": cells.data[:rows]})


def _ids(source: DenseSource | SparseSource, mode: int, positions: np.ndarray) -> np.ndarray:
    labels = source.labels[mode]
    return positions if labels is None else labels[positions]
