"""Tasks on this process's threads. Kernels release the GIL, so they run side by side."""

import contextlib
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from itertools import chain, islice
from typing import Any

from .base import Held, Runner, T, Task, Value
from .machine import HEADROOM, give_back, resident
from .pool import Call, Pool, is_inside_call
from .tree import Tree

_GRACE = 0.5  # seconds for which a map that has failed or been interrupted waits for its running tasks


class Threads(Runner):
    """`threads` tasks at a time. As the process nears `limit` bytes, freed memory goes back to the system."""

    remote = False

    def __init__(self, threads: int = 1, limit: int | None = None) -> None:
        self.width = self._most = threads
        self._window = 2 * threads  # tasks begun whose results the consumer has yet to take
        self._high_water = None if limit is None else limit - HEADROOM
        self._spare: float = float("inf")
        self._kept: weakref.WeakSet[_Shard] = weakref.WeakSet()
        self._workers, self._readers = Pool(), Pool()

    def map(self, function: Callable[..., T], tasks: Iterable[Task], evenly: bool = False) -> Iterator[T]:
        tasks = iter(tasks)
        if self._window > 1 and not is_inside_call():
            first = deque(islice(tasks, 2))
            several = len(first) > 1 and (self.width > 1 or any(map(_is_streamed, first[0])))
            tasks = chain((first.popleft() for _ in range(len(first))), tasks)
            if several:
                yield from self._overlap(function, tasks)
                return
        for task in tasks:
            yield self._run(function, task)

    def total(self, function: Callable[..., Any], tasks: Sequence[Task]) -> Held:
        return Value(Tree(len(tasks)).total(self.map(function, tasks)))

    def map_and_total(
        self, function: Callable[..., tuple[T, Any]], tasks: Sequence[Task]
    ) -> tuple[list[T], Held]:
        results, total = Tree(len(tasks)).total_beside(self.map(function, tasks))
        return results, Value(total)

    def map_blocks(self, function: Callable[..., T], blocks: Sequence[Any]) -> Iterator[T]:
        import dask

        if client := _client_of(blocks[0]):
            return self.map(lambda future: function(future.result()), zip(client.compute(list(blocks))))
        results = map(dask.delayed(function, pure=False), blocks)
        return iter(dask.compute(*results, scheduler="threads", num_workers=self.width))

    def submit(self, function: Callable[..., Any], *args: Any) -> Held:
        return Value(self._run(function, args))

    def share(self, function: Callable[..., Any], *args: Any) -> Held:
        return self.submit(function, *args)

    def hold(
        self, loaders: Sequence[Callable[[], Any]], sizes: Sequence[int], places: Sequence[float] = ()
    ) -> list[Held]:
        free = self._spare - sum(shard.size for shard in self._kept)
        shards = [_Shard(load, int(size)) for load, size in zip(loaders, sizes, strict=True)]
        for shard in shards:
            if shard.size <= max(free, 0):
                shard.keep, free = True, free - shard.size
                self._kept.add(shard)
        return list(shards)

    def stream(self, load: Callable[[], Any]) -> Held:
        """A shard that is never kept."""
        return _Shard(load, 0)

    def fit_into(self, room: int, task_bytes: int) -> None:
        self._window = max(1, min(2 * self._most, room // max(task_bytes, 1) - 1))
        self.width = min(self._most, self._window)
        self._spare = max(0, room - (self._window + 1) * task_bytes)  # the consumer has one result
        kept = sorted(self._kept, key=lambda shard: shard.size)
        excess = sum(shard.size for shard in kept) - self._spare
        while excess > 0:
            shard = kept.pop()
            shard.keep, shard.value, excess = False, None, excess - shard.size
            self._kept.remove(shard)

    def close(self) -> None:
        self._workers.resize(0)
        self._readers.resize(0)

    def _overlap(self, function: Callable[..., T], tasks: Iterator[Task]) -> Iterator[T]:
        # The caller is one of the threads, which spares short tasks the time that it takes to wake it.
        helps = self.width > 1
        self._workers.resize(self.width - helps)
        begun: deque[Call[T]] = deque()
        try:
            for task in tasks:
                begun.append(self._workers.submit(self._run, function, tuple(map(self._read_ahead, task))))
                del task
                if len(begun) >= self._window:
                    yield _take(begun, helps)
            while begun:
                yield _take(begun, helps)
        finally:
            if running := [call.future for call in begun if not call.withdraw()]:
                wait(running, _GRACE)

    def _read_ahead(self, item: Any) -> Any:
        if not _is_streamed(item):
            return item
        self._readers.resize(self.width)
        return _Arriving(self._readers.submit(item.load).future)

    def _run(self, function: Callable[..., T], task: Task) -> T:
        if self._high_water is not None and resident() > self._high_water:
            give_back()
        return function(*[item.get() if isinstance(item, Held) else item for item in task])


def _take(begun: deque[Call[T]], helps: bool) -> T:
    """The first result. Whoever `helps` runs calls that no thread has begun, until it is there."""
    for call in begun if helps else ():
        if begun[0].future.done():
            break
        call.run()
    begun[0].future.exception()  # it stays in line while we wait, so that an interrupt finds it there
    return begun.popleft().future.result()


def _client_of(block: Any) -> Any:
    """The client that has the collection's data, or else the default one, for which its graph was planned."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            futures = distributed.futures_of(block)
            return futures[0].client if futures else distributed.default_client()
    return None


class _Shard(Held):
    def __init__(self, load: Callable[[], Any], size: int) -> None:
        self.load, self.size, self.keep = load, size, False
        self.value: Any = None

    def get(self) -> Any:
        value = self.value
        if value is None:
            value = self.load()
            if self.keep:
                self.value = value
        return value


class _Arriving(Held):
    def __init__(self, future: Future[Any]) -> None:
        self._future = future

    def get(self) -> Any:
        return self._future.result()


def _is_streamed(item: Any) -> bool:
    return isinstance(item, _Shard) and not item.keep
