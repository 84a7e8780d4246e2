"""Seeded synthetic workloads. The large ones are made once and kept in a temporary folder."""

import functools
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

DATA = Path(os.environ.get("FACTORCD_DATA", Path(__file__).parents[2] / "shared/data"))


def _kept(make):
    @functools.wraps(make)
    def load(*arguments):
        path = Path(tempfile.gettempdir(), "factorcd-workloads", f"{make.__name__}{list(arguments)}.npz")
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            sp.save_npz(draft := path.with_suffix(f".{os.getpid()}.npz"), make(*arguments), compressed=False)
            draft.replace(path)
        return sp.load_npz(path)

    return load


def _tastes(rng, users, items, rank=24):
    decay = np.arange(1, rank + 1, dtype=np.float32) ** -0.4
    left = rng.standard_normal((users, rank), np.float32) * decay
    return left, rng.standard_normal((items, rank), np.float32)


@_kept
def clicks(users=70_000, items=10_000, seed=0):
    """About 140 ones per user: long-tailed activity and popularity, with planted tastes."""
    rng = np.random.default_rng(seed)
    left, right = _tastes(rng, users, items)
    popularity = rng.permutation(-np.log(np.arange(items, dtype=np.float32) + 21))
    counts = np.clip(rng.lognormal(4.35, 1.1, users), 10, items // 3).astype(int)
    chosen = []
    for low in range(0, users, 250):
        scores = 0.6 * left[low : low + 250] @ right.T + popularity
        scores -= np.log(rng.standard_exponential(scores.shape, np.float32) + 1e-30)
        for row, count in zip(scores, counts[low : low + 250], strict=True):
            chosen.append(np.sort(np.argpartition(-row, count)[:count]).astype(np.int32))
    starts = np.concatenate([[0], np.cumsum(counts)])
    ones = np.ones(starts[-1], np.float32)
    return sp.csr_matrix((ones, np.concatenate(chosen), starts), shape=(users, items))


@_kept
def ratings(users=70_000, items=10_000, seed=0):
    """Half-star ratings on the cells of `clicks`: biases, 24 tastes, noise of 0.7."""
    matrix = clicks(users, items, seed)
    rng = np.random.default_rng(seed + 1)
    left, right = _tastes(rng, users, items)
    user_bias, item_bias = rng.normal(0, 0.4, users), rng.normal(0, 0.4, items)
    for user in range(users):
        span = slice(*matrix.indptr[user : user + 2])
        seen = matrix.indices[span]
        matrix.data[span] = user_bias[user] + item_bias[seen] + 0.25 * right[seen] @ left[user]
    noisy = 3.5 + matrix.data + rng.normal(0, 0.7, matrix.nnz)
    matrix.data[:] = np.clip(np.round(2 * noisy) / 2, 0.5, 5)
    return matrix


@_kept
def events(shape=(50_000, 20_000, 2_000), entries=10_000_000, groups=16, seed=0):
    """Counts on exactly `entries` cells: Zipf-like indices, ranked differently in each group."""
    rng = np.random.default_rng(seed)
    draws = 2 * entries
    group = rng.integers(groups, size=draws)
    coords = []
    for size in shape:
        weights = 1 / (np.arange(size) + 10)
        order = np.argsort(np.log(weights) + rng.normal(0, 1.5, (groups, size)))[:, ::-1]
        place = rng.choice(size, draws, p=weights / weights.sum())
        coords.append(rng.permutation(size)[order[group, place]])
    cells, counts = np.unique(np.ravel_multi_index(coords, shape), return_counts=True)
    kept = np.sort(rng.choice(cells.size, entries, replace=False))
    coords = tuple(index.astype(np.int32) for index in np.unravel_index(cells[kept], shape))
    return sp.coo_array((counts[kept].astype(np.float32), coords), shape=shape)


def angle_tensor(theta):
    """A 2 x 3 x 3 tensor of rank 3 on which plain ALS stalls longer as theta shrinks."""
    cos, sin = np.cos(theta), np.sin(theta)
    first = np.array([[1, cos, 0], [0, sin, 1]])
    second = np.array([[3, np.sqrt(2) * cos, 0], [0, sin, 1], [0, sin, 0]])
    return np.einsum("ir,jr,kr->ijk", first, second, np.eye(3))


def collinear_tensor(size=20, rank=5, cosine=0.9, seed=0):
    """A cube whose components meet at the same cosine in every mode (Tomasi and Bro's design)."""
    rng = np.random.default_rng(seed)
    mix = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
    factors = [np.linalg.qr(rng.standard_normal((size, rank)))[0] @ mix for _ in range(3)]
    return np.einsum("ir,jr,kr->ijk", *factors)


def long_tail(users=1_000_000, items=100_000, per_user=12, groups=200, seed=0, draw=0):
    """Ones with the shape of a shop's log: most users have a few entries, and most items are rare.

    Each user draws from two of the `groups`, which rank the items differently.
    Another `draw` gives other users of the same shop.
    """
    shop, rng = np.random.default_rng(seed), np.random.default_rng([seed, draw, 1])
    counts = np.clip(rng.lognormal(np.log(per_user) - 0.6, 1.1, users), 1, items // 10).astype(np.int64)
    rows = np.repeat(np.arange(users, dtype=np.int32), counts)
    group = rng.integers(groups, size=(users, 2), dtype=np.int32)[rows, rng.integers(2, size=len(rows))]
    group[rng.random(len(rows)) < 0.25] = groups  # the best sellers, whom everyone meets
    shares = np.cumsum(1 / (np.arange(items) + 10.0))
    place = np.searchsorted(shares, rng.random(len(rows)) * shares[-1])
    shift = np.append(shop.integers(items, size=groups), 0)
    columns = shop.permutation(items).astype(np.int32)[(place + shift[group]) % items]
    matrix = sp.csr_matrix((np.ones(len(rows), np.float32), (rows, columns)), shape=(users, items))
    matrix.data[:] = 1
    return matrix


def news(users=3000, days=60, articles_a_day=40, clicks_a_day=2500, topics=12, seed=0):
    """A log of user, item and time. Articles appear daily and fade in days; readers favour a few topics."""
    rng = np.random.default_rng(seed)
    tastes = 0.5 / topics + 0.5 * rng.dirichlet(np.full(topics, 0.2), users)
    activity = rng.lognormal(0, 1.2, users)
    born = np.sort(rng.uniform(0, days, days * articles_a_day))
    topic, appeal = rng.integers(topics, size=len(born)), rng.lognormal(0, 1, len(born))
    log = []
    for now in np.arange(1, 24 * days) / 24:
        readers = rng.choice(users, rng.poisson(clicks_a_day / 24), p=activity / activity.sum())
        out = np.searchsorted(born, now)
        odds = tastes[readers][:, topic[:out]] * appeal[:out] * (0.5 ** ((now - born[:out]) / 2) + 0.002)
        if out:
            chosen = np.argmax(odds / rng.standard_exponential(odds.shape), axis=1)
            log.append(pd.DataFrame({"user": readers, "item": chosen, "time": now}))
    log = pd.concat(log, ignore_index=True)
    return log.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(log["time"], "D"))
