"""The Dask tasks that we submit. Each runs a batch of our own tasks, and leaves a `Bundle` on its worker."""

import asyncio
import functools
import logging
import os
import pickle
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof
from distributed import get_worker
from distributed.worker import get_data_from_worker

from ..errors import FactorCDError, log
from . import machine, uploads
from .base import Held, Value
from .packing import Packed, pack
from .threads import Threads
from .tree import Tree

TOPIC = "factorcd"  # of the events that carry a worker's notices to its clients
USABLE = 0.7  # of a worker's memory limit; Dask spills beyond that, and soon pauses
_TURN = threading.Lock()  # a batch uses all of its worker's budget, so the next one waits, whoever sent it
_MADE: "weakref.WeakKeyDictionary[Recipe, Any]" = weakref.WeakKeyDictionary()  # what the last batch shared

Span = tuple[int, int] | None  # a run of an array's rows, or all of a value


class Bundle:
    """What a batch leaves on its worker: values for later tasks, and the results that the client asks for."""

    def __init__(self, values: Sequence[Held], results: Packed | None = None) -> None:
        self.values, self.results = values, results

    def __sizeof__(self) -> int:
        """By this Dask decides what to move and what to spill."""
        in_memory = [each.value for each in self.values if isinstance(each, Value)]
        return sum(map(sizeof, in_memory)) + sizeof(self.results)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, ([each.get() for each in self.values], self.results)

    def take(self, index: int, span: Span) -> Held:
        return self.values[index].rows(*span) if span else self.values[index]


def _arrived(values: list[Any], results: Packed | None) -> Bundle:
    return Bundle([Value(_realigned(value)) for value in values], results)


def _realigned(value: Any) -> Any:
    """An array may arrive at any byte of a message, and kernels are compiled for aligned ones."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_realigned, value))
    if not isinstance(value, np.ndarray) or value.flags.aligned:
        return value
    copy = value.copy(order="K")
    copy.flags.writeable = value.flags.writeable
    return copy


class Recipe(Held):
    """A shared value as the call that makes it. It travels so, since tables depend on the processor."""

    def __init__(self, function: Callable[..., Any], args: Sequence[Any]) -> None:
        self.function, self.args = function, args

    def __sizeof__(self) -> int:
        return sum(each.nbytes for each in pack(self.args).beside)

    def get(self) -> Any:
        if self not in _MADE:
            _MADE[self] = self.function(*(arg.get() if isinstance(arg, Held) else arg for arg in self.args))
        return _MADE[self]


# What stands beside a pickle on its way to a worker, other than small arrays.


class Input(NamedTuple):
    number: int  # of the Dask task's input
    item: int | None  # its place in that bundle; None if the input is a block of the user's collection
    span: Span = None


class Sent(NamedTuple):
    number: int  # in the batch's upload
    is_held: bool


class Call(NamedTuple):
    packed: Packed  # a function and its arguments
    is_shared: bool  # else it loads a shard for one use


class Budget(NamedTuple):
    threads: int
    limit: int | None
    room: int
    task_bytes: int


class Batch(NamedTuple):
    packs: list[Packed]  # a function, and then its tasks
    upload: str
    budget: Budget
    ending: Callable[[Iterator[Any]], Bundle]


class _Opener:
    """Opens a batch's pickles, with the values that stand beside them."""

    def __init__(self, batch: Batch, inputs: Sequence[Any], threads: Threads) -> None:
        self._batch, self._inputs, self._threads = batch, inputs, threads
        self._resolved: dict[int, Any] = {}

    @functools.cached_property
    def _sent(self) -> list[Any]:
        return uploads.receive(self._batch.upload)

    @property
    def recipes(self) -> list[Recipe]:
        return [each for each in self._resolved.values() if isinstance(each, Recipe)]

    def open(self, packed: Packed) -> Any:
        return packed._replace(content=self._resolve(packed.content)).open(self._resolve)

    def _resolve(self, item: Any) -> Any:
        if id(item) not in self._resolved:
            self._resolved[id(item)] = self._value_of(item)
        return self._resolved[id(item)]

    def _value_of(self, item: Any) -> Any:
        if isinstance(item, Input):
            source = self._inputs[item.number]
            held = Value(source) if item.item is None else source.take(item.item, item.span)
            return held.value if isinstance(held, Value) and isinstance(held.value, Recipe) else held
        if isinstance(item, Sent):
            return Value(self._sent[item.number]) if item.is_held else self._sent[item.number]
        if isinstance(item, Call):
            function, args = self.open(item.packed)
            return Recipe(function, args) if item.is_shared else self._threads.stream(function)
        return item


def run_batch(message: bytes, *inputs: Any) -> Bundle:
    batch: Batch = pickle.loads(message)
    threads, worker = Threads(batch.budget.threads, batch.budget.limit), get_worker()
    threads.fit_into(batch.budget.room, batch.budget.task_bytes)
    machine.worker_folder = worker.local_directory
    opener = _Opener(batch, inputs, threads)
    function, *tasks = map(opener.open, batch.packs)
    try:
        with _TURN, machine.one_blas_thread(), machine.reusing_memory():
            for stale in set(_MADE) - set(opener.recipes):
                _MADE.pop(stale, None)
            for recipe in opener.recipes:
                recipe.get()
            return batch.ending(threads.map(function, tasks))
    except FactorCDError as error:
        if not isinstance(error.__cause__ or error.__context__, FileNotFoundError | PermissionError):
            raise
        remedy = "Every worker must see the input and the stores under the path or URL that the client has."
        raise type(error)(f"On worker {worker.address}: {error} {remedy}") from None
    finally:
        threads.close()


def with_results(results: Iterator[Any], kept: Sequence[Held] = ()) -> Bundle:
    """Held values among the results stay here, after those that are `kept`. The client learns their sizes."""
    packed, values = pack(list(results)), list(kept)

    def left_here(item: Any) -> Any:
        if not isinstance(item, Held):
            return item
        values.append(item)
        return len(values) - 1, item.nbytes, item.length

    return Bundle(values, packed._replace(beside=list(map(left_here, packed.beside))))


def with_values(results: Iterator[Any]) -> Bundle:
    return Bundle(list(map(Value, results)))


def with_total(tree: Tree, parts: Iterator[Any]) -> Bundle:
    return Bundle([Value(tree.total(parts))])


def with_both(tree: Tree, pairs: Iterator[tuple[Any, Any]]) -> Bundle:
    results, total = tree.total_beside(pairs)
    return with_results(iter(results), [Value(total)])


def report(bundle: Bundle) -> tuple[str, Packed | None]:
    return get_worker().address, bundle.results


def select(wanted: bytes, bundle: Bundle) -> Bundle:
    """The values that another worker needs, so that the rest need not travel."""
    return Bundle([bundle.take(*each) for each in pickle.loads(wanted)])


def recall(sources: bytes, reloading: bytes | None) -> Bundle:
    """Values that were made before: from the first of some bundles that is still there, else by a batch.

    Dask sees no input here, so a lineage ends at this task.
    """
    worker: Any = get_worker()
    for key, items in pickle.loads(sources):
        fetching = asyncio.run_coroutine_threadsafe(_fetch(worker, key), worker.loop.asyncio_loop)
        if bundle := fetching.result():
            return Bundle([bundle.values[item] for item in items])
    if reloading is None:
        raise FactorCDError(
            "Two workers were lost at once, and with them both copies of some factor rows. "
            "Run this again, with store= so that it can resume from a commit."
        )
    return run_batch(reloading)


async def _fetch(worker: Any, key: str) -> Any:
    if key in worker.data:
        return worker.data[key]
    for address in (await worker.scheduler.who_has(keys=[key])).get(key, ()):
        try:
            while (answer := await get_data_from_worker(worker.rpc, [key], address))["status"] == "busy":
                await asyncio.sleep(0.1)
        except OSError:
            continue
        if key in answer["data"]:
            return answer["data"][key]
    return None


async def prepare(limit: int | None, client_id: tuple[str, int], dask_worker: Any) -> tuple[int, int]:
    """Load what tasks will need, and give this process's budget and the bytes that it already takes."""
    for module in ("scipy.linalg", "pandas", "factorcd.kernels.jit"):
        await asyncio.to_thread(import_module, module)
    if client_id != process_id() and not any(isinstance(handler, _Forward) for handler in log.handlers):
        log.addHandler(_Forward(dask_worker))
    own = int(USABLE * (dask_worker.memory_manager.memory_limit or 0))
    wanted = limit or machine.default_budget()  # Dask's limit takes no account of what others use
    budget = min(own, wanted) if own else wanted
    return budget, machine.taken(budget)


def process_id() -> tuple[str, int]:
    return _INSTANCE, os.getpid()


_INSTANCE = os.urandom(8).hex()


class _Forward(logging.Handler):
    def __init__(self, worker: Any) -> None:
        super().__init__(logging.WARNING)
        self._worker = worker

    def emit(self, record: logging.LogRecord) -> None:
        self._worker.log_event(TOPIC, record.getMessage())
