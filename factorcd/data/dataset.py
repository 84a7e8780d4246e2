"""The public face of ingested data, and its place in a store."""

from dataclasses import dataclass

import numpy as np

from ..errors import StoreError
from ..readers.sources import show_shape
from ..runtime.workspace import Workspace
from ..storage.location import Location
from ..storage.stores import Path, Snapshot, open_store
from ..storage.writer import Writer
from .cells import Cells, Dense
from .stored import fingerprint, from_stored, stored_form

_PREFIX = "cells"


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Data that is read, checked and sorted once, for any number of fits.

    Get one from `ingest` or `split`, and pass it wherever data is taken. Do not call the class itself.

    Attributes
    ----------
    shape, nnz, ids
        The sizes of the modes, the number of entries, and the modes' labels.

    Examples
    --------
    >>> import factorcd as fcd
    >>> data = fcd.ingest({"user": ["ann", "bo", "bo"], "item": [7, 7, 9], "rating": [4, 5, 3]})
    >>> data.shape, data.nnz
    ((2, 2), 3)
    >>> data.ids[0].tolist()
    ['ann', 'bo']
    """

    _cells: Cells
    _reading: str = ""  # the line that says how the source was read
    _store: Location | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of ids in each mode."""
        return self._cells.shape

    @property
    def nnz(self) -> int:
        """The number of stored entries, repeats included; for a dense array, of observed cells."""
        return self._cells.nnz

    @property
    def ids(self) -> tuple[np.ndarray, ...]:
        """An array of labels for each mode."""
        return tuple(ids.labels for ids in self._cells.ids)

    def __repr__(self) -> str:
        names = [ids.name or "" for ids in self._cells.ids]
        modes = f" ({' × '.join(names)})" if all(names) else ""
        held = "observed cells, dense" if isinstance(self._cells, Dense) else "entries"
        return f"<Dataset {show_shape(self.shape)}{modes}, {self.nnz:,} {held}, {self._cells.dtype}>"


def open_dataset(path: Path) -> Dataset:
    return _from_snapshot(open_store(path, "dataset"))


def _from_snapshot(snapshot: Snapshot) -> Dataset:
    cells = from_stored(snapshot.meta["cells"], snapshot.arrays, _PREFIX)
    return Dataset(cells, snapshot.meta["reading"], snapshot.location)


def save_dataset(data: Dataset, writer: Writer, work: Workspace) -> Dataset:
    """The data set as it is in the store. A store that holds the same cells already is left as it is."""
    digest = fingerprint(data._cells, work)
    if writer.last and writer.last.meta["fingerprint"] == digest:
        return _from_snapshot(writer.last)
    if writer.last:
        raise StoreError(
            f"{writer.location} holds other data: {writer.last.meta['reading']}. Nothing was changed. "
            "Give a new path, or overwrite=True (--overwrite) to replace it."
        )
    cells, arrays = stored_form(data._cells, _PREFIX)
    meta = {"cells": cells, "reading": data._reading, "fingerprint": digest}
    return _from_snapshot(writer.commit(meta, arrays, work.runner, final=True))
