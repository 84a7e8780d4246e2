"""Exact top-N lists: what a float64 brute force gives, with ties going to the earlier item."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.jit import frozen
from ..kernels.topn import GROUP, PANEL, offer_candidates, offer_items, sort_heaps
from ..kernels.vectors import aligned

Lists = tuple[np.ndarray, np.ndarray]  # (starts, items): user u has items[starts[u] : starts[u + 1]]
_CALL = 2**31  # most products in one call of the kernel, so that Ctrl-C is answered
_NEGLIGIBLE = 2.0**-60


class Catalog(NamedTuple):
    """A run of items, prepared once for any number of users."""

    factor: np.ndarray
    bias: np.ndarray  # float64
    freshness: np.ndarray  # float64, by which positive scores are multiplied; or empty
    first: int  # the position of the first item
    order: np.ndarray  # rows, the most promising first
    panels: np.ndarray  # float32 (panels, rank + 1, PANEL): factor and bias in that order, scaled to ±1
    reach: np.ndarray  # (panels, 2): the largest norm and the largest bias from each panel on
    largest_bias: float  # in size. These last four have the freshness in them

    @classmethod
    def of(
        cls,
        factor: np.ndarray,
        bias: np.ndarray | None = None,
        first: int = 0,
        freshness: np.ndarray | None = None,
    ) -> "Catalog":
        count, rank = factor.shape
        bias = np.zeros(count) if bias is None else np.asarray(bias, float)
        freshness = np.zeros(0) if freshness is None else freshness
        scales = freshness if len(freshness) else np.ones(count)
        norms, raised = row_norms(factor) * scales, bias * scales
        order = np.argsort(-(norms * norms.mean() + raised), kind="stable")
        largest_bias = float(np.abs(raised).max())
        reach = np.maximum.accumulate(np.column_stack([norms, raised])[order[::-1]])[::-1][::PANEL]
        lines = np.zeros((len(reach) * PANEL, rank + 1), np.float32)
        shrinking = scales[order, None] / (reach[0, 0] or 1)
        np.multiply(factor[order], shrinking, out=lines[:count, :rank], casting="same_kind")
        lines[:count, rank] = raised[order] / (largest_bias or 1)
        if len(freshness):  # subnormal products would slow the screen, and are far below its slack
            lines[np.abs(lines) < _NEGLIGIBLE] = 0
        panels = aligned((len(reach), rank + 1, PANEL), lines.dtype)
        panels[:] = lines.reshape(-1, PANEL, rank + 1).transpose(0, 2, 1)
        factor, bias, freshness, order, panels, reach = map(
            frozen, (factor, bias, freshness, order, panels, reach)
        )
        return cls(factor, bias, freshness, int(first), order, panels, reach, largest_bias)

    def __reduce__(self) -> tuple[Any, ...]:
        """Panels are as wide as this processor's vectors, so whoever receives a catalog lays it out anew."""
        return Catalog.of, (self.factor, self.bias, self.first, self.freshness)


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
        starts, items = seen or (np.zeros(len(user_rows) + 1), np.zeros(0))
        self._seen = frozen(np.asarray(starts, np.int64)), frozen(np.asarray(items, np.int32))
        self._scores, self._items = np.empty((len(user_rows), n)), np.empty((len(user_rows), n), np.int64)
        self._scores.fill(-np.inf)
        self._items.fill(-1)

    def offer(self, catalog: Catalog) -> None:
        (count, rank), (starts, seen) = self._users.shape, self._seen
        step = GROUP * max(1, _CALL // (GROUP * catalog.panels.size))
        marks, most = np.zeros(len(catalog.factor), np.int64), min(count, step)
        gauges = np.empty((most, rank + 1), np.float32), np.empty((most, 2))
        scratch = marks, *gauges, np.zeros(GROUP, np.int64), np.empty(4 * PANEL, np.float32)
        for low in range(0, count, step):
            part = slice(low, low + step)
            heaps = self._scores[part], self._items[part]
            offer_items(self._users[part], starts[low:], seen, tuple(catalog), *heaps, *scratch)

    def offer_some(self, catalog: Catalog, candidates: np.ndarray) -> None:
        """Those of its items that are at these positions."""
        scratch = np.zeros(len(catalog.factor), np.int64), frozen(np.asarray(candidates, np.int64))
        offer_candidates(self._users, *self._seen, tuple(catalog), self._scores, self._items, *scratch)

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """(items, scores), best first. A list that ran out of items ends in −1 and −inf."""
        sort_heaps(self._scores, self._items)
        return self._items, self._scores
