import gc
import logging
import tempfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.data.alignment import align, merge
from factorcd.data.cells import Entries
from factorcd.data.ids import Ids
from factorcd.data.ingestion import as_cells
from factorcd.data.reshaping import resolve_repeats
from factorcd.data.sorting import sorted_for_all_modes
from factorcd.data.stored import fingerprint, from_stored, stored_form
from factorcd.errors import InputError, StoreError
from factorcd.parameters import REPEAT_RULES
from factorcd.runtime.workspace import workspace
from factorcd.storage.writer import Writer
from tests.data.plain_cells import as_array, assert_holds, rows_of
from tests.data.test_ids import LABELS


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    users, items = rng.integers(0, 3000, 50_000) * 7, rng.integers(0, 200, 50_000)
    ratings, times = rng.integers(0, 6, 50_000) / 2, rng.integers(10**9, 2 * 10**9, 50_000)
    return pd.DataFrame({"user": users, "item": [f"i{n}" for n in items], "rating": ratings, "time": times})


@pytest.fixture
def work():
    with workspace() as work:
        yield work


def assert_is_table(cells, table):
    labels, coords = zip(
        *(np.unique(table[name], return_inverse=True) for name in ("user", "item")), strict=True
    )
    assert [ids.labels.tolist() for ids in cells.ids] == [each.tolist() for each in labels]
    assert_holds(cells, coords, table.rating)


def test_a_table_in_many_runs(table, monkeypatch, caplog):
    monkeypatch.setattr("factorcd.data.tables.SHARD_COST", 3000)
    with caplog.at_level(logging.INFO, "factorcd"):
        data = fcd.ingest(table)
    assert_is_table(data._cells, table)
    assert repr(data) == "<Dataset 3,000 × 200 (user × item), 50,000 entries, float32>"
    assert "3,000 × 200" in data._reading and f"Read {data._reading}" in caplog.messages


def test_a_table_and_its_sparse_array_are_the_same_cells(work):
    entries = sp.random_array((300, 200), density=0.7, rng=0, dtype=np.float32)
    rows = {"user": entries.row, "item": entries.col, "rating": entries.data}
    assert len({fingerprint(as_cells(X, work, layout="long"), work) for X in (rows, entries.tocsr())}) == 1
    entries.data[5] += 1e-3
    assert fingerprint(as_cells(entries, work, layout="long"), work) != fingerprint(
        fcd.ingest(entries.T)._cells, work
    )


@pytest.mark.parametrize("kind", LABELS)
def test_ids_survive_a_table_and_a_store(kind, tmp_path):
    labels = [label for label in LABELS[kind] if label != ""]
    rows = pd.DataFrame({"user": labels, "item": 1, "rating": range(len(labels))})
    data = fcd.ingest(rows, tmp_path / "data.zarr")
    assert rows_of(data) == sorted((label, 1, n) for n, label in enumerate(labels))


@pytest.mark.parametrize(
    ("late", "expected"),
    [
        (["007", "abc"], ["007", "10", "7", "abc"]),
        (["-3"], [-3, 7, 10]),
        ([str(2**64 - 1)], [7, 10, 2**64 - 1]),
    ],
)
def test_the_type_of_text_ids_is_decided_over_all_files(tmp_path, late, expected):
    for name, users in (("a", ["7", "10"]), ("b", late)):
        (tmp_path / f"{name}.csv").write_text(
            "user,item,rating\n" + "".join(f"{user},1,5\n" for user in users)
        )
    data = fcd.ingest(tmp_path / "*.csv")
    assert data.ids[0].tolist() == expected
    assert [str(row[0]) for row in rows_of(data)] == list(map(str, expected))


def test_rows_without_values(work):
    events = as_cells({"user": [1, 1], "item": [2, 2]}, work, layout="long")
    assert not events.valued
    assert_holds(events, [[0, 0], [0, 0]], [1, 1])
    gapped = {"user": [1, 2], "item": [2, 3], "rating": [4, np.nan]}
    assert as_cells(gapped, work, layout="long").left_out == 1
    with pytest.raises(InputError, match="cannot be matched"):
        as_cells(gapped, work, layout="long", weights=[1, 2])
    with pytest.raises(InputError, match="no rows"):
        fcd.ingest({"user": [1], "item": [2], "rating": [np.nan]})


def test_missing_entries_can_be_kept_weightless(work):
    entries = sp.csr_array([[1, np.nan], [0, 3]])
    for weights, kept in ((None, [1, 0, 1]), ([0, 5, 2], [0, 0, 2])):
        cells = as_cells(entries, work, layout="wide", weights=weights, keep_missing=True)
        assert cells.left_out == 0
        assert_holds(cells, [[0, 0, 1], [0, 1, 1]], np.where(kept, [1, 0, 3], 0), kept)


@pytest.mark.parametrize("rule", REPEAT_RULES)
def test_duplicates_agree_with_pandas(table, rule):
    expected = table.groupby(["user", "item"], as_index=False).rating.agg(rule)
    assert_is_table(fcd.ingest(table, duplicates=rule)._cells, expected)


def test_weighted_repeats():
    shard = Entries(
        0, np.array([0, 0, 3]), np.array([[4, 4, 5]]), np.array([1.0, 3, 7]), np.array([3.0, 1, 2])
    )
    for rule, values, weights in (("mean", [1.5, 7], [4, 2]), ("sum", [4, 7], [1.5, 2])):
        resolved = resolve_repeats(shard, rule)
        assert [part.tolist() for part in resolved[1:5]] == [[0, 0, 2], [[4, 5]], values, weights]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"duplicates": "error"}, "1 value is for a cell that has one already: 2 at user 'a', item 7"),
        ({"duplicates": "summ"}, "Did you mean 'sum'"),
        ({"dtype": "int8"}, "float32 or float64"),
        ({"encodng": "utf-8"}, "Did you mean 'encoding'"),
        ({"memory": "20MB"}, "too small"),
    ],
)
def test_bad_calls_are_refused_and_leave_nothing(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        fcd.ingest({"user": ["a", "a"], "item": [7, 7], "rating": [1, 2]}, tmp_path / "data", **settings)
    assert not list(tmp_path.iterdir())


def test_a_store_is_reopened_and_never_replaced_unasked(table, tmp_path, work):
    path = tmp_path / "data.zarr"
    first = fcd.ingest(table, path)
    with pytest.raises(StoreError, match="holds other data"):
        fcd.ingest(table[1:], path)
    for data in (fcd.ingest(table, path), fcd.ingest(path), fcd.ingest(path, path), first):
        assert_is_table(data._cells, table)
        assert data._reading == first._reading and data._cells.timed
    assert as_cells(path, work, layout="wide", dtype="float64").dtype == np.float64
    with pytest.raises(InputError, match="sep cannot apply"):
        fcd.ingest(path, sep=";")
    assert fcd.ingest(table[1:], path, overwrite=True).nnz == len(table) - 1


@pytest.mark.parametrize("shape", [(700, 900), (20, 30, 4)])
def test_a_dense_array_in_a_store(shape, tmp_path, work):
    array = np.random.default_rng(0).standard_normal(shape)
    array[array > 2] = np.nan
    fcd.ingest(array, tmp_path / "data.zarr")
    stored, fresh = (as_cells(X, work, layout="wide") for X in (tmp_path / "data.zarr", array))
    np.testing.assert_array_equal(as_array(stored), array)
    assert (stored.squares, stored.nnz) == (fresh.squares, (~np.isnan(array)).sum())
    assert fingerprint(stored, work) == fingerprint(fresh, work)


@pytest.mark.parametrize("count", [0, 300])
def test_one_stored_mode_is_completed(tmp_path, work, count):
    rng = np.random.default_rng(0)
    coords, values, weights = rng.integers(0, 40, (3, count)), rng.random(count), 1 + rng.random(count)
    entries = sp.coo_array((values, tuple(coords)), shape=(9000, 40, 50))
    cells = as_cells(entries, work, layout="long", weights=weights)
    meta, arrays = stored_form(cells, "seen", modes=[0], with_ids=False)
    with Writer(tmp_path / "store", "model") as writer:
        snapshot = writer.commit(meta, arrays, work.runner)
    stored = from_stored(snapshot.meta, snapshot.arrays, "seen", cells.ids)
    assert len(stored.layouts) == 1
    assert_holds(sorted_for_all_modes(stored, work), coords, values, weights)


def test_long_text_ids_are_stored_in_blocks(table, tmp_path, monkeypatch):
    monkeypatch.setattr("factorcd.data.ids._BLOCK", 64)
    assert_is_table(fcd.ingest(table, tmp_path / "table.zarr")._cells, table)
    assert fcd.ingest(np.ones((200, 2)), tmp_path / "array.zarr").ids[0].tolist() == list(range(200))


def test_data_that_spills_lasts_as_long_as_its_dataset(table, tmp_path, monkeypatch):
    monkeypatch.setattr("factorcd.runtime.workspace._SCRATCH_SHARE", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    data = fcd.ingest(table)
    assert_is_table(data._cells, table)
    assert list(tmp_path.iterdir())
    del data
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_workers_make_the_same_data_set(table, tmp_path, client, work):
    for part in range(3):
        table[part::3].to_parquet(tmp_path / f"{part}.parquet")
    np.save(tmp_path / "dense.npy", np.random.default_rng(0).random((900, 700)))
    matrix = sp.random_array((900, 300), density=0.3, format="csr", rng=0)
    for number, source in enumerate([tmp_path / "*.parquet", tmp_path / "dense.npy", matrix]):
        places = [(None, None), (None, client), (tmp_path / f"{number}.zarr", client)]
        made = [fcd.ingest(source, store, client=runner)._cells for store, runner in places]
        assert len({fingerprint(cells, work) for cells in made}) == 1
        if number == 0:
            assert_is_table(made[2], pd.concat(table[part::3] for part in range(3)))


def test_align_drops_and_counts_unknown_ids(work):
    cells = fcd.ingest({"user": [5, 5, 6, 8], "item": ["a", "b", "b", "c"], "rating": [1, 2, 3, 4]})._cells
    aligned, unknown = align(cells, [None, Ids(["z", "b", "a"])], work)
    assert unknown == 1 and aligned.shape == (3, 3)
    assert_holds(aligned, [[0, 0, 1], [2, 1, 1]], [1, 2, 3])
    assert align(cells, [Ids(["x"]), None], work)[0].nnz == 0
    assert align(cells, cells.ids, work)[0].layouts[0] is cells.layouts[0]


def test_merged_entries_follow_the_old_ones(work):
    old = fcd.ingest({"user": [5, 7], "item": ["b", "b"], "rating": [1, 2]})._cells
    new = as_cells(
        {"user": [7, 1], "item": ["b", "a"], "rating": [3, 4]}, work, layout="long", weights=[8, 9]
    )
    merged = merge(old, new, work)
    assert [ids.labels.tolist() for ids in merged.ids] == [[5, 7, 1], ["b", "a"]]
    assert_holds(merged, [[0, 1, 1, 2], [0, 0, 0, 1]], [1, 2, 3, 4], [1, 1, 8, 9])


def test_real_ratings_agree_with_pandas(real_data):
    path = real_data / "ml-latest-small/ratings.csv"
    assert_is_table(
        fcd.ingest(path)._cells, pd.read_csv(path).rename(columns={"userId": "user", "movieId": "item"})
    )


def test_tables_that_look_misread_are_warned_of():
    table = pd.DataFrame({"user": ["a", "b", "Total"], "item": [1, 2, 3], "rating": [4, 5, 9]})
    with pytest.warns(fcd.FactorCDWarning, match="row of sums"):
        fcd.ingest(table)
    with pytest.warns(fcd.FactorCDWarning, match="Most of the table's rows"):
        fcd.ingest(table.assign(rating=[4, None, None]))


def test_a_transaction_number_is_no_count():
    events = pd.DataFrame({"visitorid": [1, 2, 3], "itemid": [7, 8, 9], "transactionid": [None, 41, None]})
    assert fcd.ingest(events).nnz == 3


def test_a_grouped_series_is_a_long_table():
    events = pd.DataFrame({"user": [1, 1, 2], "item": [7, 7, 9]})
    assert fcd.ingest(events.groupby(["user", "item"]).size()).shape == (2, 2)


def test_a_folder_of_stores_is_refused(tmp_path):
    fcd.ingest(np.eye(3), tmp_path / "train.zarr")
    with pytest.raises(fcd.FactorCDError, match=r"holds the store train\.zarr"):
        fcd.ingest(tmp_path)
