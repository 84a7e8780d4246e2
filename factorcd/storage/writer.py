"""The commit protocol: write a fresh generation, sync it, publish its record, then sweep."""

import contextlib
import json
import os
import re
import secrets
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..errors import StoreError
from ..runners.base import Runner
from . import stores
from .addresses import locate
from .arrays import LazyArray, StoredArray
from .chunking import describe, plan, write_arrays, zarr_metadata
from .claims import claim
from .litter import contents
from .location import Location, remove_partial_files
from .stores import ARRAYS, COMMITS, INSIDE, PUBLISHED, Snapshot

_GROUP = {"zarr_format": 3, "node_type": "group"}
_KEPT = 2  # commits, so that a reader of the last one survives the next


class Writer:
    """The one writer of a store, for the time of a `with` block.

    `last` is the latest commit, for the caller to resume from or refuse. With `overwrite` it starts
    as None, though the old commit stands until a new one does.
    """

    def __init__(self, path: stores.Path, kind: str, overwrite: bool = False) -> None:
        self.location, self._kind, self._overwrite = locate(path), kind, overwrite
        self.scratch = self.location / f"{INSIDE}/scratch"
        self.last: Snapshot | None = None
        self._folders: dict[int, set[str]] = {}  # the arrays of each commit that is kept
        self._mixed = False  # with a store that was copied over it; then all stays as it is until we commit

    def __enter__(self) -> Self:
        self._refuse_other_files()
        stores.root_attributes(self.location)
        self._existed = self.location.remote or os.path.isdir(self.location.address)
        with contextlib.ExitStack() as stack:
            self._is_ours = stack.enter_context(claim(self.location))
            latest = self._read_commits()
            self.last = None if self._overwrite else latest
            stack.callback(self._tidy)
            self.scratch.remove()
            if not (self.location / f"{INSIDE}/zarr.json").is_file():
                (self.location / f"{INSIDE}/zarr.json").write(json.dumps(_GROUP).encode(), sync=True)
                (self.location / INSIDE).sync()
                self.location.sync()
            self._sweep_unfinished()
            if latest and stores.root_attributes(self.location).get("commit") != latest.number:
                self._publish(latest)  # the last writer may have died before it had
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exit.close()

    def commit(
        self,
        meta: dict[str, Any],
        arrays: Mapping[str, np.ndarray | LazyArray | StoredArray],
        runner: Runner,
        *,
        dims: Mapping[str, tuple[str, ...]] | None = None,
        final: bool = False,
    ) -> Snapshot:
        """Make these the store's contents, all at once or not at all.

        Arrays that the store already has are carried over. A `final` commit also shows those with no
        "/" in their names at the root, where one that is named like its dimension is a coordinate.
        """
        number = max(self._folders, default=0) + 1
        written = self._write_generation(number, arrays, dims or {}, runner)
        record = stores.encode_commit(Snapshot(self.location, number, self._kind, final, meta, written))
        if not (self._is_ours() and stores.commit_file(self.location, number).create(record)):
            raise StoreError(
                f"Another writer has taken over {self.location}, so this commit was not made. "
                "Let it finish, or give another path."
            )
        self._folders[number] = {array.folder.name for array in written.values()}
        self.last = stores.decode_commit(self.location, number, record)
        self._mixed = False
        if number == 1:
            (self.location / INSIDE).sync()
        if self._is_ours():
            self._publish(self.last)
            for old in sorted(self._folders)[:-_KEPT]:
                stores.commit_file(self.location, old).remove()
                del self._folders[old]
            self._sweep(number)
        return self.last

    def holds(self, array: object) -> bool:
        """Whether the array lies in this store, by whichever path it was opened."""
        if not isinstance(array, StoredArray):
            return False
        home, ours = os.path.dirname(array.folder.address), (self.location / ARRAYS).address
        return home == ours if self.location.remote else os.path.realpath(home) == os.path.realpath(ours)

    def _write_generation(
        self, number: int, arrays: Mapping[str, Any], dims: Mapping[str, tuple[str, ...]], runner: Runner
    ) -> dict[str, StoredArray]:
        generation, home = f"{number}-{secrets.token_hex(4)}", self.location / ARRAYS
        present = {home / name for names in self._folders.values() for name in names}
        carried, plans, sources = {}, {}, {}
        for index, (name, source) in enumerate(arrays.items()):
            word = re.sub(r"[^A-Za-z0-9]", "_", stores.checked_name(name))[:80]
            names = tuple(dims.get(name) or (f"{word}_{axis}" for axis in range(len(source.shape))))
            if isinstance(source, StoredArray):
                if source.folder in present:
                    carried[name] = replace(source, dims=names)
                    continue
                source = LazyArray.of(source) if source.shape else np.asarray(source)
            sources[name] = source if isinstance(source, LazyArray) else np.asarray(source)
            plans[name] = plan(home / f"{generation}-{index}-{word}", sources[name], names)
        written = carried | write_arrays(plans, sources, runner)
        if plans:
            home.sync()
        return {name: written[name] for name in arrays}

    def _refuse_other_files(self) -> None:
        names = contents(self.location)
        if self.location.is_file() or (names and INSIDE not in names):
            found = f"holds other files, such as {names[0]}" if names else "is a file"
            raise StoreError(
                f"{self.location} {found}, and is not a factorcd store. Nothing was changed. "
                "Give a new path or an empty folder."
            )

    def _read_commits(self) -> Snapshot | None:
        """Note which arrays the records name, and return the last commit if it is sound."""
        numbers, latest = stores.commit_numbers(self.location), None
        self._mixed = stores.is_mixed(self.location, numbers, stores.root_attributes(self.location))
        if self._mixed and not self._overwrite:
            raise stores.mixed_error(self.location, numbers[-1])
        for number in numbers:
            try:
                snapshot = stores.read_commit(self.location, number)
            except (StoreError, FileNotFoundError) as error:
                if isinstance(error, stores.NewerFormat) or (number == numbers[-1] and not self._overwrite):
                    raise
                self._folders[number] = set((self.location / ARRAYS).names())  # any of them may be its
                continue
            stores.check_kind(self.location, snapshot.kind, self._kind)
            self._folders[number] = {array.folder.name for array in snapshot.arrays.values()}
            if number == numbers[-1] and not self._mixed:
                latest = snapshot
        return latest

    def _publish(self, snapshot: Snapshot) -> None:
        """Make the root show this commit's finished arrays and no others. Any step of it can be redone.

        The root takes the format of the commit, so only a new commit closes a store to an earlier release.
        """
        before, arrays = stores.root_attributes(self.location), snapshot.published()
        listed = set(before.get("arrays", ()))
        shown = snapshot.number if snapshot.final else None
        is_current = (before.get("format"), before.get("commit")) == (snapshot.format, shown)
        if is_current and not listed and not arrays:
            return
        present = set(self.location.names()) - {INSIDE, "zarr.json"}
        for place in (self.location / name for name in present & (arrays.keys() - listed)):
            if before and (place.is_file() or place.names()):
                raise StoreError(f"{place} is in the way. Move it, and run this again.")
        self._write_root(snapshot.format, {"arrays": sorted(listed | arrays.keys())}, {})
        for name in present & listed:
            (self.location / f"{name}/zarr.json").remove()  # first, or missing chunks would read as zeros
            (self.location / name).remove()
        for name, array in arrays.items():
            for chunk in range(len(array.chunks)):
                snapshot.arrays[name].chunk_file(chunk).copy_to(array.chunk_file(chunk))
            describe(array)
        self._write_root(snapshot.format, {"arrays": list(arrays), "commit": shown}, arrays)
        self._mark_published(shown)

    def _mark_published(self, number: int | None) -> None:
        """A copy over this store replaces the root and leaves the mark, by which `is_mixed` knows it."""
        folder = self.location / PUBLISHED
        for name in folder.names():
            (folder / name).remove()
        if number is not None:
            (folder / str(number)).write(b"published\n")

    def _write_root(self, format: int, state: dict[str, Any], arrays: Mapping[str, StoredArray]) -> None:
        members = {name: zarr_metadata(array) for name, array in arrays.items()}
        root = _GROUP | {
            "attributes": {"factorcd": {"format": format, "kind": self._kind} | state},
            "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
        }
        (self.location / "zarr.json").write(json.dumps(root).encode(), sync=True)
        self.location.sync()

    def _sweep(self, through: float) -> None:
        """Delete the arrays that no kept commit names, of generations up to `through`."""
        needed = set().union(*self._folders.values())
        for name in (self.location / ARRAYS).names():
            generation = name.partition("-")[0]
            if name not in needed and generation.isdecimal() and int(generation) <= through:
                (self.location / f"{ARRAYS}/{name}").remove()

    def _sweep_unfinished(self) -> None:
        """Only a lock proves that no one will yet commit these. In an object store, our next commit does."""
        if self.location.remote or self._mixed:
            return
        if stores.commit_numbers(self.location) == sorted(self._folders):  # else a commit was interrupted
            self._sweep(float("inf"))
        for folder in (self.location, self.location / INSIDE, self.location / COMMITS):
            remove_partial_files(folder, of=r"(zarr|\d+)\.json")

    def _tidy(self) -> None:
        with contextlib.suppress(StoreError, OSError):  # what is left, the next writer sweeps
            if self._is_ours():
                self.scratch.remove()
            self._sweep_unfinished()
            if not self.location.remote and not stores.commit_numbers(self.location):
                (self.location / INSIDE).remove()
                if not self._existed:
                    os.rmdir(self.location.address)


def remove_temporary_stores(store: stores.Path) -> None:
    """Delete the models named STORE.xxxxxxxx.part, which commands make on their way, unless being written."""
    location = locate(store)
    folder = location.at(os.path.dirname(location.address))
    if location.remote and "://" not in folder.address:  # a whole bucket has nothing beside it
        return
    pattern = re.compile(rf"{re.escape(location.name)}\.[0-9a-f]{{8}}\.part")
    with contextlib.suppress(StoreError):  # a role may be confined to the store's own path
        for name in filter(pattern.fullmatch, folder.names()):
            _remove_unless_claimed(folder / name)


def _remove_unless_claimed(store: Location) -> None:
    if stores.is_store(store):
        with contextlib.suppress(StoreError):
            with claim(store):
                pass  # released first, or the release would write into the store again
            store.remove()
