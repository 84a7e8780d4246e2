"""`partial_fit(rows="touched")`, and `store=` under either kind of update."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.data import rows, sorting
from factorcd.errors import InputError, StoreError
from factorcd.jobs import samples

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
QUICK = {"rank": 5, "random_state": 0, "max_iter": 12, "tol": 0}
DAYS, CATALOG = samples.shop(400, 6)
LOG = pd.concat(DAYS, ignore_index=True)
LOG = LOG.assign(value=LOG["event"].map({"view": 1, "cart": 3, "buy": 5})).drop(columns="event")
OLD = LOG[:4000][lambda table: table["user"] % 20 > 0]
NEW, LATER = LOG[4000:4400], LOG[4400:]
WHOLE = pd.concat([OLD, NEW])
AGES = pd.DataFrame({"user": range(1, 401), "age": np.arange(400) % 7})
MODELS = {
    "clicks": lambda: fcd.ImplicitMF(**QUICK).fit(OLD),
    "recent": lambda: fcd.ImplicitMF(half_life="1d", **QUICK).fit(OLD),
    "bounded": lambda: fcd.ImplicitMF(bounds=(0, None), **QUICK).fit(OLD),
    "features": lambda: fcd.ImplicitMF(**QUICK).fit(OLD, features={0: AGES[:300], 1: CATALOG[:170]}),
    "ratings": lambda: fcd.Completion(**QUICK).fit(OLD, features={0: AGES[:300]}),
    "given l2": lambda: fcd.Completion(l2=3.0, biases=False, loss="huber", **QUICK).fit(OLD),
}


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(sorting, "_LEAST_COST", 2000)
    monkeypatch.setattr(rows, "SHARD_COST", 2000)


def by_id(model, mode):
    return pd.DataFrame(np.asarray(model.factors_[mode]), model.ids_[mode])


def entries(model):
    parts = [part() for part in model._fitted.entries.layouts[0].parts(0)]
    columns = [(*each.coords, *(column for column in each[1:] if column is not None)) for each in parts]
    return np.concatenate(list(map(np.column_stack, columns))), model._fitted.entries.repeats


@pytest.mark.parametrize("name", MODELS)
def test_touched_users_equal_their_fold_in_and_the_others_stay(name):
    before = MODELS[name]()
    lists, model = before.recommend(), copy.copy(before).partial_fit(NEW, rows="touched")
    touched = np.unique(NEW["user"])
    assert set(touched) - set(before.ids_[0]) and set(NEW["item"]) - set(before.ids_[1])
    history = WHOLE[WHOLE["user"].isin(touched)]
    np.testing.assert_allclose(by_id(model, 0).loc[touched], model.transform(history), atol=2e-5)
    ours, theirs = model.recommend(touched, 3), model.recommend(touched, 3, history=history)
    np.testing.assert_allclose(ours["score"], theirs["score"], atol=1e-4)
    untouched = np.setdiff1d(before.ids_[0], touched)
    assert by_id(model, 0).loc[untouched].equals(by_id(before, 0).loc[untouched])
    assert by_id(model, 1).loc[before.ids_[1]].equals(by_id(before, 1))
    assert before.recommend(memory="8GB").equals(lists)
    np.testing.assert_equal(entries(model), entries(copy.copy(before).partial_fit(NEW)))
    assert model._fitted.facts.cells == len(WHOLE.drop_duplicates(["user", "item"]))
    assert set(model.similar_items()["item"]) >= set(WHOLE["item"])


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_same_from_a_store_and_on_workers_and_goes_on(name, tmp_path, client):
    (model := MODELS[name]()).save(tmp_path / "model")
    owner = fcd.load(tmp_path / "model").partial_fit(NEW, rows="touched")
    remote = copy.copy(model).partial_fit(NEW, rows="touched", client=client)
    model.partial_fit(NEW, rows="touched")
    fcd.load(tmp_path / "model").partial_fit(NEW, rows="touched", store=tmp_path / "model", client=client)
    for batch in (LATER[:1], LATER[1:]):
        fcd.load(tmp_path / "model").partial_fit(
            batch, rows="touched", store=tmp_path / "model", memory="8GB"
        )
        for each in (model, owner, remote):
            each.partial_fit(batch, rows="touched")
    for other in (fcd.load(tmp_path / "model"), pickle.loads(pickle.dumps(owner)), remote):
        np.testing.assert_equal(entries(other), entries(model))
        np.testing.assert_allclose(other.recommend()["score"], model.recommend()["score"], atol=1e-4)
        assert np.isfinite(other.partial_fit(NEW).factors_[0]).all()
    if name == "ratings":
        assert (model.predict(LATER[["user", "item"]], return_std=True)[1] > 0).all()


def test_a_new_item_solves_its_own_problem_against_all_users():
    model = fcd.ImplicitMF(
        alpha=5.0, l2=2.0, discount=(0.4, 0.3), confidence="binary", dtype="float64", **QUICK
    )
    users, raters = by_id(model.fit(OLD), 0), [3, 7, 9, 11]
    model.partial_fit({"user": raters, "item": [999] * 4}, rows="touched")
    degrees = OLD.groupby("user")["item"].nunique()[raters].to_numpy() + 1
    extra, own = 5.0 * degrees**-0.4 * 4**-0.3, users.loc[raters].to_numpy()
    hessian = users.T @ users + own.T * extra @ own + 2.0 * np.eye(5)
    np.testing.assert_allclose(
        by_id(model, 1).loc[999], np.linalg.solve(hessian, (1 + extra) @ own), rtol=1e-8
    )


@pytest.mark.parametrize("pause", ["0D", "30D"])
def test_freshness_is_that_of_all_the_entries(pause):
    new = NEW.assign(time=NEW["time"] + pd.Timedelta(pause))
    ours, theirs = (
        MODELS["recent"]().partial_fit(new, rows=each)._fitted.recency for each in ("touched", "all")
    )
    assert ours[:3] == theirs[:3]
    np.testing.assert_allclose(ours[3:], theirs[3:], atol=1e-9)


def test_ids_that_a_split_or_a_matrix_left_without_entries_are_solved_when_they_get_some():
    train, test = fcd.split(WHOLE, at=NEW["time"].min())
    model = fcd.ImplicitMF(**QUICK).fit(train).partial_fit(test, rows="touched")
    assert all(np.abs(factor).max(axis=1).min() > 1e-6 for factor in model.factors_)
    np.testing.assert_allclose(model._fitted.facts.average, model.factors_[0].mean(axis=0), atol=1e-6)

    matrix = sp.random_array((60, 40), density=0.2, format="csr", rng=0)
    before = fcd.ImplicitMF(**QUICK).fit(matrix)
    more = sp.coo_array(([1.0, 0.0], ([5, 61], [2, 41])), (63, 43))
    model = copy.copy(before).partial_fit(more, rows="touched", weights=[2.0, 1.0])
    assert np.flatnonzero((model.factors_[0][:60] != before.factors_[0]).any(axis=1)).tolist() == [5]
    assert [len(factor) for factor in model.factors_] == [63, 43] and len(model.recommend(62)) == 10


@pytest.mark.parametrize("kind", ["all", "touched"])
def test_a_store_takes_only_its_own_model_and_loses_no_update(kind, tmp_path, monkeypatch):
    path, model = tmp_path / "model", MODELS["clicks"]()
    model.save(path)
    stale, wanted = fcd.load(path), copy.copy(model).partial_fit(NEW, rows=kind).recommend()
    with pytest.raises(InputError, match="negative"):
        model.partial_fit(NEW.assign(value=-100), rows=kind, store=path)
    assert fcd.load(path).recommend().equals(model.recommend())
    model.partial_fit(NEW, rows=kind, store=path)
    pd.testing.assert_frame_equal(fcd.load(path).recommend(), wanted, atol=1e-5)
    with pytest.raises(StoreError, match=r"updated since|another model"):
        stale.partial_fit(LATER, rows=kind, store=path)
    with pytest.raises(StoreError, match="another model"):
        MODELS["recent"]().partial_fit(LATER, rows=kind, store=path)
    model.partial_fit(NEW[:0], rows=kind, store=tmp_path / "copy")
    assert fcd.load(tmp_path / "copy").recommend().equals(fcd.load(path).recommend())


@pytest.mark.parametrize("kind", ["all", "touched"])
@pytest.mark.parametrize("name", MODELS)
def test_updates_in_memory_go_to_the_store_unless_it_has_had_others(name, kind, tmp_path):
    path, ours = tmp_path / "model", MODELS[name]()
    ours.save(path)
    ours.partial_fit(NEW, rows=kind)
    theirs = copy.copy(ours).partial_fit(LATER[:1], rows="touched", store=path)
    with pytest.raises(StoreError, match="updated since"):
        ours.partial_fit(LATER[1:9], rows=kind).partial_fit(LATER[9:], rows=kind, store=path)
    np.testing.assert_equal(entries(fcd.load(path)), entries(theirs))
    assert theirs._fitted.entries.nnz == len(WHOLE) + 1


def test_pairs_that_cannot_work_are_refused_with_the_reason():
    with pytest.raises(InputError, match=r'cannot take features.* rows="all"'):
        MODELS["clicks"]().partial_fit(NEW, rows="touched", features={1: CATALOG})
    with pytest.raises(InputError, match="ties them to their neighbours"):
        fcd.Completion(smooth={1: 1.0}, l2=1.0, **QUICK).fit(OLD).partial_fit(NEW, rows="touched")
    with pytest.raises(InputError, match="has 3 modes"):
        fcd.Completion(**QUICK).fit(np.ones((4, 3, 2))).partial_fit(np.ones((4, 3, 2)), rows="touched")
    with pytest.raises(InputError, match="rows is 'some'"):
        MODELS["clicks"]().partial_fit(NEW, rows="some")
