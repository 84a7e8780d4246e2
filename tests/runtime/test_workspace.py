import gc
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from factorcd.errors import InputError, StoreError
from factorcd.runners import machine
from factorcd.runtime.workspace import workspace
from factorcd.storage.addresses import locate

HUGE = 200e6  # for the budget below


@pytest.fixture(autouse=True)
def small_default_budget(monkeypatch):
    monkeypatch.setattr(machine, "default_budget", lambda: with_room(300e6))


def with_room(room):
    return machine.taken(0) + room


@pytest.mark.parametrize("nbytes", [0, HUGE])
@pytest.mark.parametrize(
    "array", [np.arange(60.0).reshape(5, 4, 3).T, np.arange(5).astype("M8[s]"), np.zeros((0, 2), "i4")]
)
def test_a_scratch_array_gives_back_its_array_and_any_run_of_rows(nbytes, array):
    with workspace() as work:
        scratch = pickle.loads(pickle.dumps(work.scratch(nbytes)))
        kept = pickle.loads(pickle.dumps(scratch.put(array)))
        assert scratch.in_memory == (nbytes == 0)
        assert (kept.shape, kept.dtype, kept.nbytes) == (array.shape, array.dtype, array.nbytes)
        assert not kept().flags.writeable
        np.testing.assert_array_equal(kept(), array, strict=True)
        for low, high in [(0, 2), (1, 1), (2, 99), (0, 99)]:
            np.testing.assert_array_equal(kept.rows(low, high)(), array[low:high], strict=True)


def test_a_damaged_or_discarded_array_is_named():
    with workspace() as work:
        scratch = work.scratch(HUGE)
        kept = scratch.put(np.arange(10))
        file = Path(kept.content.location.address)
        file.write_bytes(bytes(80))
        with pytest.raises(StoreError, match=f"{file} is altered"):
            kept()
        file.write_bytes(bytes(16))
        with pytest.raises(StoreError, match="cut"):
            kept.rows(1, 3)()
        scratch.discard([kept])
        with pytest.raises(StoreError, match="missing"):
            kept()


def test_scratch_files_go_even_after_an_error_and_late_tasks_leave_none(tmp_path):
    with pytest.raises(KeyError), workspace(scratch_root=locate(tmp_path)) as work:
        (scratch := work.scratch(HUGE)).put(np.ones(3))
        assert list(tmp_path.iterdir())
        raise KeyError
    with pytest.raises(StoreError):
        scratch.put(np.ones(3))
    assert not list(tmp_path.iterdir())


def test_a_lasting_scratch_stays_as_long_as_an_array_of_it():
    with workspace() as work:
        scratch = work.scratch(HUGE, lasting=True)
        [kept] = work.runner.map(scratch.put, [(np.arange(4),)])
    folder = scratch.folder.address
    del scratch, work
    gc.collect()
    assert kept().tolist() == [0, 1, 2, 3]
    del kept
    assert not os.path.exists(folder)


def test_scratch_in_memory_takes_room_until_it_is_discarded():
    with workspace(memory=with_room(100e6)) as work:
        room, scratch = work.room, work.scratch(8e6)
        assert work.room == room - 8e6
        scratch.discard([scratch.put(np.zeros(10**6))])
        assert work.room == room
        assert not work.scratch(room).in_memory


@pytest.mark.parametrize("lasting", [False, True])
def test_what_the_disk_cannot_hold_is_refused_at_once(lasting):
    with workspace() as work, pytest.raises(StoreError, match="larger disk"):
        work.scratch(1e18, lasting=lasting)


def test_a_tight_budget_runs_fewer_tasks_at_once():
    with workspace(4, with_room(100e6)) as work:
        work.reserve(work.room // 20)
        assert work.runner.width == 4
        work.reserve(work.room // 20, shared_bytes=work.room * 0.9)
        assert work.runner.width == 1


def test_the_budget_that_a_refusal_names_will_do():
    with (
        pytest.raises(InputError, match="budget of 50MB is too small") as caught,
        workspace(1, "50MB") as work,
    ):
        work.reserve(30e6, 20e6)
    least = re.search(r'memory="(.+?)"', str(caught.value))[1]
    with workspace(1, least) as work:
        work.reserve(30e6, 20e6)
        assert work.room < 150e6 + 0.05 * machine.parse_memory(least)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs from process to process")
def test_workers_that_cannot_see_a_folder(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours_alone = "/proc/self/cwd"
    with (
        pytest.raises(StoreError, match=r"Worker tcp:\S+ cannot see /proc/self/cwd/model"),
        workspace(client=client, scratch_root=locate(ours_alone) / "model"),
    ):
        pass


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_peak_memory_keeps_within_the_budget():
    script = """
import re, numpy as np
from factorcd.runtime.workspace import workspace
with workspace(8, "450MB") as work:
    work.reserve(2 * 24e6)
    shards = work.runner.hold([lambda: np.ones(3_000_000)] * 30, [24e6] * 30)
    print(sum(part.sum() for part in work.runner.map(np.negative, zip(shards))))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    total, peak = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    assert total == -30 * 3e6
    assert 1024 * peak < 450e6
