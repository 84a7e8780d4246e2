"""In memory, from disk, with streamed fixed factors and on Dask, every estimator gives the same model."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone

import factorcd as fcd
from factorcd.solve import budget, tables
from factorcd.storage.workspace import Workspace


def planted(shape, missing=0.0):
    rng = np.random.default_rng(0)
    array = rng.random((shape[0], 3))
    for size in shape[1:]:
        array = array[..., None, :] * rng.random((size, 3))
    array = (array.sum(axis=-1) + 0.1 * rng.random(shape)).astype(np.float32)
    return np.where(rng.random(shape) < missing, np.nan, array)


def sampled(shape, entries=60_000):
    """With repeats and empty rows, and enough entries for several shards in each mode."""
    rng = np.random.default_rng(0)
    coords = [(size * rng.random(entries) ** 2).astype(int) for size in shape]
    values = np.prod([rng.random((size, 3))[at] for size, at in zip(shape, coords, strict=True)], 0).sum(1)
    return sp.coo_array((values.astype(np.float32), coords), shape)


def table():
    matrix = sampled((3000, 400))
    return pd.DataFrame({"user": matrix.row.astype(str), "item": 7 * matrix.col, "rating": matrix.data})


CASES = {
    "completion, learned priors": (fcd.Completion(4), table),
    "completion, learned diagonal priors": (fcd.Completion(140, max_iter=4), lambda: sampled((2000, 400))),
    "completion, given l2": (fcd.Completion(4, l2=0.05, l2_scale="count"), table),
    "completion of a tensor": (fcd.Completion(3), lambda: sampled((900, 200, 30))),
    "implicit, chosen settings": (fcd.ImplicitMF(8), table),
    "implicit, exact": (fcd.ImplicitMF(8, l2=1, alpha=2, confidence="log", update="block"), table),
    "mf, dense": (fcd.MF(3, init="svd"), lambda: planted((300, 2500))),
    "mf, sparse": (fcd.MF(3, l2=0.1, l1=0.01), lambda: sampled((3000, 400))),
    "nmf, dense with gaps": (fcd.NMF(3, order="shuffled"), lambda: planted((2500, 300), 0.1)),
    "nmf, sparse with restarts": (fcd.NMF(3, n_init=2), lambda: sampled((3000, 400))),
    "cp, dense": (fcd.CP(3), lambda: planted((200, 60, 50))),
    "cp, dense and mostly missing": (fcd.CP(3, bounds=(0, None)), lambda: planted((200, 60, 50), 0.9)),
    "cp, sparse": (fcd.CP(3, mode_order="random"), lambda: sampled((900, 200, 30))),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """An unfitted estimator, its data, and the model that one thread makes of them in memory."""
    estimator, make = CASES[request.param]
    estimator = clone(estimator).set_params(max_iter=min(estimator.max_iter, 6), tol=0, random_state=0)
    return estimator, (data := make()), clone(estimator).set_params(n_jobs=1).fit(data)


def assert_same(model, expected):
    for name in ("factors_", "ids_", "biases_"):
        for ours, theirs in zip(getattr(model, name, ()), getattr(expected, name, ()), strict=True):
            np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(model.history_["objective"], expected.history_["objective"])
    if hasattr(model, "recommend") and len(model.ids_) == 2:
        pd.testing.assert_frame_equal(model.recommend(n=2), expected.recommend(n=2))


def test_from_disk(case, tmp_path, monkeypatch):
    """With no room, no shard is kept and all rows are in files."""
    estimator, data, expected = case
    stored = fcd.ingest(data, tmp_path / "data.zarr")
    monkeypatch.setattr("factorcd.storage.workspace._SHELF_SHARE", 0)
    monkeypatch.setattr(Workspace, "reserve", lambda work, *needs: work.runner.fit_into(5, 1))
    assert_same(clone(estimator).fit(stored, store=tmp_path / "model.zarr"), expected)


def test_with_streamed_fixed_factors(case, monkeypatch):
    estimator, data, expected = case
    streamed, for_shard = [], tables.Fixed.for_shard
    monkeypatch.setattr(budget, "_should_stream", lambda *sizes: True)
    monkeypatch.setattr(tables.Fixed, "for_shard", lambda *args: streamed.append(1) or for_shard(*args))
    assert_same(clone(estimator).fit(data), expected)
    assert streamed or not np.isnan(data).any()  # a whole dense array gathers no rows


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_on_workers(case, client, tmp_path, monkeypatch, stored):
    estimator, data, expected = case
    if stored:
        data = fcd.ingest(data, tmp_path / "data.zarr", client=client)
        monkeypatch.setattr(budget, "_should_stream", lambda *sizes: True)
    store = tmp_path / "model.zarr" if stored else None
    assert_same(clone(estimator).fit(data, client=client, store=store), expected)


def test_a_fit_that_was_stopped_goes_on_to_the_same_model(case, tmp_path):
    estimator, data, expected = case

    def stop(row):
        if row["sweep"] == 3:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        clone(estimator).fit(data, store=tmp_path, callback=stop)
    rows = []
    assert_same(clone(estimator).fit(data, store=tmp_path, callback=rows.append), expected)
    assert rows[0]["sweep"] == 4


def test_the_least_budget_that_a_refusal_names_is_accepted():
    data, model = sampled((3000, 400)), fcd.NMF(3, max_iter=2, tol=0)
    with pytest.raises(fcd.FactorCDError, match="too small") as refusal:
        model.fit(data, memory="50MB")
    assert model.fit(data, memory=str(refusal.value).split('"')[1]).n_iter_ == 2
