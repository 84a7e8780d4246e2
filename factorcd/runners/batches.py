"""From our tasks to one Dask task: the values that they name become its inputs."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from . import worker
from .base import Held
from .graph import Job
from .packing import Packed
from .uploads import Upload

LARGE = 2**20  # bytes that are worth an upload, or a task that leaves them out of a transfer


class Maker(Protocol):
    def submit(self, function: Callable[..., Any], *args: Any) -> Held: ...

    def fetch(self, value: Held) -> Any: ...


@dataclass(eq=False)
class Remote(Held):
    """A value in the bundle of a job."""

    runner: Maker
    job: Job
    index: int = 0
    nbytes: int = 0
    length: int = 0
    span: worker.Span = None
    is_shared: bool = False  # every worker gets it, so it draws no task to its own

    def get(self) -> Any:
        return self.runner.fetch(self)

    def rows(self, low: int, high: int) -> Held:
        first, nbytes = self.span[0] if self.span else 0, self.nbytes * (high - low) // max(self.length, 1)
        return replace(self, nbytes=nbytes, length=high - low, span=(first + low, first + high))

    def then(self, function: Callable[..., Any], *args: Any) -> Held:
        return self.runner.submit(function, self, *args)


@dataclass(eq=False)
class Deferred(Held):
    """A call that goes with each batch that needs its value."""

    call: Packed

    def get(self) -> Any:
        function, args = self.call.open(lambda item: item)
        return function(*(arg.get() if isinstance(arg, Held) else arg for arg in args))


@dataclass(eq=False)
class Shard(Deferred):
    nbytes: int
    place: float = 0.0
    kept: Remote | None = None


@dataclass(eq=False)
class Block(Held):
    """A block of the user's collection."""

    future: Any

    def get(self) -> Any:
        return self.future.result()


def named(packs: Sequence[Packed]) -> Iterator[Any]:
    """All that stands beside these pickles, and beside those of the calls that go with them."""
    seen, waiting = set(), [item for packed in packs for item in packed.beside]
    for item in waiting:
        item = item.kept if isinstance(item, Shard) and item.kept else item
        if id(item) not in seen:
            seen.add(id(item))
            waiting += item.call.beside if isinstance(item, Deferred) else ()
            yield item


class Message:
    """A batch for one worker, as the arguments of `worker.run_batch`."""

    def __init__(self, packs: Sequence[Packed], home: str | None, budget: worker.Budget, ending: Any) -> None:
        self.inputs: list[Any] = []
        self.upload = Upload()
        self._references: dict[int, Any] = {}
        items = list(named(packs))
        self._is_large = sum(item.nbytes for item in items if isinstance(item, np.ndarray)) > 2 * LARGE
        by_job: dict[Job, list[Remote]] = {}
        for item in items:
            if isinstance(item, Remote):
                by_job.setdefault(item.job, []).append(item)
        for job, values in by_job.items():
            self._depend_on(job, values, home)
        batch = worker.Batch(list(map(self._addressed, packs)), self.upload.name, budget, ending)
        self.content = pickle.dumps(batch, protocol=5)

    def _depend_on(self, job: Job, values: list[Remote], home: str | None) -> None:
        """On the job's bundle; or, if much of that would travel in vain, on a selection from it."""
        wanted = tuple((value.index, value.span) for value in values)
        if job.home != home and job.nbytes - sum(value.nbytes for value in values) > LARGE:
            selection = job.selections.get(wanted)
            selection = selection or Job("select", job.home, worker.select, pickle.dumps(wanted), job)
            job.selections[wanted] = selection
            job, wanted = selection, tuple((index, None) for index in range(len(values)))
        for value, place in zip(values, wanted, strict=True):
            self._references[id(value)] = worker.Input(len(self.inputs), *place)
        self.inputs.append(job)

    def _addressed(self, packed: Packed) -> Packed:
        content = self._sent(packed.content) if len(packed.content) > LARGE else packed.content
        return Packed(content, list(map(self._reference, packed.beside)))  # type: ignore[arg-type]

    def _reference(self, item: Any) -> Any:
        item = item.kept if isinstance(item, Shard) and item.kept else item
        if id(item) not in self._references:
            self._references[id(item)] = self._new_reference(item)
        return self._references[id(item)]

    def _new_reference(self, item: Any) -> Any:
        if isinstance(item, Deferred):
            return worker.Call(self._addressed(item.call), is_shared=not isinstance(item, Shard))
        if isinstance(item, Block):
            self.inputs.append(item.future)
            return worker.Input(len(self.inputs) - 1, None)
        return self._sent(item) if self._is_large or isinstance(item, Held) else item

    def _sent(self, item: np.ndarray | bytes | Held) -> worker.Sent:
        self.upload.items.append(item)
        return worker.Sent(len(self.upload.items) - 1, isinstance(item, Held))

    @property
    def needs(self) -> frozenset[Upload]:
        return frozenset([self.upload] if self.upload.items else [])
