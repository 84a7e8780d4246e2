"""Metrics as sums over a block, so that blocks add up in any number."""

import numpy as np

from .ranking import Lists

RANKING = ("precision", "recall", "map", "ndcg")
ERRORS, RANKINGS = ("rmse", "mae", "deviance", "huber"), (*RANKING, "coverage")
SUMS = 2 * len(RANKING) + 1


def ranking_sums(top: np.ndarray, relevant: Lists, k: int | None = None) -> np.ndarray:
    """The sums over users of each of `RANKING`; those of their squares; and the users with a relevant item.

    `top` has a list for each user, best first, with −1 for no item. With h hits among r relevant
    items, precision is h / k and recall h / r. Average precision and DCG are divided by what a
    list of min(k, r) hits would get. An item listed twice in `relevant` counts once.
    """
    starts, items = relevant
    users, length = top.shape
    if starts[0] == starts[-1]:
        return np.zeros(SUMS)
    rows = np.arange(users) << 32
    wanted = np.sort(np.repeat(rows, np.diff(starts)) + items[starts[0] : starts[-1]])
    wanted = wanted[np.diff(wanted, prepend=-1) > 0]
    counts = np.bincount(wanted >> 32, minlength=users)
    judged = counts > 0
    listed, counts = (rows[:, None] + top)[judged], counts[judged]
    hits = wanted.take(np.searchsorted(wanted, listed), mode="clip") == listed

    k = k or length
    possible = np.minimum(counts, k)
    places = np.arange(1, max(length, possible.max()) + 1)
    discounts = 1 / np.log2(places + 1)
    found = hits.sum(axis=1)
    average_precision = (hits * hits.cumsum(axis=1) / places[:length]).sum(axis=1) / possible
    ndcg = hits @ discounts[:length] / discounts.cumsum()[possible - 1]
    values = np.array([found / k, found / counts, average_precision, ndcg])
    return np.array([*values.sum(axis=1), *np.square(values).sum(axis=1), len(hits)])


def ranking_means(sums: np.ndarray) -> dict[str, float]:
    return {name: float(total / max(sums[-1], 1)) for name, total in zip(RANKING, sums, strict=False)}


def ranking_errors(sums: np.ndarray) -> dict[str, float]:
    """The standard error of each mean, as `ndcg_se` and so on."""
    users, (totals, squares) = sums[-1], sums[:-1].reshape(2, -1)
    variances = (squares - totals**2 / max(users, 1)).clip(0) / max(users * (users - 1), 1)
    return {f"{name}_se": float(np.sqrt(each)) for name, each in zip(RANKING, variances, strict=True)}
