"""The time of a sweep on threads, from disk and on workers, and what 200 sweeps leave behind."""

import os
import time

import numpy as np
import psutil

import factorcd as fcd
from factorcd.runners.connection import connect

from ..clicks import CONFIDENCE, objective, ours
from ..workloads import clicks
from . import inputs
from .processes import call

RANK, L2 = 64, 10


def sweeps(store, count, workers=None, memory=None):
    """Medians for a sweep of a fit on two cores. The first, which loads the shards, is left out."""
    with connect(workers) as client:
        pids = [os.getpid(), *(client.run(os.getpid).values() if client else ())]
        marks = []

        def mark(row):
            counters = [psutil.Process(pid).io_counters() for pid in pids]
            marks.append(np.sum([(each.read_chars, each.write_chars) for each in counters], axis=0))

        model = ours(RANK, L2, max_iter=count, tol=0, n_jobs=1 if workers else 2)
        history = model.fit(store, client=client, memory=memory, callback=mark).history_
    read, written = np.median(np.diff(marks, axis=0), axis=0)
    seconds, reached = history["seconds"][1:].median(), 2 * history["objective"].iloc[-1]
    return {"seconds": seconds, "objective": reached, "read": read, "written": written}


def compare(report, store, entries, count, slowest, memory):
    """Returns the time of a sweep on threads. Workers may take `slowest` times as long."""
    threads = call(sweeps, store, count).result
    work = f"{entries / 1e6:.0f}M clicks, rank {RANK}"
    for name, most, step in (
        ("on two workers", slowest, call(sweeps, store, count, 2)),
        (f"from disk within {memory / 1e6:.0f} MB", 2, call(sweeps, store, count, None, memory)),
    ):
        found = step.result
        times, objectives = ((threads[key], found[key]) for key in ("seconds", "objective"))
        report.add(f"{work}: a sweep {name}", "two threads in memory", *times, *objectives, 1 / most)
        traffic = f"{found['read'] / 1e6:.0f} MB read and {found['written'] / 1e6:.0f} MB written in a sweep"
        report.figure(f"{work}: {name}", f"peak {step.peak / 1e6:.0f} MB" + f"; {traffic}" * ("disk" in name))
    return threads["seconds"]


def speed(report, folder, size):
    per_entry = []
    for copies, count, slowest, memory in ((1, 11, 1.5, 6e8), (max(2, round(10 * size)), 5, 1.15, 1e9)):
        entries = call(inputs.ingest_clicks, store := folder / f"clicks-{copies}", copies).result
        per_entry.append(compare(report, store, entries, count, slowest, memory) / entries)
    small, large = (1e9 * each for each in per_entry)
    shown = f"{small:.1f} ns, then {large:.1f} ns: {large / small:.2f}×"
    report.figure(f"Time per entry with {copies} times the entries", shown, "1.15×", large < 1.15 * small)


def spark_sweep(folder):
    """Spark's time for one more iteration, which leaves its set-up out, and the objective after three."""
    import pandas as pd
    from pyspark.ml.recommendation import ALS
    from pyspark.sql import SparkSession

    matrix = clicks()
    users, items = matrix.tocoo().coords
    pd.DataFrame({"user": users, "item": items, "rating": matrix.data}).to_parquet(f"{folder}/clicks.parquet")
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {"driver.host": "127.0.0.1", "driver.memory": "8g", "local.dir": folder, "log.level": "ERROR"}
    settings |= {"ui.enabled": "false", "ui.showConsoleProgress": "false"}
    session = SparkSession.builder.master("local[2]").config(
        map={f"spark.{k}": v for k, v in settings.items()}
    )
    with session.getOrCreate() as spark:
        table = spark.read.parquet(f"{folder}/clicks.parquet").repartition(2).cache()
        # Spark multiplies regParam by each row's count of entries.
        peer = ALS(rank=RANK, regParam=L2 / matrix.getnnz(1).mean(), implicitPrefs=True, alpha=CONFIDENCE - 1)
        peer.setParams(numUserBlocks=2, numItemBlocks=2, seed=0)
        table.count()
        peer.setMaxIter(1).fit(table.limit(200_000))  # for the JVM to compile
        times = []
        for iterations in (1, 3):
            began, model = time.perf_counter(), peer.setMaxIter(iterations).fit(table)
            times.append(time.perf_counter() - began)
        factors = [np.zeros((size, RANK)) for size in matrix.shape]
        for factor, found in zip(factors, (model.userFactors, model.itemFactors), strict=True):
            ids, rows = zip(*found.collect(), strict=True)
            factor[list(ids)] = rows
    return (times[1] - times[0]) / 2, objective(matrix, *factors, L2)


def spark(report, folder, size):
    call(inputs.ingest_clicks, folder / "clicks", 1)
    seconds, reached = call(spark_sweep, folder).result
    found = call(sweeps, folder / "clicks", 3, 2).result
    work = f"10M clicks, rank {RANK}: a sweep on two workers, and the objective after three"
    report.add(work, "Spark ALS", seconds, found["seconds"], reached, found["objective"], 20)


def levels(count):
    """After each sweep: the tasks that the scheduler knows, and the resident bytes of the larger worker."""
    with connect(2) as client:
        workers, seen = list(map(psutil.Process, client.run(os.getpid).values())), []

        def look(row):
            tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            seen.append((tasks, max(worker.memory_info().rss for worker in workers)))

        model = fcd.ImplicitMF(32, l2=L2, alpha=4, confidence="linear", max_iter=count, tol=0, random_state=0)
        model.fit(clicks(), client=client, callback=look)
    return seen


def level(report, folder, size):
    seen = np.array(call(levels, count := max(20, int(200 * size))).result)
    early, late = seen[count // 10 : count // 5].max(axis=0), seen[-count // 10 :].max(axis=0)
    for name, unit, before, after in zip(("Tasks", "A worker's MB"), (1, 1e6), early, late, strict=True):
        shown = f"{before / unit:.0f} by sweep {count // 5}, {after / unit:.0f} by sweep {count}"
        report.figure(f"{name} over {count} sweeps", shown, "level", after <= 1.1 * before)
