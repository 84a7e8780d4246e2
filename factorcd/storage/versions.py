"""One version of an input file. Tasks open a file many times, and another program may replace it between."""

import contextlib
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

from ..errors import StoreError
from .location import ChangedError, Location, Version

_LOCAL_BUFFER, _REMOTE_BUFFER = 2**17, 2**20


@dataclass(frozen=True)
class PinnedFile:
    """A file as it was when first seen. Each read gives bytes of that version, or raises `ChangedError`."""

    location: Location
    version: Version

    @classmethod
    def of(cls, location: Location) -> "PinnedFile":
        return cls(location, location.version())

    def read_into(self, buffer: memoryview, start: int) -> int:
        """Fill the buffer as far as the file goes, and return the count of bytes."""
        count = max(0, min(len(buffer), self.version.size - start))
        if count:
            self.location.read_into(buffer[:count], start, self.version)
        return count

    def open(self) -> BinaryIO:
        """A seekable file to read."""
        return io.BufferedReader(_Ranges(self), _REMOTE_BUFFER if self.location.remote else _LOCAL_BUFFER)

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        """For a library that reads by the address. What it makes of a changed file, or raises, is dropped."""
        self._check()
        try:
            yield
        except StoreError:
            raise
        except Exception:
            self._check()
            raise
        self._check()

    def _check(self) -> None:
        if not self.version.matches(self.location.version()):
            raise ChangedError(self.location)


class _Ranges(io.RawIOBase):
    def __init__(self, file: PinnedFile) -> None:
        self._file, self._place = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        place = offset + (0, self._place, self._file.version.size)[whence]
        if place < 0:
            raise OSError("a position before the start of the file")
        self._place = place
        return place

    def readinto(self, buffer: Any) -> int:
        count = self._file.read_into(memoryview(buffer), self._place)
        self._place += count
        return count

    def readall(self) -> bytes:
        rest = bytearray(max(0, self._file.version.size - self._place))
        self.readinto(rest)
        return bytes(rest)
