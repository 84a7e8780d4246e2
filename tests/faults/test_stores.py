"""Stores under kills, full disks and rival writers, on a disk and in an object store."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import zarr

from factorcd.errors import StoreError
from factorcd.runners.threads import Threads
from factorcd.storage import claims
from factorcd.storage.addresses import locate
from factorcd.storage.stores import open_store
from factorcd.storage.writer import Writer

pytestmark = pytest.mark.faults

LEASE = 1.0
# Forks a writer for each line of input, which spares every kill the cost of starting Python.
WRITERS = f"""
import os, sys, numpy as np, zarr.dtype
from factorcd.runners.threads import Threads
from factorcd.storage import claims
from factorcd.storage.writer import Writer
claims.LEASE_SECONDS = {LEASE}
while sys.stdin.readline():
    if os.fork():
        print("ended", os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
        continue
    with Writer(sys.argv[1], "model") as writer:
        print(os.getpid(), flush=True)
        while True:
            step = writer.last.meta["step"] + 1
            fresh = {{"a": np.full(300_000, step), "b": np.full(3, step)}}
            writer.commit({{"step": step}}, writer.last.arrays | fresh, Threads(), final=step % 3 > 0)
"""


@pytest.fixture(params=["disk", "s3"])
def path(request, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "LEASE_SECONDS", LEASE)
    return str(tmp_path / "store") if request.param == "disk" else request.getfixturevalue("s3")


def commit(writer, step, size=3):
    arrays = {"a": np.full(size, step), "b": np.full(3, step), "seen/ids": np.arange(5)}
    return writer.commit({"step": step}, arrays, Threads(), final=True)


def whole_step(path):
    snapshot = open_store(path)
    snapshot.verify()
    for name in "ab":
        assert (np.asarray(snapshot.arrays[name]) == snapshot.meta["step"]).all()
    return snapshot.meta["step"]


@contextlib.contextmanager
def writers(path):
    """Gives a function that starts an endless writer and returns its process id, and their output."""
    with Writer(path, "model") as writer:
        commit(writer, 0)
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", WRITERS, path], **options) as parent:

        def start():
            print(file=parent.stdin, flush=True)
            return int(parent.stdout.readline())

        try:
            yield start, parent.stdout
        finally:
            os.killpg(parent.pid, signal.SIGKILL)


def test_a_writer_killed_at_any_moment_leaves_a_whole_commit_and_no_claim(path):
    rng, steps, remote = np.random.default_rng(0), [], locate(path).remote
    with writers(path) as (start, output):
        for _ in range(8 if remote else 60):
            writer = start()
            time.sleep(rng.uniform(0, 1 if remote else 0.15))
            os.kill(writer, signal.SIGKILL)
            assert output.readline() == "ended -9\n"
            steps.append(whole_step(path))
            if not remote:  # plain Zarr may find an array absent, but never a torn one
                for _, array in zarr.open(path, mode="r").arrays():
                    assert len(np.unique(array[:])) == 1
    assert steps == sorted(steps)
    assert steps[-1] > steps[0]
    with Writer(path, "model") as writer:
        for step in (1, 2):
            commit(writer, step)
    assert len((locate(path) / "_factorcd/arrays").names()) == 2 * 3
    assert locate(path).names() == ["_factorcd", "a", "b", "zarr.json"]


def test_a_living_writer_keeps_a_second_out_while_readers_go_on(path):
    with writers(path) as (start, _):
        start()
        for _ in range(3):
            with pytest.raises(StoreError, match="Another writer"), Writer(path, "model", overwrite=True):
                pass
            assert open_store(path).kind == "model"


def test_a_writer_that_slept_through_its_lease_cannot_harm_the_next(s3, monkeypatch):
    monkeypatch.setattr(claims, "LEASE_SECONDS", LEASE)
    monkeypatch.setattr(claims, "_renew", lambda own, done: None)
    with Writer(s3, "model") as stale:
        commit(stale, 1)
        with Writer(s3, "model") as fresh:
            with pytest.raises(StoreError, match="taken over"):
                commit(stale, 99)
            commit(fresh, 2)
            stale._is_ours = lambda: True  # as if it had checked just before it fell asleep
            with pytest.raises(StoreError, match="taken over"):
                commit(stale, 99)
    assert whole_step(s3) == 2


def test_a_full_disk_keeps_the_last_commit(tmp_path):
    import resource

    with Writer(tmp_path, "model") as writer:
        commit(writer, 1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Writer(tmp_path, "model") as writer, pytest.raises(StoreError, match="Free some space"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
        try:
            commit(writer, 2, size=10**6)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert whole_step(tmp_path) == 1
    assert len(os.listdir(tmp_path / "_factorcd/arrays")) == 3


def test_a_disk_that_fills_at_any_write_leaves_a_store_that_resumes(tmp_path, monkeypatch):
    fsync, allowed = os.fsync, []

    def filling(file):
        try:
            allowed.pop()
        except IndexError:
            raise OSError(28, "No space left on device") from None
        fsync(file)

    with Writer(tmp_path, "model") as writer:
        commit(writer, 0)
    for step in range(1, 100):
        before, allowed[:] = whole_step(tmp_path), range(step - 1)
        with (
            contextlib.suppress(StoreError),
            Writer(tmp_path, "model") as writer,
            monkeypatch.context() as patch,
        ):
            patch.setattr(os, "fsync", filling)
            commit(writer, step)
            break
        with Writer(tmp_path, "model"):
            assert whole_step(tmp_path) == zarr.open(tmp_path, mode="r")["a"][0] in (before, step)
    assert 10 < whole_step(tmp_path) == step
