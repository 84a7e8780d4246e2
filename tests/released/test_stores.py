"""What users stored with a release opens, whole. `stores.py` wrote each archive, with that release's code."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.cli import main
from factorcd.storage.stores import FORMAT
from tests.released import stores

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")


@pytest.fixture(params=range(1, FORMAT + 1), ids="format {}".format)
def folder(request, tmp_path):
    with zipfile.ZipFile(HERE / f"format-{request.param}.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def assert_answers(model, expected, tolerance=1e-5):
    found = stores.answers(model)
    for name, wanted in expected.items():
        if name in ("ids", "items"):
            assert found[name] == wanted
        else:
            np.testing.assert_allclose(found[name], wanted, tolerance, tolerance, err_msg=name)


def test_every_store_verifies(folder):
    names = ["ratings", "tensor", "saved", "interrupted", "search", *stores.MODELS]
    assert [main(["info", str(folder / name), "--verify"]) for name in names] == [0] * len(names)


def test_data_sets_hold_their_cells(folder, expected):
    """A store refuses any cells but those that it holds."""
    table, tensor = pd.DataFrame(expected["ratings"]), np.array(expected["tensor"])
    for name, source, settings in (("ratings", table, {"absent": "missing"}), ("tensor", tensor, {})):
        stored, fresh = (
            fcd.CP(2, **stores.QUICK, **settings).fit(data) for data in (folder / name, fcd.ingest(source))
        )
        assert_answers(stored, stores.answers(fresh))
        assert fcd.ingest(source, folder / name).nnz == fcd.ingest(source).nnz
    late = fcd.split(folder / "ratings", 0.2, by="time")[1], fcd.split(table, 0.2, by="time")[1]
    assert fcd.evaluate(fcd.load(folder / "completion"), late[0]) == fcd.evaluate(
        fcd.load(folder / "completion"), late[1]
    )


@pytest.mark.parametrize("name", stores.MODELS)
def test_a_model_answers_as_it_did_and_goes_on(folder, expected, name):
    model, data = fcd.load(folder / name), folder / stores.MODELS[name][2]
    assert type(model) is stores.MODELS[name][0]
    assert_answers(model, expected[name])
    assert_answers(model.fit(data, store=folder / name), expected[name])  # so it has kept its settings
    objectives = stores.estimator(name, max_iter=12).fit(data, store=folder / name).history_.objective
    assert objectives[:6].tolist() == expected[name]["objectives"]
    assert objectives[6:].min() < objectives[:6].min()


def test_a_saved_recommender_takes_in_more(folder, expected):
    model = fcd.load(folder / "saved")
    assert_answers(model, expected["implicit"])
    model.partial_fit(pd.DataFrame({"user": ["new"], "item": [2**53], "rating": [3]}))
    assert set(model.recommend("new").item) == set(model.ids_[1]) - {2**53}


def test_an_interrupted_fit_resumes(folder, expected):
    rows = []
    model = stores.estimator("completion").fit(
        folder / "ratings", store=folder / "interrupted", callback=rows.append
    )
    assert [row["sweep"] for row in rows] == [4, 5, 6]
    assert model.history_.objective.iloc[-1] == pytest.approx(
        expected["completion"]["objectives"][-1], rel=0.05
    )


def test_a_search_keeps_its_trials(folder, expected):
    trials = stores.search(folder, [1, 2, 3]).trials
    assert trials.held_out_error[:4].tolist() == expected["search"]
    assert len(trials) == 6
