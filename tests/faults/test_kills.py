"""Fifty kills at random moments. Each run must end with the model of an unbroken one."""

import contextlib
import multiprocessing
import os
import shutil
import signal
import time

import numpy as np
import pytest

from factorcd.runners.connection import connect
from factorcd.storage.stores import open_store
from tests.faults.commands import MODELS, assert_same_model, fit_line, wait_until, write_events
from tests.faults.commands import run_as_if_large as run

pytestmark = pytest.mark.faults

KILLS = [
    (victim, stage)
    for victim, count in (("client", 11), ("client of workers", 7), ("worker", 7))
    for stage in ("ingest", "fit") * count
]


@pytest.fixture(scope="module")
def client():
    """Its workers share no file but the stores: what they make, they keep."""
    with connect(workers=2) as client:
        yield client


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    """With few enough items for bands."""
    return write_events(tmp_path_factory.mktemp("events") / "parts", 12_000, 400)


@pytest.fixture(scope="module")
def unbroken(events, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(f"ingest {events} --out {folder / 'data'}")
    for model in MODELS:
        run(fit_line(folder / "data", folder / model, model))
    return folder


@pytest.fixture(scope="module")
def forks():
    """Makes processes that have the package imported already."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["factorcd.jobs.steps", "distributed", "zarr", "tests.faults.commands"])
    return context


@contextlib.contextmanager
def at_work(forks, line, store):
    """The command's process, from the moment at which it has begun its store."""
    shutil.rmtree(store, ignore_errors=True)
    process = forks.Process(target=run, args=(line,))
    process.start()
    try:
        wait_until(lambda: (store / "_factorcd/zarr.json").exists() or not process.is_alive())
        yield process
    finally:
        process.kill()
        process.join()


@pytest.fixture(scope="module")
def durations():
    """How long each kind of run takes if it is left alone."""
    return {}


@pytest.mark.parametrize("number", range(len(KILLS)), ids=lambda n: f"{n}: {' in '.join(KILLS[n])}")
def test_a_kill_changes_nothing(number, events, unbroken, client, forks, durations, tmp_path):
    (victim, stage), model = KILLS[number], list(MODELS)[number // 2 % len(MODELS)]  # each is killed in a fit
    rng, store, where = np.random.default_rng(number), tmp_path / stage, ""
    if victim != "client":
        where = f"--scheduler {client.scheduler.address}"
        wait_until(lambda: len(client.nthreads()) == 2)
    line = (
        f"ingest {events} --out {store}" if stage == "ingest" else fit_line(unbroken / "data", store, model)
    )
    line, kind = f"{line} {where} --quiet", (stage == "fit" and model, where)
    while True:
        target = rng.choice(list(client.run(os.getpid).values())) if victim == "worker" else None
        with at_work(forks, line, store) as process:
            began = time.monotonic()
            process.join(rng.uniform(0, durations[kind]) if kind in durations else None)
            if process.is_alive():
                os.kill(target or process.pid, signal.SIGKILL)
                process.join(120)
                break
            assert process.exitcode == 0
            durations[kind] = time.monotonic() - began
    if victim == "worker":
        assert process.exitcode == 0
    else:
        run(line)
    if stage == "ingest":
        open_store(store).verify()
        run(fit_line(store, tmp_path / "fit", model))
    assert_same_model(tmp_path / "fit", unbroken / model)
