import contextlib
import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.analysis.plain_files import export_filled
from factorcd.jobs import samples
from factorcd.runtime.workspace import workspace
from factorcd.serving import users as user_pages


@pytest.fixture(scope="module")
def model():
    table = samples.ratings(50, 30).assign(item=lambda table: "=" + table.item.astype(str))
    return fcd.Completion(3, l2=1.0, clip=False, max_iter=3, tol=0).fit(table)


def test_predictions_can_be_rebuilt_from_the_tables(model, tmp_path, monkeypatch):
    monkeypatch.setattr(user_pages, "PAGE", 500)
    fcd.export(model, tmp_path)
    users, items = (pd.read_parquet(tmp_path / f"factor_{mode}.parquet")[:25] for mode in (0, 1))
    products = (users.filter(like="component") * items.filter(like="component")).sum(axis=1)
    offset = json.loads((tmp_path / "model.json").read_text())["offset"]
    np.testing.assert_allclose(
        offset + users.bias + items.bias + products, model.predict(users.id, items.id), 1e-5
    )


def test_a_new_export_replaces_the_last_and_keeps_formulas_text(model, tmp_path, monkeypatch):
    monkeypatch.setattr(user_pages, "PAGE", 500)
    fcd.export(model, tmp_path / "factors")
    with pytest.warns(fcd.FactorCDWarning, match="formula"):
        files = fcd.export(model, tmp_path / "factors", format="npy")
    assert not [file for file in files if file.suffix == ".parquet"]
    np.testing.assert_array_equal(np.load(tmp_path / "factors/factor_1.npy"), model.factors_[1])
    np.testing.assert_array_equal(np.load(tmp_path / "factors/bias_0.npy"), model.biases_[0])
    assert pd.read_csv(tmp_path / "factors/ids_1.csv").id.tolist() == [f"'{item}" for item in model.ids_[1]]
    assert [path.name for path in tmp_path.iterdir()] == ["factors"]


def test_a_folder_with_other_files_is_refused(model, tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(fcd.FactorCDError, match="other files"):
        fcd.export(model, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]


@pytest.mark.parametrize("lead", [0, 1, 2])
def test_a_filled_array_holds_the_model_whichever_way_it_is_cut(lead, tmp_path):
    array = samples.traffic(6, 7, 8)
    model = fcd.CP(2, max_iter=3, tol=0).fit(array)
    slabs = tuple(partial(np.asarray, part) for part in np.split(np.moveaxis(array, lead, 0), [4]))
    cells = replace(
        fcd.ingest(array)._cells, lead=lead, cuts=np.array([0, 4, array.shape[lead]]), slabs=slabs
    )
    with workspace() as work:
        export_filled(model._fitted, cells, tmp_path / "filled.npy", work)
    wanted = np.where(np.isnan(array), np.einsum("ir,jr,kr->ijk", *model.factors_), array)
    np.testing.assert_allclose(np.load(tmp_path / "filled.npy"), wanted)


@contextlib.contextmanager
def disk_that_fills():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (400, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
@pytest.mark.parametrize("format", ["npy", "csv", "parquet"])
def test_a_full_disk_is_named_and_keeps_the_last_export(model, tmp_path, format):
    before = {file: file.read_bytes() for file in fcd.export(model, tmp_path / "out")}
    with pytest.raises(fcd.FactorCDError, match=r"out cannot be written.*Free some space"), disk_that_fills():
        fcd.export(model, tmp_path / "out", format=format)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before
    assert tmp_path / f"out/factor_0.{format}" in fcd.export(model, tmp_path / "out", format=format)


@pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
@pytest.mark.parametrize("name", ["lists.csv", "lists.csv.gz", "lists.parquet", "lists/"])
def test_a_full_disk_is_named_for_lists(model, tmp_path, name):
    model.recommend()  # which compiles, and caches its kernels
    with pytest.raises(fcd.FactorCDError, match="Free some space"), disk_that_fills():
        model.recommend(out=f"{tmp_path}/{name}")
    assert [file.name for file in tmp_path.rglob("*") if file.is_file()] in ([], ["_UNFINISHED"])


def test_litter_neither_stops_an_export_nor_is_deleted(model, tmp_path):
    (tmp_path / ".DS_Store").write_text("mine")
    assert [file.stem for file in fcd.export(model, tmp_path)] == ["factor_0", "factor_1", "model"]
    assert (tmp_path / ".DS_Store").read_text() == "mine"
