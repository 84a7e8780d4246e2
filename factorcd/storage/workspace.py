"""The means of one call: who runs its tasks, how much memory they get, and where they spill."""

import contextlib
import functools
import secrets
import tempfile
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from ..runners import machine
from ..runners.base import Runner
from ..runners.machine import HEADROOM, format_memory
from ..runners.threads import Threads
from .location import Location
from .shelf import Keeper, Shelf

_SHELF_SHARE = 1 / 3  # of the room, at most, for one shelf in memory


@contextlib.contextmanager
def workspace(
    n_jobs: int | None = None,
    memory: str | float | None = None,
    client: Any = None,
    scratch: Location | None = None,
) -> Iterator["Workspace"]:
    """Threads, or `client`'s workers, within `memory` for each process. Scratch files go on exit."""
    threads = machine.thread_count(n_jobs)
    limit = None if memory is None else machine.parse_memory(memory)
    with machine.one_blas_thread(), contextlib.ExitStack() as cleanup:
        yield Workspace(threads, limit, client, scratch, cleanup)


class Workspace:
    runner: Runner

    def __init__(
        self,
        threads: int,
        limit: int | None,
        client: Any,
        scratch: Location | None,
        cleanup: contextlib.ExitStack,
    ) -> None:
        self._scratch, self._cleanup = scratch, cleanup
        self._shelves: list[Shelf] = []
        self._budget = limit or machine.default_budget()
        if machine.resident() > self._budget / 2:
            machine.give_back()
        self._taken = machine.resident() + HEADROOM
        self._folders = cleanup.enter_context(contextlib.ExitStack())  # removed once the runner has stopped
        self.runner = Threads(threads, high_water=limit and limit - HEADROOM)
        cleanup.callback(self.runner.close)
        self.runner.fit_into(self.room, 0)

    @property
    def room(self) -> int:
        """Bytes left for data in each process."""
        return max(0, self._budget - self._taken - sum(shelf.claim for shelf in self._shelves))

    def reserve(self, task_bytes: int, shared_bytes: int = 0) -> None:
        """Declare what one task needs from now on, with its shard and result, and what all tasks share.

        Fewer tasks run at once if they must. What is left goes to `runner.hold`.
        """
        need = int(task_bytes + shared_bytes)
        if need > self.room:
            least = 1.02 * (self._budget - self.room if self.room else self._taken) + need
            raise InputError(
                f"A memory budget of {format_memory(self._budget)} is too small: a process needs "
                f"{format_memory(self._taken)} for itself and {format_memory(need)} for this work. "
                f'Give memory="{format_memory(least)}" or more.'
            )
        self.runner.fit_into(self.room - int(shared_bytes), int(task_bytes))

    def shelf(self, nbytes: float, *, lasting: bool = False) -> Shelf:
        """A place for about `nbytes` of arrays. `lasting` ones stay for as long as their parcels do."""
        if nbytes <= _SHELF_SHARE * self.room:
            self._shelves.append(Shelf(claim=int(nbytes)))
            return self._shelves[-1]
        if lasting:
            folder = Location(tempfile.mkdtemp(prefix="factorcd-"))
            return Shelf(folder, keeper=Keeper(folder))
        return Shelf(self._folder)

    @functools.cached_property
    def _folder(self) -> Location:
        if self._scratch is None or self._scratch.remote:
            folder = Location(tempfile.mkdtemp(prefix="factorcd-"))
        else:
            folder = self._scratch / secrets.token_hex(4)
            (folder / "probe").write(b"1")
        self._folders.callback(folder.remove)
        return folder
