"""Every call that takes `client`, where the client and its workers have vectors of different widths.

Run as a module, this is a client: it takes a scheduler's address and a folder, and pickles its answers there.
"""

import os
import pickle
import re
import subprocess
import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster
from numba.core.codegen import get_host_cpu_features

import factorcd as fcd
from factorcd import diagnostics
from factorcd.jobs import samples
from factorcd.kernels.vectors import VECTOR_BYTES
from factorcd.measures import ranking
from factorcd.runners.packing import pack
from factorcd.solve.passes import bands
from factorcd.solve.rows.problem import Tables
from tests.planted import hidden, low_rank
from tests.released.interface import python_lines

ROOT = Path(__file__).parents[1]
QUICK = {"max_iter": 5, "tol": 0, "random_state": 0, "dtype": "float32"}  # float64 is padded alike on both


def features_of_the_other_width():
    """Any processor runs these: LLVM obeys the last word on a feature, and splits a vector too wide."""
    narrow = re.sub(r"\+(avx512|avx10|evex512)", r"-\1", get_host_cpu_features())
    return narrow if VECTOR_BYTES == 64 else f"+avx512f,{narrow},-avx512f"


def recommender_answers(model, ratings, client):
    name = type(model).__name__
    train, test = fcd.split(ratings, 0.2, random_state=0, client=client)
    yield f"{name}.fit", model.fit(train, client=client).history_["objective"]
    yield f"{name}.transform", model.transform(ratings[:99], client=client)
    yield f"{name}.recommend", model.recommend(n=3, client=client).score
    yield f"{name}.recommend", model.recommend(history=ratings[:99], items=range(1, 60), client=client).score
    yield f"{name}.similar_items", model.similar_items(n=3, client=client).score
    metrics = fcd.evaluate(model, test, k=100, client=client)
    assert metrics["recall"] == metrics["baseline_recall"] == 1  # the lists hold all of the 100 items
    yield "evaluate", pd.Series(metrics)
    yield f"{name}.partial_fit", model.partial_fit(test, client=client).history_["objective"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bands, "LEAST_BYTES", 0)
        yield f"{name}.fit", model.fit(samples.ratings(600, 30), client=client).history_["objective"]


def answers_of_other_losses(tensor, client):
    counts, spiked = np.ceil(10 * tensor.clip(0) * (tensor > 0.3)), tensor.copy()
    spiked[3, 4, 5] = 50
    for X in (counts, sp.coo_array(counts)):
        yield "CP.fit", fcd.CP(3, loss="poisson", **QUICK).fit(X, client=client).history_["objective"]
    model = fcd.CP(1, loss="huber", **QUICK).fit(spiked, client=client)
    yield "diagnostics.outliers", diagnostics.outliers(model, spiked, 1, client=client)


def answers(client, folder):
    """The name of each call, with some numbers that it gave."""
    ratings, tensor = samples.ratings(150, 100), low_rank((40, 30, 20), 3, noise=0.1).astype(np.float32)
    matrix, gapped = np.abs(tensor).reshape(40, -1), hidden(tensor, 0.1)
    yield "ingest", fcd.ingest(ratings, client=client).shape
    yield "split", [each.nnz for each in fcd.split(ratings, 0.2, random_state=0, client=client)]
    yield from recommender_answers(fcd.Completion(3, **QUICK), ratings, client)
    yield from recommender_answers(fcd.ImplicitMF(3, update="cg", **QUICK), ratings, client)
    for model, X in (fcd.MF(3, **QUICK), matrix), (fcd.NMF(3, **QUICK), matrix), (fcd.CP(3, **QUICK), gapped):
        yield f"{type(model).__name__}.fit", model.fit(X, client=client).history_["objective"]
        yield f"{type(model).__name__}.transform", model.transform(X, client=client)
    for name in ("core_consistency", "residuals", "stationarity"):
        yield f"diagnostics.{name}", getattr(diagnostics, name)(model, gapped, client=client)
    fcd.report(model, folder / "report.html", data=gapped, client=client)
    yield "report", (folder / "report.html").read_text(encoding="utf-8").count("<figure")
    yield "select_rank", fcd.select_rank(model, tensor, [2, 3], starts=1, client=client).table["r2"]
    yield "tune", fcd.tune(model, tensor, ranks=[2, 3], client=client).table["r2"]
    yield "consensus", fcd.consensus(model, tensor, starts=2, client=client).errors
    yield from answers_of_other_losses(tensor, client)


def all_answers(client, folder):
    with warnings.catch_warnings(action="ignore", category=fcd.FactorCDWarning):
        return [(name, np.asarray(numbers, float)) for name, numbers in answers(client, folder)]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    found = all_answers(None, tmp_path_factory.mktemp("alone"))
    calls = {line.removeprefix("factorcd.").split("(")[0] for line in python_lines() if "client=" in line}
    assert {name for name, _ in found} >= calls
    return found


def assert_agree(found, expected):
    for (name, ours), (_, theirs) in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3 * np.median(abs(theirs)), err_msg=name)


@pytest.mark.slow
def test_workers_of_the_other_width(expected, tmp_path):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    environment = {"NUMBA_CPU_FEATURES": features_of_the_other_width()}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, env=environment, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        width = client.submit(lambda: import_module("factorcd.kernels.vectors").VECTOR_BYTES)
        assert {width.result(), VECTOR_BYTES} == {32, 64}
        assert_agree(all_answers(client, tmp_path), expected)


@pytest.mark.slow
def test_a_client_of_the_other_width(expected, client, tmp_path):
    command = [sys.executable, "-m", "tests.test_mixed_cluster", client.scheduler.address, tmp_path]
    environment = os.environ | {"NUMBA_CPU_FEATURES": features_of_the_other_width()}
    subprocess.run(command, env=environment, cwd=ROOT, check=True)
    width, found = pickle.loads((tmp_path / "answers.pickle").read_bytes())
    assert {width, VECTOR_BYTES} == {32, 64}
    assert_agree(found, expected)


def test_a_catalog_is_laid_out_where_it_arrives(monkeypatch):
    factor = np.random.default_rng(0).normal(size=(100, 3))
    sent = pack(ranking.Catalog.of(factor, np.arange(100), first=7))
    monkeypatch.setattr(ranking, "PANEL", 2 * ranking.PANEL)
    arrived, expected = sent.open(np.asarray), ranking.Catalog.of(factor, np.arange(100), first=7)
    np.testing.assert_equal(tuple(arrived), tuple(expected))


def test_padded_tables_refuse_to_travel():
    with pytest.raises(TypeError, match="one processor"):
        pack([Tables(np.zeros((5, 8)), np.zeros(1, int))])


if __name__ == "__main__":
    with Client(sys.argv[1], set_as_default=False) as own:
        result = VECTOR_BYTES, all_answers(own, Path(sys.argv[2]))
    Path(sys.argv[2], "answers.pickle").write_bytes(pickle.dumps(result))
