"""Data of a known rank."""

import numpy as np

from tests.planted import full


def planted(shape, rank, seed=0, noise=0.1, positive=False):
    """An array, and the factors under its noise, which is that share of its norm."""
    rng = np.random.default_rng(seed)
    draw = rng.exponential if positive else rng.normal
    factors = [draw(size=(size, rank)) for size in shape]
    X = full(factors)
    X = X + noise * np.sqrt(np.mean(X**2)) * rng.normal(size=shape)
    return (np.abs(X) if positive else X), factors
