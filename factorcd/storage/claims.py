"""One writer at a time, and no claim that outlives its process for long."""

import contextlib
import itertools
import secrets
import threading
import time
from collections.abc import Callable, Iterator

from filelock import FileLock, Timeout

from ..errors import StoreError, log
from .location import Location
from .stores import INSIDE

LEASE_SECONDS = 20.0
_RENEWALS = 10  # in the time of one lease
_RELEASED = b"released"


def claim(store: Location) -> contextlib.AbstractContextManager[Callable[[], bool]]:
    """Be the store's one writer. Gives a function that tells whether that is still so."""
    return _lease(store) if store.remote else _lock(store)


@contextlib.contextmanager
def _lock(store: Location) -> Iterator[Callable[[], bool]]:
    """The operating system drops the lock of a process that dies."""
    try:
        lock = FileLock(str(store / f"{INSIDE}/lock"), thread_local=False)
        lock.acquire(blocking=False)
    except Timeout:
        raise _busy(store) from None
    except (OSError, NotImplementedError) as error:
        raise StoreError(f"Cannot write to {store}: {error}. Check the path and its permissions.") from error
    try:
        yield lambda: True
    finally:
        lock.release()


@contextlib.contextmanager
def _lease(store: Location) -> Iterator[Callable[[], bool]]:
    """Claims are numbered, and made by exclusive create. The highest holds while its owner renews it."""
    folder = store / f"{INSIDE}/claims"

    def highest() -> int:
        number = max((int(name) for name in folder.names() if name.isdecimal()), default=0)
        while (folder / str(number + 1)).is_file():
            number += 1
        return number

    last = highest()
    own = folder / str(last + 1)
    if last and not _has_lapsed(folder / str(last)):
        raise _busy(store)
    if not own.create(secrets.token_hex(8).encode()) or highest() != last + 1:
        raise _busy(store)
    (folder / str(last)).remove()
    done = threading.Event()
    renewer = threading.Thread(target=_renew, args=(own, done), name="factorcd-lease", daemon=True)
    renewer.start()
    try:
        yield lambda: highest() == last + 1
    finally:
        done.set()
        renewer.join(LEASE_SECONDS / _RENEWALS)


def _renew(own: Location, done: threading.Event) -> None:
    for count in itertools.count(1):
        ending = done.wait(LEASE_SECONDS / _RENEWALS)
        with contextlib.suppress(StoreError):  # if the lease lapses meanwhile, the next commit says so
            own.write(_RELEASED if ending else str(count).encode())
        if ending:
            return


def _has_lapsed(other: Location) -> bool:
    """Watch the claim for the time of one lease, which needs no agreement between clocks."""
    deadline = time.monotonic() + LEASE_SECONDS
    try:
        first = latest = bytes(other.read())
        if first != _RELEASED:
            log.info(f"Waiting up to {LEASE_SECONDS:g} s to see whether the writer of {other} is alive.")
        while latest == first != _RELEASED and time.monotonic() < deadline:
            time.sleep(LEASE_SECONDS / _RENEWALS / 4)
            latest = bytes(other.read())
    except FileNotFoundError:  # a third writer has taken over
        return False
    return latest in (first, _RELEASED)


def _busy(store: Location) -> StoreError:
    return StoreError(f"Another writer is at work on {store}. Wait for it or stop it, or give another path.")
