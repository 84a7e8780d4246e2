"""Data larger than memory, and workers beside threads. Prints a Markdown table."""

import argparse
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from ..report import Report
from . import cluster, memory, speed

CASES = {  # each with the GB of disk that it needs
    memory.sparse: 20,
    memory.matrix: 18,
    memory.tensor: 14,
    memory.factors: 30,
    memory.lopsided: 4,
    speed.speed: 6,
    speed.spark: 2,
    speed.level: 1,
    cluster.workers: 2,
    cluster.network: 2,
    cluster.larger: 30,
    cluster.streamed: 25,
}


def main():
    names = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser("python -m benchmarks.scale", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(names)}; all by default")
    parser.add_argument("--size", type=float, default=1.0, help="a share of the full inputs, such as 0.1")
    args = parser.parse_args()
    if unknown := [name for name in args.cases if name not in names]:
        parser.error(f"there is no case {unknown[0]}. Give some of {', '.join(names)}.")
    cases, home = [names[name] for name in args.cases or names], tempfile.gettempdir()
    need, free = max(1, args.size * max(map(CASES.get, cases))), shutil.disk_usage(home).free / 1e9
    if free < need:
        parser.error(
            f"{home} has {free:.0f} GB free, and this needs {need:.0f}. Set TMPDIR to a larger disk."
        )
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the folder is removed
    report = Report()
    for case in cases:
        with tempfile.TemporaryDirectory(prefix="factorcd-scale-", dir=home) as folder:
            case(report, Path(folder), args.size)


if __name__ == "__main__":
    main()
