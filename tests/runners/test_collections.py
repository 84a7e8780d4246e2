"""Dask as people run it, on real worker processes."""

import contextlib
import io
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_client
from distributed.core import Status

import factorcd as fcd
from factorcd import bars
from factorcd.runners.connection import connect
from tests.runners.test_cluster import eventually
from tests.test_everywhere import assert_same, planted, sampled, table

pytestmark = pytest.mark.slow
ARRAY, TABLE = planted((600, 500)), table()


def nmf(**settings):
    return fcd.NMF(3, **{"max_iter": 4, "tol": 0, "random_state": 0} | settings)


def implicit():
    return fcd.ImplicitMF(4, max_iter=3, tol=0, random_state=0)


def noted(block, path):
    with open(path, "a") as file:
        file.write(".")
    return block


@pytest.mark.parametrize("given", [True, False], ids=["on its workers", "on threads"])
def test_persisted_collections_are_read_where_they_lie(client, given):
    where = {"client": client if given else None}
    assert_same(nmf().fit(client.persist(da.from_array(ARRAY, (70, 200))), **where), nmf().fit(ARRAY))
    frame = client.persist(dd.from_pandas(TABLE, npartitions=5))
    assert_same(implicit().fit(frame, **where), implicit().fit(TABLE))
    wide = client.persist(dd.from_pandas(pd.DataFrame(ARRAY).add_prefix("c"), npartitions=3))
    np.testing.assert_array_equal(nmf().fit(wide, **where).factors_[0], nmf().fit(ARRAY).factors_[0])


@pytest.mark.parametrize("given", [True, False], ids=["on workers", "on threads"])
def test_a_lazy_graph_runs_once(client, given, tmp_path):
    where, meta = {"client": client if given else None}, ARRAY[:0, :0]
    array = da.from_array(ARRAY, (100, 250)).map_blocks(noted, str(tmp_path / "array"), meta=meta)
    assert_same(nmf().fit(array / array.max(), **where), nmf().fit(ARRAY / ARRAY.max()))
    assert (tmp_path / "array").stat().st_size == 12
    for name, step in {
        "distinct": lambda frame: frame[["user", "item"]].drop_duplicates(),
        "grouped": lambda frame: frame.groupby(["user", "item"]).rating.max().reset_index(),
    }.items():
        frame = dd.from_pandas(TABLE, npartitions=6)
        frame = frame.map_partitions(noted, str(tmp_path / name), meta=frame._meta)
        assert_same(implicit().fit(step(frame), **where), implicit().fit(step(TABLE)))
        assert (tmp_path / name).stat().st_size == 6


def test_many_tiny_partitions_need_little_room(client):
    rows = TABLE[:14_840]
    assert_same(implicit().fit(dd.from_pandas(rows, npartitions=1484), client=client), implicit().fit(rows))


def test_to_dask_is_lazy_and_computes_on_workers(client, tmp_path):
    for model in (nmf().fit(ARRAY), nmf().fit(ARRAY, store=tmp_path)):
        lazy = model.to_dask(1)
        assert isinstance(lazy, da.Array)
        np.testing.assert_array_equal(client.compute(lazy).result(), model.factors_[1])


def test_what_a_call_returns_outlives_the_cluster():
    with connect(workers=1) as client:
        data, dense = fcd.ingest(TABLE, client=client), fcd.ingest(ARRAY, client=client)
        train, test = fcd.split(data, 0.2, random_state=0, client=client)
        model = implicit().fit(train, client=client)
        there = model.recommend(history=TABLE[:50], client=client), fcd.evaluate(model, test, client=client)
    assert_same(model, implicit().fit(train))
    assert_same(nmf().fit(dense), nmf().fit(ARRAY))
    pd.testing.assert_frame_equal(there[0], model.recommend(history=TABLE[:50]))
    assert there[1] == fcd.evaluate(model, test)


def test_an_adaptive_cluster_grows_from_nothing_and_shrinks_again():
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(0, 1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        sizes = []
        model = implicit().fit(
            TABLE, client=client, callback=lambda row: sizes.append(len(client.nthreads()))
        )
        assert min(sizes) >= 1
        assert eventually(lambda: not client.nthreads())
    assert_same(model, implicit().fit(TABLE))


@contextlib.contextmanager
def paused(client, workers):
    def set_status(status, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False if status == Status.paused else 0.8
        dask_worker.status = status

    client.run(set_status, Status.paused, workers=workers)
    try:
        time.sleep(0.3)
        yield
    finally:
        client.run(set_status, Status.running, workers=workers)


def test_the_others_go_on_when_a_worker_pauses(client):
    with contextlib.ExitStack() as stack:

        def pause(row):
            if row["sweep"] == 2:
                stack.enter_context(paused(client, [min(client.nthreads())]))

        assert_same(nmf().fit(ARRAY, client=client, callback=pause), nmf().fit(ARRAY))
        assert_same(implicit().fit(TABLE, client=client), implicit().fit(TABLE))


def test_a_fit_that_cannot_move_says_why_and_resumes(client, tmp_path):
    def hog(row):
        if row["sweep"] == 2:
            hogs.extend(
                client.submit(time.sleep, 4, workers=[name], pure=False) for name in client.nthreads()
            )
            time.sleep(0.3)

    hogs = []
    with (
        dask.config.set({"factorcd.worker-timeout": "1s"}),
        pytest.raises(fcd.FactorCDError, match=r"Nothing has moved for 1 s: worker tcp.* is busy with sleep"),
    ):
        nmf().fit(ARRAY, client=client, store=tmp_path, callback=hog)
    client.gather(hogs)
    assert_same(nmf().fit(ARRAY, client=client, store=tmp_path), nmf().fit(ARRAY))


def test_fits_inside_tasks_do_not_block_one_thread_workers(client):
    def fit(model, array):
        return model.fit(array, client=get_client())

    small = ARRAY[:200, :100]
    futures = [client.submit(fit, nmf(), small, workers=[name], pure=False) for name in client.nthreads()]
    for future in futures:
        assert_same(future.result(60), nmf().fit(small))


def test_two_fits_on_one_client_share_each_worker_s_room(client):
    from factorcd.runtime.workspace import workspace

    with workspace(client=client) as work:
        nearly_all = 0.3 * work.room * work.processes
        assert not work.scratch(0).on_disk
        with workspace(client=client):
            assert work.scratch(nearly_all).on_disk
        assert eventually(lambda: work.runner.roster.calls() == 1)
        assert not work.scratch(nearly_all).on_disk
    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(lambda data: nmf().fit(data, client=client), (ARRAY, ARRAY.T)))
    assert_same(both[0], nmf().fit(ARRAY))
    assert_same(both[1], nmf().fit(ARRAY.T))


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs from process to process")
def test_workers_need_none_of_the_client_s_files_and_name_an_input_that_they_lack(
    client, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", "/proc/self/cwd")
    monkeypatch.setattr("factorcd.runtime.workspace._SCRATCH_SHARE", 0)
    data = fcd.ingest(sampled((450_000, 400)))  # in the client's files; the factors take 58 MB
    assert_same(
        nmf(max_iter=2).set_params(rank=32).fit(data, client=client),
        nmf(max_iter=2).set_params(rank=32).fit(data),
    )
    monkeypatch.setattr("factorcd.readers.wide._KEPT_BYTES", 0)
    np.savetxt("wide.csv", ARRAY, delimiter=",")  # which the client reads into its own files
    assert_same(nmf().fit("wide.csv", client=client), nmf().fit("wide.csv"))
    for name, write in (
        ("t.parquet", TABLE.to_parquet),
        ("t.csv", lambda path: TABLE.to_csv(path, index=False)),
    ):
        write(name)
        with pytest.raises(fcd.FactorCDError, match=rf"worker tcp:\S+ .*{name}.*Every worker must see"):
            implicit().fit(f"/proc/self/cwd/{name}", client=client)


def test_a_worker_that_is_too_small_is_named_with_the_memory_that_would_do(client):
    def limit(nbytes, dask_worker):
        before, dask_worker.memory_manager.memory_limit = dask_worker.memory_manager.memory_limit, nbytes
        dask_worker.memory_manager.memory_pause_fraction = False
        return before

    small, sweeps = min(client.nthreads()), []
    before = client.run(limit, 3e8, workers=[small])[small]
    try:
        with pytest.raises(fcd.FactorCDError, match=f"worker {small} needs.*own limit is") as refusal:
            nmf().fit(ARRAY, client=client, callback=sweeps.append)
        assert not sweeps
        enough = fcd.runners.machine.parse_memory(str(refusal.value).split()[-1].rstrip("."))
        client.run(limit, enough, workers=[small])
        assert_same(nmf().fit(ARRAY, client=client), nmf().fit(ARRAY))
    finally:
        client.run(limit, before, workers=[small])


@pytest.mark.parametrize("where", ["terminal", "notebook", "pipe"])
def test_long_work_shows_its_rate_and_the_time_left(where, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: where == "terminal"
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(bars, "DELAY", 0)
    if where == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", os)
    implicit().fit(TABLE, callback=lambda row: time.sleep(0.15)).recommend()
    signs = "Reading", "Sorting", "Fitting", "Listing", "<00:0", "sweeps/s"
    assert [sign in screen.getvalue() for sign in signs] == [where != "pipe"] * len(signs)


@pytest.mark.parametrize("users", [None, ["7", "3"]])
def test_workers_write_lists_into_a_folder(client, tmp_path, users):
    model = implicit().fit(TABLE, store=tmp_path / "model")
    for number, where in enumerate((client, None)):
        model.recommend(users, n=200, out=f"{tmp_path}/{number}/", client=where)
        assert [name for name in os.listdir(tmp_path / str(number)) if name[0] == "_"] == ["_SUCCESS"]
        found = pd.read_parquet(tmp_path / str(number))
        pd.testing.assert_frame_equal(found, model.recommend(users, n=200), check_dtype=False)
    with pytest.raises(fcd.FactorCDError, match="is not empty"):
        model.recommend(out=f"{tmp_path}/0/")
