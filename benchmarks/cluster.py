"""Peak memory on two threads and on two Dask workers, for 10M clicks. `scale` has their times."""

import tempfile

from .scale.inputs import ingest_clicks
from .scale.processes import call
from .scale.speed import RANK, sweeps


def run(report):
    with tempfile.TemporaryDirectory() as store:
        ingest_clicks(store, 1)
        threads, workers = call(sweeps, store, 10), call(sweeps, store, 10, 2)
    for name, step in (("threads", threads), ("workers", workers)):
        shown = f"{step.peak / 1e6:.0f} MB"
        report.figure(f"Clicks, rank {RANK}: peak memory on {name}", shown, "1 GB", step.peak <= 1e9)
