"""What each added worker takes on: bytes, memory and processor time. `size` scales the users."""

import time

import numpy as np
import psutil

import factorcd as fcd

from ..clicks import ours
from ..workloads import long_tail
from . import inputs
from .hosts import PRIVATE, Host, Network
from .processes import call
from .speed import L2, RANK

USERS, ITEMS = 2_000_000, 20_000
SWEEPS = 11  # the first loads the shards; the other ten include one copy of the factors
MEMORY = "16GB"  # of each worker: with less, a lone one would keep its factors in files, and be slower


def measure(folder, data, workers, rate=None, sweeps=SWEEPS):
    """Means for a sweep of a fit with no store, which leave out the first."""
    with Network(folder, rate) as network:
        client, hosts = network.dask(workers, MEMORY)
        warm = long_tail(140_000, 1000)  # large enough for bands, so that the workers load every kernel
        ours(RANK, L2, max_iter=2, tol=0).fit(warm, client=client)
        time.sleep(2)
        idle, marks = [host.process.memory_info().rss for host in hosts], []
        for host in hosts:
            host.forget_peak()

        def mark(row):
            counts = [host.traffic()[0] for host in hosts], sum(network.client.traffic())
            marks.append((*counts, sum(map(Host.seconds, hosts)), time.perf_counter()))

        model = ours(RANK, L2, max_iter=sweeps, tol=0).fit(data, client=client, callback=mark)
        ends = zip(marks[0], marks[-1], strict=True)
        received, own, processor, seconds = (np.subtract(last, first) / (sweeps - 1) for first, last in ends)
        peak = max(host.peak() - before for host, before in zip(hosts, idle, strict=True))
    found = {"mean": received.mean(), "most": received.max(), "client": own, "peak": peak}
    return found | {
        "processor": processor,
        "seconds": seconds,
        "objective": model.history_["objective"].iloc[-1],
    }


def on_hosts(folder, name, *arguments):
    (folder / name).mkdir()
    return call(measure, folder / name, folder / "data", *arguments, before=PRIVATE).result


def workers(report, folder, size):
    call(inputs.ingest_long_tail, folder / "data", int(USERS * size), ITEMS)
    runs = {count: on_hosts(folder, str(count), count) for count in (1, 2, 4, 8, 16)}
    for count, run in list(runs.items())[1:]:
        shown = f"mean {run['mean'] / 1e6:.1f} MB, most {run['most'] / 1e6:.1f}"
        report.figure(
            f"{count} workers: bytes that one receives in a sweep", shown, "50 MB", run["mean"] <= 50e6
        )
        shown = f"{run['client'] / 1e6:.1f} MB"
        report.figure(f"{count} workers: bytes through the client", shown, "10 MB", run["client"] <= 10e6)
    for name, key, unit, few, most in (
        ("A worker's peak above its idle size, in MB", "peak", 1e6, 2, 0.4),
        ("All workers' processor time for a sweep, in s", "processor", 1, 1, 1.5),
    ):
        ratio, each = runs[8][key] / runs[few][key], (f"{run[key] / unit:.3g}" for run in runs.values())
        shown = f"{', '.join(each)} with 1, 2, 4, 8 and 16: {ratio:.2f}× for 8 against {few}"
        report.figure(name, shown, f"{most}×", ratio <= most)
    objectives = {run["objective"] for run in runs.values()}
    report.figure("Different objectives among these", str(len(objectives)), "1", len(objectives) == 1)


def network(report, folder, size):
    call(inputs.ingest_long_tail, folder / "data", int(USERS * size), ITEMS)
    run = on_hosts(folder, "slow", 4, "1gbit")
    shown = f"{run['seconds']:.2f} s; a worker receives {run['mean'] / 1e6:.0f} MB"
    report.figure(
        "A sweep on 4 workers with links of 1 Gbit/s", f"{shown}, the client {run['client'] / 1e6:.0f}"
    )


def fit_into_s3(folder, users):
    with Network(folder) as network:
        bucket = network.s3()
        inputs.write_long_tail(f"{bucket}/events", users, ITEMS)
        client, hosts = network.dask(8, "2.4GB")
        began, before = time.perf_counter(), sum(network.client.traffic())
        data = fcd.ingest(f"{bucket}/events", f"{bucket}/data", client=client)
        middle, between = time.perf_counter(), sum(network.client.traffic())
        model = ours(RANK, L2, max_iter=3, tol=0).fit(data, client=client, store=f"{bucket}/model")
        seconds, moved = time.perf_counter() - middle, sum(network.client.traffic()) - between
        assert model.factors_[0].shape == (users, RANK)
        assert len(model.recommend(users - 1)) == 10
        assert model.history_["objective"].is_monotonic_decreasing
        found = {"entries": data.nnz, "ingest": middle - began, "ids": between - before}
        return found | {"fit": seconds, "client": moved, "peak": max(map(Host.peak, hosts))}


def larger(report, folder, size):
    users = int(1e7 * size)
    run = call(fit_into_s3, folder, users, before=PRIVATE).result
    work = f"{users:,} users ({4e-9 * RANK * users:.1f} GB), {run['entries']:,} entries, 8 workers, S3"
    report.figure(f"{work}: ingest", f"{run['ingest']:.0f} s; {run['ids'] / 1e6:.0f} MB through the client")
    report.figure(
        f"{work}: a fit of 3 sweeps", f"{run['fit']:.0f} s; {run['client'] / 1e6:.0f} MB through the client"
    )
    report.figure(f"{work}: a worker's peak", f"{run['peak'] / 1e6:.0f} MB", "2.4 GB", run["peak"] <= 2.4e9)


def bytes_read(data, store):
    """In a sweep from disk, within a budget that holds neither the factors nor the shards."""
    marks, own = [], psutil.Process()
    model = ours(RANK, L2, max_iter=4, tol=0)
    model.fit(
        data, store=store, memory="700MB", callback=lambda row: marks.append(own.io_counters().read_chars)
    )
    return float(np.diff(marks).min())  # a sweep without a commit


def streamed(report, folder, size):
    read = []
    for users in (int(1e6 * size), int(1e7 * size)):
        call(inputs.ingest_long_tail, folder / f"data-{users}", users, ITEMS)
        read.append(call(bytes_read, folder / f"data-{users}", folder / f"model-{users}").result)
    shown = f"{read[0] / 1e6:,.0f} MB, then {read[1] / 1e6:,.0f} MB: {read[1] / read[0]:.1f}×"
    report.figure(
        "Out of core, bytes read in a sweep for ten times the users", shown, "12×", read[1] <= 12 * read[0]
    )
