"""Locations in object stores. Each process finds its own credentials in its environment."""

import contextlib
import glob
import os
import re
from collections.abc import Iterator
from datetime import timedelta
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import obstore
from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError

from ..errors import InputError, StoreError
from .location import Buffer, ChangedError, DeniedError, Location, Version

_SETTINGS = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}  # how each scheme's variables begin
_RETRY_SECONDS = 60.0
_BACKOFF: Any = {"init_backoff": timedelta(seconds=0.1), "max_backoff": timedelta(seconds=5)}
_FIRST_RETRIES = 3  # of a process's first request: a wrong endpoint should not take a minute to show
_CREATE_ATTEMPTS = 3
_CLIENTS: dict[tuple[str, int, int], Any] = {}  # by bucket, process and settings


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
        key = self.root, os.getpid(), settings
        if key not in _CLIENTS:
            _CLIENTS[key] = self._connect()
        return _CLIENTS[key]

    def _connect(self) -> Any:
        if self.address.startswith("s3:"):
            _refuse_profile()
        with self.explained("reach"):
            try:
                obstore.head(_client(self.root, _FIRST_RETRIES), self.key or "zarr.json")
            except (BaseError, OSError) as error:
                if _is_unreachable(error):  # any answer will do, even a refusal
                    raise
            return _client(self.root, retries=10_000)  # so that time alone ends them

    @property
    def root(self) -> str:
        return "/".join(self.address.split("/")[:3])

    def is_file(self) -> bool:
        try:
            # Some servers answer for a folder as for an empty file.
            return bool(self.key) and self.size() > 0
        except FileNotFoundError:
            return False
        except DeniedError as denial:
            try:
                self.names()
            except DeniedError:  # to one who may not list, S3 denies a key that is absent
                return False
            raise denial

    def version(self) -> Version:
        with self.explained("read"):
            found = obstore.head(self.bucket, self.key)
        return Version(found["size"], found["last_modified"].timestamp(), found["e_tag"])

    def names(self) -> list[str]:
        with self.explained("list"):
            found = obstore.list_with_delimiter(self.bucket, self.key or None)
        keys = [*found["common_prefixes"], *(item["path"] for item in found["objects"])]
        return sorted({key.rpartition("/")[2] for key in keys if key != self.key})

    def glob(self) -> list[Location]:
        if self.is_file():
            return [self]
        pattern = self.key.split("/")
        fixed = next((place for place, part in enumerate(pattern) if glob.has_magic(part)), None)
        sizes = {} if fixed is None else self._sizes_under("/".join(pattern[:fixed]))
        keys = [key for key, size in sizes.items() if size]  # a folder's marker is listed as an empty file
        return [self.at(f"{self.root}/{key}") for key in sorted(keys) if _matches(key.split("/"), pattern)]

    def read_into(self, buffer: memoryview, start: int, version: Version) -> None:
        options: Any = {"range": (start, start + len(buffer))}
        if version.tag:
            options["if_match"] = version.tag
        with self.explained("read"):
            try:
                answer = obstore.get(self.bucket, self.key, options=options)
            except PreconditionError:
                raise ChangedError(self) from None
            if (answer.meta["size"], answer.meta["e_tag"]) != (version.size, version.tag):
                raise ChangedError(self)  # from a server that ignores the condition
            content: Any = answer.bytes()
        buffer[:] = memoryview(content).cast("B")

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        if stop is not None and stop <= start:
            return np.frombuffer(b"", np.uint8)
        wanted = (start, stop) if stop is not None else {"offset": start}
        options: Any = {"range": wanted} if start or stop else None
        with self.explained("read"):
            content: Any = obstore.get(self.bucket, self.key, options=options).bytes()
        data = np.frombuffer(content, np.uint8)
        data = data.copy() if data.ctypes.data % 8 else data
        data.flags.writeable = False
        return data

    def write(self, data: Buffer, *, sync: bool = False) -> None:
        with self.explained("write"):
            obstore.put(self.bucket, self.key, bytes(data), use_multipart=len(data) > 2**27)

    def create(self, data: bytes) -> bool:
        for _ in range(_CREATE_ATTEMPTS):
            with self.explained("write"), contextlib.suppress(AlreadyExistsError, PreconditionError):
                obstore.put(self.bucket, self.key, data, mode="create", use_multipart=False)
                return True
            # A request that was applied, but answered with an error, is sent again and meets its own object.
            # If there is none, it met a write that was under way and has failed.
            with contextlib.suppress(FileNotFoundError):
                return bytes(self.read()) == data
        return False

    def copy_to(self, target: Location) -> None:
        assert isinstance(target, Remote)
        with target.explained("write"):
            obstore.copy(self.bucket, self.key, target.key)

    def sync(self) -> None:
        """An object is durable once its write has returned."""

    def remove(self) -> None:
        # The key itself goes last: it is the file, or on some servers an empty folder that would linger.
        for keys in filter(None, (list(self._sizes_under(self.key)), self.key)):
            with self.explained("delete"), contextlib.suppress(FileNotFoundError):
                obstore.delete(self.bucket, keys)

    def _sizes_under(self, prefix: str) -> dict[str, int]:
        with self.explained("list"):
            pages = obstore.list(self.bucket, prefix or None)
            return {item["path"]: item["size"] for page in pages for item in page}

    @contextlib.contextmanager
    def explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError) as error:
            if isinstance(error, FileNotFoundError) and verb == "read":
                raise FileNotFoundError(f"{self} is missing.") from None
            kind = DeniedError if _status(error) in (401, 403) else StoreError
            remedy = _remedy(error, verb, _SETTINGS[self.address[:2]])
            raise kind(f"Cannot {verb} {self}: {_cause(error)}. {remedy}") from None


def _refuse_profile() -> None:
    """obstore reads no profiles, and would act as the machine's own role. Keys come first, as in `aws`."""
    unsigned = os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("1", "true", "on", "yes", "y")
    for name in ("AWS_PROFILE", "AWS_DEFAULT_PROFILE"):
        if os.environ.get(name) and not (os.environ.get("AWS_ACCESS_KEY_ID") or unsigned):
            raise StoreError(
                f"{name} is set, but factorcd does not read AWS profiles. Put the profile's keys in "
                'AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, as eval "$(aws configure export-credentials '
                f'--format env)" does, and its region in AWS_REGION. Or unset {name} to use the role of '
                "this machine."
            )


# obstore has one class for most failures, so they are told apart by their text.
def _status(error: Exception) -> int:
    """The HTTP status of the last answer, or 0 if there was none."""
    found = re.search(r"\bstatus: (\d{3}),", str(error))
    return int(found[1]) if found else 0


def _is_unreachable(error: Exception) -> bool:
    return bool(re.search(r"kind: Connect,|ConnectError", str(error)) or _wants_token(error))


def _wants_token(error: Exception) -> bool:
    """Whether it had no credentials, and failed to get any from the machine's metadata service."""
    return bool(re.search(r"/latest/api/token|/computeMetadata/|/metadata/identity/", str(error)))


def _remedy(error: Exception, verb: str, prefix: str) -> str:
    status, variables = _status(error), f"the {prefix}* environment variables"
    if _wants_token(error):
        return f"No credentials were found. Give them in {variables}."
    if _is_unreachable(error):
        return f"The server cannot be reached. Check the network, and the endpoint in {variables}."
    if re.search("kind: Timeout,|TimedOut|<Code>RequestTimeout<", str(error)):
        return (
            "The request timed out, so the connection is slow or has stalled. "
            f"Allow each request more time, as with {prefix}TIMEOUT=10min, and run this again."
        )
    if status == 429 or (status >= 500 and status != 501):
        return "The server is busy or failing. Run this again later: a fit resumes from its last commit."
    if status in (401, 403):
        remedy = f"Check the credentials in {variables}, and that they may {verb} there."
        if verb == "list":
            remedy += " If they may not, give the exact path of one file, or of a finished store."
        return remedy
    return f"Check the bucket's name, and the endpoint and credentials in {variables}."


def _cause(error: Exception) -> str:
    """The gist of a failure. A server's answer and a URL's query can hold tokens, so both are left out."""
    text = str(error).partition("\n")[0]
    code = re.search(r"<Code>(\w+)</Code>", str(error))
    gist = re.sub(r"\?\S*|(?<=://)[^/\s]*@", "", re.split(r"[<{]", text)[0]).rstrip(":. ")
    return f"{gist} ({code[1]})" if code else gist


def _client(root: str, retries: int) -> Any:
    limit = timedelta(seconds=_RETRY_SECONDS)
    return obstore.store.from_url(
        root, retry_config={"max_retries": retries, "retry_timeout": limit, "backoff": _BACKOFF}
    )


def _matches(parts: list[str], pattern: list[str]) -> bool:
    if not pattern or not parts:
        return not pattern and not parts
    hidden = parts[0].startswith(".") and not pattern[0].startswith(".")
    if pattern[0] == "**":
        deeper = not hidden and (len(parts) == len(pattern) == 1 or _matches(parts[1:], pattern))
        return deeper or _matches(parts, pattern[1:])
    return not hidden and fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])
