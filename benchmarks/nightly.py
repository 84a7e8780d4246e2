"""What a nightly job needs: lists for the next day, and cheap updates."""

import copy
import warnings

import numpy as np
import pandas as pd

import factorcd as fcd

from . import workloads
from .quality import tables
from .timing import timed

DAY, HOURS = pd.Timedelta("1D"), (1.5, 3, 6, 12, 24, 48, 96, 192)
DISCOUNTS = 1 / np.log2(np.arange(10) + 2)


def _logs():
    """Each with the least ratio to recent popularity that it is to reach."""
    names = ["user", "item", "time"]
    tweets = pd.read_csv(
        workloads.DATA / "movietweetings/ratings.dat", sep=":", usecols=[0, 2, 6], header=None
    )
    tweets = tweets.set_axis(names, axis=1)
    yield "MovieTweetings", tweets.assign(time=pd.to_datetime(tweets["time"], unit="s")), 1.0
    yield "News", workloads.news(), 1.15


def _recent_popularity(past, day, hours):
    """Its NDCG@10, by plain pandas."""
    ages = (past["time"].max() - past["time"]) / pd.Timedelta(hours=hours)
    order = (0.5**ages).groupby(past["item"]).sum().sort_values(ascending=False).index[:500].tolist()
    seen = past[past["user"].isin(day["user"])].groupby("user")["item"].agg(set)
    found = []
    for user, wanted in day.groupby("user")["item"].agg(set).items():
        own = seen.get(user, ())
        hits = [item in wanted for item in order[: 10 + len(own)] if item not in own][:10]
        found.append(hits @ DISCOUNTS / DISCOUNTS[: len(wanted)].sum())
    return np.mean(found)


def _next_day(report, name, log, target):
    first, last = log["time"].min(), log["time"].max()
    ours = {each: [] for each in ((64, None), (64, "1d"), (64, "auto"), (16, "auto"))}
    theirs = {hours: [] for hours in HOURS}
    for start in pd.date_range(first + (last - first) / 2, last - DAY, 10):
        past, day = log[log["time"] < start], log[log["time"].between(start, start + DAY, "left")]
        for (rank, half_life), found in ours.items():
            found.append(
                fcd.evaluate(fcd.ImplicitMF(rank, half_life=half_life, random_state=0).fit(past), day)["ndcg"]
            )
        for hours, found in theirs.items():
            found.append(_recent_popularity(past, day, hours))
    (plain, daily, auto, lower), hours = (
        map(np.mean, ours.values()),
        max(HOURS, key=lambda each: np.mean(theirs[each])),
    )
    best = np.mean(theirs[hours])
    said = (
        f"auto {auto:.4f} (rank 16: {lower:.4f}), 1d {daily:.4f}, none {plain:.4f}; "
        f"popularity at its best ({hours:g}h) {best:.4f}, at 1d {np.mean(theirs[24]):.4f}"
    )
    report.figure(f"Next-day NDCG@10, {name}", said, f"{target * best:.4f}", auto >= target * best)


def _without_drift(report):
    """Real clicks, at random times."""
    for name in ("CiteULike-t", "Last.fm", "ml-latest-small as clicks"):
        table = tables()[name]
        table["time"] = 1.7e9 + np.random.default_rng(0).uniform(0, 90 * 86_400, len(table))
        train, test = fcd.split(table, 0.1, by="time")
        models = (fcd.ImplicitMF(half_life=each, random_state=0).fit(train) for each in ("auto", None))
        auto, plain = (fcd.evaluate(model, test)["ndcg"] for model in models)
        report.figure(f"No drift, {name}", f"auto {auto:.4f}, none {plain:.4f}", "99%", auto > 0.99 * plain)


def _updates(report, matrix):
    """The events are a random 50,000 of the log's, so busy users have their share. Some are of new items."""
    cells, rng = matrix.tocoo(), np.random.default_rng(0)
    log = pd.DataFrame({"user": cells.row, "item": cells.col, "time": 1.7e9 + 3e6 * rng.random(cells.nnz)})
    is_new = log["time"] >= np.partition(log["time"], -50_000)[-50_000]
    data, new = fcd.ingest(log[~is_new]), log[is_new].astype({"item": int})
    new.iloc[:1000, 1] = matrix.shape[1] + np.arange(1000) % 100
    model = fcd.ImplicitMF(64, max_iter=4, tol=0, random_state=0)
    fit, _ = timed(lambda: model.fit(data), 2)
    for events, target in ((new, 10), (new[-1:], None)):
        seconds, _ = timed(lambda each=events: copy.copy(model).partial_fit(each, rows="touched"), 3)
        size = f"{len(events):,} events" if target else "One event"
        work = f"{size} into {data.nnz / 1e6:.0f}M, of {data.shape[0]:,} users"
        report.add(work, "A fit of 4 sweeps", fit, seconds, target=target)


def run(report):
    with warnings.catch_warnings(action="ignore", category=fcd.FactorCDWarning):
        _updates(report, workloads.long_tail(1_400_000))
        _updates(report, workloads.long_tail(400_000, 150_000, 45))
        _updates(report, workloads.clicks(115_000))
        for log in _logs():
            _next_day(report, *log)
        _without_drift(report)
