import os
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from factorcd.errors import InputError
from factorcd.runners import machine


@pytest.mark.parametrize(
    ("memory", "size"),
    [("2GB", 2e9), ("512MiB", 2**29), (" 1.5 gb", 1.5e9), ("3g", 3e9), ("1e9", 1e9), (np.int64(7), 7)],
)
def test_memory_is_read_in_decimal_and_binary_units(memory, size):
    assert machine.parse_memory(memory) == size


@pytest.mark.parametrize("memory", ["", "lots", "-1GB", "2XB", "0GB", 0, -5, True, np.nan, np.inf, [1]])
def test_other_sizes_are_refused(memory):
    with pytest.raises(InputError, match="such as"):
        machine.parse_memory(memory)


def test_a_printed_size_is_enough_and_not_much_more():
    for size in np.geomspace(1e7, 1e13, 200):
        assert size <= machine.parse_memory(machine.format_memory(size)) + 1 <= 1.11 * size


@pytest.mark.parametrize(
    "files",
    [
        {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000", "job/memory.max": "3000"},
        {"cpu.max": "150000 100000", "memory.max": "3000", "job/step/memory.max": "max"},
        {
            "cpu/job/cpu.cfs_quota_us": "75000",
            "cpu/job/cpu.cfs_period_us": "50000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "50000",
            "memory/job/step/memory.limit_in_bytes": "3000",
        },
    ],
)
def test_the_tightest_control_group_sets_the_limits(tmp_path, files):
    for name, text in (files | {"membership": "0::/job/step\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine._container_limits(tmp_path, tmp_path / "membership") == (1.5, 3000)


def test_defaults_keep_within_the_container(monkeypatch):
    limit = machine.resident() + 500_000_000
    monkeypatch.setattr(machine, "_container_limits", lambda: (0.5, limit))
    assert machine.thread_count(None) == machine.thread_count(-1) == machine.thread_count(-9) == 1
    assert machine.resident() < machine.default_budget() < limit


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity here")
def test_usable_cores_follow_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert machine.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_bad_thread_counts_are_refused(n_jobs):
    with pytest.raises(InputError, match="n_jobs"):
        machine.thread_count(n_jobs)


def test_blas_is_restored_by_the_last_of_overlapping_callers():
    ours = {library["filepath"] for library in machine._blas_libraries().info()}

    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["filepath"] in ours}

    entered, leave = threading.Event(), threading.Event()

    def other_caller():
        with machine.one_blas_thread():
            entered.set()
            leave.wait()

    with threadpool_limits(2, "blas"):
        before = counts()
        with machine.one_blas_thread():
            (other := threading.Thread(target=other_caller)).start()
            entered.wait()
        during = counts()
        leave.set()
        other.join()
        assert (during, counts()) == ({1}, before)
