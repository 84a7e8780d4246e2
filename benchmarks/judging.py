"""`factorcd report` on a stored model with a million rows, in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import factorcd as fcd

from .timing import timed


def run(report):
    users = np.char.add("user-", np.arange(1_000_000).astype(str)).repeat(3)
    clicks = pd.DataFrame({"user": users, "item": np.random.default_rng(0).integers(2000, size=len(users))})
    model = fcd.ImplicitMF(32, l2=1.0, alpha=2.0, confidence="linear", max_iter=2, tol=0, random_state=0)
    with tempfile.TemporaryDirectory() as folder:
        store, page = Path(folder, "model.zarr"), Path(folder, "report.html")
        model.fit(clicks, store=store)
        command = [sys.executable, "-m", "factorcd", "report", store, "--out", page]
        seconds, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True))
        size = page.stat().st_size / 1e6
    work = "Report on 1,000,000 users with text ids, rank 32"
    report.figure(work, f"{seconds:.2g} s, {size:.2g} MB", "10 s, 5 MB", seconds < 10 and size < 5)
