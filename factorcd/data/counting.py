"""The size of a long table whose ids there is no room to keep, from one pass in level memory."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from xxhash import xxh3_64_intdigest

from ..bars import tracked
from ..errors import log
from ..readers.sources import Batch, TableSource
from ..runners.base import Runner
from ..runtime.forecast import DataSize, need_of
from .keys import is_text, text_buffers, to_keys
from .sorting import SHARD_COST

_KEPT = 4096  # hashes, which give the number of distinct ids to within about 2%
_SAFETY = 1.08  # five times that error
_BUCKETS = 2**14
_CLOSE = 150_000_000  # bytes: bounds on the need that are this close are not worth more reading
_KEY_BYTES = 8  # of a number, or of the offset of a text


class _Sketch(NamedTuple):
    """An id column, as its k minimum hash values (Bar-Yossef et al., 2002) and its rows in each bucket."""

    hashes: np.ndarray
    nbytes: np.ndarray  # of the ids that have those hashes, which are a uniform sample of the distinct ones
    buckets: np.ndarray

    @classmethod
    def of(cls, column: pa.Array) -> "_Sketch":
        keys = to_keys(column)[0]
        if is_text(keys):
            texts = keys.view(pa.large_binary()).to_pylist()
            hashes = np.fromiter(map(xxh3_64_intdigest, texts), np.uint64, len(keys))
            nbytes = _KEY_BYTES + np.diff(text_buffers(keys)[0])
        else:
            hashes, nbytes = pd.util.hash_array(keys, categorize=False), np.full(len(keys), _KEY_BYTES)
        buckets = np.bincount((hashes % _BUCKETS).astype(np.intp), minlength=_BUCKETS)
        return cls._least(hashes, nbytes, buckets)

    @classmethod
    def _least(cls, hashes: np.ndarray, nbytes: np.ndarray, buckets: np.ndarray) -> "_Sketch":
        kept = np.unique(hashes, return_index=True)[1][:_KEPT]
        return cls(hashes[kept], nbytes[kept], buckets)

    def merged(self, other: "_Sketch") -> "_Sketch":
        hashes, nbytes = np.append(self.hashes, other.hashes), np.append(self.nbytes, other.nbytes)
        return self._least(hashes, nbytes, self.buckets + other.buckets)

    @property
    def distinct(self) -> int:
        if len(self.hashes) < _KEPT:
            return len(self.hashes)
        return int(_SAFETY * _KEPT * 2.0**64 / float(self.hashes[-1]))


def table_size(source: TableSource, itemsize: int, runner: Runner) -> DataSize:
    """A size that errs high. The first batch alone is read, if the rest could not add much to the need."""
    [first] = runner.map(_sketch, [(source.parts[0], 1)])
    if first:
        unread = max(0, source.rows - int(first[0].buckets.sum()))
        least, most = _size(first, itemsize, unread, new=False), _size(first, itemsize, unread, new=True)
        if max(need_of(most)) - max(need_of(least)) <= _CLOSE:
            return most
    log.info("The memory budget is too small. Counting the ids, to name one that is enough.")
    total: list[_Sketch] = []
    found = runner.map(_sketch, ((part, None) for part in source.parts))
    for sketches in tracked(found, "Counting", len(source.parts), "parts"):
        total = _merged(total, sketches)
    return _size(total, itemsize) if total else DataSize((1,) * len(source.names), 0, 0, 0, itemsize)


def _sketch(part: Callable[[], Iterator[Batch]], batches: int | None) -> list[_Sketch]:
    total: list[_Sketch] = []
    for batch in islice(part(), batches):
        if len(batch.ids[0]):
            total = _merged(total, [_Sketch.of(column) for column in batch.ids])
    return total


def _merged(first: list[_Sketch], second: list[_Sketch]) -> list[_Sketch]:
    return list(map(_Sketch.merged, first, second)) if first and second else first or second


def _size(sketches: list[_Sketch], itemsize: int, unread: int = 0, new: bool = False) -> DataSize:
    """With `new`, the unread rows are the worst both ways: all bring new ids, and all fill one row."""
    entries = int(sketches[0].buckets.sum()) + unread
    shape = tuple(sketch.distinct + unread * new for sketch in sketches)
    id_bytes = sum(size * sketch.nbytes.mean() for size, sketch in zip(shape, sketches, strict=True))
    fullest = max(int(sketch.buckets.max()) for sketch in sketches) + unread * new
    return DataSize(shape, entries, min(entries, max(SHARD_COST, fullest)), int(id_bytes), itemsize)
