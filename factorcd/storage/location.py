"""A file or folder, on a disk or in an object store, and the few things that we do with one."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import re
import secrets
import shutil
import socket
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, StoreError

Buffer = bytes | memoryview | np.ndarray  # an array here is flat and of bytes
_MACHINE = socket.gethostname()


class Version(NamedTuple):
    """What tells a file from one that takes its place."""

    size: int
    modified: float  # seconds since 1970
    tag: str | None  # an object's ETag, or a file's inode
    machine: str | None = None  # of a file on a disk: where it was looked at

    def matches(self, other: Version) -> bool:
        if self.machine == other.machine:
            return self == other
        # Another machine may number inodes its own way, or have a copy whose time was kept to the second.
        return (self.size, int(self.modified)) == (other.size, int(other.modified))


class ChangedError(InputError):
    """An input that is no longer the one whose reading began."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} changed while it was read. Run this again once nothing writes to it, or give a "
            "copy. If workers have copies of their own, those must keep its modification time, as with cp -p."
        )


class DeniedError(StoreError):
    """An object store has refused a request to these credentials."""


class Location:
    """A `Local` or a `Remote`, which `locate` makes. It holds an address, and never a secret.

    What is not there raises `FileNotFoundError`, and any other failure `StoreError`.
    """

    address: str
    remote: bool

    @classmethod
    def at(cls, address: str) -> Location:
        location = cls()
        location.address = address
        return location

    def __reduce__(self) -> tuple[Any, ...]:
        return self.at, (self.address,)

    def __truediv__(self, name: str) -> Location:
        return self.at(f"{self.address}/{name}")

    def __str__(self) -> str:
        return self.address

    def __repr__(self) -> str:
        return f"Location({self.address!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Location) and self.address == other.address

    def __hash__(self) -> int:
        return hash(self.address)

    @property
    def name(self) -> str:
        return os.path.basename(self.address)

    def is_file(self) -> bool:
        raise NotImplementedError

    def version(self) -> Version:
        raise NotImplementedError

    def size(self) -> int:
        return self.version().size

    def names(self) -> list[str]:
        """The files and folders directly inside, sorted; none if this is no folder."""
        raise NotImplementedError

    def glob(self) -> list[Location]:
        """The files that this address matches as a pattern, sorted. `**` crosses folders."""
        raise NotImplementedError

    def read_into(self, buffer: memoryview, start: int, version: Version) -> None:
        """Fill the buffer with bytes of that version of the file, or raise `ChangedError`."""
        raise NotImplementedError

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The file's bytes, or those of them in a range, as a read-only array."""
        raise NotImplementedError

    def write(self, data: Buffer, *, sync: bool = False) -> None:
        """Make or replace the file in one step, with the folders above it."""
        raise NotImplementedError

    def create(self, data: bytes) -> bool:
        """Make the file in one durable step, unless it is there. Of several callers, one gets True.

        No two callers may give the same data: by that, one whose answer was lost knows its own write.
        """
        raise NotImplementedError

    def copy_to(self, target: Location) -> None:
        """Give the file a second name in the same store."""
        raise NotImplementedError

    def sync(self) -> None:
        """Make the names in this folder survive a power cut."""
        raise NotImplementedError

    def remove(self) -> None:
        """Delete the file, or the folder with all that it holds, if it is there."""
        raise NotImplementedError


class Local(Location):
    remote = False

    def is_file(self) -> bool:
        return os.path.isfile(self.address)

    def version(self) -> Version:
        with self._explained("read"):
            return _version(os.stat(self.address))

    def names(self) -> list[str]:
        with self._explained("list"), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return sorted(os.listdir(self.address))
        return []

    def glob(self) -> list[Location]:
        if self.is_file():
            return [self]
        paths = sorted(glob.glob(self.address, recursive=True))
        return [self.at(path) for path in paths if os.path.isfile(path)]

    def read_into(self, buffer: memoryview, start: int, version: Version) -> None:
        with self._explained("read"), open(self.address, "rb") as file:
            file.seek(start)
            count = file.readinto(buffer)
            found = _version(os.fstat(file.fileno()))  # afterwards, to see a write during the read too
        if count < len(buffer) or not version.matches(found):
            raise ChangedError(self)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        with self._explained("read"), open(self.address, "rb") as file:
            size = max(0, (os.fstat(file.fileno()).st_size if stop is None else stop) - start)
            padded = np.empty(size + 64, np.uint8)
            data = padded[-padded.ctypes.data % 64 :][:size]  # aligned for the kernels' vectors
            file.seek(start)
            data = data[: file.readinto(data.data)]
        data.flags.writeable = False
        return data

    def write(self, data: Buffer, *, sync: bool = False) -> None:
        with self._draft() as draft:
            _fill(draft, data, sync)
            os.replace(draft, self.address)

    def create(self, data: bytes) -> bool:
        with self._draft() as draft:
            _fill(draft, data, sync=True)
            try:
                os.link(draft, self.address)
            except OSError:  # it is there, or this file system has no hard links and the lock must do
                if self.is_file():
                    return False
                os.replace(draft, self.address)
        self.at(os.path.dirname(self.address)).sync()
        return True

    def copy_to(self, target: Location) -> None:
        assert isinstance(target, Local)
        with target._draft() as draft:
            try:
                os.link(self.address, draft)
            except OSError:
                shutil.copyfile(self.address, draft)
            os.replace(draft, target.address)

    def sync(self) -> None:
        if os.name != "posix":
            return
        with self._explained("write"):
            folder = os.open(self.address, os.O_RDONLY)
            try:
                os.fsync(folder)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                    raise
            finally:
                os.close(folder)

    def remove(self) -> None:
        if os.path.isdir(self.address) and not os.path.islink(self.address):
            shutil.rmtree(self.address, ignore_errors=True)
        else:
            with self._explained("delete"), contextlib.suppress(FileNotFoundError):
                os.unlink(self.address)

    @contextlib.contextmanager
    def _draft(self) -> Iterator[str]:
        """A name beside this one, to fill and then move into place."""
        draft = f"{self.address}.{secrets.token_hex(4)}.partial"
        with self._explained("write"):
            os.makedirs(os.path.dirname(draft), exist_ok=True)
            try:
                yield draft
            finally:
                with contextlib.suppress(OSError):
                    os.unlink(draft)

    @contextlib.contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if isinstance(error, FileNotFoundError) and verb == "read":
                raise
            raise StoreError(
                f"Cannot {verb} {self}: {error.strerror or error}. {write_remedy(error)}."
            ) from error


def write_remedy(error: OSError) -> str:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return "Free some space and run this again" if full else "Check the path and its permissions"


def remove_partial_files(folder: Location, of: str = ".+") -> None:
    """Delete what killed processes had half written there, of the files that the pattern `of` matches."""
    for name in [] if folder.remote else folder.names():
        if re.fullmatch(rf"(?:{of})\.[0-9a-f]{{8}}\.partial", name):
            (folder / name).remove()


def _version(status: os.stat_result) -> Version:
    return Version(status.st_size, status.st_mtime, str(status.st_ino), _MACHINE)


def _fill(path: str, data: Buffer, sync: bool) -> None:
    with open(path, "wb") as file:
        file.write(data.data if isinstance(data, np.ndarray) else data)
        if sync:
            file.flush()
            os.fsync(file.fileno())
