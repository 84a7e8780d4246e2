"""The Dask runner while workers die, join and run out."""

import os
import signal
import time
from functools import partial

import dask
import numpy as np
import pytest

import factorcd as fcd
from factorcd.errors import FactorCDError, FactorCDWarning
from factorcd.runners.connection import connect
from factorcd.runtime.workspace import workspace
from factorcd.solve.passes import bands
from tests.test_everywhere import assert_same, planted, sampled

pytestmark = pytest.mark.faults

DATA = np.random.default_rng(0).random((24, 20_000))


@pytest.fixture(scope="module")
def own_client():
    with connect(workers=2) as client:
        yield client


@pytest.fixture
def client(own_client):
    resize(own_client, 2)
    return own_client


def resize(client, workers):
    client.cluster.scale(workers)
    deadline = time.monotonic() + 60
    while len(client.nthreads()) != workers:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def iterate(runner, disturb=lambda sweep, place: None):
    def step(shard, fixed):
        time.sleep(0.005)
        return np.sin(shard + fixed), os.getpid()

    shards, factor = runner.hold([partial(np.asarray, row) for row in DATA], [0] * len(DATA)), DATA[0]
    for sweep in range(4):
        shared, factor, processes = runner.share(np.asarray, factor), 0, set()
        for place, (part, process) in enumerate(runner.map(step, [(shard, shared) for shard in shards])):
            disturb(sweep, place)
            factor = factor + part
            processes.add(process)
    return factor, processes


@pytest.fixture(scope="module")
def expected():
    with workspace() as work:
        return iterate(work.runner)[0]


def test_killed_workers_change_nothing(client, expected):
    victims = dict(zip([(1, 0), (2, 23)], client.run(os.getpid).values(), strict=True))

    def disturb(*moment):
        if moment in victims:
            os.kill(victims.pop(moment), signal.SIGKILL)

    with workspace(client=client) as work:
        np.testing.assert_array_equal(iterate(work.runner, disturb)[0], expected)
    assert not victims


def test_an_added_worker_takes_a_share_and_a_retired_one_gives_it_back(client, expected):
    for workers in (3, 2):
        with workspace(client=client) as work:

            def disturb(*moment, workers=workers):
                if moment == (1, 3):
                    resize(client, workers)

            factor, processes = iterate(work.runner, disturb)
        np.testing.assert_array_equal(factor, expected)
        assert len(processes) == workers


def test_a_late_worker_that_lacks_the_package_is_left_out(client, expected):
    def uninstall():
        import sys

        sys.modules["factorcd"] = None

    with workspace(client=client) as work:
        before = set(client.nthreads())
        resize(client, 3)
        [late] = set(client.nthreads()) - before
        client.run(uninstall, workers=[late])
        with pytest.warns(FactorCDWarning, match=f"{late} cannot import factorcd"):
            np.testing.assert_array_equal(iterate(work.runner)[0], expected)
    with pytest.raises(FactorCDError, match=f"{late} cannot import factorcd"), workspace(client=client):
        pass
    resize(client, 0)


def test_with_no_workers_left_it_waits_a_stated_time(client, caplog):
    def disturb(*moment):
        if moment == (1, 3):
            resize(client, 0)

    with (
        dask.config.set({"factorcd.worker-timeout": "1s"}),
        pytest.raises(FactorCDError, match=r"no workers for 1 s.*worker-timeout"),
        workspace(client=client) as work,
    ):
        iterate(work.runner, disturb)
    assert "Waiting up to 1 s" in caplog.text


def test_the_time_taken_to_admit_a_worker_is_no_standstill(client, monkeypatch):
    with dask.config.set({"factorcd.worker-timeout": "1s"}), workspace(client=client) as work:
        refresh = work.runner.roster.refresh
        monkeypatch.setattr(work.runner.roster, "refresh", lambda: (refresh(), time.sleep(1.5)))
        assert list(work.runner.map(time.sleep, [(0.5,)], evenly=True)) == [None]


def test_a_task_that_kills_its_workers_is_given_up(client):
    with workspace(client=client) as work, pytest.raises(FactorCDError, match="lost with its worker"):
        list(work.runner.map(os._exit, [(1,)]))


def test_a_lost_scheduler_ends_the_call_with_a_message():
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        connect(workers=1) as client,
        pytest.raises(FactorCDError, match=r"scheduler|no workers"),
        workspace(client=client) as work,
    ):
        iterate(work.runner, lambda *moment: moment == (1, 3) and client.cluster.close())


@pytest.mark.parametrize("form", ["bands", "dense"])
@pytest.mark.parametrize("stored", [False, True])
def test_a_fit_loses_one_worker_after_another_and_only_its_last_sweeps(
    client, form, stored, tmp_path, monkeypatch
):
    """The data is the client's own, so it must be sent again."""
    monkeypatch.setattr(bands, "LEAST_BYTES", 0)
    data = sampled((20_000, 150), 300_000) if form == "bands" else planted((300, 5000))
    model, ancestors = fcd.NMF(4, max_iter=36, tol=0, random_state=0), []

    def kill(row):
        ancestors.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        if row["sweep"] in (3, 14, 32):
            resize(client, 2)
            os.kill(sorted(client.run(os.getpid).values())[0], signal.SIGKILL)
            time.sleep(0.5)
            resize(client, 2)

    expected = fcd.NMF(**model.get_params()).fit(data)
    assert_same(model.fit(data, client=client, callback=kill, store=tmp_path if stored else None), expected)
    assert stored or ancestors[31] < ancestors[8]
