"""The kernel cache on disks whose locks fail, or are never given back."""

import errno
import os
import tempfile
from pathlib import Path

import pytest
from filelock import FileLock

from factorcd.kernels import jit

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="finds open files in /proc")


def doubled(number):
    return 2 * number


@pytest.fixture
def disks(tmp_path, monkeypatch):
    """A new home and a new temporary folder, between which the cache has yet to choose."""
    home, temporary = tmp_path / "home", tmp_path / "temporary"
    temporary.mkdir()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setattr(jit, "_cache_folder", jit._cache_folder.__wrapped__)
    return home, temporary


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.parametrize("anywhere", [False, True])
def test_a_disk_without_flock_is_passed_over(disks, monkeypatch, code, anywhere):
    (home, temporary), real = disks, fcntl.flock

    def flock(descriptor, operation):
        if anywhere or Path(os.readlink(f"/proc/self/fd/{descriptor}")).is_relative_to(home):
            raise OSError(code, os.strerror(code))
        real(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    assert jit.kernel(doubled)(21) == 42
    assert not list(home.rglob("*.nbi"))
    assert len(list(temporary.rglob("*.nbi"))) == (0 if anywhere else 1)


def test_a_lock_that_is_never_released_only_costs_the_cache(disks, monkeypatch):
    monkeypatch.setattr(jit, "_LOCK_SECONDS", 0.05)
    with FileLock(jit._cache_folder() / f"{__name__}.doubled.lock"):
        assert jit.kernel(doubled)(21) == 42
    assert not list(disks[0].rglob("*.nbi"))
