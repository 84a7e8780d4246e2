"""How long a new process takes to answer, and to compile."""

import os
import subprocess
import sys
import tempfile

import factorcd as fcd
from factorcd.jobs import samples

from .timing import timed

FIT = """
import time, numpy as np, factorcd as fcd
X = np.random.default_rng(0).random((60, 40), np.float32)
model = fcd.{}(4, max_iter=6, tol=0)
began = time.perf_counter()
model.fit(X)
print(time.perf_counter() - began)
"""


def first_and_later(model):
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", FIT.format(model)],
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
    seconds = recommend_seconds()
    report.figure(
        "`factorcd recommend MODEL --user 7`, the whole process",
        f"{seconds:.2f} s",
        "≤ 0.75 s",
        seconds <= 0.75,
    )
    for model in ("Completion", "ImplicitMF", "NMF"):
        first, later = first_and_later(model)
        report.figure(
            f"A small `{model}` fit: the first ever, then in a later process",
            f"{first:.1f} s, {later:.1f} s",
            "≤ 15 s",
            first <= 15,
        )
