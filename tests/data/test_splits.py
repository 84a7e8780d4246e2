import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.data.cells import Dense, Sparse
from factorcd.errors import FactorCDWarning, InputError, StoreError
from tests.data.plain_cells import as_array, listed, rows_of


@pytest.fixture(scope="module")
def table():
    """Each row's rating is its own number, and many cells repeat."""
    rng = np.random.default_rng(0)
    users, items = (5000 * rng.random(30_000) ** 3).astype(int), rng.integers(0, 90, 30_000)
    return pd.DataFrame(
        {"user": users, "item": items, "rating": range(30_000), "time": rng.permutation(30_000)}
    )


def sides(table, both):
    return [table.iloc[listed(side._cells)[1].astype(int)] for side in both]


@pytest.mark.parametrize("by", ["entry", "user", "time"])
def test_the_sides_share_the_ids_and_divide_the_entries(table, by):
    data = fcd.ingest(table)
    train, test = fcd.split(data, 0.3, by=by, random_state=1)
    assert train._cells.ids == test._cells.ids == data._cells.ids
    assert sorted(rows_of(train) + rows_of(test)) == rows_of(data)
    assert test.nnz / data.nnz == pytest.approx(0.3, abs=0.03)
    train_cells, test_cells = ({row[:2] for row in rows_of(side)} for side in (train, test))
    assert train_cells.isdisjoint(test_cells) == (by != "time")


@pytest.mark.parametrize("share", [0.2, 0.9])
def test_each_user_gives_the_share_and_keeps_a_cell(table, share):
    cells = table.groupby("user").item.nunique()
    held = sides(table, fcd.split(table, share, by="user"))[1].groupby("user").item.nunique()
    expected = np.minimum(np.floor(share * cells + 0.5), cells - 1)
    assert held.reindex(cells.index, fill_value=0).tolist() == expected.tolist()


def test_the_latest_entries_are_held_out(table, monkeypatch):
    train, test = sides(table, fcd.split(table, 0.25, by="time"))
    assert train.time.max() < test.time.min() and len(test) == 7500
    monkeypatch.setattr("factorcd.data.times._SAMPLED", 3000)
    assert fcd.split(table, 0.25, by="time")[1].nnz == pytest.approx(7500, abs=50)


def test_entries_with_no_time_are_trained_on():
    rows = {"user": [1, 2, 3], "item": [1, 2, 3], "rating": [1, 2, 3], "time": [np.nan, 5, 9]}
    with pytest.warns(FactorCDWarning, match="1 entries have no time"):
        assert rows_of(fcd.split(rows, 0.5, by="time")[1]) == [(3, 3, 3)]


@pytest.mark.parametrize("shape", [(1500, 400), (400, 1500), (20, 30, 40)])
@pytest.mark.parametrize("by", ["entry", "user"])
def test_dense_data_is_split_as_its_entries_are(shape, by):
    array = np.random.default_rng(0).standard_normal(shape)
    array[array > -1] = np.nan
    observed = np.nonzero(~np.isnan(array))
    dense = fcd.split(array, by=by, random_state=3)
    sparse = fcd.split(sp.coo_array((array[observed], observed), shape=shape), by=by, random_state=3)
    assert [type(side._cells) for side in dense] == [Dense, Sparse]
    for ours, twin in zip(dense, sparse, strict=True):
        np.testing.assert_array_equal(as_array(ours._cells), as_array(twin._cells))
        assert ours.nnz == twin.nnz


def test_cells_are_held_out_independently():
    first, second = (
        np.isnan(as_array(fcd.split(np.ones((400, 400)), 0.5, random_state=n)[0]._cells)) for n in (0, 1)
    )
    for other in (second, first.T, np.roll(first, 1, 0), np.roll(first, 1, 1)):
        assert (first == other).mean() == pytest.approx(0.5, abs=0.01)
    assert first.mean(0).std() == pytest.approx(0.025, rel=0.2)


@pytest.mark.parametrize("by", ["user", "time"])
def test_workers_and_stores_give_the_same_split(table, tmp_path, client, by):
    expected = list(map(rows_of, fcd.split(table, by=by, random_state=5)))
    assert (
        list(map(rows_of, fcd.split(table, by=by, random_state=5, client=client, out=tmp_path))) == expected
    )
    assert [rows_of(fcd.ingest(tmp_path / f"{side}.zarr")) for side in ("train", "test")] == expected
    with pytest.raises(StoreError, match="holds other data"):
        fcd.split(table, 0.5, by=by, out=tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"test": 20}, "between 0 and 1"),
        ({"by": "users"}, "Did you mean 'user'"),
        ({"by": "time"}, "no times"),
        ({"by": "user"}, "0 to test on"),
    ],
)
def test_bad_splits_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        fcd.split(sp.eye_array(5), **settings)
