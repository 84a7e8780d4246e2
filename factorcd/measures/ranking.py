"""Exact top-N lists: what a float64 brute force gives, with ties going to the earlier item."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.jit import frozen
from ..kernels.topn import GROUP, PANEL, offer_items, sort_heaps
from ..kernels.vectors import aligned

Lists = tuple[np.ndarray, np.ndarray]  # (starts, items): user u has items[starts[u] : starts[u + 1]]
_CALL = 2**31  # most products in one call of the kernel, so that Ctrl-C is answered


class Catalog(NamedTuple):
    """A run of items, prepared once for any number of users."""

    factor: np.ndarray
    bias: np.ndarray  # float64
    first: int  # the position of the first item
    order: np.ndarray  # rows, the most promising first
    panels: np.ndarray  # float32 (panels, rank + 1, PANEL): factor and bias in that order, scaled to ±1
    reach: np.ndarray  # (panels, 2): the largest norm and the largest bias from each panel on

    @classmethod
    def of(cls, factor: np.ndarray, bias: np.ndarray | None = None, first: int = 0) -> "Catalog":
        count, rank = factor.shape
        bias = np.zeros(count) if bias is None else np.asarray(bias, float)
        norms = row_norms(factor)
        order = np.argsort(-(norms * norms.mean() + bias), kind="stable")
        later = np.column_stack([norms, bias])[order[::-1]]
        reach = np.maximum.accumulate(later)[::-1][::PANEL]
        lines = np.zeros((len(reach) * PANEL, rank + 1), np.float32)
        np.divide(factor[order], reach[0, 0] or 1, out=lines[:count, :rank], casting="same_kind")
        lines[:count, rank] = bias[order] / (np.abs(bias).max() or 1)
        panels = aligned((len(reach), rank + 1, PANEL), lines.dtype)
        panels[:] = lines.reshape(-1, PANEL, rank + 1).transpose(0, 2, 1)
        return cls(factor, bias, first, order, panels, reach)

    def __reduce__(self) -> tuple[Any, ...]:
        """Panels are as wide as this processor's vectors, so whoever receives a catalog lays it out anew."""
        return Catalog.of, (self.factor, self.bias, self.first)


def row_norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=float))


def directions(rows: np.ndarray) -> np.ndarray:
    """Rows of unit length, whose products are cosines. A zero row stays zero."""
    norms = row_norms(rows)
    return (rows / np.where(norms > 0, norms, 1)[:, None]).astype(rows.dtype)


class Picks:
    """Each user's best `n` of the items offered so far, so that a long item factor can come in runs."""

    def __init__(self, user_rows: np.ndarray, n: int, seen: Lists | None = None) -> None:
        self._users = frozen(np.asarray(user_rows, float))
        self._norms = row_norms(self._users)
        starts, items = seen or (np.zeros(len(user_rows) + 1), np.zeros(0))
        self._seen = frozen(np.asarray(starts, np.int64)), frozen(np.asarray(items, np.int32))
        self._scores = np.full((len(user_rows), n), -np.inf)
        self._items = np.full((len(user_rows), n), -1, np.int64)

    def offer(self, catalog: Catalog) -> None:
        factor, bias, first, *prepared = catalog
        longest, boldest = catalog.reach[0, 0], max(bias.max(), -bias.min())
        span = self._norms * longest + boldest
        scales = 1 / np.where(span > 0, span, 1)
        probes = np.empty((len(scales), factor.shape[1] + 1), np.float32)
        np.multiply(self._users, (scales * longest)[:, None], out=probes[:, :-1], casting="same_kind")
        probes[:, -1] = scales * boldest
        gauges = np.column_stack([self._norms, scales])
        arrays = (frozen(factor), frozen(bias), int(first), *map(frozen, prepared))
        scratch = np.zeros(len(factor), np.int64), np.zeros(GROUP, np.int64), np.empty(4 * PANEL, np.float32)
        starts, seen = self._seen
        step = GROUP * max(1, _CALL // (GROUP * catalog.panels.size))
        for low in range(0, len(probes), step):
            part = slice(low, low + step)
            users = self._users[part], probes[part], gauges[part], starts[low:], seen
            offer_items(*users, arrays, self._scores[part], self._items[part], *scratch)

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """(items, scores), best first. A list that ran out of items ends in −1 and −inf."""
        sort_heaps(self._scores, self._items)
        return self._items, self._scores
