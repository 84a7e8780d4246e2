"""The Dask runner's side that runs on workers."""

import asyncio
import copy
import functools
import io
import logging
import os
import pickle
import threading
import traceback
from importlib import import_module
from typing import Any, NamedTuple

from ..errors import FactorCDError, log
from . import machine
from .messages import Packed, Shelf, pack
from .threads import Threads

TOPIC = "factorcd"  # of the events that carry a worker's notices to its clients
USABLE = 0.7  # of a worker's memory limit; Dask spills beyond that, and soon pauses


class Slot(NamedTuple):
    """Stands in a task for one of its batch's held values."""

    place: int


class Failure(NamedTuple):
    """An error travels as a result, so that it reaches the caller in its turn and as it is."""

    error: Exception


class Shared(NamedTuple):
    """A value that each worker makes for itself, once: a copy could lose its alignment."""

    number: int
    call: Packed


class Budget(NamedTuple):
    threads: int
    limit: int | None
    room: int
    task_bytes: int


class Batch(NamedTuple):
    """One worker's part of a map."""

    work: Packed  # the function and its tasks
    held: list[Any]  # `Shared` values, shards that the worker has, and `Packed` calls that load the others
    locker: Any
    wanted: set[int]  # the shared values that the client still holds
    shelf: Shelf | None
    budget: Budget


class Locker:
    """A worker's shared values. Dask owns it, so it goes with its client.

    It is only a cache: each batch brings the calls that would fill it anew.
    """

    def __init__(self) -> None:
        self.values: dict[int, Any] = {}
        self.turn = threading.Lock()  # a batch uses all of its worker's budget, so the next one waits

    def __reduce__(self) -> tuple[Any, ...]:
        return Locker, ()

    def keep_only(self, wanted: set[int]) -> None:
        self.values = {number: value for number, value in self.values.items() if number in wanted}

    def get(self, shared: Shared) -> Any:
        if shared.number not in self.values:
            self.values[shared.number] = _call(shared.call)
        return self.values[shared.number]


def new_locker(envelope: bytes) -> Locker:
    return Locker()


def load_shard(envelope: bytes, *inputs: Any) -> Any:
    try:
        with machine.one_blas_thread():
            return _call(_Unpickler(envelope, inputs).load())
    except Exception as error:
        return _failure(error)


def run_batch(envelope: bytes, *inputs: Any) -> list[Packed | Failure]:
    batch: Batch = _Unpickler(envelope, inputs).load()
    outcomes: list[Packed | Failure] = []
    threads = Threads(batch.budget.threads, batch.budget.limit)
    threads.fit_into(batch.budget.room, batch.budget.task_bytes)

    def resolved(value: Any) -> Any:
        if isinstance(value, Failure):
            raise copy.copy(value.error)
        if isinstance(value, Packed):
            return threads.stream(functools.partial(_call, value))
        return batch.locker.get(value) if isinstance(value, Shared) else value

    try:
        with batch.locker.turn, machine.one_blas_thread(), machine.reusing_memory():
            batch.locker.keep_only(batch.wanted)
            function, tasks = batch.work.open()
            tasks = (
                tuple(resolved(batch.held[item.place]) if isinstance(item, Slot) else item for item in task)
                for task in tasks
            )
            for outcome in threads.map(lambda *task: pack(function(*task), batch.shelf), tasks):
                outcomes.append(outcome)
    except Exception as error:
        outcomes.append(_failure(error))
    finally:
        threads.close()
    return outcomes


async def prepare(limit: int | None, client_id: tuple[str, int], dask_worker: Any) -> tuple[int, int]:
    """Load what tasks will need, and give this process's budget and the bytes that it already takes."""
    for module in ("scipy.linalg", "pandas", "factorcd.kernels.jit"):
        await asyncio.to_thread(import_module, module)
    if client_id != process_id() and not any(isinstance(handler, _Forward) for handler in log.handlers):
        log.addHandler(_Forward(dask_worker))
    own = int(USABLE * (dask_worker.memory_manager.memory_limit or 0))
    budget = min(filter(None, (own, limit)), default=machine.default_budget())
    return budget, machine.taken(budget)


def process_id() -> tuple[str, int]:
    return _INSTANCE, os.getpid()


_INSTANCE = os.urandom(8).hex()


def _call(packed: Packed) -> Any:
    function, args = packed.open()
    return function(*args)


def _failure(error: Exception) -> Failure:
    if not isinstance(error, FactorCDError):
        error.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return Failure(error.with_traceback(None))


class _Unpickler(pickle.Unpickler):
    """Puts the values of futures where the client's envelope had the futures."""

    def __init__(self, envelope: bytes, inputs: tuple[Any, ...]) -> None:
        super().__init__(io.BytesIO(envelope))
        self._inputs = inputs

    def persistent_load(self, place: int) -> Any:
        return self._inputs[place]


class _Forward(logging.Handler):
    def __init__(self, worker: Any) -> None:
        super().__init__(logging.WARNING)
        self._worker = worker

    def emit(self, record: logging.LogRecord) -> None:
        self._worker.log_event(TOPIC, record.getMessage())
