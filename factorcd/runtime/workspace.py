"""The resources of one call: who runs its tasks, how much memory they get, and where they spill."""

import contextlib
import functools
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError, StoreError
from ..recycling import recycling
from ..runners import machine, temporary
from ..runners.base import Runner
from ..runners.machine import format_memory
from ..runners.threads import Threads
from ..storage.addresses import locate
from ..storage.location import Location
from ..storage.stores import INSIDE
from .forecast import DataSize, Need, need_of
from .scratch import OverflowScratch, Scratch, ScratchFolder, WorkerScratch

if TYPE_CHECKING:
    from ..runners.roster import Roster

_SCRATCH_SHARE = 1 / 3  # of the room, at most, for one scratch in memory
_LEAST_NAMED = 96_000_000  # bytes of need that a refusal allows for: about a full task, of whatever stage


class Resources(NamedTuple):
    """Threads, or `client`'s workers, within `memory` for each process."""

    n_jobs: int | None = None
    memory: Any = None
    client: Any = None
    scratch_root: Location | None = None

    @contextlib.contextmanager
    def open(self) -> Iterator["Workspace"]:
        """Scratch files go on exit."""
        limit = None if self.memory is None else machine.parse_memory(self.memory)
        temporary.remove_abandoned_once()
        with machine.one_blas_thread(), contextlib.ExitStack() as cleanup:
            work = Workspace(self, limit, cleanup)
            cleanup.callback(work.runner.close)  # before the folders go
            yield work


def workspace(*resources: Any, **named: Any) -> contextlib.AbstractContextManager["Workspace"]:
    return Resources(*resources, **named).open()


class Workspace:
    runner: Runner

    def __init__(self, resources: Resources, limit: int | None, cleanup: contextlib.ExitStack) -> None:
        n_jobs, _, client, self.root = self._resources = resources
        self._cleanup = cleanup
        self._in_memory: list[Scratch] = []
        self._expected, self._reserved = Need(), 0
        self._roster: Roster | None = None
        threads = machine.thread_count(n_jobs)
        if client is None:
            self.runner = Threads(threads, limit)
        else:
            self._join(client, threads if n_jobs is not None and n_jobs > 0 else None, limit)
        budget = limit or machine.default_budget()
        self._own = budget, machine.taken(budget)
        processes = {"": self._own, **(self._roster.memory if self._roster else {})}
        self._tightest = min(processes, key=lambda name: processes[name][0] - processes[name][1])
        self._budget, self._taken = processes[self._tightest]
        self._most_taken = max(taken for _, taken in processes.values())
        self.runner.fit_into(self.room, 0)

    @property
    def room(self) -> int:
        """Bytes left for data in each process."""
        return max(0, self._budget - self._taken - self._claimed)

    @property
    def own_room(self) -> int:
        """The same in this process, which holds nothing of what is on workers."""
        claimed = sum(scratch.claim for scratch in self._in_memory if scratch.in_memory)
        return max(0, self._own[0] - self._own[1] - claimed)

    @property
    def processes(self) -> int:
        """That run tasks."""
        return len(self._roster.threads) if self._roster else 1

    @contextlib.contextmanager
    def nested(self) -> Iterator["Workspace"]:
        """For temporary work, whose scratch is then freed. It has the room that is left now."""
        with self._resources.open() as inner:
            inner._expected = self._expected
            yield inner

    def expect(self, size: DataSize) -> None:
        """Declare the size of the data as soon as it is known, for the forecast of the stages to come."""
        self._expected = self._expected.at_least(need_of(size._replace(remote=self.runner.remote)))

    def enough(self, need: int = 0) -> float:
        """A budget with which the whole call would get through, if a stage of it needs so many bytes."""
        machine.give_back()
        # This process may be the one to try again, with the kernels and the data that it has now.
        taken = max(self._most_taken + self._claimed, machine.resident() + machine.HEADROOM)
        # The margins cover the next process's own size, and scratch that is placed before any forecast.
        return 1.02 * taken + max(need, *self._expected, _LEAST_NAMED) / (1 - _SCRATCH_SHARE)

    def reserve(self, task_bytes: int, shared_bytes: int = 0) -> None:
        """Declare what one task needs from now on, with its shard and result, and what all tasks share.

        Fewer tasks run at once if they must. What is left goes to `runner.hold`.
        """
        need = int(task_bytes + shared_bytes)
        if need > self.room:
            least = self.enough(need)
            who = f"worker {self._tightest}" if self._tightest else "a process"
            workers = f", on workers whose own limit is {format_memory(1.5 * least)}" if self._roster else ""
            raise InputError(
                f"A memory budget of {format_memory(self._budget)} is too small: {who} needs "
                f"{format_memory(self._taken + self._claimed)} for itself and {format_memory(need)} for this "
                f'work. Give memory="{format_memory(least)}" or more{workers}.'
            )
        self._reserved = need
        self.runner.fit_into(self.room - int(shared_bytes), int(task_bytes))

    def set_aside(self, nbytes: int) -> None:
        """Count what each process will hold until the call ends, beside all that its stages reserve."""
        if nbytes > self.room:
            self.reserve(0, nbytes + self._expected.everywhere)  # which refuses
        self._in_memory.append(Scratch(claim=int(nbytes)))

    def recycle(self, nbytes: int, needed: int) -> None:
        """Keep so many bytes of dropped arrays for reuse, if there is ample room beside what is `needed`."""
        if not self._roster and needed + nbytes <= self.room * _SCRATCH_SHARE:
            self.set_aside(nbytes)
            self._cleanup.enter_context(recycling(nbytes))

    def scratch_room(self, last: bool = False) -> float:
        """The most bytes that a new scratch may have in the memory of each process that runs tasks."""
        return _scratch_room(self.room, 0 if last else max(self._reserved, self._expected.everywhere))

    def scratch(self, nbytes: float | None, *, lasting: bool = False, last: bool = False) -> Scratch:
        """A place where tasks can leave about `nbytes` of arrays, or an unknown amount.

        They go when the workspace ends. On threads, `lasting` ones stay for as long as they are referred to,
        unless there is a store to commit them to. Scratch leaves free what the stages to come are expected to
        need, unless it is that of the `last` stage, which knows its own need.
        """
        if not self._roster:
            return self.own_scratch(nbytes, lasting=lasting, last=last)
        share = (nbytes or 0) / self.processes
        fits = nbytes is not None and share <= self.scratch_room(last) / self._roster.calls()
        self._in_memory.append(WorkerScratch(None, int(share) * fits, None, self.processes, not fits))
        return self._in_memory[-1]

    def own_scratch(self, nbytes: float | None, *, lasting: bool = False, last: bool = False) -> Scratch:
        """The same in this process's memory, or in its files."""
        needed = 0 if last else max(self._reserved, *self._expected)
        if nbytes is not None and nbytes <= _scratch_room(self.own_room, needed):
            self._in_memory.append(Scratch(claim=int(nbytes)))
            return self._in_memory[-1]
        if lasting and self.root is None:
            _check_free_space(self._temporary, nbytes)
            return lasting_files()
        folder = self._local_folder()
        _check_free_space(folder, nbytes)
        return Scratch(folder)

    def overflow(self) -> Scratch:
        """Files for arrays that turn out too large for memory. It costs nothing if none does."""
        return self.scratch(None) if self._roster else OverflowScratch(self._local_folder)

    def require_visible(self, location: Location) -> None:
        """Refuse at once a file or folder that some worker cannot see."""
        if self._roster and (blind := self._roster.failing(functools.partial(_exists, location))):
            store = str(location).partition(f"/{INSIDE}/")[0]
            raise StoreError(
                f"Worker {blind[0]} cannot see {store}. Use a file system that all workers share, "
                "or an object store whose credentials are in their environment."
            )

    def _local_folder(self) -> Location:
        folder = self._in_store if self.root and not self.root.remote else self._temporary
        assert folder is not None
        return folder

    def _join(self, client: Any, threads: int | None, limit: int | None) -> None:
        from ..runners.cluster import Dask

        self.runner = runner = Dask(client, threads, limit)
        self._roster = runner.roster
        self._cleanup.callback(runner.close)
        if self._in_store:
            self.require_visible(self._in_store)

    @property
    def _claimed(self) -> int:
        return sum(scratch.claim for scratch in self._in_memory)

    @functools.cached_property
    def _in_store(self) -> Location | None:
        if self.root is None:
            return None
        folder = self.root / secrets.token_hex(8)
        (folder / "probe").write(b"for workers to look for")
        self._cleanup.callback(_remove_quietly, folder)
        return folder

    @functools.cached_property
    def _temporary(self) -> Location:
        folder = _temporary_folder()
        self._cleanup.callback(_remove_quietly, folder)
        return folder


def lasting_files() -> Scratch:
    """Temporary files of this process, which stay for as long as they are referred to."""
    folder = _temporary_folder()
    return Scratch(folder, owner=ScratchFolder(folder))


def _scratch_room(room: int, needed: int) -> float:
    return max(0, min(_SCRATCH_SHARE * room, room - needed))


def _temporary_folder() -> Location:
    try:
        return locate(tempfile.mkdtemp(prefix=temporary.prefix()))
    except OSError as error:
        raise StoreError(
            f"Cannot make a temporary folder: {error}. Set TMPDIR to a disk with room."
        ) from error


def _check_free_space(folder: Location, nbytes: float | None) -> None:
    free = shutil.disk_usage(folder.address).free
    if nbytes and nbytes > 2 * free:  # sizes are estimates that err high, so a near miss gets its chance
        raise StoreError(
            f"This needs about {format_memory(nbytes)} of scratch files, and the disk of {folder} has "
            f"{format_memory(free)} free. Free some space, or put store= or TMPDIR on a larger disk."
        )


def _exists(location: Location) -> bool:
    return location.is_file() or bool(location.names())


def _remove_quietly(folder: Location) -> None:
    with contextlib.suppress(StoreError):  # it must not hide the error that ended the call
        folder.remove()
