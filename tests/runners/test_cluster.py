import logging
import os
import socket
import subprocess
import sys
import time
import uuid
from collections import Counter
from functools import partial

import dask
import numpy as np
import psutil
import pytest
import scipy.sparse as sp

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


def test_the_graph_stays_level_and_ends_empty(client):
    data, seen = sp.random_array((3000, 400), density=0.05, rng=0), []
    factorcd.NMF(3, max_iter=35, tol=0).fit(
        data, client=client, callback=lambda row: seen.append(our_tasks(client))
    )
    assert min(seen[30:]) < max(seen[10:20])  # it grows between two copies of the factors, and no further
    assert eventually(lambda: our_tasks(client) == 0)


def test_tasks_have_names_for_the_dashboard(client):
    factorcd.NMF(3, max_iter=2, tol=0).fit(sp.random_array((300, 40), density=0.3, rng=0), client=client)
    names = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
    assert {"factorcd_update", "factorcd_load_shards", "factorcd_assemble"} <= names


def test_large_shards_stay_out_of_the_graph(client):
    def graph_bytes(dask_scheduler):
        import cloudpickle

        return sum(len(cloudpickle.dumps(task.run_spec)) for task in dask_scheduler.tasks.values())

    data = np.ones((1000, 1000))
    with workspace(client=client) as work:
        shards = work.runner.hold([partial(np.asarray, part) for part in (data[:500], data[:, ::2])], [0, 0])
        assert sum(work.runner.map(np.sum, zip(shards))) == data.sum()
        assert client.run_on_scheduler(graph_bytes) < data.nbytes / 100


@pytest.mark.parametrize("nbytes", [0, None], ids=["in memory", "on their disks"])
def test_scratch_stays_on_its_worker_and_only_the_rows_asked_for_travel(client, nbytes):
    def received(dask_worker):
        return sum(each["total"] for each in dask_worker.transfer_incoming_log)

    def make(scratch, number):
        return scratch.put(np.arange(10**6) * number), os.getpid()

    with workspace(client=client) as work:
        tasks = [(work.scratch(nbytes), number) for number in (1, 2)]
        before = sum(client.run(received).values())
        arrays, makers = zip(*work.runner.map(make, tasks, evenly=True), strict=True)
        assert tuple(work.runner.map(lambda array: os.getpid(), zip(arrays[::-1]))) == makers[::-1]
        crossed = [(array.rows(5, 8),) for array in arrays[::-1]]
        found = work.runner.map(lambda rows: rows().tolist(), crossed, evenly=True)
        assert list(found) == [[10, 12, 14], [5, 6, 7]]
        assert sum(client.run(received).values()) - before < 10**5


def test_a_bug_in_a_task_says_where_it_was(client):
    def faulty():
        return 1 / 0

    with workspace(client=client) as work, pytest.raises(ZeroDivisionError) as caught:
        list(work.runner.map(faulty, [()]))
    assert caught.traceback[-1].name == "faulty"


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
