"""How long a new process takes to answer, and to compile."""

import os
import subprocess
import sys
import tempfile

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


def run(report):
    seconds, _ = timed(
        lambda: subprocess.run([sys.executable, "-m", "factorcd", "--help"], capture_output=True, check=True),
        3,
    )
    report.figure("`factorcd --help`", f"{seconds:.2f} s", "≤ 0.5 s", seconds <= 0.5)
    for model in ("Completion", "ImplicitMF", "NMF"):
        first, later = first_and_later(model)
        report.figure(
            f"A small `{model}` fit: the first ever, then in a later process",
            f"{first:.1f} s, {later:.1f} s",
            "≤ 15 s",
            first <= 15,
        )
