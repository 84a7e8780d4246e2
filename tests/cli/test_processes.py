"""What only a real process shows: signals, pipes, workers, and the demos from start to end."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import factorcd as fcd
from factorcd.jobs import samples

pytestmark = pytest.mark.slow
FIT = "fit ratings.csv --model completion --rank 8 --l2 5 --seed 0"


def start(line):
    return subprocess.Popen(
        [sys.executable, "-m", "factorcd", *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.parametrize("where", ["", "--workers 2"])
def test_ctrl_c_ends_a_fit_with_one_message(factorcd, where):
    process = start(f"{FIT} --max-iter 10000000 --tol 0 --out model.zarr {where}")
    assert any("sweep" in line.lower() for line in process.stderr)
    os.killpg(process.pid, signal.SIGINT)
    rest = process.communicate(timeout=30)[1]
    assert process.returncode == 130
    assert [line for line in rest.splitlines() if "sweep" not in line.lower()] == [rest.splitlines()[-1]]
    assert "Interrupted" in rest


def test_a_closed_pipe_is_quiet(factorcd):
    samples.ratings(2000, 300).to_csv("ratings.csv", index=False)
    factorcd(f"{FIT} --max-iter 2 --tol 0 --out model.zarr")
    fcd.load("model.zarr").recommend(n=200)  # so that the command has no compiling to announce
    with start("recommend model.zarr --top 200") as process:
        assert process.stdout.readline() == "user,item,score,rank\n"
        process.stdout.close()
        assert process.stderr.read() == ""


def test_workers_fit_the_model_that_threads_do(factorcd):
    factorcd(f"{FIT} --out threads.zarr")
    process = start(f"{FIT} --out workers.zarr --workers 2 --holdout 0.2")
    assert "rmse" in process.communicate()[0]
    np.testing.assert_array_equal(*(fcd.load(f"{name}.zarr").factors_[1] for name in ("threads", "workers")))


def test_the_ratings_demo_says_what_it_is_and_runs_twice(factorcd):
    first = factorcd("demo --json").json
    assert "synthetic" in first["data"]
    assert first["rmse"] < 0.9 * first["baseline_rmse"]
    assert len(first["recommendations"]) == 10
    assert first["for_your_own_file"] in factorcd("demo").out
    assert factorcd(first["for_your_own_file"].removeprefix("factorcd ")).status == 0


@pytest.mark.parametrize("name", ["spectra", "kinetics"])
def test_the_demos_on_real_data_fit_it(factorcd, name):
    assert factorcd(f"demo {name} --out here --json").json["training_error"] < 0.05
