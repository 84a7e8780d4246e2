"""An id is the same id in every type of column, in `fit` and in a look-up, and comes back as it went in."""

import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import factorcd as fcd
from tests.planted import low_rank

pytestmark = pytest.mark.filterwarnings("error::factorcd.FactorCDWarning")
SIZE = 6
STEPS = np.arange(SIZE)
NANOSECONDS = pd.Timestamp("2024-03-31") + pd.to_timedelta(STEPS, "ns")
LABELS = {
    "int8": pd.Series(STEPS - 3, dtype="int8"),
    "above 2**53": pd.Series(2**53 + STEPS),
    "nullable": pd.Series(2**53 + STEPS, dtype="Int64"),
    "uint64": pd.Series(np.uint64(2**63) + STEPS.astype("uint64")),
    "nullable uint64": pd.Series(np.uint64(2**63) + STEPS.astype("uint64"), dtype="UInt64"),
    "Arrow integers": pd.Series(2**53 + STEPS, dtype="int64[pyarrow]"),
    "sparse": pd.Series(pd.arrays.SparseArray(7 * STEPS)),
    "float32": pd.Series(STEPS / 10 + 1, dtype="float32"),
    "text": pd.Series(["007", "7", "1e5", "nan", "None", "é"]),
    "string": pd.Series(list("abcdef"), dtype="string"),
    "categories": pd.Series(pd.Categorical(2**53 + STEPS, categories=2**53 + np.arange(9)[::-1])),
    "mixed": pd.Series([1, "b", 2.5, 7.0, "e", -1], dtype=object),
    "bytes": pd.Series([bytes([0, step]) for step in STEPS]),
    "uuid": pd.Series([uuid.UUID(int=int(step)) for step in STEPS]),
    "decimal": pd.Series([decimal.Decimal(f"{step}.10") for step in STEPS]),
    "date": pd.Series([datetime.date(2024, 1, 1 + step) for step in STEPS]),
    "clock": pd.Series([datetime.time(step, 30) for step in STEPS]),
    "nanoseconds": pd.Series(NANOSECONDS),
    "zoned": pd.Series(NANOSECONDS.tz_localize("Europe/Oslo")),
    "seconds": pd.Series(STEPS.astype("M8[s]")),
    "timedelta": pd.Series(STEPS.astype("m8[ns]")),
    "hours": pd.Series(pd.to_timedelta(STEPS, "h")),
    "months": pd.Series(pd.period_range("2020-10", periods=SIZE, freq="M")),
    "weeks": pd.Series(pd.period_range("2020-10-01", periods=SIZE, freq="W-WED")),
    "fiscal quarters": pd.Series(pd.period_range("2020-10", periods=SIZE, freq="Q-MAR")),
    "cut": pd.Series(pd.cut(5 * STEPS + 1, 5 * np.arange(SIZE + 1))),
    "intervals": pd.Series(pd.interval_range(-0.5, 1.0, SIZE, closed="left")),
}
NOT_IN_ARROW = {"sparse", "mixed", "uuid"}  # the lowest Arrow makes no array of the last
NOT_IN_POLARS = NOT_IN_ARROW | {"months", "weeks", "fiscal quarters", "cut", "intervals"}
X = low_rank((5, SIZE), 2)
USERS, ITEMS = np.indices(X.shape).reshape(2, -1)


def columns(name, labels):
    """The labels in each kind of column that can hold them."""
    yield from (labels, labels.array, list(labels), labels.astype(object), labels.astype("category"))
    if name not in NOT_IN_ARROW:
        yield from (pa.array(labels), pa.chunked_array([pa.array(labels[:2]), pa.array(labels[2:])]))
    if name not in NOT_IN_POLARS:
        yield pl.from_arrow(pa.array(labels))


def fits(name):
    labels, model = LABELS[name], fcd.CP(2, max_iter=200, tol=1e-5, init="svd", random_state=0, dtype=float)
    for column in columns(name, labels.iloc[ITEMS].reset_index(drop=True)):
        yield model.fit({"user": USERS, "item": column, "rating": X.ravel()})
    yield model.fit(fcd.ingest(pd.DataFrame(X, columns=pd.Index(labels)), layout="wide"))
    if name != "sparse":
        yield model.fit(xr.DataArray(X, {"user": range(5), "item": pd.Index(labels)}))


@pytest.mark.parametrize("name", LABELS)
def test_every_column_finds_the_ids_of_every_fit(name):
    labels = LABELS[name]
    for model in fits(name):
        if name != "mixed":
            assert set(pd.Series(model.ids_[1])) == set(labels)
        for column in (*columns(name, labels), pd.Index(labels), labels.to_numpy(), labels.unique()):
            np.testing.assert_allclose(model.predict(1, column), X[1], atol=1e-3)
        for label in (
            labels[2],
            labels.to_numpy()[2],
            model.ids_[1][model._fitted.ids[1].positions(labels)[2]],
        ):
            np.testing.assert_allclose(model.predict(1, label), X[1, 2], atol=1e-3)


@pytest.mark.parametrize("name", LABELS)
def test_a_missing_id_is_unknown_and_spoils_no_other(name):
    model, labels = next(fits(name)), LABELS[name]
    if labels.dtype.kind in "iu" and name != "sparse":
        labels = labels.convert_dtypes()  # pandas itself would make floats of them
    for column in columns(name, labels.reindex(range(SIZE + 1))):
        with pytest.warns(fcd.FactorCDWarning, match="1 of 7 cells"):
            np.testing.assert_allclose(model.predict(1, column, unknown="nan"), [*X[1], np.nan], atol=1e-3)


@pytest.mark.parametrize("name", LABELS)
def test_ids_outlast_a_store_and_an_update(name, tmp_path):
    labels = LABELS[name]
    table = pd.DataFrame({"user": USERS, "item": labels.iloc[ITEMS].array, "rating": X.ravel()})
    model = fcd.Completion(2, max_iter=5, tol=0).fit(table[ITEMS < 5])
    model.save(tmp_path)
    updated = fcd.load(tmp_path).partial_fit(table[ITEMS > 3])
    assert len(updated.ids_[1]) == SIZE
    listed = updated.recommend(0, items=labels[4:], exclude_seen=False).item
    assert set(listed) == ({"e", "-1"} if name == "mixed" else set(labels[4:]))
    assert fcd.evaluate(updated, table, k=None)["cold_cells"] == 0


def test_the_levels_of_a_multiindex_are_found_as_tuples():
    levels = pd.MultiIndex.from_product([["t", "rh"], [1, 2, 3]])
    model = fcd.CP(2, random_state=0).fit(fcd.ingest(pd.DataFrame(X, columns=levels), layout="wide"))
    for column in (levels, list(levels), model.ids_[1]):
        np.testing.assert_allclose(model.predict(1, column), X[1], atol=1e-3)


def test_periods_find_the_ordinals_that_format_1_kept_of_them():
    months = LABELS["months"]
    model = fcd.CP(2, random_state=0).fit(
        {"user": USERS, "item": months.array.asi8[ITEMS], "rating": X.ravel()}
    )
    np.testing.assert_allclose(model.predict(1, months), X[1], atol=1e-3)
