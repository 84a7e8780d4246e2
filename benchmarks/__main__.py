"""`make bench`: every peer beside us, in one run.

Name modules to run only those: `make bench ONLY="nmf tensors"`.
"""

import importlib
import os
import platform
import sys
from importlib.metadata import version

from llvmlite.binding import get_host_cpu_name

from .report import Report

MODULES = [
    "peak",
    "long_tails",
    "defaults",
    "clicks",
    "ratings",
    "serving",
    "nightly",
    "nmf",
    "tensors",
    "counts",
    "outliers",
    "gaps",
    "pca",
    "linear",
    "quality",
    "tuning",
    "features",
    "ranks",
    "cluster",
    "footprint",
    "ingest",
    "judging",
    "startup",
]
PACKAGES = [
    "factorcd",
    "numba",
    "numpy",
    "implicit",
    "irspack",
    "cmfrec",
    "scikit-learn",
    "tensorly",
    "pyttb",
    "celer",
]

if __name__ == "__main__":
    if strangers := set(sys.argv[1:]) - set(MODULES):
        sys.exit(f"There is no benchmark {strangers.pop()!r}. Choose from {', '.join(MODULES)}.")
    print(
        f"{len(os.sched_getaffinity(0))} cores of {get_host_cpu_name()}, Python {platform.python_version()}"
    )
    print(", ".join(f"{name} {version(name)}" for name in PACKAGES), end="\n\n")
    report = Report()
    for name in sys.argv[1:] or MODULES:
        importlib.import_module(f".{name}", __package__).run(report)
