"""The limits that Linux control groups, version 1 or 2, set on this process: a container's, or a job's."""

import functools
import math
from pathlib import Path, PurePosixPath

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_NO_LIMIT = 2**62  # version 1 writes a number above this where version 2 writes "max"
_LIMITS = "memory.max", "memory.high", "memory.limit_in_bytes"
_USAGES = "memory.current", "memory.usage_in_bytes"


@functools.cache
def cores(root: Path = ROOT, membership: Path = MEMBERSHIP) -> float:
    """The tightest quota of processor time, in cores."""
    least = math.inf
    for group in _groups("cpu", root, membership):
        quota = _words(group / "cpu.max")
        quota = quota or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            least = min(least, int(quota[0]) / int(quota[1]))
    return least


def memory(own: int, root: Path = ROOT, membership: Path = MEMBERSHIP) -> float:
    """The bytes that this process, which has `own` now, can grow to beside the others in its groups."""
    least = math.inf
    for group, limit in _memory_limits(root, membership):
        others = max(0, _in_use(group) - own)
        least = min(least, limit - others)
    return least


@functools.cache
def _memory_limits(root: Path, membership: Path) -> list[tuple[Path, int]]:
    limits = ((group, _numbers(group, _LIMITS)) for group in _groups("memory", root, membership))
    return [(group, min(found)) for group, found in limits if found and min(found) < _NO_LIMIT]


def _in_use(group: Path) -> int:
    """Without cached files, which the kernel drops when memory is wanted."""
    words = _words(group / "memory.stat")
    counts = dict(zip(words[::2], words[1::2], strict=False))
    # In version 1, only the totals include the groups below.
    cached = (counts.get(f"total_{name}", counts.get(name, 0)) for name in ("active_file", "inactive_file"))
    return max(_numbers(group, _USAGES), default=0) - sum(map(int, cached))


def _groups(controller: str, root: Path, membership: Path) -> list[Path]:
    """The folders of this process's group and of all the groups above it."""
    paths: dict[str, str] = {}  # by controller; version 2 has one path for all, under no name
    for line in _text(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), path)
    names = PurePosixPath(paths.get(controller, paths.get("", "/"))).parts[1:]
    top = root / controller if (root / controller).is_dir() else root
    # A container may see its own group as the top, while its path still starts at the host's.
    while names and (".." in names or not _is_folder(top.joinpath(*names))):
        names = names[1:]
    return [top.joinpath(*names[:depth]) for depth in range(len(names) + 1)]


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:
        return False


def _numbers(group: Path, names: tuple[str, ...]) -> list[int]:
    return [int(word) for name in names for word in _words(group / name) if word.isdigit()]


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
