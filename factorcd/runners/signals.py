"""SIGTERM as an exception, so that a fit commits and scratch files go before the process ends."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Raises `SystemExit` with the status that the signal would give. A program's own handler stays."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _exit)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _exit(number: int, frame: object) -> None:
    raise SystemExit(128 + number)
