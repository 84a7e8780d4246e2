import datetime
import decimal
import pickle
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from factorcd.data import merging
from factorcd.data.ids import Ids
from factorcd.data.keys import TEXT
from factorcd.errors import InputError

LABELS = {
    "integers": [5, -1, 2**53, 2**53 + 1],
    "unsigned": [2**64 - 1, 3, 2**63],
    "text": ["007", "7", "1e5", "NA", "null", "", "é", "a\0"],
    "floats": [0.5, 2.0, -3.25],
    "uuids": [uuid.UUID(int=n * 10**30) for n in (3, 1, 2)],
    "dates": [datetime.date(2024, 2, day) for day in (29, 1)],
    "zoned": list(pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")),
    "bytes": [b"\xff\x00", b"a"],
    "decimals": [decimal.Decimal("1.50"), decimal.Decimal("0.25")],
    "flags": [True, False],
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_come_back_as_they_went_in(labels):
    ids = Ids(labels, "user")
    for copy in (ids, pickle.loads(pickle.dumps(ids)), Ids.from_stored(*ids.stored())):
        assert copy == ids and copy.name == "user" and copy.labels.tolist() == labels
        assert copy.positions(labels[::-1]).tolist() == list(range(len(labels)))[::-1]
        assert copy.positions(labels[1]).tolist() == [1]
        assert copy.take([1, 0]).tolist() == [labels[1], labels[0]]
        assert copy.positions(["no such id", None]).tolist() == [-1, -1]
        assert copy.positions([]).tolist() == []


@pytest.mark.parametrize("ids", [Ids.range(9), Ids(np.arange(9)), Ids([str(n) for n in range(9)])])
@pytest.mark.parametrize("copies", [1, 20])
def test_a_number_and_its_plain_spelling_are_alike(ids, copies):
    for seven in (7, "7", 7.0, np.uint8(7), np.float32(7)):
        assert ids.positions([seven] * copies).tolist() == [7] * copies
    for stranger in ("007", "+7", "7.5", 7.5, -1, "-0", 9, np.nan, 2**64 - 1, 10**30, True):
        assert ids.positions([stranger] * copies).tolist() == [-1] * copies
    assert ids.positions(np.array([1, "2", "x"], object)).tolist() == [1, 2, -1]
    assert ids.positions(pd.Series([3, None], dtype="Int64")).tolist() == [3, -1]
    assert ids.positions(pd.Series(["4", "4"], dtype="category")).tolist() == [4, 4]


def test_no_id_wraps_or_rounds_onto_another():
    assert Ids([2**64 - 1, 5]).positions([-1, 5]).tolist() == [-1, 1]
    assert Ids([2**53 + 1]).positions([float(2**53)]).tolist() == [-1]
    assert Ids([float(2**53)]).positions([2**53 + 1]).tolist() == [-1]


def test_times_are_found_in_any_unit_or_spelling():
    ids = Ids(pd.date_range("2024-01-01", periods=3))
    for day in (
        "2024-01-02",
        np.datetime64("2024-01-02"),
        datetime.date(2024, 1, 2),
        pd.Timestamp(2024, 1, 2),
    ):
        assert ids.positions([day]).tolist() == [1]
    assert ids.positions(["2024-01-02 00:00:01"]).tolist() == [-1]


def test_a_union_keeps_old_positions():
    assert Ids([5, 9]).union(Ids([1, 9])).labels.tolist() == [5, 9, 1]
    assert Ids([5, 9]).union(Ids(["1", "9"])).labels.tolist() == [5, 9, 1]
    assert Ids([5, 9]).union(Ids(["007", "9"])).labels.tolist() == ["5", "9", "007"]
    assert Ids([-5]).union(Ids([2**63])).positions([2**63, -5]).tolist() == [1, 0]
    assert Ids.range(2).union(Ids.range(4)) == Ids([0, 1, 2, 3]) != Ids([0, 1, 3, 2])


def test_many_sorted_labels_among_many_ids():
    wanted = np.unique(np.random.default_rng(0).integers(-50, 300_050, 5000))
    expected = np.where((wanted % 3 == 0) & (wanted >= 0) & (wanted < 300_000), wanted // 3, -1)
    np.testing.assert_array_equal(Ids(np.arange(100_000) * 3).positions(wanted), expected)


def test_a_table_of_ids_is_refused():
    with pytest.raises(InputError, match="flat sequence"):
        Ids.range(3).positions(np.zeros((2, 2)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("text_from", [0, 6, 12])
def test_merged_runs_equal_a_sorted_set(monkeypatch, seed, text_from):
    monkeypatch.setattr(merging, "_LEAST_WAITING", 30)
    rng, merged, seen = np.random.default_rng(seed), merging.SortedKeys(), set()
    for run in range(12):
        numbers = np.unique(rng.integers(0, 10 ** rng.integers(1, 5), rng.integers(1, 60)))
        words = sorted({str(n).replace("0", "").replace("3", "ü") for n in numbers})
        merged.add(pa.array(words, TEXT) if run >= text_from else numbers)
        seen |= set(words if run >= text_from else map(str if text_from < 12 else int, numbers))
    assert merged.result().tolist() == sorted(seen)
