"""Pickles and checkpoints of a release open. `pickles.py` wrote the archive, with that release's code."""

import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from tests.released import pickles, stores
from tests.released.test_stores import assert_answers

pytestmark = pytest.mark.filterwarnings(
    "ignore::factorcd.FactorCDWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


@pytest.fixture
def expected(tmp_path, monkeypatch):
    """What each model answered. The archive's files are in the working folder."""
    with zipfile.ZipFile(Path(__file__).with_name("format-1-pickles.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("expected.json").read_text())


def unpickled(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", [*stores.MODELS, "diagonal", "warm", pickles.STORED])
def test_a_pickled_model_answers_as_it_did_and_goes_on(expected, name):
    model, data = unpickled(name), pickles.data_of(name)
    assert_answers(model, expected[name])
    assert_answers(pickle.loads(pickle.dumps(model)), expected[name])
    model.save("saved")
    assert_answers(fcd.load("saved"), expected[name])
    assert np.isfinite(model.transform(data)).all()
    if hasattr(model, "partial_fit"):
        model.partial_fit(pd.DataFrame({"user": ["new"], "item": [7], "rating": [3]}))
        assert set(model.recommend("new").item) == set(model.ids_[1]) - {7}


def test_a_pickle_opens_before_anything_is_imported(expected):
    script = "import pickle; print(pickle.load(open('completion.pickle', 'rb')).n_iter_)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "6"


def test_other_pickles_open(expected):
    assert_answers(unpickled("unfitted").fit(unpickled("table")), expected["nmf"], 1e-3)
    assert_answers(stores.estimator("cp").fit(unpickled("array")), expected["cp"])
    fresh, matrix = pickles.others(), np.nan_to_num(pickles.tensor()).reshape(8, -1)
    assert unpickled("selection").best_rank == fresh["selection"].best_rank
    assert unpickled("consensus").model.score(matrix) == pytest.approx(fresh["consensus"].model.score(matrix))
    np.testing.assert_allclose(
        unpickled("lasso").predict(matrix[:, 1:]), fresh["lasso"].predict(matrix[:, 1:])
    )


@pytest.mark.parametrize("name", pickles.unfinished())
def test_an_unfinished_fit_ends_where_an_unbroken_one_did(expected, name):
    (estimator, data), rows = pickles.unfinished()[name], []
    model = estimator.fit(data, store=f"unfinished/{name}", callback=rows.append)
    assert len(rows) == estimator.max_iter * estimator.n_init - 8
    assert_answers(model, expected[f"unfinished/{name}"])
