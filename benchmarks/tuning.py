"""`tune` on clicks, which never sees the test set, beside simple baselines that are tuned on it."""

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.linalg import inv

import factorcd as fcd

from .quality import as_lists, best_ten, is_ratings, ndcg, planted, split, tables
from .timing import timed
from .workloads import DATA

TARGETS = {"CiteULike-t": 0.131, "Last.fm": 0.262, "ml-latest-small as clicks": 0.358}
SPLITS, MOST_FITS = 5, 15


def ease(ones):
    """Steck (2019), by way of the users' Gram matrix, which is the smaller one here."""
    gram = (ones @ ones.T).toarray()
    for l2 in (30, 100, 300, 1000):
        scores = (ones.T @ inv(gram + np.diag(np.full(len(gram), l2, np.float32)), assume_a="pos")).T
        yield scores / (ones.multiply(scores).sum(axis=0) - 1)


def item_knn(ones):
    """The cosine, with each item's nearest neighbours."""
    directions = ones @ sp.diags_array(ones.sum(axis=0) ** -0.5)
    cosines = (directions.T @ directions).tocoo()
    order = np.lexsort((-cosines.data, cosines.row))
    rows, columns, values = cosines.row[order], cosines.col[order], cosines.data[order]
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    for neighbours in (20, 100, 500):
        kept = places <= neighbours
        yield (ones @ sp.csr_array((values[kept], (rows[kept], columns[kept])), cosines.shape)).toarray()


def best_on_test(baseline, train, test):
    (rows, users), (columns, items), found = pd.factorize(train.user), pd.factorize(train.item), []
    for scores in baseline(sp.csr_array((np.ones(len(train), np.float32), (rows, columns)))):
        scores[rows, columns] = -np.inf
        found.append(ndcg(as_lists(users, items, best_ten(scores)), test))
    return max(found)


def tuned(train):
    with warnings.catch_warnings(action="ignore"):
        return fcd.tune(fcd.ImplicitMF(random_state=0), train)


def scores(table, seed):
    """Of `tune`, EASE and item-kNN."""
    train, test = split(table, seed)
    ours = ndcg(tuned(train).model.recommend(), test)
    return [ours, *(best_on_test(each, train, test) for each in (ease, item_knn))]


def shown(scores):
    return "{:.4f}; EASE {:.4f}; item-kNN {:.4f}".format(*scores)


def cost(report, name, train):
    seconds, found = timed(lambda: tuned(train), 2)
    largest = int(found.table["rank"].max())
    one, _ = timed(lambda: fcd.ImplicitMF(largest, random_state=0).fit(train), 2)
    value = (
        f"{seconds:.3g} s, or {seconds / one:.3g} fits at rank {largest}; it chose rank {found.model.rank}"
    )
    report.figure(f"{name}: the cost of tune", value, f"≤ {MOST_FITS} fits", seconds <= MOST_FITS * one)


def real():
    return {name: table for name, table in tables().items() if name in TARGETS} if DATA.is_dir() else {}


def quality(report):
    firsts = []
    for name, table in real().items():
        first, *others = (scores(table, seed) for seed in range(SPLITS))
        report.figure(
            f"{name}: NDCG@10 of tune", shown(first), f"≥ {TARGETS[name]}", first[0] >= TARGETS[name]
        )
        mean, least = np.mean(others, axis=0), min(ours / theirs for ours, theirs, _ in others)
        value = f"{shown(mean)}; {least:.1%} of EASE at the least"
        report.figure(f"{name}: the mean of four other splits", value, "≥ 98% of EASE", least >= 0.98)
        firsts.append(first)
    if firsts:
        mean = np.mean(firsts, axis=0)
        report.figure("The mean of those three sets", shown(mean), "ahead of EASE", mean[0] > mean[1])
    for name, table in planted():
        if not is_ratings(name):
            found = scores(table, 0)
            report.figure(
                f"{name}: NDCG@10 of tune", shown(found), "≥ 98% of EASE", found[0] >= 0.98 * found[1]
            )


def run(report):
    quality(report)
    for name, table in real().items():
        cost(report, name, split(table)[0])
