"""Kinds of events and weights, from columns."""

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.errors import InputError

WORDS = {"view": 1, "buy": 5}
rng = np.random.default_rng(0)
LOG = pd.DataFrame(
    {
        "user": rng.integers(40, size=600),
        "item": rng.integers(30, size=600),
        "event": rng.choice(list(WORDS), 600),
        "trust": rng.integers(1, 9, 600) / 4,
        "time": rng.permutation(600) + 1_700_000_000,
    }
)
PLAIN = LOG.assign(value=LOG["event"].map(WORDS)).drop(columns=["event", "trust"])
QUICK = {"rank": 3, "random_state": 0, "max_iter": 5, "tol": 0}


def rows(data):
    """User, item, value, weight and time, in the order of the times."""
    parts = [part() for part in data._cells.layouts[0].parts(0)]
    found = [np.column_stack([*map(np.take, data.ids, each.coords), *each[1:]]) for each in parts]
    return (whole := np.concatenate(found))[whole[:, -1].argsort()]


WANTED = (
    PLAIN.assign(trust=LOG["trust"])
    .sort_values("time")[["user", "item", "value", "trust", "time"]]
    .to_numpy()
)


@pytest.mark.parametrize("form", ["frame", "category", "csv", "semicolons", "parquet", "jsonl", "headless"])
def test_words_and_weights_are_read_from_any_table(form, tmp_path):
    source, options = tmp_path / "log", {"weight": "trust"}
    if form in ("frame", "category"):
        source = LOG.astype({"event": "category"}) if form == "category" else LOG
    elif form == "parquet":
        LOG.to_parquet(source)
    elif form == "jsonl":
        LOG.to_json(source, orient="records", lines=True)
    else:
        style = {"sep": ";", "decimal": ","} if form == "semicolons" else {"header": form == "csv"}
        LOG.to_csv(source, index=False, **style)
        options = {"weight": 3} if form == "headless" else options
    np.testing.assert_array_equal(rows(fcd.ingest(source, value_map=WORDS, **options)), WANTED)


def test_they_last_through_stores_splits_and_workers(tmp_path, client):
    fcd.ingest(LOG, tmp_path / "data", value_map="view=1,buy=5", weight="trust", client=client)
    fcd.split(tmp_path / "data", by="time", out=tmp_path / "sides")
    sides = [rows(fcd.ingest(tmp_path / f"sides/{side}.zarr")) for side in ("train", "test")]
    np.testing.assert_array_equal(np.concatenate(sides), WANTED)


@pytest.mark.parametrize("kind", [fcd.ImplicitMF, fcd.Completion])
def test_a_fit_is_that_to_the_numbers_and_reads_later_tables_alike(kind, tmp_path):
    old, new = LOG[:500], LOG[500:]
    kind(**QUICK).fit(fcd.ingest(old, value_map=WORDS, weight="trust")).save(tmp_path / "model")
    ours, theirs = fcd.load(tmp_path / "model"), kind(**QUICK).fit(PLAIN[:500], weights=old["trust"])
    np.testing.assert_array_equal(ours.factors_[1], theirs.factors_[1])
    read = fcd.ingest(new, value_map=WORDS, weight="trust")
    np.testing.assert_array_equal(ours.transform(new), theirs.transform(read))
    assert fcd.evaluate(ours, new, exclude_seen=False) == fcd.evaluate(theirs, read, exclude_seen=False)
    np.testing.assert_array_equal(ours.transform(PLAIN[500:]), theirs.transform(PLAIN[500:]))
    ours.partial_fit(new, rows="touched")
    theirs.partial_fit(PLAIN[500:], weights=new["trust"], rows="touched")
    np.testing.assert_allclose(ours.factors_[0], theirs.factors_[0], atol=1e-6)


def test_weights_of_a_call_multiply_those_of_a_column():
    data = fcd.ingest(LOG, value_map=WORDS, weight="trust")
    ours = fcd.Completion(l2=1.0, **QUICK).fit(data, weights=np.full((1, 1), 3.0))
    theirs = fcd.Completion(l2=1.0, **QUICK).fit(PLAIN, weights=3 * LOG["trust"])
    np.testing.assert_array_equal(ours.factors_[0], theirs.factors_[0])


def test_a_matrix_model_takes_weights_from_a_column_and_later_tables_as_matrices():
    ours = fcd.MF(**QUICK).fit(fcd.ingest(LOG, value_map=WORDS, weight="trust"))
    theirs = fcd.MF(**QUICK).fit(fcd.ingest(PLAIN))
    assert not np.allclose(ours.components_, theirs.components_)
    rows = np.random.default_rng(0).random((4, 30))
    np.testing.assert_array_equal(ours.transform(pd.DataFrame(rows)), ours.transform(rows))


def test_a_column_named_weight_stays_a_value():
    assert (
        not (cells := fcd.ingest(LOG[["user", "item"]].assign(weight=2.0))._cells).weighted and cells.valued
    )


def test_codes_are_words_too_and_blanks_and_named_words_are_left_out():
    table = {"user": [1, 1, 2, 2], "item": [1, 2, 1, 2], "kind": [7, 9, None, 7], "time": [1, 2, 3, 4]}
    data = fcd.ingest(table, value="kind", value_map={7: 1, 9: 5}, weight="none")
    assert data._cells.layouts[0].shards[0]().values.tolist() == [1, 5, 1]
    assert fcd.ingest(LOG, value_map={"buy": 5}, missing=["view"]).nnz == (LOG["event"] == "buy").sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value_map": {"view": 1}}, "no number for 'buy', only for view. Add each word"),
        ({"value_map": {"view": 1}, "bad_rows": "skip"}, "no number for 'buy'"),
        ({"value_map": {"seen": 1}}, "No column .* holds the words"),
        ({"value_map": {"view": "much"}}, "value_map is .* Give a number for each word"),
        ({"value_map": "view"}, "Give a number for each word"),
        ({"value_map": {"view": np.nan}}, "Give a number for each word"),
        ({"value_map": WORDS, "value": "none"}, "Leave one out"),
        ({"value": "event"}, "need a value_map"),
        ({"value": "none", "weight": "event"}, "is not a weight"),
        ({"value": "trust", "weight": "trust"}, "another role"),
        ({"weight": "trust", "layout": "wide"}, "long table"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fcd.ingest(LOG, **options)


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf])
def test_a_bad_weight_is_named_or_skipped(weight):
    log = LOG.assign(trust=LOG["trust"].where(LOG.index != 7, weight))
    with pytest.raises(InputError, match=r"row 7 .* is not a weight"):
        fcd.ingest(log, value_map=WORDS, weight="trust")
    assert fcd.ingest(log, value_map=WORDS, weight="trust", bad_rows="skip").nnz == len(LOG) - 1
