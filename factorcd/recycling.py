"""Large arrays whose memory is used again, without going back to the system in between.

Each sweep makes new factors and tables, and drops old ones. The system clears every page that it hands out,
which would take a fifth of a fit with many short rows.
"""

import contextlib
import itertools
import math
import weakref
from collections.abc import Iterator

import numpy as np

_LEAST_BYTES = 2**20  # malloc recycles smaller arrays by itself
_SLACK = 1.25  # times the size asked for, up to which an idle buffer will do

# No lock, since a finalizer may run at any moment in any thread. A single call of a dict is atomic.
_idle: dict[int, np.ndarray] = {}  # the oldest first
_allowances: dict[int, int] = {}
_keys = itertools.count()


@contextlib.contextmanager
def recycling(nbytes: int) -> Iterator[None]:
    """Meanwhile, keep up to so many more bytes of the arrays that `empty` made and nothing refers to."""
    _allowances[key := next(_keys)] = nbytes
    try:
        yield
    finally:
        del _allowances[key]
        _trim()


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """As `np.empty`."""
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes < _LEAST_BYTES or not _allowances or dtype.hasobject:
        return np.empty(shape, dtype)
    buffer = _take(nbytes)
    # Through a memoryview, so that all views of the result refer to `lease`, and not to the buffer itself.
    lease = np.frombuffer(buffer.data, np.uint8, nbytes)
    weakref.finalize(lease, _give_back, buffer).atexit = False
    return lease.view(dtype).reshape(shape)


def _take(nbytes: int) -> np.ndarray:
    for key, buffer in reversed(_idle.copy().items()):  # the newest may still be in cache
        if nbytes <= len(buffer) <= _SLACK * nbytes and _idle.pop(key, None) is not None:
            return buffer
    return np.empty(nbytes + nbytes // 16, np.uint8)  # so that it suits a shard with a few more rows too


def _give_back(buffer: np.ndarray) -> None:
    _idle[next(_keys)] = buffer
    _trim()


def _trim() -> None:
    idle = _idle.copy()
    excess = sum(map(len, idle.values())) - sum(_allowances.copy().values())
    for key, buffer in idle.items():
        if excess <= 0:
            break
        _idle.pop(key, None)
        excess -= len(buffer)
