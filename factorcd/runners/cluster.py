"""Tasks on the workers of a Dask cluster.

A Dask task costs milliseconds, so each worker gets its part of a map as one batch. Everything is
pinned to a worker: shards stay where they are, and what a lost worker had is made again on the others.
"""

import concurrent.futures
import itertools
import time
import weakref
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Future

from ..errors import FactorCDError
from . import worker
from .base import Held, Runner, T
from .courier import Courier, Lost, is_alive
from .machine import usable_cores
from .messages import Packed, Shelf, pack
from .roster import Roster
from .threads import Threads

_DEPTH = 8  # tasks in a batch for each of its worker's threads, if the budget allows
_ATTEMPTS = 6
_POLL = 0.25  # seconds between looks at who is alive

Task = tuple[Any, ...]


@dataclass(eq=False)
class _Shared(Held):
    call: Packed
    number: int
    sent: Packed | None = None  # the call once scattered: workers fetch it from each other


@dataclass(eq=False)
class _Shard(Held):
    call: Packed
    number: int  # its place in its list, from which its worker follows
    size: int
    kept: tuple[str, Future] | None = None  # a worker's address, and the shard there


@dataclass(eq=False)
class _Batch:
    address: str
    arrival: concurrent.futures.Future[list[Packed | worker.Failure]]
    outcomes: deque[Packed | worker.Failure] | None = None


class Dask(Runner):
    """At most `threads` tasks at a time on each worker, and `limit` bytes, where these are given."""

    remote = True

    def __init__(self, client: Any, threads: int | None = None, limit: int | None = None) -> None:
        self.roster = Roster(client, limit)
        self.shelf: Shelf | None = None  # a folder that all can see is faster than sockets
        self._courier, self._limit = Courier(client), limit
        self._most = threads or max(self.roster.threads.values())
        self._packers = Threads(min(4, usable_cores()))
        self._shards: weakref.WeakSet[_Shard] = weakref.WeakSet()
        self._shared: weakref.WeakSet[_Shared] = weakref.WeakSet()
        self._numbers = itertools.count()
        self._lockers: dict[str, Future] = {}
        self.fit_into(2**62, 0)

    def map(self, function: Callable[..., T], tasks: Iterable[Task]) -> Iterator[T]:
        numbered = enumerate(tasks)
        waves: deque[tuple[dict[int, Task], dict[int, _Batch]]] = deque()
        try:
            while True:
                self.roster.refresh(older_than=_POLL)
                while len(waves) < 2 and (wave := dict(itertools.islice(numbered, self._wave_length()))):
                    waves.append((wave, self._launch(function, wave)))
                if not waves:
                    return
                yield from self._collect(function, *waves[0])
                waves.popleft()
        finally:
            for _, batches in waves:  # a traceback would keep them, and so their tasks, alive
                batches.clear()

    def share(self, function: Callable[..., Any], *args: Any) -> Held:
        if any(isinstance(arg, Held) for arg in args):
            function, args = _same, (next(self.map(function, [args])),)
        shared = _Shared(pack((function, args), self.shelf), next(self._numbers))
        self._discard_with(shared, shared.call)
        self._shared.add(shared)
        return shared

    def hold(self, loaders: Sequence[Callable[[], Any]], sizes: Sequence[int]) -> list[Held]:
        shards: list[Held] = []
        calls = self._packers.map(pack, (((load, ()), self.shelf) for load in loaders))
        for number, (call, size) in enumerate(zip(calls, sizes, strict=True)):
            shards.append(shard := _Shard(call, number, max(int(size), call.nbytes)))  # a view becomes a copy
            self._discard_with(shard, call)
            self._shards.add(shard)
        return shards

    def fit_into(self, room: int, task_bytes: int) -> None:
        self._room, self._task_bytes = room, task_bytes
        self._fitting = room // max(task_bytes, 1)
        window = max(1, min(2 * self._most, self._fitting - 1))
        self.width = min(self._most, window)
        self._depth = max(1, min(_DEPTH, self._fitting // (8 * self.width)))
        waiting = 0 if self.shelf else 2 * self._depth * self.width  # results that the client has yet to take
        self._spare = max(0, room - max(window + 1, waiting) * task_bytes)
        self._packers.fit_into(room, task_bytes)
        kept = self._kept_bytes()
        for shard in list(self._shards):
            if shard.kept and kept[shard.kept[0]] > self._spare:
                kept[shard.kept[0]] -= shard.size
                shard.kept = None

    def close(self) -> None:
        for shard in list(self._shards):
            shard.kept = None
        for shared in list(self._shared):
            shared.sent = None
        self._lockers.clear()
        self._packers.close()

    def _discard_with(self, owner: object, packed: Packed) -> None:
        if self.shelf and (parcels := packed.parcels()):
            weakref.finalize(owner, self.shelf.discard, parcels).atexit = False

    def _seats(self) -> list[str]:
        """Each worker's address, once for every task that it runs at a time, dealt round by round."""
        threads = self.roster.threads
        return [address for turn in range(self.width) for address in threads if turn < threads[address]]

    def _wave_length(self) -> int:
        seats = len(self._seats())
        return seats * max(1, min(self._depth, self._fitting // (4 * seats)))

    def _kept_bytes(self) -> Counter[str]:
        kept: Counter[str] = Counter()
        for shard in list(self._shards):
            if shard.kept:
                kept[shard.kept[0]] += shard.size
        return kept

    def _launch(self, function: Callable[..., Any], wave: dict[int, Task]) -> dict[int, _Batch]:
        """Send each worker its tasks. Gives each task's batch, or none at all if a worker has just gone."""
        seats, kept = self._seats(), self._kept_bytes()
        groups: dict[str, dict[int, Task]] = {}
        for place, task in wave.items():
            shards = (item.number for item in task if isinstance(item, _Shard))
            groups.setdefault(seats[next(shards, place) % len(seats)], {})[place] = task
        packed = list(
            self._packers.map(self._pack, ((function, group.values()) for group in groups.values()))
        )
        try:
            messages = {
                address: self._message(work, held, address, kept)
                for address, (work, held) in zip(groups, packed, strict=True)
            }
            name = getattr(getattr(function, "func", function), "__name__", "map")
            futures = self._courier.submit_together(worker.run_batch, messages, name)
        except Lost:
            return {}
        batches: dict[int, _Batch] = {}
        for address, (work, _), future in zip(groups, packed, futures, strict=True):
            batch = _Batch(address, self._courier.fetch(future))
            batches |= dict.fromkeys(groups[address], batch)
            weakref.finalize(batch, batch.arrival.cancel).atexit = False
            self._discard_with(batch, work)
        return batches

    def _pack(self, function: Callable[..., Any], tasks: Iterable[Task]) -> tuple[Packed, list[Any]]:
        """The tasks with slots in place of their held values, and those values."""
        slots: dict[Held, worker.Slot] = {}

        def slotted(item: Any) -> Any:
            return slots.setdefault(item, worker.Slot(len(slots))) if isinstance(item, Held) else item

        return pack((function, [tuple(map(slotted, task)) for task in tasks]), self.shelf), list(slots)

    def _message(self, work: Packed, held: list[Any], address: str, kept: Counter[str]) -> worker.Batch:
        if not is_alive(self._lockers.get(address)):
            self._lockers[address] = self._courier.submit(worker.new_locker, None, address, "shared")
        return worker.Batch(
            work=self._courier.scatter(work, address),
            held=[
                self._place(item, address, kept) if isinstance(item, _Shard) else self._offer(item, address)
                for item in held
            ],
            locker=self._lockers[address],
            wanted={shared.number for shared in list(self._shared)},
            shelf=self.shelf,
            budget=worker.Budget(
                min(self.width, self.roster.threads[address]), self._limit, self._room, self._task_bytes
            ),
        )

    def _offer(self, shared: _Shared, address: str) -> worker.Shared:
        if not (
            shared.sent and all(is_alive(part) for part in shared.sent.frames if isinstance(part, Future))
        ):
            shared.sent = self._courier.scatter(shared.call, address)
        return worker.Shared(shared.number, shared.sent)

    def _place(self, shard: _Shard, address: str, kept: Counter[str]) -> Future | Packed:
        """The shard on that worker, or the call that loads it if there is no room to keep it."""
        if shard.kept:
            if shard.kept[0] == address and is_alive(shard.kept[1]):
                return shard.kept[1]
            kept[shard.kept[0]] -= shard.size
            shard.kept = None
        call = self._courier.scatter(shard.call, address)
        if kept[address] + shard.size > self._spare:
            return call
        kept[address] += shard.size
        shard.kept = address, self._courier.submit(worker.load_shard, call, address, "shard")
        return shard.kept[1]

    def _collect(
        self, function: Callable[..., Any], wave: dict[int, Task], batches: dict[int, _Batch]
    ) -> Iterator[Any]:
        for place in list(wave):
            for attempt in itertools.count(1):
                try:
                    outcome = self._next_outcome(batches.pop(place, None))
                    break
                except Lost as lost:
                    time.sleep(_POLL * (attempt - 1))  # news of a death takes a moment to reach us
                    self.roster.refresh()
                    if attempt == _ATTEMPTS:
                        raise FactorCDError(
                            f"One task was lost with its worker {_ATTEMPTS} times. See the workers' logs: "
                            "if they run out of memory, give a lower memory= or larger workers."
                        ) from lost
                    batches.clear()
                    batches |= self._launch(function, wave)
            if isinstance(outcome, worker.Failure):
                raise outcome.error
            del wave[place]
            yield self._opened(outcome)

    def _opened(self, packed: Packed) -> Any:
        value = packed.open()
        if self.shelf:
            self.shelf.discard(packed.parcels())
        return value

    def _next_outcome(self, batch: _Batch | None) -> Packed | worker.Failure:
        while batch and batch.outcomes is None and batch.address in self.roster.threads:
            try:
                batch.outcomes = deque(batch.arrival.result(_POLL))
            except concurrent.futures.CancelledError:
                break
            except TimeoutError:
                self.roster.refresh()
        if batch is None or batch.outcomes is None:
            raise Lost
        return batch.outcomes.popleft()


def _same(value: T) -> T:
    return value
