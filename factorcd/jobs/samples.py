"""Small synthetic inputs with planted structure, for the demo and the ready jobs."""

import numpy as np
import pandas as pd

_GOODS = "lamp", "teapot", "scarf", "backpack", "notebook", "rug", "bicycle", "jigsaw"
_COLOURS = "Red", "Blue", "Green", "Grey", "Yellow", "Striped"


def ratings(users: int = 1500, items: int = 600, seed: int = 0) -> pd.DataFrame:
    """Half-star ratings from biases and six tastes, on the items that each user was drawn to."""
    rng = np.random.default_rng(seed)
    tastes, (rows, columns) = _encounters(rng, users, items)
    means = 3.5 + rng.normal(0, 0.4, users)[rows] + rng.normal(0, 0.4, items)[columns]
    liking = tastes[rows, columns] - tastes[rows, columns].mean()
    stars = means + 0.3 * liking + rng.normal(0, 0.5, len(rows))
    halves = (np.round(2 * stars) / 2).clip(0.5, 5)
    return pd.DataFrame({"user": rows + 1, "item": columns + 1, "rating": halves})


def shop(users: int = 1500, days: int = 14, seed: int = 0) -> tuple[list[pd.DataFrame], pd.DataFrame]:
    """A table of events for each day, and one of the items. New items come daily, and fade within days."""
    rng = np.random.default_rng(seed)
    tastes, activity = 0.02 + rng.dirichlet(np.full(len(_GOODS), 0.15), users), rng.lognormal(0, 0.8, users)
    born = np.sort(rng.uniform(-3, days, 25 * (days + 3)))
    kinds, appeal = rng.integers(len(_GOODS), size=len(born)), rng.lognormal(0, 0.7, len(born))
    hours = []
    for hour in range(24 * days):
        shoppers, ages = rng.choice(users, users // 12, p=activity / activity.sum()), hour / 24 - born
        odds = tastes[shoppers][:, kinds] * appeal * (ages >= 0) * (0.5 ** (ages.clip(0) / 2) + 0.005)
        items = np.argmax(odds / rng.standard_exponential(odds.shape), axis=1)
        times = (
            np.datetime64("2025-01-01T00:00:00") + 3600 * hour + np.sort(rng.integers(3600, size=len(items)))
        )
        events = rng.choice(["view", "cart", "buy"], len(items), p=[0.85, 0.1, 0.05])
        hours.append(pd.DataFrame({"user": shoppers + 1, "item": items + 1, "event": events, "time": times}))
    goods = np.array(_GOODS)[kinds]
    titles = [f"{rng.choice(_COLOURS)} {good} no. {number}" for number, good in enumerate(goods, 1)]
    first_days = np.floor(born).clip(0).astype(int) + 1
    catalog = pd.DataFrame(
        {"item": np.arange(len(born)) + 1, "title": titles, "category": goods, "day": first_days}
    )
    return [pd.concat(hours[24 * day : 24 * day + 24], ignore_index=True) for day in range(days)], catalog


def traffic(stations: int = 40, days: int = 28, hours: int = 24, seed: int = 0) -> np.ndarray:
    """Passengers by station, day and hour: three daily patterns, with a fifth of the counts lost."""
    rng = np.random.default_rng(seed)
    peaks = np.exp(-(((np.linspace(0, 24, hours)[:, None] - [8, 17.5, 13]) / [1.5, 2, 5]) ** 2))
    workday = np.arange(days)[:, None] % 7 < 5
    rhythm = np.where(workday, [1, 1, 0.4], [0.2, 0.3, 1]) * rng.uniform(0.8, 1.2, (days, 3))
    counts = rng.poisson(np.einsum("sr,dr,hr->sdh", rng.gamma(2, 150, (stations, 3)), rhythm, peaks))
    return np.where(rng.random(counts.shape) < 0.2, np.nan, counts)


def mixtures(samples: int = 2000, channels: int = 200, parts: int = 5, seed: int = 0) -> np.ndarray:
    """Noisy nonnegative mixtures of a few peaked spectra, a row for each sample."""
    rng = np.random.default_rng(seed)
    centres = np.linspace(0.1, 0.9, parts)[:, None]
    spectra = np.exp(-(((np.linspace(0, 1, channels) - centres) / 0.08) ** 2))
    clean = rng.gamma(0.7, 1, (samples, parts)) @ spectra
    return np.abs(clean + rng.normal(0, 0.02, clean.shape)).astype(np.float32)


def _encounters(
    rng: np.random.Generator, users: int, items: int
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Each user's liking for each item, and the (users, items) that met, by liking and popularity."""
    tastes = rng.normal(size=(users, 6)) @ rng.normal(size=(6, items))
    appeal = np.exp(0.5 * tastes) / rng.permutation(np.arange(items) + 20)
    activity = rng.lognormal(3.8, 0.6, (users, 1))
    chances = activity * appeal / appeal.sum(axis=1, keepdims=True)
    return tastes, np.nonzero(rng.random(tastes.shape) < chances)
