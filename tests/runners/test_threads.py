import multiprocessing
import os
import signal
import threading
import time
import weakref

import numpy as np
import pytest

from factorcd.runners.threads import Threads


def test_tasks_run_side_by_side():
    meeting = threading.Barrier(3, timeout=10)
    assert sorted(Threads(3).map(meeting.wait, [()] * 3)) == [0, 1, 2]


def test_a_single_task_runs_on_the_callers_thread():
    assert list(Threads(2).map(threading.get_ident, [()])) == [threading.get_ident()]


def test_a_task_may_map_on_its_own_runner():
    runner = Threads(2)
    assert list(runner.map(lambda n: sum(runner.map(abs, [(n,)] * 3)), [(1,), (2,), (3,)])) == [3, 6, 9]


@pytest.mark.parametrize("fitting", [1, 3, 5])
def test_no_more_results_are_alive_than_fit(fitting):
    runner, alive = Threads(8), weakref.WeakValueDictionary()
    runner.fit_into(100 * fitting, 100)

    def task(n):
        alive[n] = result = np.zeros(1)
        return result

    most = 0
    for _ in runner.map(task, zip(range(30))):
        time.sleep(0.002)
        most = max(most, len(alive))
    assert most <= fitting


def test_a_streamed_shard_loads_while_the_task_before_it_runs():
    runner, loaded = Threads(1), threading.Event()
    runner.fit_into(3, 1)
    shards = runner.hold([int, loaded.set], [10, 10])
    assert all(runner.map(lambda _: loaded.wait(10), zip(shards)))


def test_an_interrupt_neither_waits_for_running_tasks_nor_starts_the_rest():
    release, begun, ended = threading.Event(), [], []

    def task(n):
        begun.append(n)
        if n == 1:
            time.sleep(0.05)
            os.kill(os.getpid(), signal.SIGINT)
        release.wait(30)
        ended.append(n)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(Threads(2).map(task, zip(range(100))))
        assert (sorted(begun), ended) == ([0, 1], [])
    finally:
        release.set()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_used_runner_works_after_a_fork():
    runner, tasks = Threads(2), [(-1,), (-2,), (-3,)]
    list(runner.map(abs, tasks))
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(sum(runner.map(abs, tasks))))
    child.start()
    child.join(20)
    child.kill()
    assert child.exitcode == 6


def test_closing_ends_the_threads():
    runner, meeting = Threads(3), threading.Barrier(3, timeout=10)

    def task():
        meeting.wait()
        return threading.current_thread()

    used = set(runner.map(task, [()] * 3))
    used.remove(threading.current_thread())  # the caller is one of the three
    runner.close()
    for thread in used:
        thread.join(10)
    assert not any(thread.is_alive() for thread in used)
