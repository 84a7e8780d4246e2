import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.linear_model import Ridge

import factorcd as fcd
from factorcd.jobs import samples
from factorcd.serving import quality

TABLE = samples.ratings(150, 80)
HELD = np.random.default_rng(0).random(len(TABLE)) < 0.25
TRAIN, TEST = TABLE[~HELD], TABLE[HELD]
STRANGERS = pd.DataFrame({"user": [999, 999, 1], "item": [1, 2, 999], "rating": [5.0, 1.0, 4.0]})
QUICK = {"max_iter": 5, "tol": 0, "random_state": 0}


@pytest.fixture(scope="module")
def completion():
    return fcd.Completion(4, l2=3.0, **QUICK).fit(TRAIN)


@pytest.fixture(scope="module")
def clicks():
    return fcd.ImplicitMF(4, l2=3.0, alpha=1.0, confidence="linear", **QUICK).fit(TRAIN)


def by_definition(lists, test, k):
    rows = []
    for user, wanted in test.groupby("user").item.agg(set).items():
        places = [place for place, item in enumerate(lists[user], 1) if item in wanted]
        most = min(k, len(wanted))
        gain, ideal = (sum(1 / np.log2(place + 1) for place in each) for each in (places, range(1, most + 1)))
        precisions = sum(hit / place for hit, place in enumerate(places, 1))
        rows.append([len(places) / k, len(places) / len(wanted), precisions / most, gain / ideal])
    coverage = len({item for user in test.user for item in lists[user]}) / TRAIN.item.nunique()
    return dict(
        zip(["precision", "recall", "map", "ndcg", "coverage"], [*np.mean(rows, 0), coverage], strict=True)
    )


@pytest.mark.filterwarnings("ignore::factorcd.errors.FactorCDWarning")
def test_errors_cover_cold_cells_and_count_them(completion):
    test = pd.concat([TEST, STRANGERS])
    found = fcd.evaluate(completion, test, k=None)
    errors = completion.predict(test.user, test.item) - test.rating
    assert (found["rmse"], found["mae"]) == pytest.approx((np.sqrt(np.mean(errors**2)), errors.abs().mean()))
    cold = ~(test.user.isin(TRAIN.user) & test.item.isin(TRAIN.item))
    assert (found["cells"], found["cold_cells"]) == (len(test), cold.sum())
    assert "ndcg" not in found


def test_the_baseline_for_ratings_is_a_ridge_fit_of_biases(completion):
    dummies = pd.get_dummies(TABLE[["user", "item"]].astype(str)).to_numpy(float)
    ridge = Ridge(5, fit_intercept=False).fit(dummies[~HELD], TRAIN.rating - TRAIN.rating.mean())
    errors = (ridge.predict(dummies[HELD]) + TRAIN.rating.mean()).clip(0.5, 5) - TEST.rating
    assert fcd.evaluate(completion, TEST)["baseline_rmse"] == pytest.approx(
        np.sqrt(np.mean(errors**2)), rel=2e-3
    )


@pytest.mark.filterwarnings("ignore::factorcd.errors.FactorCDWarning")
@pytest.mark.parametrize("k", [3, 100])
def test_rankings_agree_with_their_definitions(clicks, k, monkeypatch):
    monkeypatch.setattr(quality, "PICKS", 200)
    test = pd.concat([TEST, STRANGERS, TEST[:5]])
    found, users = fcd.evaluate(clicks, test, k=k), test.user.unique()
    lists = clicks.recommend(users, k).groupby("user").item.agg(list)
    popular = TRAIN.groupby("item").size().sort_values(ascending=False, kind="stable").index
    charts = {user: popular.drop(TRAIN.item[TRAIN.user == user])[:k] for user in users}
    for prefix, each in (("", lists), ("baseline_", charts)):
        expected = by_definition(each, test, k)
        assert {name: found[prefix + name] for name in expected} == pytest.approx(expected)
    assert (found["users"], found["cold_users"]) == (len(users), len(set(users) - set(TRAIN.user)))


def test_a_threshold_says_which_ratings_are_relevant(completion):
    liked = TEST[TEST.rating >= 4]
    found = fcd.evaluate(completion, TEST, threshold=4)
    assert found["ndcg"] == pytest.approx(fcd.evaluate(completion, liked)["ndcg"])
    assert (found["users"], found["cells"]) == (liked.user.nunique(), len(TEST))


def test_a_held_out_zero_is_a_rating_but_no_preference(completion, clicks):
    zeroed = TEST.assign(rating=TEST.rating * (TEST.item % 2))
    assert fcd.evaluate(completion, zeroed)["cells"] == len(TEST)
    assert fcd.evaluate(clicks, zeroed) == pytest.approx(fcd.evaluate(clicks, zeroed[zeroed.rating > 0]))


def test_a_user_whose_only_rating_is_held_out_is_counted():
    train = sp.coo_array(([4.0, 2.0, 3.0, 5.0], ([0, 0, 1, 1], [0, 1, 1, 2])), shape=(3, 3))
    test = sp.coo_array(([3.0, 4.0], ([0, 2], [2, 0])), shape=(3, 3))
    found = fcd.evaluate(fcd.Completion(2, l2=1.0, **QUICK).fit(train), test)
    assert np.isfinite(list(found.values())).all()
    assert (found["cold_cells"], found["cold_users"]) == (1, 1)


@pytest.mark.parametrize(("kind", "shape"), [("MF", (9, 30)), ("NMF", (30, 9)), ("CP", (6, 7, 5))])
def test_other_models_stand_beside_the_mean(kind, shape):
    rng = np.random.default_rng(0)
    array, held = rng.random(shape), rng.random(shape) < 0.2
    model = getattr(fcd, kind)(2, **QUICK).fit(np.where(held, np.nan, array))
    found = fcd.evaluate(model, np.where(held, array, np.nan))
    whole = np.einsum(*(part for mode, factor in enumerate(model.factors_) for part in (factor, [mode, 9])))
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean((whole - array)[held] ** 2)))
    assert found["baseline_mae"] == pytest.approx(np.abs(array[held] - array[~held].mean()).mean())


def test_stores_and_workers_change_nothing(completion, client, tmp_path):
    completion.save(tmp_path / "model.zarr")
    stored = fcd.ingest(TEST, tmp_path / "test.zarr")
    found = fcd.evaluate(fcd.load(tmp_path / "model.zarr"), stored, client=client)
    assert found == pytest.approx(fcd.evaluate(completion, TEST))


@pytest.mark.parametrize(
    ("test", "keywords", "message"),
    [
        (TEST, {"k": 0}, "k is 0"),
        (TEST, {"threshold": 9}, "lower threshold"),
        (TEST[["user", "item"]], {}, "no values"),
        (TEST.assign(user=-TEST.user), {}, "none of the test data's ids"),
        (np.ones((2, 2, 2)), {}, "3 modes"),
    ],
)
def test_bad_input_is_named(completion, test, keywords, message):
    with pytest.raises(fcd.FactorCDError, match=message):
        fcd.evaluate(completion, test, **keywords)
