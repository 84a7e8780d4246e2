"""Compiling kernels once, into a cache that survives upgrades, read-only installs and racing workers."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba.extending
import numpy as np
from filelock import FileLock
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from ..errors import log

FLAGS = ("reassoc", "contract", "nsz", "arcp")  # full fastmath would break NaN checks
_OPTIONS = {
    "nogil": True,
    "fastmath": set(FLAGS),
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no allocation, and so no atomic count of references to each array that a helper gets
}
_LOCK_SECONDS = 120  # far longer than any kernel compiles, so the holder is stopped or stuck


def kernel(function: Callable[..., Any]) -> Any:
    """A serial function that releases the GIL, compiled on first use and cached on disk."""
    folder = _cache_folder()
    saved, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
    try:
        dispatcher: Any = numba.njit(cache=folder is not None, **_OPTIONS)(function)  # type: ignore[call-overload]
    finally:
        numba.config.CACHE_DIR = saved  # type: ignore[attr-defined]
    if folder is not None and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        dispatcher.compile = functools.partial(_compile_alone, dispatcher, dispatcher.compile, folder)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. LLVM inlines it into them, and it is cached with them."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)  # type: ignore[call-overload]


def intrinsic(function: Callable[..., Any]) -> Any:
    """A function that emits LLVM code. Kernels call it without its first argument, the typing context."""
    return numba.extending.intrinsic(function)


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only C-ordered view, so that writable and read-only inputs share one compiled kernel."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def _compile_alone(dispatcher: Any, compile_or_load: Callable[..., Any], folder: Path, signature: Any) -> Any:
    """Racing processes would corrupt Numba's index, so one compiles while the others wait, then load."""
    lock = FileLock(folder / f"{dispatcher.py_func.__module__}.{dispatcher.py_func.__name__}.lock")
    with global_compiler_lock, contextlib.ExitStack() as stack:
        try:
            stack.enter_context(lock.acquire(timeout=_LOCK_SECONDS))
        except (OSError, NotImplementedError):  # a timeout is the former
            dispatcher._cache.disable()
        stack.enter_context(event.install_listener("numba:compile", _NOTICE))
        for remedy in (dispatcher._cache.flush, dispatcher._cache.disable):  # for a damaged, or a full, cache
            try:
                return compile_or_load(signature)
            except numba.core.errors.NumbaError:
                raise
            except Exception:
                with contextlib.suppress(OSError):
                    remedy()
        return compile_or_load(signature)


class _Notice(event.Listener):
    """Says once in a process that the wait is a compilation."""

    said = threading.Event()

    def on_start(self, event: Any) -> None:
        if not self.said.is_set():
            self.said.set()
            log.warning(
                "Compiling kernels for this processor. This takes a few seconds; they are then cached."
            )

    def on_end(self, event: Any) -> None:
        pass


_NOTICE = _Notice()


@functools.cache
def _cache_folder() -> Path | None:
    """The first private place for the cache where files can be written and locked.

    Numba notices a change in a kernel's own file alone. So the folder is named after the files
    that lend code to others: those that define helpers or intrinsics. It is also named after Numba's
    version, since environments that share it would otherwise overwrite each other's kernels.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    lent = b"".join(source for source in sources if b"\n# Lends code to other kernel files." in source)
    digest = hashlib.sha256(lent + Path(__file__).read_bytes() + numba.__version__.encode()).hexdigest()[:12]
    user = os.getuid() if sys.platform != "win32" else 0
    homes = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        os.path.join(tempfile.gettempdir(), f"factorcd-{user}"),
    )
    for home in (Path(home) for home in homes if home and os.path.isabs(home)):
        with contextlib.suppress(OSError):
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            if home.name == f"factorcd-{user}" and home.stat().st_uid != user:
                continue  # a cache is code: never load one that another user planted
            folder = home / "factorcd" / digest
            folder.mkdir(parents=True, exist_ok=True)
            _try_to_write_and_lock(folder)
            return folder
    return None


def _try_to_write_and_lock(folder: Path) -> None:
    """Raises OSError where that fails. Some network disks have no `flock`, and filelock may then spin."""
    with tempfile.TemporaryFile(dir=folder) as file:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
