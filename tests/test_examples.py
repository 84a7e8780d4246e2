"""Each script in examples/ runs, and shows what it says that it shows."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from matplotlib.image import imread

import factorcd as fcd
from factorcd.jobs import samples

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted({file.stem for file in EXAMPLES.glob("*.py")} - {"public_data"})


def launch(name, folder, data):
    return subprocess.run(
        [sys.executable, EXAMPLES / f"{name}.py"],
        cwd=folder,
        env=os.environ | {"FACTORCD_DATA": str(data), "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )


def output(name, folder, data="", draws=True):
    ran = launch(name, folder, data)
    assert ran.returncode == 0, ran.stderr
    assert "Warning:" not in ran.stderr
    if draws:
        colors = imread(folder / f"{name}.png")[..., :3]
        assert np.mean(np.ptp(colors, axis=2) > 0.2) > 0.001  # more than empty axes
    return ran.stdout


def numbers(before, text):
    return [float(each) for each in re.findall(rf"{before} +(\d[\d.]*(?:e[-+]\d+)?)", text)]


def test_default_cp_finds_the_amino_acids(real_data):
    data = scipy.io.loadmat(real_data / "amino/amino.mat")
    scores = fcd.CP(3, random_state=0).fit(data["X"]).factors_[0]
    correlations = np.corrcoef(scores.T, data["Y"].T)[:3, 3:]
    assert sorted(correlations.argmax(axis=1)) == [0, 1, 2]
    assert correlations.max(axis=1).min() > 0.99


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_is_listed_and_tested(name):
    assert f"({name}.py)" in (EXAMPLES / "README.md").read_text(encoding="utf-8")
    assert f"test_{name}" in globals()


@pytest.mark.slow
@pytest.mark.parametrize("data", ["", "elsewhere"])
def test_missing_data_is_named(data, tmp_path):
    ran = launch("spectra", tmp_path, data)
    assert ran.returncode == 1
    assert re.match(r"This example needs amino/amino.mat .*FACTORCD_DATA", ran.stderr, re.DOTALL)


@pytest.mark.slow
def test_topics(tmp_path, real_data):
    text = output("topics", tmp_path, real_data, draws=False)
    topics = {section: words for section, *words in map(str.split, text.splitlines()[:-1])}
    assert len(topics) == 5
    assert "film" in topics["entertainment"]
    assert numbers("their topic:", text)[0] > 0.95


@pytest.mark.slow
def test_genes(tmp_path, real_data):
    text = output("genes", tmp_path, real_data, draws=False)
    programs = [set(line.split()) for line in text.splitlines()[:-1]]
    assert sum({"CSTB", "IFNGR2"} <= genes for genes in programs) == 1  # of monocytes
    assert numbers("explained:", text)[0] > numbers("depth alone", text)[0] + 0.02


@pytest.mark.slow
def test_faces(tmp_path, real_data):
    text = output("faces", tmp_path, real_data)
    (free, nonnegative), zeros = numbers("error", text), numbers("at zero", text)
    assert free <= nonnegative < 1.1 * free
    assert zeros[0] < 0.1 < zeros[1]


@pytest.mark.slow
def test_spectra(tmp_path, real_data):
    text = output("spectra", tmp_path, real_data)
    assert {"tryptophan", "tyrosine", "phenylalanine"} <= set(text.split())
    assert min(numbers("correlation", text)) > 0.99


@pytest.mark.slow
def test_traffic(tmp_path, real_data):
    ours, baseline = numbers("RMSE", output("traffic", tmp_path, real_data))
    assert ours < 0.85 * baseline


@pytest.mark.slow
def test_swamp(tmp_path):
    plain, proximal, default = numbers("median", output("swamp", tmp_path))
    assert default < proximal < plain
    assert 4 * default < plain


@pytest.mark.slow
def test_ratings(tmp_path, real_data):
    text = output("ratings", tmp_path, real_data, draws=False)
    assert numbers("RMSE", text)[0] < numbers("biases alone", text)[0]

    ratings, films = (
        pd.read_csv(real_data / f"ml-latest-small/{name}.csv") for name in ("ratings", "movies")
    )
    rated = set(ratings.query("userId == 7").merge(films)["title"])
    offered = set(re.findall(r"± [\d.]+  (.*)", text))
    assert len(offered) == 5
    assert offered <= set(films["title"]) - rated


@pytest.mark.slow
def test_orders(tmp_path):
    gradient_descent, *orders = map(float, re.findall(r"(\S+) after 10 passes", output("orders", tmp_path)))
    assert len(orders) == 7
    assert max(orders) < gradient_descent


@pytest.mark.slow
def test_serve(tmp_path):
    """Through a job's swap of its link, the loss of the old folder, and updates of a store in place."""
    days = samples.shop(300, 6)[0]
    table = pd.concat(days[:3]).drop(columns="event")
    for name, rank in (("first", 2), ("second", 6)):
        fcd.ImplicitMF(rank, half_life="1d", random_state=0).fit(table).save(tmp_path / name / "model.zarr")
    (tmp_path / "current").symlink_to("first")
    path, done = tmp_path / "current/model.zarr", threading.Event()
    server = subprocess.Popen(
        [sys.executable, EXAMPLES / "serve.py", path], stdout=subprocess.PIPE, text=True
    )
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(query):
        with opener.open(f"{address}/recommend?{query}", timeout=60) as answer:
            return json.load(answer)

    def keep_asking(query):
        lengths = set()
        while not done.is_set():
            lengths.add(len(ask(query)["items"]))
        return lengths

    def wait_for_the_stored_model():
        wanted, deadline = fcd.load(path).recommend(7, exclude=[3]), time.monotonic() + 60
        while ask("user=7&exclude=3")["scores"] != wanted["score"].tolist():
            assert time.monotonic() < deadline

    try:
        address = next(line for line in server.stdout if line.startswith("Listening")).split()[-1]
        with ThreadPoolExecutor(4) as pool:
            queries = (
                "user=7&n=4",
                "user=nobody&n=4",
                "clicked=3&clicked=9&n=4",
                "clicked=unknown&exclude=5&n=4",
            )
            askers = [pool.submit(keep_asking, query) for query in queries]
            try:
                wait_for_the_stored_model()
                (tmp_path / "next").symlink_to("second")
                os.replace(tmp_path / "next", tmp_path / "current")
                shutil.rmtree(tmp_path / "first")
                wait_for_the_stored_model()
                for day in days[3:]:
                    fcd.load(path).partial_fit(day.drop(columns="event"), rows="touched", store=path)
                wait_for_the_stored_model()
            finally:
                done.set()
        assert [each.result() for each in askers] == [{4}] * 4
        with pytest.raises(urllib.error.HTTPError, match="400"):
            ask("user=7&n=0")
    finally:
        server.kill()
        server.communicate()
