"""Where tasks leave intermediate arrays for later tasks: in memory, in files, or on their workers."""

import contextlib
import math
import os
import secrets
import threading
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..errors import StoreError
from ..runners import machine
from ..runners.base import Held, Value
from ..storage.addresses import locate
from ..storage.checksums import checksum, raw_bytes, read_checked
from ..storage.location import Location

_REMEDY = (
    "It is a scratch file, which lasts only while the process that made it needs it. "
    "Run the call again, with store= if the result is to be kept."
)


class ScratchFolder:
    """Removes a folder when nothing in this process refers to it any more, or at exit."""

    _living: ClassVar[weakref.WeakValueDictionary[Location, Any]] = weakref.WeakValueDictionary()

    def __init__(self, folder: Location, owns: bool = True) -> None:
        self._folder = folder
        if owns:
            self._living[folder] = self
            weakref.finalize(self, self._remove, folder, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._find, (self._folder,)  # idle in a worker, and this one again in what it returns

    @classmethod
    def _find(cls, folder: Location) -> "ScratchFolder":
        return cls._living.get(folder) or cls(folder, owns=False)

    @staticmethod
    def _remove(folder: Location, pid: int) -> None:
        if os.getpid() == pid:
            folder.remove()


@dataclass(eq=False)
class _File(Held):
    location: Location
    checksum: str
    shape: tuple[int, ...]
    dtype: np.dtype
    owner: ScratchFolder | None

    @classmethod
    def write(cls, array: np.ndarray, folder: Location, owner: ScratchFolder | None = None) -> "_File":
        # A fresh name each time: a task that runs twice never touches what its first run left.
        location, data = folder / secrets.token_hex(12), raw_bytes(array)
        location.write(data)
        return cls(location, checksum(data), array.shape, array.dtype, owner)

    def __post_init__(self) -> None:
        self.nbytes, self.length = math.prod(self.shape) * self.dtype.itemsize, self.shape[0]

    def get(self) -> np.ndarray:
        data = read_checked(self.location, self.nbytes, self.checksum, _REMEDY)
        return data.view(self.dtype).reshape(self.shape)

    def rows(self, low: int, high: int) -> Held:
        return self if high - low == self.length else _FileRows(self, low, high)


class _FileRows(Held):
    """Read without the rest of the file, so only their length can be checked."""

    def __init__(self, file: _File, low: int, high: int) -> None:
        self._file, self._low, self._step = file, low, file.nbytes // file.length
        self.nbytes, self.length = (high - low) * self._step, high - low

    def get(self) -> np.ndarray:
        file, first = self._file, self._low * self._step
        with contextlib.suppress(FileNotFoundError):
            if len(data := file.location.read(first, first + self.nbytes)) == self.nbytes:
                return data.view(file.dtype).reshape(self.length, *file.shape[1:])
        raise StoreError(f"{file.location} is missing or cut. {_REMEDY}")

    def rows(self, low: int, high: int) -> Held:
        return _FileRows(self._file, self._low + low, self._low + high)


@dataclass(frozen=True, eq=False)
class ScratchArray:
    """An array in scratch. Call it for the array, read-only."""

    shape: tuple[int, ...]
    dtype: np.dtype
    content: np.ndarray | Held

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __call__(self) -> np.ndarray:
        return _read_only(self.content if isinstance(self.content, np.ndarray) else self.content.get())

    def rows(self, low: int, high: int) -> "ScratchArray":
        """A run of its rows, which is read, and travels, without the others."""
        span, content = range(self.shape[0])[low:high], self.content
        shape = len(span), *self.shape[1:]
        if isinstance(content, np.ndarray) or not span:
            return ScratchArray(shape, self.dtype, content[low:high] if span else np.empty(shape, self.dtype))  # type: ignore[index]
        return replace(self, shape=shape, content=content.rows(span.start, span.stop))


@dataclass(eq=False)
class Scratch:
    """Files in `folder`, or memory if there is none. `claim` is the bytes of budget set aside for it."""

    folder: Location | None = None
    claim: int = 0
    owner: ScratchFolder | None = None

    @property
    def in_memory(self) -> bool:
        """Whether the arrays are in the memory of the process that made the call."""
        return self.folder is None

    def put(self, array: np.ndarray) -> ScratchArray:
        """The caller must not change the array afterwards."""
        return ScratchArray(array.shape, array.dtype, self._content(array) if array.size else array)

    def discard(self, arrays: Iterable[ScratchArray]) -> None:
        for array in arrays:
            if isinstance(array.content, _File):
                array.content.location.remove()
            else:
                self.claim = max(0, self.claim - array.nbytes)

    def _content(self, array: np.ndarray) -> np.ndarray | Held:
        if self.folder is None:
            return array
        if not (self.folder.remote or os.path.isdir(self.folder.address)):  # a task that outlived its call
            raise StoreError(f"{self.folder} is missing. {_REMEDY}")
        return _File.write(array, self.folder, self.owner)


class OverflowScratch(Scratch):
    """Files of this process, in a folder that is made only when the first array comes."""

    def __init__(self, make_folder: Callable[[], Location]) -> None:
        super().__init__()
        self._make_folder, self._lock = make_folder, threading.Lock()

    @property
    def in_memory(self) -> bool:
        return False

    def _content(self, array: np.ndarray) -> np.ndarray | Held:
        with self._lock:
            self.folder = self.folder or self._make_folder()
        return super()._content(array)


@dataclass(eq=False)
class WorkerScratch(Scratch):
    """An array stays on the worker that made it, for as long as Dask keeps that task's result.

    It is in the worker's memory or, if the budget has no room for that, on the worker's own disk.
    """

    workers: int = 1
    on_disk: bool = False

    @property
    def in_memory(self) -> bool:
        return False

    def discard(self, arrays: Iterable[ScratchArray]) -> None:
        self.claim = max(0, self.claim - sum(array.nbytes for array in arrays) // self.workers)

    def _content(self, array: np.ndarray) -> Held:
        if not (self.on_disk and machine.worker_folder):
            return Value(array)
        file = _File.write(array, locate(machine.worker_folder))
        weakref.finalize(file, file.location.remove).atexit = False
        return file


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
