import gc
import logging
import os
import socket
import subprocess
import sys
import time
import uuid
from collections import Counter
from functools import partial
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest

import factorcd
from factorcd.errors import FactorCDError, InputError
from factorcd.runners.connection import connect
from factorcd.runtime.workspace import workspace


def eventually(condition):
    deadline = time.monotonic() + 10
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def our_tasks(client):
    def count(dask_scheduler):
        return sum(str(key).startswith(("factorcd", "ndarray")) for key in dask_scheduler.tasks)

    return client.run_on_scheduler(count)


def test_shards_spread_evenly_and_stay_in_their_processes(client):
    with workspace(client=client) as work:
        shards = work.runner.hold([os.getpid] * 40, [8] * 40)
        pairs = list(work.runner.map(lambda pid: (pid, os.getpid()), zip(shards[::-1])))
    assert Counter(pairs) == {(pid, pid): 20 for pid in client.run(os.getpid).values()}


@pytest.mark.parametrize("by_files", [True, False])
def test_the_graph_and_the_scratch_stay_level_and_end_empty(client, by_files):
    with workspace(client=client) as work:
        runner, folder = work.runner, Path(work.runner.shelf.folder.address)
        runner.shelf = runner.shelf if by_files else None
        shards = runner.hold([partial(np.asarray, np.ones(20_000))] * 4, [0] * 4)
        factor = np.zeros(20_000)
        for _ in range(12):
            shared = runner.share(np.asarray, factor)
            factor = sum(runner.map(np.add, [(shard, shared) for shard in shards])) / 4
        assert (factor == 12).all()
        assert eventually(lambda: our_tasks(client) <= 2 * 4 + 2 + 1)
        assert eventually(lambda: len(list(folder.iterdir())) <= 4 + 2)
    assert eventually(lambda: our_tasks(client) == 0)
    assert not folder.exists()


@pytest.mark.parametrize("by_files", [True, False])
def test_large_shards_stay_out_of_the_graph(client, by_files):
    def graph_bytes(dask_scheduler):
        import cloudpickle

        return sum(len(cloudpickle.dumps(task.run_spec)) for task in dask_scheduler.tasks.values())

    data = np.ones((1000, 1000))
    with workspace(client=client) as work:
        work.runner.shelf = work.runner.shelf if by_files else None
        shards = work.runner.hold([partial(np.asarray, part) for part in (data[:500], data[:, ::2])], [0, 0])
        assert sum(work.runner.map(np.sum, zip(shards))) == data.sum()
        assert client.run_on_scheduler(graph_bytes) < data.nbytes / 100


def test_a_dropped_shared_value_leaves_the_workers(client):
    def values_kept(dask_worker):
        return sum(
            len(found.values) for found in dask_worker.data.values() if type(found).__name__ == "Locker"
        )

    with workspace(client=client) as work:
        for n in range(4):
            list(work.runner.map(abs, [(work.runner.share(int, n),)] * 2))
            gc.collect(0)
        assert list(client.run(values_kept).values()) == [1, 1]


def test_a_bug_in_a_task_says_where_it_was(client):
    def faulty():
        return 1 / 0

    with workspace(client=client) as work, pytest.raises(ZeroDivisionError) as caught:
        list(work.runner.map(faulty, [()]))
    assert "in faulty" in caught.value.__notes__[0]


def test_a_notice_from_every_worker_is_heard_once(client, caplog):
    notice = f"Compiling {uuid.uuid4()}"
    with workspace(client=client) as work:
        for text in (notice, f"{notice}, done"):
            list(work.runner.map(logging.getLogger("factorcd").warning, [(text,)] * 2))
        assert eventually(lambda: f"{notice}, done" in caplog.messages)
    assert caplog.messages.count(notice) == 1


def test_a_worker_with_another_version_is_reported_at_the_start(client):
    def pretend(version):
        import factorcd

        factorcd.__version__ = version

    odd = min(client.nthreads())
    client.run(pretend, "0.0.1", workers=[odd])
    try:
        with pytest.raises(FactorCDError, match=f"{odd} has factorcd 0.0.1"), workspace(client=client):
            pass
    finally:
        client.run(pretend, factorcd.__version__)


def test_what_is_not_a_client_is_refused():
    with pytest.raises(InputError, match=r"distributed\.Client"), workspace(client="tcp://127.0.0.1:1"):
        pass


def test_threads_need_neither_distributed_nor_a_socket():
    script = """
import sys
sys.addaudithook(lambda event, args: event in ("socket.bind", "socket.connect") and sys.exit(event))
from factorcd.runners.connection import connect
from factorcd.runtime.workspace import workspace
with connect() as client, workspace(client=client) as work:
    print(*work.runner.map(abs, [(-1,), (-2,)]), "distributed" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1 2 False\n"


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, {"scheduler": ""}]
)
def test_bad_cluster_options_are_refused(options):
    with pytest.raises(InputError), connect(**options):
        pass


def test_an_absent_scheduler_is_named():
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(FactorCDError, match=f"scheduler at {address}"), connect(scheduler=address):
            pass


@pytest.mark.slow
def test_a_local_cluster_is_private_quiet_and_leaves_nothing(capfd):
    environment = dict(os.environ)
    with connect(workers=2, memory="1GB") as client, workspace(client=client) as work:
        workers = [psutil.Process(pid) for pid in work.runner.map(os.getpid, [()] * 2)]
        sockets = [found for process in (psutil.Process(), *workers) for found in process.net_connections()]
        assert {found.laddr.ip for found in sockets if found.status == "LISTEN"} == {"127.0.0.1"}
        assert 3e8 < work.room < 1e9
    assert dict(os.environ) == environment
    assert not any(worker.is_running() for worker in workers)
    assert capfd.readouterr() == ("", "")
