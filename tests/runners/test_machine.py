import os
import threading
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from factorcd.errors import InputError
from factorcd.runners import control_groups, machine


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
            "cpu/job/step/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "50000",
            "memory/job/step/memory.limit_in_bytes": "3000",
        },
    ],
)
def test_the_tightest_control_group_sets_the_limits(tmp_path, files):
    tree = made_up_groups(tmp_path, "0::/job/step", files)
    assert (control_groups.cores(*tree), control_groups.memory(0, *tree)) == (1.5, 3000)


def made_up_groups(root, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root, root / "membership"


def version_2(group, limit, used, cached=0):
    stat = f"anon {used}\nfile {cached}\nactive_file {cached // 4}\ninactive_file {3 * cached // 4}"
    files = {"memory.max": limit, "memory.high": "max", "memory.current": used + cached, "memory.stat": stat}
    return {f"{group}/{name}": text for name, text in files.items()}


def version_1(group, limit, used, cached=0):
    stat = f"inactive_file 0\ntotal_active_file {cached // 4}\ntotal_inactive_file {3 * cached // 4}"
    files = {"limit_in_bytes": 2**63 - 4096 if limit == "max" else limit, "usage_in_bytes": used + cached}
    return {f"memory/{group}/memory.{name}": text for name, text in (files | {"stat": stat}).items()}


@pytest.mark.parametrize(
    ("group", "line"), [(version_2, "0::{}"), (version_1, "5:cpu,cpuacct:/other\n4:memory:{}\n0::/other")]
)
@pytest.mark.parametrize(
    ("path", "groups"),
    [
        ("/", {".": (4000, 3500)}),
        ("/", {".": (4000, 3500, 400)}),  # cached files are no use of memory
        ("/a job/step", {".": ("max", 9000), "a job": ("max", 1500), "a job/step": (2000, 1500)}),
        ("/job/step", {"job": (4000, 3500), "job/step": (1000, 100)}),  # a neighbour has filled the job
        ("/docker/1f", {".": (4000, 3500)}),  # a container sees its own group as the top
        ("/docker/1f/job", {".": (9000, 3500), "job": (4000, 3500)}),
    ],
)
def test_what_others_use_is_not_free(tmp_path, group, line, path, groups):
    files = group("other", 10, 10)
    for name, figures in groups.items():
        files |= group(name, *figures)
    assert control_groups.memory(100, *made_up_groups(tmp_path, line.format(path), files)) == 100 + 500


def test_without_control_groups_there_is_no_limit(tmp_path):
    nothing = tmp_path / "none", tmp_path / "none"
    assert control_groups.cores(*nothing) == control_groups.memory(100, *nothing) == np.inf


def test_defaults_keep_within_the_container(tmp_path, monkeypatch):
    files = version_2(".", 4 * 10**9, 35 * 10**8) | {"cpu.max": "50000 100000"}
    root, membership = made_up_groups(tmp_path, "0::/", files)
    for name in "cores", "memory":
        in_tree = partial(getattr(control_groups, name), root=root, membership=membership)
        monkeypatch.setattr(control_groups, name, in_tree)
    monkeypatch.setattr(machine, "resident", lambda: 200_000_000)
    assert machine.thread_count(None) == machine.thread_count(-1) == machine.thread_count(-9) == 1
    assert machine.default_budget() == 200e6 + 0.8 * 500e6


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
