"""The Dask runner's side that runs on workers."""

import asyncio
import functools
import io
import logging
import os
import pickle
import threading
import traceback
from importlib import import_module
from typing import Any, NamedTuple

from distributed import get_worker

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


class Batch(NamedTuple):
    """One worker's part of a map."""

    work: Packed  # the function and its tasks
    held: list[Any]  # values that the worker has, and `Packed` calls that it makes anew for each use
    shelf: Shelf | None
    threads: int
    room: int
    task_bytes: int
    limit: int | None


def make(envelope: bytes, *inputs: Any) -> Any:
    """A value for the worker to keep. It is made where it is used, since a copy may lose its alignment."""
    try:
        with machine.one_blas_thread():
            return _call(_Unpickler(envelope, inputs).load())
    except Exception as error:
        return _failure(error)


def run_batch(envelope: bytes, *inputs: Any) -> list[Packed | Failure]:
    batch: Batch = _Unpickler(envelope, inputs).load()
    threads = Threads(batch.threads, batch.limit)
    threads.fit_into(batch.room, batch.task_bytes)
    outcomes: list[Packed | Failure] = []
    try:
        if failure := next((value for value in batch.held if isinstance(value, Failure)), None):
            return [failure]
        held = [
            threads.stream(functools.partial(_call, value)) if isinstance(value, Packed) else value
            for value in batch.held
        ]
        with _turn(get_worker().address), machine.one_blas_thread(), machine.reusing_memory():
            function, tasks = batch.work.open()
            tasks = (
                tuple(held[item.place] if isinstance(item, Slot) else item for item in task) for task in tasks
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


@functools.cache
def _turn(worker: str) -> threading.Lock:
    """A batch uses all of its worker's threads and budget, so the next one waits."""
    return threading.Lock()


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
