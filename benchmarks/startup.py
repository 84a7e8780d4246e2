"""How long a new process takes to answer, and to compile."""

import os
import subprocess
import sys
import tempfile

import factorcd as fcd
from factorcd.jobs import samples

from .timing import timed

FIT = """
import time, numpy as np, scipy.sparse as sp, factorcd as fcd
rng = np.random.default_rng(0)
small = rng.random((60, 40), np.float32)
cube = rng.random((40, 30, 20), np.float32)
sparse = sp.random_array((20_000, 2_000), density=0.01, dtype=np.float32, rng=rng).tocsr()
model = fcd.{}
model.set_params(max_iter=6, tol=0)
began = time.perf_counter()
model.fit({})
print(time.perf_counter() - began)
"""
FITS = [
    ("Completion(4)", "small"),
    ("Completion(32)", "sparse"),
    ("ImplicitMF(4)", "small"),
    ("ImplicitMF(64)", "sparse"),
    ("MF(16)", "sparse"),
    ("NMF(16)", "sparse"),
    ("NMF(16, loss='poisson')", "sparse"),
    ("CP(4)", "cube"),
    ("CP(4, loss='huber')", "cube"),
]


def first_and_later(model, data):
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", FIT.format(model, data)],
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        return [
            float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
            for _ in range(2)
        ]


def command_seconds(*words):
    command = [sys.executable, "-m", "factorcd", *words]
    return timed(lambda: subprocess.run(command, capture_output=True, check=True), 5)[0]


def recommend_seconds():
    with tempfile.TemporaryDirectory() as folder:
        store = os.path.join(folder, "model.zarr")
        fcd.Completion(4, max_iter=3, tol=0, random_state=0).fit(samples.ratings(200, 100), store=store)
        return command_seconds("recommend", store, "--user", "7")


def run(report):
    seconds = command_seconds("--help")
    report.figure("`factorcd --help`", f"{seconds:.2f} s", "≤ 0.5 s", seconds <= 0.5)
    report.figure("`factorcd recommend MODEL --user 7`, the whole process", f"{recommend_seconds():.2f} s")
    for model, data in FITS:
        first, later = first_and_later(model, data)
        report.figure(
            f"`{model}` of {data} data: the first fit ever, then in a later process",
            f"{first:.1f} s, {later:.1f} s",
            "≤ 15 s",
            first <= 15,
        )
