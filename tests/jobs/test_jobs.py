import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.cli import main
from factorcd.jobs import ledger, pipeline, samples
from factorcd.jobs.pipeline import Rejected, run_job
from factorcd.jobs.spec import read_job

JOB = """
[input]
path = "ratings.csv"
[split]
test = 0.2
[model]
kind = "completion"
rank = 3
l2 = 5
max_iter = 3
tol = 0
[require]
rmse = 2
[output]
path = "out"
recommendations = "csv"
report = false
"""
TABLE = samples.ratings(80, 50)


@pytest.fixture
def job(tmp_path):
    """Writes the job with one piece of its text replaced, and reads it."""
    TABLE.to_csv(tmp_path / "ratings.csv", index=False)

    def written(old="", new=""):
        (tmp_path / "job.toml").write_text(JOB.replace(old, new, 1))
        return read_job(tmp_path / "job.toml")

    return written


def ran(job):
    return [name for name, outcome in run_job(job)["steps"].items() if outcome == "ran"]


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_rerun_does_only_what_changed(job, tmp_path):
    assert ran(job()) == ["ingest", "split", "fit", "evaluate", "refit", "export"]
    assert ran(job()) == []
    assert ran(job("rmse = 2", "rmse = 3")) == []
    os.utime(tmp_path / "ratings.csv")
    assert ran(job()) == ["ingest"]
    (tmp_path / "out/current/recommendations.csv").unlink()
    assert ran(job()) == ["export"]
    assert ran(job("rank = 3", "rank = 2")) == ["fit", "evaluate", "refit", "export"]
    TABLE[1:].to_csv(tmp_path / "ratings.csv", index=False)
    assert len(ran(job("rank = 3", "rank = 2"))) == 6
    assert len(os.listdir(tmp_path / "out/steps")) == 7  # this run's, and the outputs before them


def test_outputs_are_those_of_the_same_calls_in_python(job, tmp_path):
    run_job(job())
    train, test = fcd.split(TABLE, 0.2, random_state=0)
    model = fcd.Completion(3, l2=5, max_iter=3, tol=0, random_state=0)
    metrics = json.loads((tmp_path / "out/current/metrics.json").read_text())
    assert metrics == pytest.approx(fcd.evaluate(model.fit(train), test))
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "out/current/recommendations.csv"), model.fit(TABLE).recommend()
    )


def test_a_missed_requirement_or_a_failed_step_leaves_the_last_outputs(job, tmp_path, monkeypatch):
    run_job(job())
    before = contents(tmp_path / "out/current")
    with pytest.raises(Rejected, match=r"requires at most 0\.01"):
        run_job(job("tol = 0\n[require]\nrmse = 2", "tol = 0\nrandom_state = 1\n[require]\nrmse = 0.01"))
    assert main(["run", str(tmp_path / "job.toml")]) == 3
    monkeypatch.setattr(pipeline, "export", lambda *args, **keywords: os.write(-1, b""))
    with pytest.raises(OSError):
        run_job(job('recommendations = "csv"', 'factors = "csv"'))
    assert contents(tmp_path / "out/current") == before
    monkeypatch.undo()
    assert ran(job('recommendations = "csv"', 'factors = "csv"')) == ["export"]
    assert (tmp_path / "out/current/factors/factor_0.csv").exists()


def test_a_folder_of_other_files_and_a_second_run_are_refused(job, tmp_path):
    with pytest.raises(fcd.FactorCDError, match="other files"):
        run_job(job('"out"', '"."'))
    with ledger.open_ledger(tmp_path / "out"), pytest.raises(fcd.FactorCDError, match="Another run"):
        run_job(job())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rank = 3", "rnak = 3", r"no key 'rnak' in \[model\].*'rank'"),
        ("[split]", "[spilt]", "no key 'spilt'.*'split'"),
        ("test = 0.2", "top = 5", r"Move it under \[output\]"),
        ("rank = 3", 'rank = "3"', "model.rank is '3'. Give a whole number"),
        ("rank = 3", "rank = true", "model.rank is True"),
        ("rank = 3", "rank = 0", "rank is 0"),
        ("rank = 3", "", "model.rank is missing"),
        ("l2 = 5", "alpha = 5", "alpha is a setting of implicit"),
        ("l2 = 5", 'update = "blok"', "Did you mean 'block'"),
        ('"completion"', '"os.system"', "model.kind is 'os.system'"),
        ('"ratings.csv"', '"$(touch x)*.csv"', "input.path names no file"),
        ("[split]", "sep = 3\n[split]", "sep is 3"),
        ("test = 0.2", "test = 20", "split.test is 20"),
        ("[split]\ntest = 0.2", "", r"Add a \[split\]"),
        ("rmse = 2", 'rmse = "low"', "require.rmse is 'low'"),
        ("[output]", '[compute]\nmemory = "lots"\n[output]', "lots"),
        ("rank = 3", "rank = ", "not valid TOML.*line 8"),
    ],
)
def test_a_bad_job_is_refused_before_any_work(job, tmp_path, old, new, message):
    with pytest.raises(fcd.FactorCDError, match=message):
        job(old, new)
    assert sorted(os.listdir(tmp_path)) == ["job.toml", "ratings.csv"]


@pytest.fixture(scope="module")
def ready(tmp_path_factory):
    """A copy of the ready jobs, with their samples."""
    folder = tmp_path_factory.mktemp("ready") / "pipelines"
    shutil.copytree(
        Path(__file__).parents[2] / "pipelines", folder, ignore=shutil.ignore_patterns("data", "out")
    )
    subprocess.run([sys.executable, folder / "make_samples.py"], check=True)
    return folder


@pytest.mark.slow
def test_the_ratings_job_runs_on_workers(ready):
    assert main(["run", str(ready / "ratings.toml"), "--workers", "2"]) == 0
    ratings, lists = (
        pd.read_csv(ready / "data/ratings.csv"),
        pd.read_parquet(ready / "out/ratings/current/recommendations.parquet"),
    )
    assert len(lists) == 10 * ratings.user.nunique()
    assert lists.merge(ratings).empty


@pytest.mark.slow
def test_the_nightly_job_starts_from_yesterdays_model(ready):
    job, tonight = read_job(ready / "clicks.toml"), ready / "data/clicks/day-14.parquet"
    latest = pd.read_parquet(tonight)
    tonight.unlink()
    run_job(job)
    yesterday = np.asarray(fcd.load(job.folder / "current/model.zarr").factors_[1])
    latest.to_parquet(tonight)
    metrics = run_job(job)["metrics"]
    assert metrics["ndcg"] > 1.2 * metrics["baseline_ndcg"]
    warm = fcd.load(job.folder / "current/model.zarr")
    cold = fcd.ImplicitMF(**{**warm.get_params(), "init": "auto"})
    cold.fit(fcd.ingest(job.source, **job.reading), features=job.features)
    assert warm.history_.objective[0] < cold.history_.objective[0]
    assert len(warm.factors_[1]) >= len(yesterday)
    assert ran(job) == []


@pytest.mark.slow
def test_the_gap_job_fills_the_gaps_alone(ready):
    metrics = run_job(read_job(ready / "gaps.toml"))["metrics"]
    given, filled = np.load(ready / "data/traffic.npy"), np.load(ready / "out/gaps/current/filled.npy")
    np.testing.assert_array_equal(filled[~np.isnan(given)], given[~np.isnan(given)])
    assert (filled >= 0).all()
    assert metrics["rmse"] < 0.2 * metrics["baseline_rmse"]


@pytest.mark.slow
def test_the_nmf_job_finds_the_parts(ready):
    subprocess.run([sys.executable, "-m", "factorcd", "run", ready / "nmf.toml"], check=True)
    left, right = (np.load(ready / f"out/nmf/current/factors/factor_{mode}.npy") for mode in (0, 1))
    assert min(left.min(), right.min()) >= 0
    assert np.std(np.load(ready / "data/mixtures.npy") - left @ right.T) < 0.025


def test_a_job_can_require_the_metric_of_its_own_loss_alone(job):
    assert run_job(job("[require]\nrmse = 2", 'loss = "huber"\n[require]\nhuber = 2'))["metrics"]["huber"] < 2
    with pytest.raises(Rejected, match=r"huber is .* at most 0.001"):
        run_job(job("[require]\nrmse = 2", 'loss = "huber"\n[require]\nhuber = 0.001'))
    with pytest.raises(fcd.FactorCDError, match="deviance"):
        job("rmse = 2", "deviance = 2")
