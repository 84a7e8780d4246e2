"""Rows taken out of their shards, and shards given more entries, against plain tables."""

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.data import sorting
from factorcd.data.alignment import align, merged_form
from factorcd.data.ingestion import as_cells
from factorcd.data.rows import extended, neighbours, take_rows
from factorcd.runtime.workspace import workspace

RNG = np.random.default_rng(0)


def log(users, size):
    columns = {"user": RNG.integers(users, size=size), "item": RNG.integers(30, size=size)}
    return pd.DataFrame(
        columns | {name: RNG.integers(1, 99, size) * 1.0 for name in ("value", "weight", "time")}
    )


OLD, NEW = log(300, 5000), log(330, 700)


@pytest.fixture
def work(monkeypatch):
    monkeypatch.setattr(sorting, "_LEAST_COST", 2000)
    with workspace(2) as opened:
        yield opened


def table_of(entries):
    loose = entries.loose(0)
    columns = dict(zip(OLD, (*loose.coords, *loose[1:]), strict=True))
    return pd.DataFrame({name: column for name, column in columns.items() if column is not None})


def cells_of(table, work):
    return as_cells(fcd.ingest(table, weight="weight" if "weight" in table else None), work, layout="long")


@pytest.mark.parametrize("old_lacks", [[], ["weight"], ["time"]])
@pytest.mark.parametrize("new_lacks", [[], ["weight", "time"]])
def test_new_entries_follow_the_old_ones_of_their_cell(old_lacks, new_lacks, work):
    tables = OLD.drop(columns=old_lacks), NEW.drop(columns=new_lacks)
    old, new = (cells_of(table, work) for table in tables)
    blank = merged_form(old, new)
    merged = extended(old, align(new, [None, blank.ids[1]], work)[0], blank, 7.0, True, work)

    found = pd.concat(table_of(shard()) for shard in merged.layouts[0].shards)
    wanted = pd.concat(tables).fillna({"weight": 7.0}).dropna(axis=1)
    wanted["user"] = blank.ids[0].positions(wanted["user"])
    np.testing.assert_array_equal(found, wanted.sort_values(["user", "item"], kind="stable")[list(found)])
    assert set(found) == set(wanted) and merged.repeats == wanted.duplicated(["user", "item"]).sum()


def test_rows_come_in_the_order_asked_for(work):
    layout, rows = cells_of(OLD, work).layouts[0], np.array([250, 3, 999, 3, 120, -1])
    ordered = OLD.sort_values("item", kind="stable")
    wanted = pd.concat(ordered[ordered["user"] == row].assign(user=place) for place, row in enumerate(rows))
    np.testing.assert_array_equal(table_of(take_rows(layout, rows)()), wanted)
    np.testing.assert_array_equal(table_of(take_rows(layout, rows, False)()), wanted.drop(columns="time"))


@pytest.mark.parametrize("items", [[], [0], [2, 17, 29]])
def test_neighbours_share_an_entry(items, work):
    found = neighbours(cells_of(OLD, work).layouts[1], np.array(items, int), work)
    np.testing.assert_array_equal(found, np.unique(OLD["user"][OLD["item"].isin(items)]))
