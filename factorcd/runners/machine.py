"""What this process may use: cores, memory, and one BLAS thread for each task."""

import contextlib
import ctypes
import functools
import math
import os
import re
import sys
import threading
from collections.abc import Iterator
from numbers import Real
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from ..checks import whole
from ..errors import InputError
from . import control_groups

# Compiling kernels, thread stacks, and freed memory that the allocators have yet to give back.
HEADROOM = 160_000_000

worker_folder: str | None = None  # where this process may keep files, if it is a Dask worker


def parse_memory(memory: object) -> int:
    """Bytes, from a number or from text such as "2GB" (2 × 10⁹) or "512MiB" (512 × 2²⁰)."""
    size = math.nan
    if isinstance(memory, str):
        if match := re.fullmatch(
            r"((?:\d+\.?\d*|\.\d+)(?:e\d+)?) *(?:([kmgt])(i?))?b?", memory.strip().lower()
        ):
            number, prefix, binary = match.groups()
            size = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    elif isinstance(memory, Real) and not isinstance(memory, bool):
        size = float(memory)
    if not 1 <= size < math.inf:
        raise InputError(
            f'memory is {memory!r}. Give a size such as "2GB" or "512MiB", or a number of bytes.'
        )
    return int(size)


def format_memory(size: float) -> str:
    """Text that `parse_memory` reads as at least `size`."""
    if size > 1e9:
        return f"{math.ceil(size / 1e7) / 100:g}GB"
    return f"{math.ceil(size / 1e6)}MB" if size >= 1e6 else f"{math.ceil(size)}B"


def thread_count(n_jobs: object) -> int:
    """As in scikit-learn, −1 is every usable core and −2 all but one. None is every one too."""
    if n_jobs is None:
        return usable_cores()
    count = whole("n_jobs", n_jobs, -1024, 1024)
    if count == 0:
        raise InputError("n_jobs is 0. Give a number of threads, or None for every usable core.")
    return count if count > 0 else max(1, usable_cores() + 1 + count)


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, control_groups.cores())))


def resident() -> int:
    return int(_process(os.getpid()).memory_info().rss)


def free_memory() -> int:
    """What this process could still get, from the machine and within its container."""
    used = resident()
    return int(max(0, min(psutil.virtual_memory().available, control_groups.memory(used) - used)))


def default_budget() -> int:
    """What the process takes now, and four fifths of what it could still get."""
    return resident() + int(0.8 * free_memory())


def taken(budget: int) -> int:
    """The part of a budget that this process needs before any data."""
    if (used := resident()) > budget / 2:
        give_back()
        used = resident()
    return used + HEADROOM


def give_back() -> None:
    """Return freed memory to the system. glibc keeps it in an arena per thread, and Arrow in its pool."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Let glibc reuse freed arrays for a while, as it does unless it is told not to.

    Dask tells it so on its workers, where each new array then costs a page fault for every 4 kB.
    """
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    tune = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if not (tune and setting.isdecimal()) or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    trim_threshold, mmap_threshold = -1, -3  # from malloc.h
    tune(trim_threshold, 2**26)
    tune(mmap_threshold, 2**25)
    try:
        yield
    finally:
        tune(trim_threshold, int(setting))
        tune(mmap_threshold, 2**17)


@functools.lru_cache(maxsize=1)
def _process(pid: int) -> psutil.Process:
    return psutil.Process(pid)


class _BlasLimit:
    """Holds BLAS to one thread: the first caller in sets the count, and the last one out restores it."""

    def __init__(self) -> None:
        self.lock, self.callers = threading.Lock(), 0
        self.saved: list[tuple[Any, int]] = []

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.callers:
                self.saved = [(library, library.num_threads) for library in _blas_libraries().lib_controllers]
            self.callers += 1
        try:
            self.extend_to_this_thread()
            yield
        finally:
            with self.lock:
                self.callers -= 1
                for library, count in () if self.callers else self.saved:
                    _set_threads(library, count)

    def extend_to_this_thread(self) -> None:
        """MKL, and OpenBLAS built on OpenMP, keep a count for each thread."""
        with self.lock:
            for library, _ in self.saved if self.callers else ():
                _set_threads(library, 1)


def _set_threads(library: Any, count: int) -> None:
    if library.num_threads != count:
        library.set_num_threads(count)
        if hasattr(library, "clear_controlling_thread"):  # else threadpoolctl would ignore other threads
            library.clear_controlling_thread()


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(one_blas_thread, "lock", threading.Lock()))
