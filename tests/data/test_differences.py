"""What one log has and another lacks, against pandas."""

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.data import sorting
from factorcd.data.differences import added_to, has_grown_from
from factorcd.runtime.workspace import workspace


def log(seed, rows=600):
    """With many repeats of a cell, some of them alike in every column."""
    rng = np.random.default_rng(seed)
    sizes = {"user": 40, "item": 12, "value": 3, "trust": 2, "time": 4}
    table = pd.DataFrame({name: 1 + rng.integers(size, size=rows) for name, size in sizes.items()})
    return table.assign(item="i" + table["item"].astype(str), value=table["value"] / 10)


def cells(table, **options):
    return fcd.ingest(table, value="value", weight="trust", time="time", **options)._cells


def rows_of(found):
    rows = []
    for part in (each() for each in found.layouts[0].parts(0)):
        ids = (np.asarray(found.ids[mode].labels)[part.coords[mode]] for mode in (0, 1))
        rows += zip(*ids, part.values, part.weights, part.times, strict=True)
    return sorted(rows)


@pytest.fixture
def work(monkeypatch):
    monkeypatch.setattr(sorting, "_LEAST_COST", 500)
    with workspace(2) as work:
        yield work


@pytest.mark.parametrize("known", [3, 300, 599])
def test_a_log_has_grown_by_its_later_rows(work, known):
    table = log(known)
    earlier, whole = cells(table[:known], dtype="float32"), cells(table, dtype="float64")
    assert has_grown_from(earlier, whole, work) and not has_grown_from(whole, earlier, work)
    assert rows_of(added_to(earlier, whole, work)) == rows_of(cells(table[known:], dtype="float64"))
    assert added_to(whole, whole, work).nnz == 0


@pytest.mark.parametrize("change", [{"user": 99}, {"item": "new"}, {"value": 9}, {"trust": 9}, {"time": 9}])
def test_one_changed_entry_is_found(work, change):
    table = log(0)
    earlier = pd.concat([table[:100], table[100:101].assign(**change), table[101:300]])
    assert not has_grown_from(cells(earlier), cells(table), work)
