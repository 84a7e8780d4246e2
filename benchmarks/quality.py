"""Held-out quality with default settings, on real data."""

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import factorcd as fcd

from . import workloads
from .workloads import DATA

RATINGS = {"ml-latest-small": 0.821, "MovieTweetings": 1.524}
TARGETS = RATINGS | {"CiteULike-t": 0.110, "Last.fm": 0.255, "ml-latest-small as clicks": 0.346}


def listed(lines):
    """A table of each line's number with each of its ids, from lines that begin with a count."""
    lists = [np.array(line.split()[1:], int) for line in lines]
    return pd.DataFrame(
        {0: np.repeat(np.arange(len(lists)), list(map(len, lists))), 1: np.concatenate(lists)}
    )


def tables():
    """Each as user, item and value."""
    names = ["user", "item", "value"]
    films = pd.read_csv(DATA / "ml-latest-small/ratings.csv", usecols=range(3), header=0, names=names)
    tweets = pd.read_csv(
        DATA / "movietweetings/ratings.dat", sep=":", usecols=[0, 2, 4], header=None
    ).set_axis(names, axis=1)
    plays = pd.read_csv(DATA / "lastfm/user_artists.dat", sep="\t", header=0, names=names)
    with open(DATA / "citeulike-t/users.dat") as lines:
        papers = listed(lines).set_axis(names[:2], axis=1).assign(value=1.0)
    return {
        "ml-latest-small": films,
        "MovieTweetings": tweets,
        "CiteULike-t": papers,
        "Last.fm": plays,
        "ml-latest-small as clicks": films.assign(value=1.0),
    }


def planted():
    """Name and table, at several densities, scales and noise levels. Activity is long-tailed in all."""
    for users, items in ((4000, 600), (2000, 8000)):
        cells = workloads.clicks(users, items).tocoo()
        table, rng = (
            pd.DataFrame({"user": cells.row, "item": cells.col, "value": 1.0}),
            np.random.default_rng(0),
        )
        about = f"{cells.nnz / (users * items):.0%} dense"
        yield f"Planted clicks, {about}", table
        left, right = (rng.standard_normal((size, 8)) / 8**0.25 for size in cells.shape)
        tastes = np.einsum("ij,ij->i", left[cells.row], right[cells.col])
        for scale, noise in ((0.01, 0.2), (100, 1.5)):
            values = scale * (3 + tastes + rng.normal(0, noise, cells.nnz))
            yield f"Planted ratings, {about}, scale {scale:g}, noise {noise:g}", table.assign(value=values)


def is_ratings(name):
    return name in RATINGS or "ratings" in name


def split(table, seed=0):
    held = np.random.default_rng(seed).random(len(table)) < 0.2
    return table[~held], table[held]


def rmse(model, test):
    with warnings.catch_warnings(action="ignore"):
        return float(np.sqrt(np.mean((model.predict(test.user, test.item) - test.value) ** 2)))


def ndcg(lists, test):
    """NDCG@10 over the users of `test`. An item that training never saw counts as missed."""
    hits = lists.merge(test, on=["user", "item"])
    gains = (1 / np.log2(hits["rank"] + 1)).groupby(hits.user).sum()
    counts = test.groupby("user").size().clip(upper=10)
    ideal = pd.Series(np.cumsum(1 / np.log2(np.arange(2, 12)))[counts - 1], counts.index)
    return float((gains / ideal).fillna(0).mean())


def as_lists(users, items, top):
    """From the places of each user's ten best items."""
    ranks = np.tile(np.arange(1, 11), len(users))
    return pd.DataFrame({"user": users.repeat(10), "item": items[top.ravel()], "rank": ranks})


def best_ten(scores):
    top = np.argpartition(-scores, 10, axis=1)[:, :10]
    return np.take_along_axis(top, np.argsort(-np.take_along_axis(scores, top, 1)), 1)


def with_defaults(name, table, seed):
    train, test = split(table, seed)
    if is_ratings(name):
        return rmse(fcd.Completion(16, random_state=0).fit(train), test)
    return ndcg(fcd.ImplicitMF(64, random_state=0).fit(train).recommend(), test)


def tuned_peer(name, table, seed):
    """The best of a grid on the test set itself: cmfrec's λ, or implicit's confidence and regularization."""
    from cmfrec import CMF
    from implicit.cpu.als import AlternatingLeastSquares

    train, test = split(table, seed)
    if is_ratings(name):
        unit, span = train.value.std(), (table.value.min(), table.value.max())  # so that one grid suits all
        named = train.assign(value=train.value / unit).set_axis(["UserId", "ItemId", "Rating"], axis=1)
        fits = (CMF(16, l2, use_float=True, verbose=False).fit(named) for l2 in (0.5, 1.5, 4, 7, 11, 18, 30))
        predictions = ((unit * peer.predict(test.user, test.item)).clip(*span) for peer in fits)
        return min(float(np.sqrt(np.mean((each - test.value) ** 2))) for each in predictions)
    (rows, users), (columns, items), scores = pd.factorize(train.user), pd.factorize(train.item), []
    strengths = np.log1p(train.value.to_numpy(np.float32))
    for extra, l2 in [(1, 8), (1, 16), (1, 32), (4, 20), (4, 40), (4, 80), (16, 40), (16, 80), (16, 160)]:
        matrix = sp.csr_matrix((1 + extra * strengths / strengths.mean(), (rows, columns)))
        with threadpool_limits(1, "blas"):
            peer = AlternatingLeastSquares(64, l2, random_state=0)
            peer.fit(matrix, show_progress=False)
            top, _ = peer.recommend(np.arange(len(users)), matrix)
        scores.append(ndcg(as_lists(users, items, top), test))
    return max(scores)


def run(report):
    for name, table in tables().items() if DATA.is_dir() else ():
        metric, sign = ("RMSE", -1) if name in RATINGS else ("NDCG@10", 1)
        ours, theirs = (
            np.array([score(name, table, seed) for seed in range(5)]) for score in (with_defaults, tuned_peer)
        )
        target = f"{'≥' if sign > 0 else '≤'} {TARGETS[name]}"
        report.figure(
            f"{name}: {metric} with defaults",
            f"{ours[0]:.4f}; tuned peer {theirs[0]:.4f}",
            target,
            sign * (ours[0] - TARGETS[name]) >= 0,
        )
        ahead = np.sum(sign * (ours - theirs)[1:] > 0)
        report.figure(
            f"{name}: the mean of four other splits",
            f"{ours[1:].mean():.4f}; tuned peer {theirs[1:].mean():.4f}; ahead on {ahead}",
        )
    for name, table in planted():
        metric, scores = "RMSE" if is_ratings(name) else "NDCG@10", (with_defaults, tuned_peer)
        shown = "{:.4g}; tuned peer {:.4g}".format(*(score(name, table, 0) for score in scores))
        report.figure(f"{name}: {metric}", shown)
