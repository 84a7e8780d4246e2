"""Outputs that appear whole or not at all, and the removal of the drafts that killed processes left.

A draft lies in a hidden folder beside its output, with a lock that the writing process holds.
"""

import contextlib
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from filelock import FileLock, Timeout

from ..errors import InputError
from .location import Location, write_remedy

_FOLDER = re.compile(r"\.(.+)\.[0-9a-f]{8}\.part")
_LOCK, _DRAFT = "lock", "factorcd-draft"
_ABANDONED_SECONDS = 24 * 3600


@contextlib.contextmanager
def drafting(output: Path) -> Iterator[Path]:
    """A free path on the output's disk, for a file or a folder. What is still there at the end is deleted."""
    folder = output.with_name(f".{output.name}.{secrets.token_hex(4)}.part")
    lock = FileLock(folder / _LOCK)
    try:
        _remove_abandoned(output)
        folder.mkdir(parents=True)
        with contextlib.suppress(OSError, NotImplementedError):  # without locks, a draft is judged by its age
            lock.acquire(blocking=False)
        yield folder / _DRAFT
    except OSError as error:
        raise InputError(
            f"{output} cannot be written: {error.strerror or error}. {write_remedy(error)}."
        ) from error
    finally:
        lock.release()
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def replacing_file(output: Path) -> Iterator[IO[bytes]]:
    """A file that takes the output's place once it is written."""
    with drafting(output) as draft:
        with open(draft, "xb") as file:
            yield file
        sync_file(draft)
        os.replace(draft, output)


def sync_file(path: Path) -> None:
    """Some file systems tell only now that they are full."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def write_output(output: Location, data: bytes) -> None:
    """Write a file in a user's folder, which unlike a store has no writer to tidy it."""
    if output.remote:
        output.write(data)
        return
    with replacing_file(Path(output.address)) as file:
        file.write(data)


def _remove_abandoned(output: Path) -> None:
    """Delete the drafts in the output's folder that no living process writes."""
    with contextlib.suppress(OSError):
        for name in os.listdir(output.parent):
            match = _FOLDER.fullmatch(name)
            with contextlib.suppress(OSError):  # it is another user's, or was just removed
                if match and _is_abandoned(output.parent / name, match[1] == output.name):
                    _remove(output.parent / name)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


def _is_abandoned(folder: Path, same_output: bool) -> bool:
    if (folder / _DRAFT).exists():  # which is made only once the lock is held
        try:
            with FileLock(folder / _LOCK).acquire(blocking=False):
                return True
        except Timeout:
            return False
        except (OSError, NotImplementedError):
            pass  # this file system has no locks
    elif not same_output:  # nothing shows that it is ours
        return False
    touched = max(path.stat().st_mtime for path in (folder, *folder.rglob("*")))
    return time.time() - touched > _ABANDONED_SECONDS
