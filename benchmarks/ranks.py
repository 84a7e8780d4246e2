"""High ranks on long tails, beside implicit."""

import pandas as pd
import scipy.sparse as sp

from .clicks import hold_out, ours, race
from .quality import tables
from .workloads import DATA, long_tail


def run(report):
    cases = [("13M long-tailed clicks", long_tail(300_000, 150_000, 45), 256)]
    if DATA.is_dir():
        table = tables()["CiteULike-t"]
        cells = tuple(pd.factorize(table[name])[0] for name in ("user", "item"))
        cases.append(("CiteULike-t", sp.csr_matrix((table.value.to_numpy("float32"), cells)), 1024))
    for name, matrix, rank in cases:
        race(report, *hold_out(matrix), rank, 10, "implicit", 15, name)
    if DATA.is_dir():
        sweeps_by_steps(report, cases[-1][1])


def sweeps_by_steps(report, matrix):
    """Block steps, or solving in the space of a row's entries, could at best be as good as exact solves."""
    quick, exact = (ours(256, 10, inner_iter=steps).fit(matrix).n_iter_ for steps in (2, 16))
    report.figure(
        "CiteULike-t, rank 256: sweeps with 2 and with 16 steps for each row", f"{quick} and {exact}"
    )
