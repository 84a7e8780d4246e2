"""Names for temporary files that say whose they are, so that a later run can remove what a kill left."""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import socket
import tempfile
from pathlib import Path

import psutil


def prefix() -> str:
    """For `tempfile`: how the names of this process's files and folders begin."""
    remove_abandoned()  # they may hold the room that the new ones need
    return f"factorcd-{_system()}-{os.getpid()}-"


def remove_abandoned() -> None:
    """Remove from the temporary folder what this user's dead processes on this system left there."""
    pattern = re.compile(rf"factorcd-{_system()}-(\d{{1,9}})-\w+")
    with contextlib.suppress(OSError), os.scandir(tempfile.gettempdir()) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):  # another run may be removing it too
                if (match := pattern.fullmatch(entry.name)) and _is_ours(entry) and _is_dead(int(match[1])):
                    _remove(entry)


remove_abandoned_once = functools.cache(remove_abandoned)


@functools.cache
def _system() -> str:
    """Stands for the processes among which a process id has a meaning: one host, boot and container."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    with contextlib.suppress(OSError):
        marks.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


def _is_ours(entry: os.DirEntry[str]) -> bool:
    """Windows has no user ids, but gives each user a temporary folder of their own."""
    return not hasattr(os, "geteuid") or entry.stat(follow_symlinks=False).st_uid == os.geteuid()


def _is_dead(pid: int) -> bool:
    """An id that a new process has taken counts as alive, which only puts off the removal."""
    try:
        return not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _remove(entry: os.DirEntry[str]) -> None:
    if entry.is_dir(follow_symlinks=False):
        shutil.rmtree(entry.path, ignore_errors=True)
    else:
        os.unlink(entry.path)
