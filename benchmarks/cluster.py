"""Two Dask workers beside two threads, and peak memory, on 10M clicks. See `scale` for larger data."""

import tempfile

from .scale.inputs import ingest_clicks
from .scale.processes import call
from .scale.speed import RANK, sweeps


def run(report):
    with tempfile.TemporaryDirectory() as store:
        ingest_clicks(store, 1)
        threads, workers = call(sweeps, store, 10), call(sweeps, store, 10, 2)
    times, objectives = ((threads.result[key], workers.result[key]) for key in ("seconds", "objective"))
    report.add(f"Clicks, rank {RANK}: a sweep on two workers", "two threads", *times, *objectives, 1 / 1.5)
    for name, step in (("threads", threads), ("workers", workers)):
        shown = f"{step.peak / 1e6:.0f} MB"
        report.figure(f"Clicks, rank {RANK}: peak memory on {name}", shown, "1 GB", step.peak <= 1e9)
