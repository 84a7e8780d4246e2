"""Threads that, unlike an executor's, start anew after a fork and never hold up an exit."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, Generic

from .base import T
from .machine import one_blas_thread

_this_thread = threading.local()


def is_inside_call() -> bool:
    return getattr(_this_thread, "is_inside_call", False)


class Call(Generic[T]):
    """A function and its arguments, for the first thread that comes to run them."""

    def __init__(self, function: Callable[..., T], args: tuple[Any, ...]) -> None:
        self.future: Future[T] = Future()
        self._unclaimed = {"work": (function, args)}  # a dict's `pop` is atomic

    def withdraw(self) -> bool:
        """False if a thread has begun it."""
        return self._unclaimed.pop("work", None) is not None

    def run(self) -> None:
        """Does nothing if it was begun or withdrawn. An interrupt is raised here too, and so at once."""
        if (work := self._unclaimed.pop("work", None)) is None:
            return
        function, args = work
        try:
            _this_thread.is_inside_call = True
            self.future.set_result(function(*args))
        except BaseException as error:
            self.future.set_exception(error)
            if not isinstance(error, Exception) and threading.current_thread() is threading.main_thread():
                raise
        finally:
            _this_thread.is_inside_call = False


class Pool:
    def __init__(self) -> None:
        self._calls: SimpleQueue[Call[Any] | None] = SimpleQueue()
        self._size, self._pid = 0, os.getpid()

    def __del__(self) -> None:
        self.resize(0)

    def resize(self, size: int) -> None:
        if self._pid != os.getpid():
            self._calls, self._size, self._pid = SimpleQueue(), 0, os.getpid()
        for _ in range(self._size, size):
            threading.Thread(target=_serve, args=(self._calls,), name="factorcd", daemon=True).start()
        for _ in range(size, self._size):
            self._calls.put(None)
        self._size = size

    def submit(self, function: Callable[..., T], *args: Any) -> Call[T]:
        self._calls.put(call := Call(function, args))
        return call


def _serve(calls: SimpleQueue[Call[Any] | None]) -> None:
    one_blas_thread.extend_to_this_thread()
    while call := calls.get():
        call.run()
        del call  # an idle thread must not keep a result alive
