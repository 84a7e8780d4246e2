import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.errors import InputError
from factorcd.jobs import samples

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
QUICK = {"rank": 8, "random_state": 0, "max_iter": 8, "tol": 0}
DAYS, CATALOG = samples.shop(600, 10)
LOG, NEXT = (pd.concat(days, ignore_index=True).drop(columns="event") for days in (DAYS[:-1], DAYS[-1:]))
SECONDS = (LOG["time"] - pd.Timestamp(0)).dt.total_seconds()


def fitted(half_life, log=LOG, **keywords):
    return fcd.ImplicitMF(half_life=half_life, **QUICK).fit(log, **keywords)


def decayed(log, half_life):
    latest = log.groupby(["item", "user"])["time"].max()
    return (0.5 ** ((log["time"].max() - latest) / half_life)).groupby("item").agg(["sum", "size"])


@pytest.fixture(scope="module")
def model():
    return fitted("2d")


def test_positive_scores_are_scaled_by_freshness_and_the_factors_stay(model):
    for ours, plain in zip(model.factors_, fitted(None).factors_, strict=True):
        np.testing.assert_array_equal(ours, plain)
    counts, (users, items) = decayed(LOG, pd.Timedelta("2D")), (each.astype(float) for each in model.factors_)
    scores = users @ items.T + model._fitted.recency.mix.popularity * counts["size"].to_numpy() / len(users)
    assert (scores < 0).any()
    scores = np.where(scores > 0, scores * (counts["sum"] / counts["size"]).to_numpy(), scores)
    table = model.recommend(n=len(items), exclude_seen=False)
    np.testing.assert_allclose(table["score"], -np.sort(-scores).ravel(), rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(model.predict(table[["user", "item"]]), table["score"], atol=1e-6)
    best = model.recommend(7).iloc[0]
    whole = model.recommend(history=LOG[LOG["user"] == 7], items=[int(best["item"])])["score"][0]
    assert model.explain(7, int(best["item"]))["contribution"].sum() == pytest.approx(whole, rel=1e-4)


def test_users_with_no_history_get_what_is_popular_now(model):
    wanted = decayed(LOG, pd.Timedelta("2D"))["sum"].nlargest(10).index.tolist()
    assert model.recommend("stranger")["item"].tolist() == wanted
    assert model.recommend(history={"user": [1], "item": [9999]})["item"].tolist() == wanted
    train, _ = fcd.split(pd.concat([LOG, NEXT.assign(user=9000)]), at=NEXT["time"].min())
    assert fitted("2d", train).recommend(9000)["item"].tolist() == wanted


@pytest.mark.parametrize(
    ("times", "half_life"),
    [
        (LOG["time"], "48h"),
        (LOG["time"], "1 day 24 hours"),
        (LOG["time"], datetime.timedelta(2)),
        (LOG["time"], np.timedelta64(2, "D")),
        (LOG["time"], 172_800),
        (LOG["time"].astype(str), "2d"),
        (LOG["time"] - pd.Timedelta(days=20_000), "2d"),
        (SECONDS, "2d"),
        (SECONDS * 1000, "2d"),
        ((SECONDS - SECONDS.min()) / 86_400, 2),
    ],
)
def test_every_spelling_of_times_and_durations_gives_the_same_freshness(model, times, half_life, tmp_path):
    fitted(half_life, LOG.assign(time=times), store=tmp_path / "model")
    again = fitted(half_life, LOG.assign(time=times), store=tmp_path / "model")
    np.testing.assert_allclose(again._fitted.recency.decayed, model._fitted.recency.decayed, rtol=1e-6)
    assert again.half_life_ in (2.0,) if isinstance(again.half_life_, float) else again.half_life_.days == 2


def test_it_is_the_same_stored_pickled_exported_and_on_workers(client, tmp_path):
    wanted = (model := fitted("auto")).recommend()
    model.save(tmp_path / "bare", entries=False)
    others = fitted("auto", client=client, store=tmp_path / "fit"), pickle.loads(pickle.dumps(model))
    for other in others:
        pd.testing.assert_frame_equal(other.recommend(), wanted, atol=1e-5)
    assert (
        fcd.load(tmp_path / "bare").recommend(exclude_seen=False).equals(model.recommend(exclude_seen=False))
    )
    items = pd.read_parquet(fcd.export(model, tmp_path / "files")[1])
    raised = items.filter(like="component").to_numpy() @ model.factors_[0][0] + items["bias"]
    scores = np.where(raised > 0, raised * items["freshness"], raised)
    np.testing.assert_allclose(model.predict(model.ids_[0][:1], items["id"]), scores, atol=1e-6)


def test_auto_beats_recent_popularity_where_items_fade():
    auto, plain = (fcd.evaluate(fitted(each), NEXT) for each in ("auto", None))
    assert auto["ndcg"] > 1.15 * auto["recent_ndcg"] and auto["recent_ndcg"] > plain["ndcg"]


@pytest.mark.parametrize("seed", range(3))
def test_auto_chooses_none_without_drift(seed):
    shuffled = LOG.assign(time=np.random.default_rng(seed).permutation(LOG["time"]))
    assert (model := fitted("auto", shuffled)).half_life_ is None
    assert model.recommend().equals(fitted(None, shuffled).recommend())


@pytest.mark.parametrize("half_life", ["auto", "1d", "1s", 1e300])
@pytest.mark.parametrize("case", ["equal", "future", "one in the future", "some unknown", "few"])
def test_odd_times_give_a_finite_model(case, half_life):
    times, far = LOG["time"].astype("datetime64[s]"), np.timedelta64(900 * 365, "D")
    times = {
        "equal": times[0],
        "future": times + far,
        "one in the future": times.where(times.index != 5, times[5] + far),
        "some unknown": times.where(times.index % 3 > 0),
        "few": times,
    }[case]
    model = fitted(half_life, LOG.assign(time=times)[: 12 if case == "few" else None])
    table = model.recommend()
    assert np.isfinite(table["score"]).all() and len(table)
    assert np.isfinite(list(fcd.evaluate(model, LOG, exclude_seen=False).values())).all()


def test_now_is_the_latest_time_even_if_the_times_are_sampled(model, monkeypatch):
    monkeypatch.setattr("factorcd.data.times._SAMPLED", 500)
    assert fitted("2d")._fitted.recency.now == SECONDS.max() == model._fitted.recency.now


def test_a_wrong_clock_does_not_make_all_else_old(model):
    odd = pd.concat([LOG, LOG[:1].assign(user=9000, time=pd.Timestamp("2099-01-01"))])
    assert fitted("2d", odd)._fitted.recency.now == model._fitted.recency.now


def test_many_items_that_nobody_wants_do_not_crowd_the_lists():
    unwanted = CATALOG.assign(item=CATALOG["item"] + 1000)
    model = fitted("auto", features={"item": pd.concat([CATALOG, unwanted]).drop(columns="day")})
    metrics = fcd.evaluate(model, NEXT)
    assert model._fitted.recency.mix.newness < 1 and metrics["ndcg"] > 1.15 * metrics["recent_ndcg"]


def test_new_items_with_features_are_fresh():
    model = fitted("1d", features={"item": CATALOG.drop(columns="day")})
    unborn = model.ids_[1].tolist().index(CATALOG["item"].max())
    assert model._fitted.recency.of_items()[1][unborn] == 1 and model.factors_[1][unborn].any()


def test_tune_holds_out_the_latest_entries():
    found = [
        fcd.tune(fcd.ImplicitMF(4, half_life="1d", l2=9.0, alpha=2.0, random_state=0), LOG, ranks=[4], by=by)
        for by in ("auto", "time")
    ]
    assert found[0].table["ndcg"].equals(found[1].table["ndcg"])
    assert found[0].model.half_life_ == pd.Timedelta("1D")


@pytest.mark.parametrize("half_life", ["3", "3 fortnights", "3m", "-1d", "0d", "", 0, -1, np.inf, True, [1]])
def test_a_malformed_duration_is_refused_before_the_data_is_read(half_life):
    with pytest.raises(InputError, match=r'half_life is .* such as "3d"'):
        fitted(half_life, "no such file.csv")


@pytest.mark.parametrize("half_life", ["auto", "3d"])
@pytest.mark.parametrize("data", [LOG[["user", "item"]], np.eye(9), LOG.assign(time=pd.NaT)], ids="abc")
def test_data_with_no_times_is_refused(data, half_life):
    with pytest.raises(InputError, match=r"has none\. Name their column with time="):
        fitted(half_life, data)


def test_times_of_unknown_or_other_units_are_refused(model):
    with pytest.raises(InputError, match=r"plain numbers.* Give a number in their units"):
        fitted("3d", LOG.assign(time=LOG["time"].dt.day))
    for rows in ("all", "touched"):
        with pytest.raises(InputError, match="new entries need their times"):
            model.partial_fit(NEXT[["user", "item"]], rows=rows)
        with pytest.raises(InputError, match="other units"):
            model.partial_fit(NEXT.assign(time=1.8e12), rows=rows)
