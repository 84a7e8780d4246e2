"""Hold-outs of whole fibers and slices."""

import numpy as np
import pytest
import xarray as xr

import factorcd as fcd
from factorcd.data import dense
from tests.models.test_smooth import series
from tests.planted import as_entries, hidden, low_rank, modelled

X = xr.DataArray(low_rank((20, 15, 30), 2, 0.1), dims=["station", "day", "hour"])


def cells_of(data):
    held = np.zeros(data.shape, bool)
    for part in data._cells.layouts[0].parts(0):
        held[part().coords] = True
    return held


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("by", ["fiber", "slice"])
def test_whole_gaps_are_held_out_whatever_the_form(by, mode, monkeypatch):
    monkeypatch.setattr(dense, "_LEAST_CELLS", 100)
    train, test = fcd.split(X, 0.2, by=by, mode=X.dims[mode], random_state=1)
    held, axes = cells_of(test), mode if by == "fiber" else tuple({0, 1, 2} - {mode})
    assert np.array_equal(held.any(axes), held.all(axes)) and train.nnz + test.nnz == X.size
    assert held.mean() == pytest.approx(0.2, abs=0.06 if by == "fiber" else 1e-9)
    gappy = hidden(X.values, 0.3)
    for data in (gappy, as_entries(gappy)):
        same = fcd.split(data, 0.2, by=by, mode=mode - 3, random_state=1)[1]
        assert np.array_equal(cells_of(same), held & ~np.isnan(gappy))


@pytest.mark.parametrize("by", ["fiber", "slice"])
def test_validation_holds_out_what_split_does(by):
    model = fcd.CP(2, smooth={"hour": 1.0}, random_state=3)
    model.fit(X, validation=0.2, validation_by=by, validation_mode="hour")
    held = cells_of(fcd.split(X, 0.2, by=by, mode="hour", random_state=3)[1])
    wanted = np.sqrt(np.mean((modelled(model) - X.values)[held] ** 2))
    assert model.history_.validation_rmse.min() == pytest.approx(wanted)


@pytest.mark.parametrize("by", ["fiber", "slice"])
def test_select_rank_finds_the_rank_on_such_gaps(by, tmp_path):
    data, model = series(60, (14, 12), rank=2)[1], fcd.CP(smooth={2: 0.01}, bounds=(0, None), random_state=0)
    assert fcd.select_rank(model, data, [1, 2, 3], by=by, mode=2, store=tmp_path).best_rank == 2
    with pytest.raises(fcd.FactorCDError, match="holds a search with holdout"):
        fcd.select_rank(model, data, [1, 2, 3], store=tmp_path)
