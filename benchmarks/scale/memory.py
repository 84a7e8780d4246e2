"""Data and models far larger than the budget, through the command line. `size` scales the inputs."""

import pyarrow.parquet as pq

from . import inputs
from .processes import call, command

BUDGET = 10**9
GIVEN = "--l2", 1, "--alpha", 10, "--confidence", "linear"  # settings of ImplicitMF


class Steps:
    """Runs commands within the budget, and reports the peak of each."""

    def __init__(self, report, work):
        self.report, self.work = report, work

    def __call__(self, name, *words, show="", note=""):
        """`show` is a format for the command's result."""
        step = command(name, *words, "--memory", BUDGET)
        shown = f"{step.peak / 1e6:.0f} MB, {step.seconds:.0f} s" + (
            show and "; " + show.format(**step.result)
        )
        self.report.figure(f"{self.work}: {name}{note}", shown, "1 GB", step.peak <= BUDGET)

    def fit(self, data, out, model, rank, sweeps, *more, **notes):
        settings = "--model", model, "--rank", rank, "--max-iter", sweeps, "--tol", 0, "--seed", 0
        show = "error {training_error:.4f} after {sweeps} sweeps, which took {seconds:.1f} s"
        self("fit", data, "--out", out, *settings, *more, show=show, **notes)


def sparse(report, folder, size):
    users, entries = int(2e6 * size), int(2e8 * size)
    call(inputs.write_events, folder / "events", users, int(1e5 * size), entries)
    step, model = Steps(report, f"{entries:,} entries"), folder / "model"
    step("ingest", folder / "events/*.parquet", "--out", folder / "data", show="shape {shape}")
    step("split", folder / "data", "--out", folder / "split", "--test", 0.05)
    step.fit(folder / "split/train.zarr", model, "implicit", 32, 3)
    step(
        "evaluate", model, folder / "split/test.zarr", show="NDCG {ndcg:.4f}, popularity {baseline_ndcg:.4f}"
    )
    step("recommend", model, "--out", folder / "top.parquet")
    assert pq.read_metadata(folder / "top.parquet").num_rows == 10 * users
    step("export", model, "--out", folder / "factors")
    step.fit(folder / "data", folder / "ratings", "completion", 16, 2, note=" with learned priors")
    step.fit(
        folder / "data", folder / "spread", "implicit", 32, 2, *GIVEN, "--workers", 2, note=" on two workers"
    )


def matrix(report, folder, size):
    shape = int(2e5 * size), 10_000
    call(inputs.write_npy, folder / "matrix.npy", shape)
    step = Steps(report, f"A matrix of {8 * size:g} GB in .npy, with noise of {inputs.NOISE:.0%}")
    step.fit(folder / "matrix.npy", folder / "model", "nmf", inputs.RANK, 8)


def tensor(report, folder, size):
    shape = int(1000 * size), 1000, 1000
    call(inputs.write_zarr, folder / "tensor.zarr", shape)
    step = Steps(report, f"A tensor of {4 * size:g} GB in Zarr, with noise of {inputs.NOISE:.0%}")
    step("ingest", folder / "tensor.zarr", "--out", folder / "data")
    step.fit(folder / "data", folder / "model", "cp", inputs.RANK, 15)


def factors(report, folder, size):
    users, items, rank = int(2e7 * size), int(1e6 * size), 24
    call(inputs.write_events, folder / "events", users, items, 2 * users)
    step, model = Steps(report, f"Factors of {4e-9 * rank * (users + items):.2f} GB"), folder / "model"
    step("ingest", folder / "events", "--out", folder / "data", show="shape {shape}")
    step.fit(folder / "data", model, "implicit", rank, 2, *GIVEN)
    step("recommend", model, "--user", 1, "--user", 7 * users - 6, "--out", folder / "top.parquet")
    assert pq.read_metadata(folder / "top.parquet").num_rows == 20
    step("export", model, "--out", folder / "factors")


def lopsided(report, folder, size):
    entries = int(1e6 * size)
    call(inputs.write_lopsided, folder / "data.npz", entries)
    step = Steps(report, f"One user with {entries:,} entries, and empty shards")
    for model, rank in (("implicit", 32), ("completion", 16)):
        step.fit(folder / "data.npz", folder / model, model, rank, 3, note=f" {model}")
    step("recommend", folder / "implicit", "--user", 0, "--user", 1, "--user", 300_001)
