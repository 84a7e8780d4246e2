"""Tasks on the workers of a Dask cluster.

A Dask task costs milliseconds, so each worker gets its part of a map as one batch. Everything is
pinned to a worker: shards stay where they are, and what a lost worker had is made again on the others.
"""

import io
import pickle
import uuid
import weakref
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from distributed import Future, KilledWorker

from ..errors import FactorCDError
from . import worker
from .base import Held, Runner, T
from .messages import LARGE, Packed, Shelf, pack
from .roster import Roster

_DEPTH = 8  # tasks in a batch for each of its worker's threads, if the budget allows
_ATTEMPTS = 8
_POLL = 0.25  # seconds between looks at who is alive, while a batch is out

Numbered = tuple[int, tuple[Any, ...]]  # a task, after its place in the map


class _Lost(Exception):
    """A worker or its data has gone."""


@dataclass(eq=False)
class _Remote(Held):
    """A call whose value workers keep: a shard on one of them, and a shared value on each."""

    call: Packed
    number: int | None = None  # a shard's place in its list, from which its worker follows
    size: int = 0
    copies: dict[str, Future] = field(default_factory=dict)
    sent: Packed | None = None  # a shared value's call once scattered: workers fetch it from each other


@dataclass(eq=False)
class _Batch:
    address: str
    future: Future
    outcomes: deque[Packed | worker.Failure] | None = None


class Dask(Runner):
    """At most `threads` tasks at a time on each worker, and `limit` bytes, where these are given."""

    remote = True

    def __init__(self, client: Any, threads: int | None = None, limit: int | None = None) -> None:
        self.roster = Roster(client, limit)
        self.shelf: Shelf | None = None  # a folder that all can see is faster than sockets
        self._client, self._limit = client, limit
        self._most = threads or max(self.roster.threads.values())
        self._held: weakref.WeakSet[_Remote] = weakref.WeakSet()
        self.fit_into(2**62, 0)

    def map(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        numbered = enumerate(tasks)
        waves: deque[tuple[deque[Numbered], dict[int, _Batch]]] = deque()
        self.roster.refresh()
        while True:
            while len(waves) < 2 and (wave := deque(islice(numbered, self._wave_length()))):
                waves.append((wave, self._launch(function, wave)))
            if not waves:
                return
            yield from self._collect(function, *waves.popleft())

    def share(self, function: Callable[..., Any], *args: Any) -> Held:
        if any(isinstance(arg, Held) for arg in args):
            function, args = _same, (next(self.map(function, [args])),)
        return self._remote(function, args)

    def hold(self, loaders: Sequence[Callable[[], Any]], sizes: Sequence[int]) -> list[Held]:
        shards = [self._remote(load, ()) for load in loaders]
        for number, (shard, size) in enumerate(zip(shards, sizes, strict=True)):
            shard.number, shard.size = (
                number,
                max(int(size), shard.call.nbytes),
            )  # a view here is a copy there
        return list(shards)

    def fit_into(self, room: int, task_bytes: int) -> None:
        self._room, self._task_bytes = room, task_bytes
        self._fitting = room // max(task_bytes, 1)
        window = max(1, min(2 * self._most, self._fitting - 1))
        self.width = min(self._most, window)
        self._depth = max(1, min(_DEPTH, self._fitting // (8 * self.width)))
        waiting = 0 if self.shelf else 2 * self._depth * self.width  # results that the client has yet to take
        self._spare = max(0, room - max(window + 1, waiting) * task_bytes)
        kept = self._kept_bytes()
        for shard in list(self._held):
            for address in [
                address for address in shard.copies if shard.size and kept[address] > self._spare
            ]:
                kept[address] -= shard.size
                del shard.copies[address]

    def close(self) -> None:
        for held in list(self._held):
            held.copies, held.sent = {}, None

    def _remote(self, function: Callable[..., Any], args: tuple[Any, ...]) -> _Remote:
        held = _Remote(pack((function, args), self.shelf))
        self._discard_with(held, held.call)
        self._held.add(held)
        return held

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
        for held in list(self._held):
            for address in held.copies:
                kept[address] += held.size
        return kept

    def _launch(self, function: Callable[..., Any], wave: Iterable[Numbered]) -> dict[int, _Batch]:
        """Send each worker its tasks, and give the batch of each task that got under way."""
        seats, kept = self._seats(), self._kept_bytes()
        groups: dict[str, dict[int, tuple[Any, ...]]] = {}
        for place, task in wave:
            shards = (item.number for item in task if isinstance(item, _Remote) and item.number is not None)
            groups.setdefault(seats[next(shards, place) % len(seats)], {})[place] = task
        batches: dict[int, _Batch] = {}
        for address, tasks in groups.items():
            try:
                batches |= dict.fromkeys(tasks, self._send(function, list(tasks.values()), address, kept))
            except _Lost:
                break
        return batches

    def _send(
        self, function: Callable[..., Any], tasks: list[tuple[Any, ...]], address: str, kept: Counter[str]
    ) -> _Batch:
        held = list(dict.fromkeys(item for task in tasks for item in task if isinstance(item, _Remote)))
        slots = {item: worker.Slot(place) for place, item in enumerate(held)}
        tasks = [tuple(slots[item] if isinstance(item, _Remote) else item for item in task) for task in tasks]
        values = [self._on_worker(item, address, kept) for item in held]
        work = pack((function, tasks), self.shelf)
        threads = min(self.width, self.roster.threads[address])
        message = worker.Batch(
            self._scattered(work, address),
            values,
            self.shelf,
            threads,
            self._room,
            self._task_bytes,
            self._limit,
        )
        name = getattr(getattr(function, "func", function), "__name__", "map")
        batch = _Batch(address, self._submit(worker.run_batch, message, address, name))
        self._discard_with(batch, work)
        return batch

    def _on_worker(self, held: _Remote, address: str, kept: Counter[str]) -> Future | Packed:
        """The worker's copy of the value, or the call that makes it if there is no room to keep one."""
        if address in held.copies and _is_alive(held.copies[address]):
            return held.copies[address]
        if held.number is None:
            if not (
                held.sent and all(_is_alive(part) for part in held.sent.frames if isinstance(part, Future))
            ):
                held.sent = self._scattered(held.call, address)
            held.copies[address] = self._submit(worker.make, held.sent, address, "shared")
            return held.copies[address]
        for former in held.copies:
            kept[former] -= held.size
        held.copies = {}
        call = self._scattered(held.call, address)
        if kept[address] + held.size > self._spare:
            return call
        kept[address] += held.size
        held.copies[address] = self._submit(worker.make, call, address, "shard")
        return held.copies[address]

    def _scattered(self, packed: Packed, address: str) -> Packed:
        """With futures in place of the large frames that are not on the shelf."""
        large = {
            place: np.frombuffer(frame, np.uint8)
            for place, frame in enumerate(packed.frames)
            if not callable(frame) and len(frame) >= (LARGE if place else 8 * LARGE)
        }
        if not large:
            return packed
        try:
            futures = self._client.scatter(list(large.values()), workers=[address], hash=False, timeout=1)
        except (OSError, CancelledError, KeyError) as error:
            raise _Lost from error
        sent = dict(zip(large, futures, strict=True))
        return packed._replace(frames=[sent.get(place, frame) for place, frame in enumerate(packed.frames)])

    def _submit(self, entry: Callable[..., Any], message: Any, address: str, name: str) -> Future:
        """Dask sees only bytes and futures, so it neither searches our values nor takes any for a key."""
        envelope = _Envelope(message)
        key = f"factorcd-{name.strip('_<>')}-{uuid.uuid4().hex}"
        try:
            return self._client.submit(entry, envelope.content, *envelope.futures, key=key, workers=[address])
        except (CancelledError, RuntimeError) as error:  # an input has just gone, or the client has closed
            raise _Lost from error

    def _collect(
        self, function: Callable[..., Any], wave: deque[Numbered], batches: dict[int, _Batch]
    ) -> Iterator[Any]:
        failures = 0
        while wave:
            try:
                outcome = self._next_outcome(batches.pop(wave[0][0], None))
            except _Lost as lost:
                if (failures := failures + 1) == _ATTEMPTS:
                    raise FactorCDError(
                        f"One task was lost with its worker {_ATTEMPTS} times. See the workers' logs: "
                        "if they run out of memory, give a lower memory= or larger workers."
                    ) from lost
                self.roster.refresh()
                batches = self._launch(function, wave)
                continue
            if isinstance(outcome, worker.Failure):
                raise outcome.error
            wave.popleft()
            failures = 0
            yield self._opened(outcome)

    def _opened(self, packed: Packed) -> Any:
        value = packed.open()
        if self.shelf:
            self.shelf.discard(packed.parcels())
        return value

    def _next_outcome(self, batch: _Batch | None) -> Packed | worker.Failure:
        while batch and batch.outcomes is None and batch.address in self.roster.threads:
            try:
                batch.outcomes = deque(batch.future.result(timeout=_POLL))
            except TimeoutError:
                self.roster.refresh()
            except (CancelledError, KilledWorker, OSError) as error:
                raise _Lost from error
        if batch is None or batch.outcomes is None:
            raise _Lost
        return batch.outcomes.popleft()


class _Envelope(pickle.Pickler):
    """A message's pickle, and beside it the futures that it names."""

    def __init__(self, message: Any) -> None:
        super().__init__(file := io.BytesIO(), protocol=5)
        self.futures: list[Future] = []
        self.dump(message)
        self.content = file.getvalue()

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Future):
            return None
        self.futures.append(value)
        return len(self.futures) - 1


def _is_alive(future: Future) -> bool:
    return future.status in ("pending", "finished")


def _same(value: T) -> T:
    return value
