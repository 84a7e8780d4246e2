"""Modes by name, settings as dicts, and results with their labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import factorcd as fcd
from factorcd.cli import main
from tests.planted import as_table, factors, low_rank, modelled

QUICK = {"max_iter": 8, "tol": 0, "random_state": 0}
LABELS = {"station": list("abcdef"), "day": pd.date_range("2024-01-01", periods=5), "hour": [6, 7, 9, 12]}
CUBE = xr.DataArray(low_rank((6, 5, 4), 2, 0.1), LABELS)
FRAME = CUBE.isel(day=0).to_pandas()
GIVEN = factors(CUBE.shape, 2)


@pytest.mark.parametrize(
    ("named", "listed"),
    [
        ({"l2": {"station": 1, 1: 2, "hour": 3}}, {"l2": [1, 2, 3]}),
        (
            {"l2": 0.1, "l1": {"day": 0.1}, "group": {-1: 0.2}},
            {"l2": 0.1, "l1": [0, 0.1, 0], "group": [0, 0, 0.2]},
        ),
        ({"bounds": {"day": (0, 0.5), "0": None}}, {"bounds": [(None, None), (0, 0.5), (None, None)]}),
        ({"smooth": {"hour": 2}, "sum_to_one": "day"}, {"smooth": [0, 0, 2], "sum_to_one": [1]}),
        ({"mode_order": ["hour", "station", 1]}, {"mode_order": [2, 0, 1]}),
        (
            {"init": {"day": GIVEN[1]}, "fixed_modes": "day"},
            {"init": [None, GIVEN[1], None], "fixed_modes": [1]},
        ),
    ],
    ids=lambda settings: " ".join(settings),
)
def test_names_and_dicts_mean_what_numbers_and_lists_do(named, listed, tmp_path):
    model = fcd.CP(2, **named, **QUICK).fit(CUBE, store=tmp_path)
    np.testing.assert_array_equal(modelled(model), modelled(fcd.CP(2, **listed, **QUICK).fit(CUBE)))
    np.testing.assert_array_equal(fcd.load(tmp_path).transform(CUBE), model.transform(CUBE))
    assert fcd.diagnostics.stationarity(model, CUBE) < 1
    assert clone(model).set_params(max_iter=9).fit(CUBE, store=tmp_path).n_iter_ == 9


def test_the_recommenders_take_dicts():
    table = as_table(low_rank((8, 6), 2))
    for kind in (fcd.ImplicitMF, fcd.Completion):
        named, listed = (kind(2, l2=l2, **QUICK).fit(table) for l2 in ({"item": 2, "user": 1}, [1, 2]))
        np.testing.assert_array_equal(named.transform(table), listed.transform(table))


@pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
def test_trials_and_starts_keep_the_names_and_a_smooth_modes_labels():
    model = fcd.CP(2, smooth={"hour": 1.0}, bounds={"day": (0, None)}, **QUICK)
    even = CUBE.assign_coords(hour=range(4))
    ours, other = (fcd.select_rank(model, X, [1, 2], starts=1, holdout=0.2).table for X in (CUBE, even))
    assert not np.allclose(ours.training_error, other.training_error)
    assert fcd.consensus(model, CUBE, starts=2).model.to_pandas("hour").index.tolist() == LABELS["hour"]


def test_flags_and_job_files_take_dicts_and_names(tmp_path):
    CUBE.to_netcdf(data := tmp_path / "cube.nc", engine="h5netcdf")
    wanted = fcd.CP(2, smooth=[0, 0.5, 2], bounds=[(0, 1), (0, None), None], sum_to_one=0, **QUICK).fit(data)
    flags = (
        "--smooth hour=2,1=0.5 --bounds station=0:1,day=0: --sum-to-one station --max-iter 8 --tol 0 --seed 0"
    )
    assert main(f"fit {data} --model cp --rank 2 --out {tmp_path}/model {flags}".split()) == 0
    (tmp_path / "job.toml").write_text(
        'input.path = "cube.nc"\noutput = {path = "out", report = false}\n'
        'split = {by = "slice", mode = "day"}\n[model]\nkind = "cp"\nrank = 2\nmax_iter = 8\ntol = 0\n'
        'smooth = {hour = 2, 1 = 0.5}\nbounds = {station = [0, 1], day = [0, inf]}\nsum_to_one = "station"'
    )
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    for path in ("model", "out/current/model.zarr"):
        np.testing.assert_allclose(modelled(fcd.load(tmp_path / path)), modelled(wanted), rtol=1e-4)


def test_to_pandas_and_to_xarray_have_the_labels(tmp_path):
    model = fcd.Completion(2, clip=False, **QUICK).fit(CUBE, store=tmp_path)
    table = model.to_pandas("day")
    pd.testing.assert_index_equal(table.index, CUBE.indexes["day"], exact=False)
    assert table.columns.tolist() == ["component_0", "component_1"]
    np.testing.assert_array_equal(table, model.factors_[1])
    parts = model.to_xarray()
    cells = (parts.factor_0 * parts.factor_1 * parts.factor_2).sum("component")
    cells += parts.offset + parts.bias_0 + parts.bias_1 + parts.bias_2
    xr.testing.assert_allclose(cells.transpose(*CUBE.dims), CUBE.copy(data=modelled(model)))


def test_to_xarray_names_the_modes_that_have_no_name_of_their_own():
    parts = fcd.MF(2, center=True).fit(FRAME.rename_axis(index="component", columns=None)).to_xarray()
    assert (
        parts.factor_0.dims == ("mode_0", "component") and parts.mode_0.values.tolist() == LABELS["station"]
    )
    np.testing.assert_allclose(parts["mean"], FRAME.mean())


@pytest.mark.parametrize(
    ("kind", "X", "index"),
    [
        (fcd.MF, FRAME, LABELS["station"]),
        (fcd.NMF, CUBE.isel(day=0), LABELS["station"]),
        (fcd.CP, CUBE, LABELS["station"]),
        (fcd.Completion, as_table(FRAME.to_numpy()).eval("user = 10 * user"), [0, 10, 20, 30, 40, 50]),
        (fcd.ImplicitMF, as_table(FRAME.to_numpy()), list(range(6))),
    ],
)
def test_set_output_gives_a_table_with_the_rows_labels(kind, X, index):
    model = kind(2, **QUICK)
    wanted = model.fit(X).transform(X)
    pipeline = clone(make_pipeline(FunctionTransformer(), model)).fit(X)
    table = clone(pipeline[-1].set_output(transform="pandas")).fit(X).transform(X)
    assert table.index.tolist() == index and table.columns.tolist() == model.get_feature_names_out().tolist()
    np.testing.assert_array_equal(table, wanted)
    assert isinstance(model.set_output(transform="default").transform(X), np.ndarray)
