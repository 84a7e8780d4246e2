"""What came with format 2 opens, answers and goes on. `additions.py` wrote the archive, with that release."""

import json
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest

import factorcd as fcd
from factorcd.storage.stores import open_store
from tests.released import additions
from tests.released.additions import DATA_SETS, MODELS, RESULTS, UPDATED

SINGLE = 2e-3  # the tolerance in single precision
pytestmark = pytest.mark.filterwarnings(
    "ignore::factorcd.FactorCDWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Tests share it, so none changes a store that another needs unchanged."""
    folder = tmp_path_factory.mktemp("additions")
    with tarfile.open(Path(__file__).with_name("format-2-additions.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def expected(folder, monkeypatch):
    """What each thing answered. The archive's files are in the working folder."""
    monkeypatch.chdir(folder)
    return json.loads(Path("expected.json").read_text())


def unpickled(name):
    return pickle.loads(Path(f"pickles/{name}.pickle").read_bytes())


def assert_same(found, wanted, tolerance=1e-5, where=""):
    """Later code may answer more than was recorded."""
    if isinstance(wanted, dict):
        for name, each in wanted.items():
            assert_same(found[name], each, tolerance, f"{where}/{name}")
    elif np.asarray(wanted).dtype.kind == "f":
        assert np.shape(found) == np.shape(wanted), where
        np.testing.assert_allclose(found, wanted, tolerance, tolerance, err_msg=where)
    else:
        assert found == wanted, where


def assert_goes_on(model, name, wanted, tolerance=1e-5):
    kind, _, make, _ = MODELS[name]
    assert type(model) is kind
    found = {"answers": additions.answers(model, make), "updates": additions.updates(model, make)}
    assert_same(found, wanted, tolerance)


def test_every_store_verifies(folder):
    paths = [each.parent for each in folder.rglob("_factorcd")]
    assert len(paths) > 2 * len(MODELS)
    for path in paths:
        open_store(path).verify()


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_answers_as_it_did_and_goes_on(expected, name):
    assert_goes_on(fcd.load(f"finished/{name}"), name, expected[name])
    additions.fit(name, store=f"finished/{name}", callback=pytest.fail)  # its call is known, and is done


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_answers_as_it_did_and_goes_on(expected, name):
    assert_goes_on(unpickled(name), name, expected[name])


@pytest.mark.parametrize("name", MODELS)
def test_an_unfinished_fit_ends_where_an_unbroken_one_did(expected, name):
    rows, wanted = [], expected[name]["answers"]
    model = additions.fit(name, store=f"unfinished/{name}", callback=rows.append)
    assert len(rows) == additions.LEFT
    assert_same(additions.answers(model, MODELS[name][2]), wanted)


@pytest.mark.parametrize("name", UPDATED)
def test_a_pickle_reads_from_its_store(expected, name):
    assert_goes_on(unpickled(f"stored-{name}"), name, expected[name])


@pytest.mark.parametrize("name", UPDATED)
def test_a_touched_model_answers_as_it_did_and_goes_on(expected, name):
    for model in (fcd.load(f"touched/{name}"), unpickled(f"touched-{name}")):
        assert_goes_on(model, name, expected[f"touched/{name}"], SINGLE)


@pytest.mark.parametrize("name", UPDATED)
def test_a_model_without_its_entries_answers_as_it_did_with_them(expected, name):
    found = additions.answers(fcd.load(f"bare/{name}"), MODELS[name][2], entries=False)
    assert_same(found, expected[f"bare/{name}"], SINGLE)


@pytest.mark.parametrize("make", DATA_SETS)
def test_a_data_set_holds_its_cells_labels_times_and_coding(expected, make):
    """A store refuses any cells but those that it holds."""
    path = f"data/{make.__name__}"
    for data in (fcd.ingest(path), unpickled(make.__name__), additions.ingested(make, path)):
        assert_same(additions.contents(data, make), expected[path])


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickled_result_says_what_it_did(expected, name):
    found = unpickled(name)
    assert_same(RESULTS[name][1](found), expected[name])
    assert repr(found)


@pytest.mark.parametrize(("name", "store"), [("selection", "selection"), ("tuning", "tuning/trials.zarr")])
def test_a_stored_search_repeats_no_trial(expected, name, store):
    (search, describe), trials = RESULTS[name], open_store(store).meta["trials"]
    assert_same(describe(search(store=name)), expected[name])
    np.testing.assert_equal(open_store(store).meta["trials"], trials)  # down to the seconds that they took


def test_a_job_updates_the_model_of_its_last_run(expected):
    seconds = fcd.load("job/current/model.zarr").history_.seconds.tolist()
    assert_same(additions.run_job(2), expected["job"])
    assert fcd.load("job/current/model.zarr").history_.seconds.tolist() == seconds
