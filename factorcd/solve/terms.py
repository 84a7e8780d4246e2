"""From stored values to terms of the loss: a target and a weight for each entry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..data.cells import Entries
from ..data.reshaping import resolve_repeats
from ..kernels.entries import MIN_ENTRIES
from ..kernels.jit import frozen


class Terms(NamedTuple):
    """A shard as the kernels of `kernels/entries.py` take it."""

    starts: np.ndarray
    others: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    def rows(self, span: slice) -> "Terms":
        return self._replace(starts=self.starts[span.start : span.stop + 1])

    def with_unit_targets(self) -> "Terms":
        return self._replace(targets=frozen(np.ones(MIN_ENTRIES, self.targets.dtype)))


class Weighting(NamedTuple):
    """How a model reads its entries."""

    background: float  # the weight of a cell that is not stored, whose target is 0
    repeats: str = "sum"
    offset: float = 0.0  # taken off every value
    confidence: str | None = None  # if set, a value r > 0 is a target of 1 with weight 1 + alpha × f(r)
    alpha: float = 1.0

    def strengths(self, values: np.ndarray) -> np.ndarray:
        """f(r), for implicit feedback."""
        if self.confidence == "log":
            return np.log1p(values)
        return (values > 0).astype(values.dtype) if self.confidence == "binary" else values

    def read(self, entries: Entries, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Targets and weights. Either has length 1 if it is the same for all."""
        values = _squeezed(entries.values).astype(dtype, copy=False)
        weights = np.ones(1, dtype) if entries.weights is None else entries.weights.astype(dtype, copy=False)
        if self.confidence is None:
            return values - dtype.type(self.offset) if self.offset else values, weights
        extra = self.strengths(values) * (dtype.type(self.alpha) * weights)
        return _squeezed(values > 0).astype(dtype), np.add(extra, 1, out=extra)


def resolved(shard: Callable[[], Entries], rule: str | None) -> Entries:
    return resolve_repeats(shard(), rule) if rule else shard()


def load_terms(
    shard: Callable[[], Entries], weighting: Weighting, has_repeats: bool, dtype: np.dtype
) -> Terms:
    entries = resolved(shard, weighting.repeats if has_repeats else None)
    return _padded(entries, *weighting.read(entries, dtype))


def load_holes(shard: Callable[[], Entries], dtype: np.dtype) -> Terms:
    """The missing cells of a dense array: entries of weight 0 against a background of 1."""
    return _padded(shard(), np.zeros(1, dtype), np.zeros(1, dtype))


def _padded(entries: Entries, targets: np.ndarray, weights: np.ndarray) -> Terms:
    """Kernels read whole vectors, so short arrays are lengthened with entries that belong to no row."""
    others, lacking = entries.others, MIN_ENTRIES - entries.others.shape[1]
    if lacking > 0:
        others = np.pad(others, ((0, 0), (0, lacking)))
    targets, weights = (
        np.resize(each, MIN_ENTRIES) if len(each) < MIN_ENTRIES else each for each in (targets, weights)
    )
    return Terms(*map(frozen, (entries.starts, others, targets, weights)))


def _squeezed(values: np.ndarray) -> np.ndarray:
    constant = len(values) and (values[:64] == values[0]).all() and values.min() == values.max()
    return values[:1] if constant else values
