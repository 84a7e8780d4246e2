"""Held-out quality with default settings, on real data."""

import warnings

import numpy as np
import pandas as pd

import factorcd as fcd

from .workloads import DATA

RATINGS = {"ml-latest-small": 0.842, "MovieTweetings": 1.533}
TARGETS = RATINGS | {"Last.fm": 0.248, "ml-latest-small as clicks": 0.341}


def tables():
    """Each as user, item and value."""
    names = ["user", "item", "value"]
    films = pd.read_csv(DATA / "ml-latest-small/ratings.csv", usecols=range(3), header=0, names=names)
    tweets = pd.read_csv(
        DATA / "movietweetings/ratings.dat", sep=":", usecols=[0, 2, 4], header=None
    ).set_axis(names, axis=1)
    plays = pd.read_csv(DATA / "lastfm/user_artists.dat", sep="\t", header=0, names=names)
    return {
        "ml-latest-small": films,
        "MovieTweetings": tweets,
        "Last.fm": plays,
        "ml-latest-small as clicks": films.assign(value=1.0),
    }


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


def with_defaults(name, table, seed):
    train, test = split(table, seed)
    if name in RATINGS:
        return rmse(fcd.Completion(16, random_state=0).fit(train), test)
    return ndcg(fcd.ImplicitMF(64, random_state=0).fit(train).recommend(), test)
