"""Our part of a Dask graph: jobs, which are submitted once a result needs them, and waited for."""

import asyncio
import concurrent.futures
import contextlib
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from distributed import Future, KilledWorker

from ..errors import FactorCDError
from .roster import NO_SCHEDULER, Roster, patience

_TICK = 0.1  # seconds for which a result is awaited at a time
_LOOK = 2.0  # seconds, at most, between two looks at the scheduler while a result is late


class Job:
    """One Dask task, whose inputs are jobs or futures. `home` is a preference that Dask may overrule."""

    def __init__(self, name: str, home: str | None, function: Callable[..., Any], *args: Any) -> None:
        self.key, self.home = f"factorcd_{name}-{uuid.uuid4().hex}", home
        self.call: tuple[Any, ...] = function, *args
        self.future: Future | None = None
        self.nbytes = 0  # of the values in its bundle, as far as they are known
        self.is_anchor = False
        self.selections: weakref.WeakValueDictionary[Any, Job] = weakref.WeakValueDictionary()
        # What must stay if Dask is to run this job and its ancestors again: uploads, and anchors.
        self.needs: frozenset[Any] = frozenset().union(*(job._passed_on for job in self.inputs))

    @property
    def inputs(self) -> list["Job"]:
        return [arg for arg in self.call if isinstance(arg, Job)]

    @property
    def _passed_on(self) -> frozenset[Any]:
        return self.needs | {self} if self.is_anchor else self.needs

    @property
    def is_done(self) -> bool:
        return bool(self.future and self.future.status not in ("pending", "lost"))

    def release(self) -> None:
        if self.future:
            self.future.release()


class Graph:
    def __init__(self, client: Any, roster: Roster) -> None:
        self._client, self._roster = client, roster
        self._submitted: weakref.WeakSet[Job] = weakref.WeakSet()

    def submit(self, jobs: Iterable[Job]) -> None:
        """With their ancestors, in one turn of the client's loop, which would hold all but the first back."""

        async def submit_all() -> None:
            for job in jobs:
                self._submit(job)

        with self._explained():
            self._client.sync(submit_all)

    def _submit(self, last: Job) -> None:
        line = [last]
        while line:
            if waiting := [job for job in line[-1].inputs if job.future is None]:
                line += waiting
            elif (job := line.pop()).future is None:
                call = [arg.future if isinstance(arg, Job) else arg for arg in job.call]
                where = {"workers": [job.home], "allow_other_workers": True} if job.home else {}
                # Ahead of the user's own graph, whose blocks are then freed as they come.
                job.future, job.call = self._client.submit(*call, key=job.key, priority=1, **where), ()
                self._submitted.add(job)

    def fetch(self, job: Job) -> concurrent.futures.Future[Any]:
        """A submitted job's value, on its way. Release the job to give it up."""

        async def result(future: Any) -> Any:
            try:
                return await future
            except asyncio.CancelledError:
                raise concurrent.futures.CancelledError from None

        return asyncio.run_coroutine_threadsafe(result(job.future), self._client.loop.asyncio_loop)

    def finish(self, jobs: Sequence[Job]) -> bool:
        """Run them, and say whether all succeeded."""

        async def done() -> None:
            while not all(job.is_done for job in jobs):
                await asyncio.sleep(0.002)

        self.submit(jobs)
        self.wait(asyncio.run_coroutine_threadsafe(done(), self._client.loop.asyncio_loop))
        return all(job.future and job.future.status == "finished" for job in jobs)

    def wait(self, arrival: concurrent.futures.Future[Any], meanwhile: Callable[[], None] = bool) -> Any:  # type: ignore[assignment]
        """What is arriving, unless nothing of ours moves for as long as our patience lasts.

        Only the waiting counts, and not our own calls between: to await and admit a worker can take long.
        """
        most, left = patience(), None
        unwatched = standstill = 0.0
        while not concurrent.futures.wait([arrival], _TICK).done:
            meanwhile()
            unwatched += _TICK
            if unwatched < min(most / 5, _LOOK):
                continue
            self._roster.refresh()  # which waits, and gives up, if no worker is left
            before = left
            left, obstacle = self._roster.obstacle([job.key for job in list(self._submitted)])
            standstill = standstill + unwatched if obstacle and before in (None, left) else 0.0
            unwatched = 0.0
            if standstill > most:
                self._roster.give_up(f"Nothing has moved for {most:g} s: {obstacle}.")
        with self._explained():
            return arrival.result()

    def close(self) -> None:
        for job in list(self._submitted):
            job.release()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Dask's own failures, in our words. What a task raised passes as it is."""
        try:
            yield
        except KilledWorker as error:
            raise FactorCDError(
                f"The task {error.task} was lost with its worker {error.allowed_failures + 1} times. See the "
                "workers' logs: if they run out of memory, give a lower memory= or larger workers."
            ) from error
        except Exception as error:
            if self._client.status != "running":
                raise FactorCDError(NO_SCHEDULER) from error
            if isinstance(error, concurrent.futures.CancelledError):
                raise FactorCDError(f"Dask cancelled a task of this call. Run it again. {error}") from error
            raise
