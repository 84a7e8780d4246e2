"""Commands in processes of their own, the input that they work on, and how their results are compared."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import factorcd as fcd
from factorcd.cli import main
from factorcd.solve.passes import bands
from factorcd.storage.stores import open_store

SWEEPS = 30
# A model's flags, and the (solver, prior) that they lead to.
MODELS = {
    "completion": ("--model completion --rank 4", ("Exact", "full")),
    "diagonal": ("--model completion --rank 54", ("WhitenedCG", "diagonal")),
    "counted": ("--model completion --rank 4 --l2 0.05 --l2-scale count", ("Exact", "by count")),
    "implicit": ("--model implicit --rank 32 --l2 1 --alpha 2 --confidence log", ("WhitenedCG", "given")),
    "pattern": ("--model completion --rank 4 --pattern", ("Exact", "full")),
    "mf": ("--model mf --rank 8", ("SharedInverse", "given")),
    "nmf": ("--model nmf --rank 8 --order shuffled", ("SharedHALS", "given")),
    "coordinates": ("--model nmf --rank 4 --absent missing --l2 0.1", ("Coordinates", "given")),
    "poisson": ("--model nmf --rank 4 --loss poisson", ("Multiplicative", "given")),
    "huber": ("--model completion --rank 4 --loss huber", ("Exact", "full")),
    "smooth": ("--model completion --rank 4 --smooth item=auto", ("Exact", "full")),
    "gradient": ("--model mf --rank 4 --update gradient", ("ProximalGradient", "given")),
    "cg": ("--model mf --rank 4 --update cg", ("ExplicitCG", "given")),
    "subspace": ("--model completion --rank 4 --l2 1 --update subspace", ("Subspace", "given")),
}
# The command line, with a line and a pause after every sweep, so that a test can step in at a known one.
_PACED = """
import sys, time
from factorcd.cli import flags, main
from factorcd.models import progress
settings, say = flags.settings, progress.say
flags.settings = lambda args: settings(args) | {"verbose": 2}
progress.say = lambda line: (say(line), time.sleep(0.05))
sys.exit(main())
"""


def write_events(folder, user_count=8000, item_count=1000):
    """Enough for a dozen shards in each mode. Returns the glob."""
    rng = np.random.default_rng(0)
    users, items = rng.random((user_count, 3)), rng.random((item_count, 3))
    folder.mkdir()
    for part in range(4):
        user, item = rng.integers(user_count, size=100_000), rng.integers(item_count, size=100_000)
        rating = (users[user] * items[item]).sum(axis=1) + rng.random(len(user))
        table = pd.DataFrame({"user": user.astype(str), "item": item, "rating": rating})
        table.to_parquet(folder / f"{part}.parquet")
    return folder / "*.parquet"


def fit_line(data, out, model="completion"):
    return f"fit {data} --out {out} {MODELS[model][0]} --max-iter {SWEEPS} --tol 0 --seed 0"


def run_as_if_large(line):
    """With sums over bands where a mode is short, and else with only the named rows sent to a worker."""
    least, bands.LEAST_BYTES = bands.LEAST_BYTES, 0
    try:
        run(line)
    finally:
        bands.LEAST_BYTES = least


def run(line):
    """In this process, which spares the start of Python."""
    assert main(line.split()) == 0


@contextlib.contextmanager
def started(line, before=(), **options):
    """`factorcd` with these words. Whatever is left of its process group is killed at the end."""
    with running([*before, sys.executable, "-c", _PACED, *line.split()], **options) as process:
        yield process


@contextlib.contextmanager
def running(words, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(words, start_new_session=True, preexec_fn=_hear_ctrl_c, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def _hear_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def await_sweep(process, number):
    said = []
    for line in process.stderr:
        if line.startswith(f"sweep {number}:"):
            return
        said.append(line)
    raise AssertionError("".join(said))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def committed_sweeps(store):
    snapshot = open_store(store)
    snapshot.verify()
    return len(snapshot.meta["descent"]["progress"]["history"])


def assert_same_model(store, expected):
    open_store(store).verify()
    ours, theirs = fcd.load(store), fcd.load(expected)
    for one, other in zip(ours.factors_ + ours.ids_, theirs.factors_ + theirs.ids_, strict=True):
        np.testing.assert_array_equal(one, other)
    np.testing.assert_array_equal(ours.history_["objective"], theirs.history_["objective"])
