"""A model's values at given cells, from its plain factors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Rows = Any  # a NumPy array, or an array that reads the rows that it is asked for

AT_ONCE = 2**20  # numbers gathered from a factor


class Scorer(NamedTuple):
    """The score of a cell is offset + Σ biases + Σₖ Π factors. It has no ids, so it is light to send."""

    factors: tuple[Rows, ...]
    biases: tuple[Rows, ...] = ()
    offset: float = 0.0
    clip: tuple[float, float] | None = None
    cold: tuple[np.ndarray, ...] = ()  # for each mode, sorted rows that had no entry and so count as unknown
    fallback: float = 0.0  # stands in for the factors' part where a row is unknown
    average: list[float] | None = None  # stands in for an unknown user's row in a ranking

    def as_product(self) -> "Scorer":
        """With the offset and the biases as further components, in memory."""
        if not self.biases:
            return self
        extra = [np.ones((len(factor), len(self.factors)), factor.dtype) for factor in self.factors]
        for mode, bias in enumerate(self.biases):
            extra[mode][:, mode] = np.asarray(bias) + self.offset * (mode == 0)
        factors = tuple(map(np.hstack, zip(map(np.asarray, self.factors), extra, strict=True)))
        return self._replace(factors=factors, biases=(), offset=0.0)

    def scores(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """For cells given by position. At −1, an unknown id, or in a cold row, a cell gets the baseline."""
        scores = np.empty(len(positions[0]), self.factors[0].dtype)
        step = AT_ONCE // max(self.factors[0].shape[1], 1)
        for low in range(0, len(scores), step):
            places = [np.asarray(each[low : low + step]) for each in positions]
            known = np.logical_and.reduce([each >= 0 for each in places])
            for cold, each in zip(self.cold, places, strict=False):
                if len(cold):
                    known &= cold.take(cold.searchsorted(each), mode="clip") != each
            rows = (factor[each.clip(0)] for factor, each in zip(self.factors, places, strict=True))
            part = np.where(known, np.sum(math.prod(rows), axis=1, dtype=float), self.fallback)
            for bias, each in zip(self.biases, places, strict=False):
                part += bias[each.clip(0)] * (each >= 0)
            scores[low : low + step] = part + self.offset
        return scores.clip(*self.clip) if self.clip else scores
