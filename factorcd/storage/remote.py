"""Locations in object stores. Each process finds its own credentials in its environment."""

import contextlib
import functools
import glob
import io
import os
import re
from collections.abc import Iterator
from datetime import timedelta
from fnmatch import fnmatchcase
from typing import Any, BinaryIO

import numpy as np
import obstore
from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError

from ..errors import InputError, StoreError
from .location import Buffer, Location

_SETTINGS = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}  # how each scheme's variables begin
_RETRIES: Any = {"max_retries": 8, "retry_timeout": timedelta(seconds=60)}


def checked_url(url: str) -> str:
    """The messages never repeat the URL, since what is wrong with it may be a secret."""
    scheme, _, rest = url.partition("://")
    if scheme not in _SETTINGS:
        raise InputError(
            f"URLs of the kind {scheme}:// are not supported. "
            "Give a local path, or an s3://, gs:// or az:// URL."
        )
    if not re.fullmatch(r"[\w.-]+", rest.partition("/")[0]) or re.search(r"\?[^/]*=", rest):
        raise InputError(
            f"Give the URL as {scheme}://bucket/path, with no credentials or query in it. "
            f"Credentials go in the {_SETTINGS[scheme]}* environment variables."
        )
    if {"", ".", ".."} & set(rest.rstrip("/").split("/")):
        raise InputError("A URL's path cannot hold '//', '.' or '..'. Write it out in full.")
    return url.rstrip("/")


class Remote(Location):
    remote = True

    @property
    def key(self) -> str:
        return "/".join(self.address.split("/")[3:])

    @property
    def bucket(self) -> Any:
        """obstore's client. It is never pickled, and is made anew after a fork or a change of settings."""
        prefix = _SETTINGS[self.address[:2]]
        settings = hash(tuple((name, os.environ[name]) for name in os.environ if name.startswith(prefix)))
        with self._explained("reach"):
            return _client(self._root, os.getpid(), settings)

    @property
    def _root(self) -> str:
        return "/".join(self.address.split("/")[:3])

    def is_file(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            # Some servers answer for a folder as for an empty file.
            return bool(self.key) and self.size() > 0
        return False

    def size(self) -> int:
        with self._explained("read"):
            return int(obstore.head(self.bucket, self.key)["size"])

    def names(self) -> list[str]:
        with self._explained("list"):
            found = obstore.list_with_delimiter(self.bucket, self.key or None)
        keys = [*found["common_prefixes"], *(item["path"] for item in found["objects"])]
        return sorted({key.rpartition("/")[2] for key in keys if key != self.key})

    def glob(self) -> list[Location]:
        if self.is_file():
            return [self]
        pattern = self.key.split("/")
        fixed = next((place for place, part in enumerate(pattern) if glob.has_magic(part)), None)
        keys = [] if fixed is None else self._keys_under("/".join(pattern[:fixed]))
        return [self.at(f"{self._root}/{key}") for key in sorted(keys) if _matches(key.split("/"), pattern)]

    def open(self) -> BinaryIO:
        return io.BufferedReader(_Ranges(self), 2**20)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        if stop is not None and stop <= start:
            return np.frombuffer(b"", np.uint8)
        wanted = (start, stop) if stop is not None else {"offset": start}
        options: Any = {"range": wanted} if start or stop else None
        with self._explained("read"):
            content: Any = obstore.get(self.bucket, self.key, options=options).bytes()
        data = np.frombuffer(content, np.uint8)
        data = data.copy() if data.ctypes.data % 8 else data
        data.flags.writeable = False
        return data

    def write(self, data: Buffer, *, sync: bool = False) -> None:
        with self._explained("write"):
            obstore.put(self.bucket, self.key, bytes(data), use_multipart=len(data) > 2**27)

    def create(self, data: bytes) -> bool:
        with self._explained("write"), contextlib.suppress(AlreadyExistsError, PreconditionError):
            obstore.put(self.bucket, self.key, data, mode="create", use_multipart=False)
            return True
        return False

    def copy_to(self, target: Location) -> None:
        assert isinstance(target, Remote)
        with target._explained("write"):
            obstore.copy(self.bucket, self.key, target.key)

    def sync(self) -> None:
        """An object is durable once its write has returned."""

    def remove(self) -> None:
        # The key itself goes last: it is the file, or on some servers an empty folder that would linger.
        for keys in filter(None, (self._keys_under(self.key), self.key)):
            with self._explained("delete"), contextlib.suppress(FileNotFoundError):
                obstore.delete(self.bucket, keys)

    def _keys_under(self, prefix: str) -> list[str]:
        with self._explained("list"):
            return [item["path"] for page in obstore.list(self.bucket, prefix or None) for item in page]

    @contextlib.contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError) as error:
            if isinstance(error, FileNotFoundError) and verb == "read":
                raise FileNotFoundError(f"{self} is missing.") from None
            raise StoreError(
                f"Cannot {verb} {self}: {_cause(error)}. Check the bucket's name, and the endpoint and "
                f"credentials in the {_SETTINGS[self.address[:2]]}* environment variables."
            ) from None


def _cause(error: Exception) -> str:
    """The gist of a failure. A server's answer and a URL's query can hold tokens, so both are left out."""
    text = str(error).partition("\n")[0]
    code = re.search(r"<Code>(\w+)</Code>", str(error))
    gist = re.sub(r"\?\S*|(?<=://)[^/\s]*@", "", re.split(r"[<{]", text)[0]).rstrip(":. ")
    return f"{gist} ({code[1]})" if code else gist


@functools.lru_cache(maxsize=16)
def _client(root: str, pid: int, settings: int) -> Any:
    return obstore.store.from_url(root, retry_config=_RETRIES)


def _matches(parts: list[str], pattern: list[str]) -> bool:
    if not pattern or not parts:
        return not pattern and not parts
    hidden = parts[0].startswith(".") and not pattern[0].startswith(".")
    if pattern[0] == "**":
        deeper = not hidden and (len(parts) == len(pattern) == 1 or _matches(parts[1:], pattern))
        return deeper or _matches(parts, pattern[1:])
    return not hidden and fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


class _Ranges(io.RawIOBase):
    """An object as a file, read by range requests."""

    def __init__(self, location: Remote) -> None:
        self._location, self._size, self._place = location, location.size(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        data = self._location.read(self._place, min(self._place + len(buffer), self._size))
        buffer[: len(data)] = data.data
        self._place += len(data)
        return len(data)

    def readall(self) -> bytes:
        data = self._location.read(self._place, self._size)
        self._place += len(data)
        return bytes(data)
