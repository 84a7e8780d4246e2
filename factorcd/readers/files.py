"""Input files, local or remote, unpacked as they are read."""

import bz2
import gzip
import io
import lzma
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from ..errors import InputError
from ..storage.litter import is_litter
from ..storage.location import Location
from ..storage.versions import PinnedFile
from . import limits
from .failures import EmptyError, choose, reading

_MAGIC = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "zstd", b"PK\x03\x04": "zip"}
_MAGIC |= {b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)}
_PACKED_ENDINGS = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".zip")


@dataclass(frozen=True)
class File:
    """Every read, in any process, is of the version that `find_file` saw."""

    stored: PinnedFile
    name: str  # for messages
    packing: str | None = None
    member: str | None = None  # of a zip archive

    @property
    def location(self) -> Location:
        return self.stored.location

    @property
    def size(self) -> int:
        """As stored."""
        return self.stored.version.size

    @property
    def ending(self) -> str:
        stem, ending = os.path.splitext((self.member or self.location.name).lower())
        return os.path.splitext(stem)[1] if ending in _PACKED_ENDINGS else ending

    @property
    def local_path(self) -> str | None:
        """Where a library can read the content as it is, while the file is open here."""
        return None if self.location.remote or self.packing else self.location.address

    def title(self, form: str) -> str:
        return f"{self.name}: {self.described(form)}"

    def described(self, form: str) -> str:
        return f"{form}, {self.packing}" if self.packing else form

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with reading(self.name), ExitStack() as stack:
            if self.local_path:
                stack.enter_context(self.stored.unchanged())
            stream: Any = stack.enter_context(self.stored.open())
            if self.packing:
                stream = io.BufferedReader(_Bounded(stack.enter_context(self._unpack(stream)), self))
            yield stream

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        with self.open() as stream:
            if not self.packing:
                yield stream
                return
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(stream, copy)
                copy.seek(0)
                yield copy

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def _unpack(self, stream: IO[bytes]) -> Any:
        if self.member:
            return zipfile.ZipFile(stream).open(self.member)
        if self.packing == "zstd":
            import pyarrow as pa

            return pa.CompressedInputStream(stream, "zstd")
        openers: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
        return openers[self.packing](stream)


class _Bounded(io.RawIOBase):
    """An unpacking stream that stops at an absurd ratio."""

    def __init__(self, stream: Any, file: File) -> None:
        self._stream, self._file, self._given = stream, file, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._given += len(data)
        check_ratio(self._given, self._file)
        buffer[: len(data)] = data
        return len(data)


def check_ratio(unpacked: int, file: File) -> None:
    if unpacked > limits.UNPACK_FREE + limits.UNPACK_RATIO * file.size:
        raise InputError(
            f"{file.name} unpacks to over {limits.UNPACK_RATIO:,} times its size. If you trust it, unpack it "
            "yourself and give the result."
        )


def find_file(location: Location, name: str, member: str | None = None) -> File:
    """A file, with its packing told by its first bytes. Workbooks and .npz files stay the zips they are."""
    with reading(name), (stored := PinnedFile.of(location)).open() as stream:
        if not (head := stream.read(10)):
            raise EmptyError(name)
        packing = next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), None)
        if packing != "zip":
            return File(stored, name, packing)
        entries = [entry for entry in zipfile.ZipFile(stream).infolist() if not entry.is_dir()]
    names = [entry.filename for entry in entries]
    if "[Content_Types].xml" in names or "mimetype" in names or all(n.endswith(".npy") for n in names):
        return File(stored, name)
    if {"zarr.json", ".zarray", ".zgroup"} & set(map(os.path.basename, names)):
        raise InputError(f"{name} is a zipped Zarr store. Unpack it, and give the folder.")
    found = {entry.filename: f"{entry.file_size:,} bytes" for entry in entries if is_data(entry.filename)}
    alike = [key for key in found if os.path.basename(key) == member]
    wanted = alike[0] if len(alike) == 1 else member if len(found) > 1 else None
    chosen = choose(found, wanted, name)
    file = File(stored, f"{name}/{chosen}", "zip", chosen)
    check_ratio(entries[names.index(chosen)].file_size, file)
    return file


def is_data(relative: str) -> bool:
    """Whether a file in a folder or archive is more than a marker, a checksum or a note."""
    parts = relative.lower().replace(os.sep, "/").split("/")
    hidden = any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts)
    note = parts[-1].startswith(("readme", "license", "licence"))
    return not (hidden or note or any(map(is_litter, parts)))
