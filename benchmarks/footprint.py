"""Peak memory of a fit to a dense array in memory, against 1.5 times the array plus 400 MB."""

import numpy as np

import factorcd as fcd

from .scale.processes import call

CASES = [
    ("NMF", (25_000, 10_000), "C", 0),
    ("CP", (1000, 500, 500), "F", 0),
    ("MF", (25_000, 10_000), "C", 0.01),
]


def fit(model, shape, order, missing):
    rng = np.random.default_rng(0)
    cells = rng.random(np.prod(shape), np.float32)
    cells[rng.integers(cells.size, size=int(missing * cells.size))] = np.nan
    getattr(fcd, model)(16, max_iter=2, tol=0).fit(cells.reshape(shape, order=order))
    return cells.nbytes


def run(report):
    for model, shape, order, missing in CASES:
        step = call(fit, model, shape, order, missing)
        most = 1.5 * step.result + 4e8
        work = f"Peak memory of `{model}` on {step.result / 1e9:g} GB in {order} order, {missing:.0%} missing"
        report.figure(work, f"{step.peak / 1e6:.0f} MB", f"{most / 1e6:.0f} MB", step.peak <= most)
