"""Reading a store: its commit records, which alone say what it holds. See docs/format.md."""

import json
import math
import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import StoreError
from ..runners.machine import usable_cores
from ..runners.threads import Threads
from .addresses import locate
from .arrays import StoredArray
from .checksums import checksum
from .litter import contents
from .location import DeniedError, Location

FORMAT = 2
INSIDE = "_factorcd"  # everything but the root group and the finished arrays
COMMITS, ARRAYS = f"{INSIDE}/commits", f"{INSIDE}/arrays"
PUBLISHED = f"{INSIDE}/published"  # holds a file named after the last commit that the root has shown
NOUNS = {"dataset": "a data set", "model": "a model", "search": "a search"}
Path = str | os.PathLike[str] | Location


@dataclass(frozen=True)
class Snapshot:
    """One commit of a store."""

    location: Location
    number: int
    kind: str
    final: bool
    meta: dict[str, Any]
    arrays: dict[str, StoredArray]
    format: int = FORMAT

    def published(self) -> dict[str, StoredArray]:
        """The copies that a finished store shows at its root, for plain Zarr."""
        names = [name for name in self.arrays if self.final and "/" not in name]
        return {name: replace(self.arrays[name], folder=self.location / name) for name in names}

    def verify(self) -> int:
        """Read every chunk, name those that are damaged, and else return the bytes checked."""
        arrays = list(self.arrays.values())
        if root_attributes(self.location).get("commit") == self.number:
            arrays += self.published().values()
        chunks = ((array, number) for array in arrays for number in range(len(array.chunks)))
        faults = [fault for fault in Threads(usable_cores()).map(_fault, chunks) if fault]
        if len(faults) > 1:
            listed = "\n".join(faults[:10])
            raise StoreError(f"{len(faults)} chunks of {self.location} are damaged, among them:\n{listed}")
        if faults:
            raise StoreError(faults[0])
        return sum(size for array in arrays for size, _ in array.chunks)


def is_store(path: Path) -> bool:
    location = locate(path)
    try:
        return bool((location / INSIDE).names())
    except DeniedError:
        return bool(root_attributes(location))


def open_store(path: Path, kind: str | None = None) -> Snapshot:
    """The last commit of the store at `path`."""
    location = locate(path)
    root = root_attributes(location)
    for _ in range(5):  # a writer may sweep a record between our listing and our reading
        if not (numbers := commit_numbers(location, root.get("commit"))):
            break
        try:
            if is_mixed(location, numbers, root):
                raise mixed_error(location, numbers[-1])
            snapshot = read_commit(location, numbers[-1])
        except FileNotFoundError:
            continue
        check_kind(location, snapshot.kind, kind)
        return snapshot
    if is_store(location):
        raise StoreError(
            f"{location} has no commit yet. Wait for the call that writes it, or run that again."
        )
    found = "is not a factorcd store" if contents(location) or location.is_file() else "is missing or empty"
    raise StoreError(f"{location} {found}. Give the path that `ingest`, `fit` or `save` wrote to.")


def is_mixed(location: Location, numbers: list[int], root: dict[str, Any]) -> bool:
    """Whether a store was copied over this one, so that the root is the copy's and the last record is not."""
    if not numbers or root.get("commit") == numbers[-1] or not _no_writer_leaves(location, numbers, root):
        return False
    # A writer at work may have moved on between the reading of the root and that of the numbers.
    return root_attributes(location) == root and commit_numbers(location, root.get("commit")) == numbers


def _no_writer_leaves(location: Location, numbers: list[int], root: dict[str, Any]) -> bool:
    """A killed writer leaves consecutive records, and a root that is yet to show the last of them."""
    shown, last = root.get("commit") or 0, numbers[-1]
    if root and shown < last and (location / f"{PUBLISHED}/{last}").is_file():
        return True
    # Unfinished commits have no such mark, and nor have those of factorcd's first release.
    since = [number for number in numbers if number >= shown]
    if since and len(since) <= last - since[0]:
        return True
    if shown not in numbers:
        return False
    if last - shown > 1:
        return True
    if location.remote:  # where the arrays of a killed writer may lie beside those of the next
        return False
    made = {name for name in (location / ARRAYS).names() if name.startswith(f"{shown}-")}
    try:
        named = {array.folder.name for array in read_commit(location, shown).arrays.values()}
    except (FileNotFoundError, StoreError):  # only the last record must be whole
        return False
    return not made <= named


def mixed_error(location: Location, last: int) -> StoreError:
    return StoreError(
        f"{location} mixes two stores, as after one is copied over another: its root does not belong with "
        f"its last record, {commit_file(location, last).name}. Delete the folder and copy the store that "
        "you want again, or replace it with overwrite=True (--overwrite)."
    )


def check_kind(location: Location, found: str, wanted: str | None) -> None:
    if wanted not in (None, found):
        raise StoreError(
            f"{location} holds {NOUNS.get(found, found)}, not {NOUNS[str(wanted)]}. Give another path."
        )


def root_attributes(location: Location) -> dict[str, Any]:
    """What the root group says of the store, if anything. A newer format is refused."""
    try:
        file = location / "zarr.json"
        attributes = dict(json.loads(bytes(file.read()))["attributes"]["factorcd"]) if file.is_file() else {}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}
    _check_format(location, attributes.get("format"))
    return attributes if isinstance(attributes.get("commit"), int | None) else {}


def commit_file(location: Location, number: int) -> Location:
    return location / f"{COMMITS}/{number:08d}.json"


def commit_numbers(location: Location, shown: int | None = None) -> list[int]:
    """One who may not list finds the records from `shown` on, the commit that the root names."""
    try:
        names = (location / COMMITS).names()
    except DeniedError:
        if shown is None:
            raise
        names = [commit_file(location, shown).name]
    numbers = sorted(int(name[:-5]) for name in names if re.fullmatch(r"[0-9]{8,}\.json", name))
    while location.remote and commit_file(location, following := max(numbers, default=0) + 1).is_file():
        numbers.append(following)  # a listing can lag behind the objects
    return numbers


def encode_commit(snapshot: Snapshot) -> bytes:
    arrays = {
        name: {
            "folder": array.folder.name,
            "shape": array.shape,
            "dtype": "T" if array.dtype.kind == "T" else array.dtype.str,
            "dims": array.dims,
            "chunk_rows": array.chunk_rows,
            "chunks": array.chunks,
        }
        for name, array in snapshot.arrays.items()
    }
    commit = {"kind": snapshot.kind, "final": snapshot.final, "meta": plain(snapshot.meta), "arrays": arrays}
    return json.dumps({"format": snapshot.format, "checksum": _digest(commit), "commit": commit}).encode()


def read_commit(location: Location, number: int) -> Snapshot:
    return decode_commit(location, number, bytes(commit_file(location, number).read()))


def decode_commit(location: Location, number: int, text: bytes) -> Snapshot:
    try:
        record = json.loads(text)
        _check_format(location, record["format"])
        commit = record["commit"]
        if record["checksum"] != _digest(commit):
            raise ValueError("wrong checksum")
        arrays = {checked_name(name): _array(location, entry) for name, entry in commit["arrays"].items()}
        meta = json.loads(json.dumps(commit["meta"]), object_hook=_special_float)
        return Snapshot(location, number, commit["kind"], commit["final"], meta, arrays, record["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise StoreError(
            f"The commit record {commit_file(location, number)} is cut or altered. "
            "Restore it from a copy, or delete it to go back to the commit before, if there is one."
        ) from error


def checked_name(name: str) -> str:
    """Names become paths, so none may lead out of the store or onto one of its own files."""
    if not re.fullmatch(r"[^\W_][\w.-]*(/[\w.-]+)*", name) or name == "zarr.json":
        raise ValueError(f"{name!r} cannot name a stored array.")
    return name


def plain(value: Any) -> Any:
    """The value in standard JSON, which has no NumPy types and no NaN or infinity."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def _special_float(value: dict[str, Any]) -> Any:
    return float(value["$float"]) if value.keys() == {"$float"} else value


def _digest(commit: dict[str, Any]) -> str:
    return checksum(json.dumps(commit, separators=(",", ":")).encode())


def _array(location: Location, entry: dict[str, Any]) -> StoredArray:
    return StoredArray(
        location / f"{ARRAYS}/{checked_name(entry['folder'])}",
        tuple(entry["shape"]),
        np.dtype(entry["dtype"]),
        entry["chunk_rows"],
        list(map(tuple, entry["chunks"])),
        tuple(entry["dims"]),
    )


class NewerFormat(StoreError):
    """Unlike a damaged store, one that a later version wrote is never overwritten."""


def _check_format(location: Location, version: Any) -> None:
    if isinstance(version, int) and version > FORMAT:
        raise NewerFormat(
            f"{location} is in format {version}, newer than format {FORMAT}, which this version of "
            "factorcd reads. Upgrade factorcd."
        )


def _fault(array: StoredArray, number: int) -> str | None:
    try:
        array.read_chunk(number)
    except StoreError as error:
        return str(error)
    return None
