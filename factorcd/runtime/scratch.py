"""Where tasks leave intermediate arrays for later tasks: in memory, or in scratch files."""

import contextlib
import math
import os
import secrets
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..errors import StoreError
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


class _File(NamedTuple):
    location: Location
    checksum: str
    owner: ScratchFolder | None


@dataclass(frozen=True, eq=False)
class ScratchArray:
    """An array in scratch. Call it for the array, read-only."""

    shape: tuple[int, ...]
    dtype: np.dtype
    content: np.ndarray | _File

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __call__(self) -> np.ndarray:
        if isinstance(self.content, np.ndarray):
            return _read_only(self.content)
        data = read_checked(self.content.location, self.nbytes, self.content.checksum, _REMEDY)
        return data.view(self.dtype).reshape(self.shape)

    def rows(self, low: int, high: int) -> np.ndarray:
        """`self()[low:high]` without reading the rest. Only its length can be checked."""
        if isinstance(self.content, np.ndarray):
            return _read_only(self.content[low:high])
        span = range(self.shape[0])[low:high]
        if len(span) == self.shape[0]:
            return self()
        step = self.nbytes // self.shape[0]
        with contextlib.suppress(FileNotFoundError):
            data = self.content.location.read(span.start * step, (span.start + len(span)) * step)
            if len(data) == len(span) * step:
                return data.view(self.dtype).reshape(len(span), *self.shape[1:])
        raise StoreError(f"{self.content.location} is missing or cut. {_REMEDY}")


@dataclass(eq=False)
class Scratch:
    """Files in `folder`, or memory if there is none. `claim` is the bytes of budget set aside for it."""

    folder: Location | None = None
    claim: int = 0
    owner: ScratchFolder | None = None

    @property
    def in_memory(self) -> bool:
        return self.folder is None

    def put(self, array: np.ndarray) -> ScratchArray:
        """The caller must not change the array afterwards."""
        if self.folder is None or not array.size:
            return ScratchArray(array.shape, array.dtype, array)
        if not (self.folder.remote or os.path.isdir(self.folder.address)):  # a task that outlived its call
            raise StoreError(f"{self.folder} is missing. {_REMEDY}")
        # A fresh name each time: a task that runs twice never touches what its first run left.
        file, data = self.folder / secrets.token_hex(12), raw_bytes(array)
        file.write(data)
        return ScratchArray(array.shape, array.dtype, _File(file, checksum(data), self.owner))

    def discard(self, arrays: Iterable[ScratchArray]) -> None:
        for array in arrays:
            if isinstance(array.content, _File):
                array.content.location.remove()
            else:
                self.claim = max(0, self.claim - array.nbytes)


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
