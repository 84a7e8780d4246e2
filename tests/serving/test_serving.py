import gc
import pickle
import uuid
import weakref
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.jobs import samples
from factorcd.serving import ranker
from factorcd.serving import users as user_pages

TABLE = samples.ratings(120, 60)
QUICK = {"max_iter": 4, "tol": 0, "random_state": 0}


@pytest.fixture(scope="module", params=["completion", "implicit"])
def model(request):
    if request.param == "completion":
        return fcd.Completion(4, l2=1.0, **QUICK).fit(TABLE)
    return implicit().fit(TABLE)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(user_pages, "PAGE", 1000)
    monkeypatch.setattr(ranker, "PICKS", 70)
    monkeypatch.setattr(ranker, "_BATCH", 3)


def implicit(rank=4):
    return fcd.ImplicitMF(rank, l2=1.0, alpha=1.0, confidence="linear", **QUICK)


def brute_force(model, users=None, n=10, seen=TABLE, items=None):
    left, right = (np.asarray(factor, float) for factor in model.factors_)
    scores = left @ right.T
    if isinstance(model, fcd.Completion):
        scores += model.offset_ + np.add.outer(*(np.asarray(bias, float) for bias in model.biases_))
    lists = []
    for user, row in (
        pd.DataFrame(scores, *model.ids_).loc[slice(None) if users is None else users].iterrows()
    ):
        row = row.drop(seen.item[seen.user == user])
        best = (row if items is None else row[row.index.isin(items)]).sort_values(
            ascending=False, kind="stable"
        )
        lists += [(user, *pick, rank) for rank, pick in enumerate(best.head(n).items(), 1)]
    return pd.DataFrame(lists, columns=["user", "item", "score", "rank"])


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-6)


def test_everyone_gets_the_brute_force_list(model):
    assert_same(model.recommend(), brute_force(model))
    assert_same(model.recommend(n=10**9, exclude_seen=False), brute_force(model, n=60, seen=TABLE[:0]))


def test_named_users_keep_their_order_and_their_ids(model):
    assert_same(model.recommend(["90", "7", "90", "12"], 3), brute_force(model, [90, 7, 90, 12], 3))
    assert_same(model.recommend(7), brute_force(model, [7]))
    assert list(model.recommend([]).columns) == ["user", "item", "score", "rank"]


def test_a_stored_model_is_served_in_pieces_with_its_items_streamed(
    model, tmp_path, small_pieces, monkeypatch
):
    model.save(tmp_path / "model.zarr")
    whole = ranker.ItemRuns.of
    monkeypatch.setattr(ranker.ItemRuns, "of", lambda *args: whole(*args)._replace(nbytes=10**12))
    loaded, users = (
        fcd.load(tmp_path / "model.zarr"),
        np.random.default_rng(0).permutation(model.ids_[0])[:40],
    )
    assert_same(loaded.recommend(users, memory="4GB"), brute_force(model, users))
    assert loaded.recommend(memory="4GB", out=tmp_path / "top.parquet") is None
    assert_same(pd.read_parquet(tmp_path / "top.parquet"), brute_force(model))


def test_workers_give_the_same_lists(model, client, tmp_path, monkeypatch):
    monkeypatch.setattr(user_pages, "PAGE", 3000)
    model.save(tmp_path / "model.zarr")
    for served in (model, fcd.load(tmp_path / "model.zarr")):
        assert_same(served.recommend(n=3, client=client), model.recommend(n=3))
    assert_same(model.similar_items([3, 1], client=client), model.similar_items([3, 1]))


def test_candidates_are_the_only_items_listed(model):
    with pytest.warns(fcd.FactorCDWarning, match="1 of 7 candidate items"):
        found = model.recommend(n=3, items=[50, 3, 3, 17, 8, 41, -1])
    assert_same(found, brute_force(model, n=3, items=[50, 3, 17, 8, 41]))


def test_a_user_who_has_seen_four_of_five_items_gets_one_row():
    table = pd.DataFrame({"user": [*"aaaabb"], "item": [1, 2, 3, 4, 4, 5]})
    assert implicit(2).fit(table).recommend("a", 3)[["user", "item", "rank"]].values.tolist() == [["a", 5, 1]]


def test_unknown_users_follow_the_policy_and_are_counted(model):
    with pytest.warns(fcd.FactorCDWarning, match="2 of 3 users, such as -1") as caught:
        found = model.recommend([-1, 7, 10**6], 5)
    assert len(caught) == 1
    assert_same(found[5:10].reset_index(drop=True), brute_force(model, [7], 5))
    left, right = model.factors_
    appeal = model.biases_[1] if isinstance(model, fcd.Completion) else right @ left.mean(axis=0)
    for stranger in (-1, 10**6):
        assert found.item[found.user == stranger].tolist() == model.ids_[1][np.argsort(-appeal)[:5]].tolist()
    with pytest.warns(fcd.FactorCDWarning, match="left out"):
        assert set(model.recommend([-1, 7], unknown="skip").user) == {7}
    with pytest.raises(ValueError, match="1 of 2 users"):
        model.recommend([-1, 7], unknown="error")


@pytest.mark.parametrize(
    "ids",
    [["007", "7", "1e5", "NA", "null"], [2**53 + k for k in range(5)], [uuid.UUID(int=k) for k in range(5)]],
)
def test_awkward_ids_stay_distinct_and_exact(ids):
    model = implicit(2).fit(pd.DataFrame({"user": ids, "item": ids}))
    for one in ids:
        found = model.recommend(one)
        assert found.user.tolist() == [one] * 4
        assert set(found.item.tolist()) == set(ids) - {one}


def test_lists_go_by_the_unclipped_score():
    rng = np.random.default_rng(0)
    stars = np.minimum(4 + rng.normal(size=(40, 1)) + rng.normal(size=30), 5)
    model = fcd.Completion(1, l2=1.0, **QUICK).fit(np.where(rng.random(stars.shape) < 0.5, np.nan, stars))
    found = model.recommend(exclude_seen=False)
    assert (found.score > 5).sum() > 10
    assert_same(found, brute_force(model, seen=TABLE[:0]))


def test_a_stored_zero_is_seen_as_a_rating_but_not_as_feedback():
    matrix = sp.coo_array(([1.0, 0.0, 1.0, 1.0], ([0, 0, 1, 1], [0, 1, 1, 2])))
    assert set(implicit(2).fit(matrix).recommend(0).item) == {1, 2}
    assert set(fcd.Completion(2, l2=1.0, **QUICK).fit(matrix).recommend(0).item) == {2}


def test_a_history_brings_new_users_in_one_call(model):
    history = TABLE[TABLE.user <= 100].assign(user=lambda table: table.user + 1000)
    history.loc[len(TABLE)] = [1001, 999, 3.0]
    with pytest.warns(fcd.FactorCDWarning, match="1 ") as caught:
        found = model.recommend(history=history.astype({"user": int, "item": int}), n=60)
    assert len(caught) == 1
    assert len(found.merge(history, on=["user", "item"])) == 0
    twins = found.assign(user=found.user - 1000).merge(model.recommend(n=60), on=["user", "item"])
    assert len(twins) == len(found)
    assert np.corrcoef(twins.score_x, twins.score_y)[0, 1] > 0.95


def test_users_come_from_the_history_first_and_then_from_the_model(model):
    history = TABLE[TABLE.user == 3].assign(user=7)
    found = model.recommend([12, 7], 2, history=history)
    assert_same(
        found, pd.concat([model.recommend(12, 2), model.recommend(n=2, history=history)], ignore_index=True)
    )
    assert not np.allclose(found.score[2:], model.recommend(7, 2).score)


def test_similar_items_go_by_cosine(model, small_pieces):
    factor = np.asarray(model.factors_[1], float)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    cosines = factor @ factor.T - 9 * np.eye(len(factor))
    found = model.similar_items(n=3, memory="4GB")
    np.testing.assert_array_equal(found.similar, model.ids_[1][np.argsort(-cosines)[:, :3]].ravel())
    np.testing.assert_allclose(found.score, -np.sort(-cosines)[:, :3].ravel(), atol=1e-6)
    with pytest.warns(fcd.FactorCDWarning, match="1 of 2 items"):
        assert_same(model.similar_items([5, 999], 3), found[found.item == 5].reset_index(drop=True))


def test_a_model_without_entries_cannot_exclude_them(model, tmp_path):
    model.save(tmp_path / "model.zarr", entries=False)
    loaded = fcd.load(tmp_path / "model.zarr")
    with pytest.raises(ValueError, match="exclude_seen=False"):
        loaded.recommend(7)
    assert_same(loaded.recommend(7, exclude_seen=False), model.recommend(7, exclude_seen=False))
    assert len(loaded.recommend(history=TABLE[TABLE.user == 7], n=2)) == 2


def test_what_is_kept_between_calls_follows_the_model():
    model = implicit().fit(TABLE)
    assert_same(model.recommend(7), pickle.loads(pickle.dumps(model)).recommend(7))
    first, other = weakref.ref(model._fitted.server), TABLE[::2]
    assert first()._kept
    model.fit(other)
    gc.collect()
    assert first() is None
    assert_same(model.recommend(7), brute_force(model, [7], seen=other))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n": 0}, "n is 0"),
        ({"unknown": "skp"}, "Did you mean 'skip'"),
        ({"items": [-1]}, "no item"),
        ({"users": TABLE}, "a list of ids"),
        ({"memory": "10MB"}, "too small"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model has not met")
def test_bad_arguments_are_named(model, keywords, message):
    with pytest.raises(fcd.FactorCDError, match=message):
        model.recommend(**keywords)


def test_three_modes_are_refused():
    model = fcd.Completion(2, l2=1.0, **QUICK).fit(np.random.default_rng(0).random((4, 5, 3)))
    with pytest.raises(ValueError, match="3 modes"):
        model.recommend()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("nothing", [[], set(), range(0), np.zeros(0), pd.Series([], dtype=str)], ids=type)
def test_an_empty_request_gets_an_empty_table(model, nothing, tmp_path):
    for ask, usual in [
        (partial(model.recommend, nothing), model.recommend(7)),
        (partial(model.recommend, items=nothing), model.recommend(7)),
        (partial(model.recommend, 7, items=nothing, unknown="error"), model.recommend(7)),
        (partial(model.recommend, nothing, items=nothing), model.recommend(7)),
        (partial(model.similar_items, nothing), model.similar_items(7)),
    ]:
        pd.testing.assert_frame_equal(ask(), usual[:0])
        ask(out=tmp_path / "top.parquet")
        assert pd.read_parquet(tmp_path / "top.parquet").shape == (0, 4)


def with_cold_items(stored_zeros=False):
    """The ratings in the even columns of a matrix. The odd ones are empty, or hold a zero each."""
    rows, columns, values = TABLE.user - 1, 2 * (TABLE.item - 1), TABLE.rating
    if stored_zeros:
        rows, columns, values = np.r_[rows, :60], np.r_[columns, 1:120:2], np.r_[values, np.zeros(60)]
    return sp.coo_array((values, (rows, columns)), (120, 120))


@pytest.mark.parametrize(
    ("estimator", "stored_zeros", "keeps_entries"),
    [
        (implicit(), False, True),
        (implicit(), True, True),
        (implicit(), True, False),
        (fcd.Completion(4, l2=1.0, **QUICK), False, False),
        (fcd.Completion(4, max_iter=8, tol=0, random_state=0), False, False),
        (fcd.Completion(4, biases=False, max_iter=8, tol=0, random_state=0), False, True),
        (fcd.Completion(4, biases=False, max_iter=8, tol=0, random_state=0), False, False),
    ],
)
def test_items_without_entries_have_no_neighbours_and_are_none(
    estimator, stored_zeros, keeps_entries, tmp_path, small_pieces
):
    fitted = estimator.fit(with_cold_items(stored_zeros))
    fitted.save(tmp_path / "model", entries=keeps_entries)
    factor = np.asarray(fitted.factors_[1], float)[::2]
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    cosines = factor @ factor.T - 9 * np.eye(60)
    for model in (fitted, fcd.load(tmp_path / "model")):
        found = model.similar_items(n=200)
        np.testing.assert_array_equal(found.item, np.arange(0, 120, 2).repeat(59))
        np.testing.assert_allclose(found.score, -np.sort(-cosines)[:, :59].ravel(), atol=1e-6)
        np.testing.assert_allclose(found.score, cosines[found.item // 2, found.similar // 2], atol=1e-6)
        assert not (found.similar % 2).any()
        with pytest.warns(fcd.FactorCDWarning, match="1 of 2 items, such as 5, had no entry"):
            assert_same(model.similar_items([5, 4], 200), found[found.item == 4].reset_index(drop=True))


def test_with_neither_entries_nor_a_record_cold_items_are_told_by_their_factors():
    model = implicit().fit(with_cold_items())
    expected = model.similar_items()
    model._result = replace(model._fitted, entries=None)
    assert_same(model.similar_items(), expected)
