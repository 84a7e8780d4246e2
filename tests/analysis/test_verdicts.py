"""Splits at a time, standard errors, recent popularity, and what a recommender's report makes of them."""

import datetime
import html
import re

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.analysis.comparison import compare
from factorcd.data.differences import unknown_to, without
from factorcd.errors import InputError
from factorcd.jobs import samples
from factorcd.runtime.workspace import workspace

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
QUICK = {"rank": 8, "random_state": 0, "max_iter": 8, "tol": 0}
DAYS, CATALOG = samples.shop(500, 8)
LOG = pd.concat(DAYS, ignore_index=True).drop(columns="event")
OLD, NEXT = LOG[: -len(DAYS[-1])], LOG[-len(DAYS[-1]) :]
SECONDS = pd.Timestamp("2025-01-08").timestamp()


@pytest.mark.parametrize(
    "at",
    ["2025-01-08", "2025-01-08T01:00+01:00", datetime.date(2025, 1, 8), np.datetime64("2025-01-08"), SECONDS],
)
def test_a_split_at_a_time(at):
    assert [side.nnz for side in fcd.split(LOG, by="time", at=at)] == [len(OLD), len(NEXT)]


def test_a_split_at_a_time_in_other_units_and_before_the_latest_entry():
    millis = LOG.assign(time=(LOG["time"] - pd.Timestamp(0)).dt.total_seconds() * 1000)
    assert fcd.split(millis, at=pd.Timestamp("2025-01-08"))[1].nnz == len(NEXT)
    assert fcd.split(LOG.assign(time=LOG["time"].dt.day), at=8)[1].nnz == len(NEXT)
    assert fcd.split(LOG.assign(time=LOG["time"].dt.date), at="-1d")[1].nnz == len(NEXT)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (LOG, {"at": "01/02/2025"}, "Give a date such as"),
        (LOG, {"at": pd.NaT}, "Give a date such as"),
        (LOG, {"at": "-1 moon"}, "Give a duration"),
        (LOG, {"at": "2030-01-01"}, "0 to test on. Give another time"),
        (LOG, {"at": "-1d", "by": "user"}, 'Give by="time"'),
        (LOG[["user", "item"]], {"at": "-1d"}, "no times"),
        (LOG.assign(time=LOG["time"].dt.day), {"at": "2025-01-08"}, "plain numbers"),
    ],
)
def test_a_time_that_cannot_be_meant_is_refused(data, keywords, message):
    with pytest.raises(InputError, match=message):
        fcd.split(data, **keywords)


def ndcgs(ranked, exclude_seen):
    """For each test user, of the items that `ranked(user)` gives in order."""
    discounts, found = 1 / np.log2(np.arange(10) + 2), []
    seen = OLD.groupby("user")["item"].agg(set).to_dict() if exclude_seen else {}
    for user, wanted in NEXT.groupby("user")["item"].agg(set).items():
        top = [item for item in ranked(user) if item not in seen.get(user, ())][:10]
        found.append(np.isin(top, list(wanted)) @ discounts / discounts[: len(wanted)].sum())
    return np.array(found)


@pytest.mark.parametrize("exclude_seen", [True, False])
def test_lists_recent_popularity_and_their_standard_errors(exclude_seen, client):
    model = fcd.ImplicitMF(half_life="1d", **QUICK).fit(OLD)
    metrics = fcd.evaluate(model, NEXT, exclude_seen=exclude_seen)
    ages = (OLD["time"].max() - OLD.groupby(["item", "user"])["time"].max()).dt.total_seconds()

    def popular(half_life):
        order = (0.5 ** (ages / half_life)).groupby("item").sum().sort_values(ascending=False, kind="stable")
        return ndcgs(lambda user: order.index, exclude_seen)

    own = ndcgs(lambda user: model.recommend(user, 999, exclude_seen=False)["item"], exclude_seen)
    sides = {"": own, "baseline_": popular(np.inf), "recent_": popular(metrics["recent_half_life"])}
    for prefix, values in sides.items():
        assert metrics[f"{prefix}ndcg"] == pytest.approx(values.mean())
        assert metrics[f"{prefix}ndcg_se"] == pytest.approx(values.std(ddof=1) / len(values) ** 0.5)
    assert metrics["recent_ndcg"] > 0.97 * max(popular(3600 * hours).mean() for hours in (1, 3, 12, 24, 72))
    assert fcd.evaluate(model, NEXT, exclude_seen=exclude_seen, client=client) == pytest.approx(metrics)
    assert "recent_ndcg" not in fcd.evaluate(fcd.ImplicitMF(**QUICK).fit(OLD[["user", "item"]]), NEXT)


def test_the_standard_errors_of_errors():
    rng = np.random.default_rng(0)
    array = rng.poisson(4, (40, 30)).astype(float)
    held = np.where(rng.random(array.shape) < 0.3, array, np.nan)
    model = fcd.NMF(2, loss="poisson", random_state=0).fit(array)
    values, targets = (model.factors_[0] @ model.factors_[1].T)[~np.isnan(held)], held[~np.isnan(held)]
    deviances = 2 * (targets * np.log(targets.clip(1e-300) / values) - targets + values)
    errors = {"rmse": (values - targets) ** 2, "mae": np.abs(values - targets), "deviance": deviances}
    wanted = {name: each.std(ddof=1) / len(each) ** 0.5 for name, each in errors.items()}
    wanted["rmse"] /= 2 * errors["rmse"].mean() ** 0.5
    metrics = fcd.evaluate(model, held)
    assert {name: metrics[f"{name}_se"] for name in errors} == pytest.approx(wanted)


def test_entries_that_a_model_lacks_and_the_noise_of_a_difference():
    good, bad = (fcd.ImplicitMF(half_life=each, **QUICK).fit(OLD) for each in ("1d", None))
    whole = fcd.ingest(LOG)._cells
    with workspace() as work:
        fresh = unknown_to(good._fitted.entries, whole, work)
        assert (fresh.nnz, without(whole, fresh, work).nnz) == (len(NEXT), len(OLD))
        untimed = unknown_to(fcd.ingest(OLD[["user", "item"]])._cells, whole, work)
        assert untimed.nnz == len(NEXT) - len(NEXT.merge(OLD[["user", "item"]].drop_duplicates()))
        found, same = (compare(good, other, fresh, ["ndcg"], work)["ndcg"] for other in (bad, good))
    ours, theirs = (ndcgs(lambda user, m=m: m.recommend(user)["item"], True) for m in (good, bad))
    assert found[:2] == pytest.approx((ours.mean(), theirs.mean())) and same.noise == 0
    assert found.noise == pytest.approx(2 * np.std(ours - theirs) / len(ours) ** 0.5, rel=0.5)


def page_of(model, path, metrics):
    fcd.report(model, path / "report.html", metrics=metrics)
    return (path / "report.html").read_text(encoding="utf-8")


def test_the_report_leads_with_the_verdict_and_warns_of_a_baseline_ahead(tmp_path):
    plain, recent = (fcd.ImplicitMF(half_life=each, **QUICK).fit(OLD) for each in (None, "auto"))
    text = html.unescape(page_of(plain, tmp_path, metrics := fcd.evaluate(plain, NEXT)))
    lead = text[text.index("</h1>") : text.index("<h2>")]
    cold = (~NEXT.drop_duplicates(["user", "item"]).isin(OLD.to_dict("list"))[["user", "item"]]).any(axis=1)
    assert f"loses to recent popularity ({metrics['recent_ndcg']:.3g})" in lead
    assert f"{cold.mean():.1%} of the {len(cold):,} test entries were cold" in lead
    assert "below a baseline" in lead and 'give half_life="auto"' in lead and "no warnings" not in text
    text = page_of(recent, tmp_path, fcd.evaluate(recent, NEXT))
    assert "beats popularity" in text and "below a baseline" not in text
    assert "No verdict" in page_of(recent, tmp_path, None)


def test_the_report_shows_true_lists_under_titles_that_stay_text(tmp_path):
    titles = CATALOG[["item"]].assign(title="<img src=x onerror=alert(1)> & " + CATALOG["title"])
    model = fcd.ImplicitMF(**QUICK).fit(OLD, features={"item": titles.assign(kind=CATALOG["category"])})
    text, names = page_of(model, tmp_path, None), titles.set_index("item")["title"]
    assert "<img" not in text

    def table(title):
        section = text[text.index(f"<h2>{title}") :].partition("</section>")[0]
        return [re.findall(r"<td>(.*?)</td>", row) for row in section.split("<tr>")[2:]]

    def shown(cell):
        return list(map(html.unescape, re.findall(r">([^<]*)</bdi>", cell)))

    assert len(table("Sample lists")) == len(table("Similar items")) == 5
    for user, _, listed in table("Sample lists"):
        assert shown(listed) == names[model.recommend(user, 5)["item"]].tolist()
    popular, count, similar = table("Similar items")[0]
    counts = OLD.groupby("item")["user"].nunique()
    assert (shown(popular), int(count)) == ([names[counts.idxmax()]], counts.max())
    assert shown(similar) == names[model.similar_items(counts.idxmax(), 5)["similar"]].tolist()
    top = counts.nlargest(-(-len(counts) // 100)).index
    share = model.recommend()["item"].isin(top).mean()
    assert f"{100 * share:.3g}%" in table("Popular and rare items")[0][3]
