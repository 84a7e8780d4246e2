"""Small synthetic inputs with planted structure, for the demo and the ready jobs."""

import numpy as np
import pandas as pd


def ratings(users: int = 1500, items: int = 600, seed: int = 0) -> pd.DataFrame:
    """Half-star ratings from biases and six tastes, on the items that each user was drawn to."""
    rng = np.random.default_rng(seed)
    tastes, (rows, columns) = _encounters(rng, users, items)
    means = 3.5 + rng.normal(0, 0.4, users)[rows] + rng.normal(0, 0.4, items)[columns]
    liking = tastes[rows, columns] - tastes[rows, columns].mean()
    stars = means + 0.3 * liking + rng.normal(0, 0.5, len(rows))
    halves = (np.round(2 * stars) / 2).clip(0.5, 5)
    return pd.DataFrame({"user": rows + 1, "item": columns + 1, "rating": halves})


def clicks(users: int = 1500, items: int = 600, days: int = 7, seed: int = 0) -> list[pd.DataFrame]:
    """A table of (user, item, time) events for each day."""
    rng = np.random.default_rng(seed)
    rows, columns = _encounters(rng, users, items)[1]
    seconds = rng.integers(days * 86_400, size=len(rows))
    times = np.datetime64("2025-01-01T00:00:00") + seconds
    events = pd.DataFrame({"user": rows + 1, "item": columns + 1, "time": times})
    return [day.sort_values("time") for _, day in events.groupby(seconds // 86_400)]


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
