"""What is current: how a half-life turns a model's scores into those of its lists, and recent popularity."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Sparse
from ..data.times import Timeline, decayed_counts
from ..runtime.workspace import Workspace

_STALEST = 1e-12  # the least freshness, so that long forgotten items still come in the order of their scores
_LEAP = 8  # half-lives by which new entries may move the present before all times are looked at again
_HEAD = 30  # items by which a ranking's promise is judged


class Mix(NamedTuple):
    """What a trial chooses. Pickles hold these by position."""

    half_life: float  # in the times' units
    popularity: float
    newness: float = 1.0  # the freshness of an item with no entry


class Recency(NamedTuple):
    """A score s becomes s + popularity × counts / users, and if that is positive, times decayed / counts.

    So a user with a row of zeros gets the items by their decayed counts. Pickles hold these by position.
    """

    mix: Mix
    now: float
    users: int
    counts: Any  # each item's users
    decayed: Any  # the same, as `decayed_counts` has them

    @classmethod
    def of(cls, entries: Sparse, mix: Mix, work: Workspace) -> "Recency":
        now = Timeline.of(entries, work).now
        counts, decayed = decayed_counts(entries, (math.inf, mix.half_life), now, work)
        return cls(mix, now, entries.shape[0], counts, decayed)

    def updated(self, before: Sparse, after: Sparse, entries: Sparse, work: Workspace) -> "Recency":
        """Once the rows `before` have become those `after`, which makes the whole of `entries`."""
        timeline = Timeline.of(after, work)
        now = float(timeline.ends.max(initial=self.now))
        if now > self.now + _LEAP * self.mix.half_life:  # a long pause, or a wrong clock
            return self.of(entries, self.mix, work)
        half_lives, size = (math.inf, self.mix.half_life), entries.shape[1]
        kept = np.pad(
            [np.asarray(self.counts), np.asarray(self.decayed)], ((0, 0), (0, size - len(self.counts)))
        )
        kept = (kept - decayed_counts(before, half_lives, self.now, work)).clip(0)
        kept[1] *= 2 ** ((self.now - now) / self.mix.half_life)
        counts, decayed = kept + decayed_counts(after, half_lives, now, work)
        return self._replace(now=now, users=entries.shape[0], counts=counts, decayed=decayed)

    def of_items(self, items: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """What is added to their scores, and their freshness."""
        counts, decayed = self.counts[items], self.decayed[items]
        freshness = np.where(counts > 0, decayed / counts.clip(1), self.mix.newness).clip(_STALEST, 1)
        return self.mix.popularity / self.users * counts, freshness

    def applied(self, scores: np.ndarray, items: np.ndarray) -> np.ndarray:
        """To scores of these items. Those of −1 stay."""
        bias, freshness = self.of_items(items.clip(0))
        raised = scores + bias
        listed = np.where(raised > 0, raised * freshness, raised)
        return np.where(items < 0, scores, listed).astype(scores.dtype)


def most_promising(rankings: Sequence[np.ndarray] | np.ndarray, later: np.ndarray) -> np.ndarray:
    """Rankings of the items by some counts, in the order of how well their heads foretell `later` counts."""
    head = min(_HEAD, len(later))
    discounts, gains = 1 / np.log2(np.arange(head) + 2), []
    for counts in rankings:
        top = np.argpartition(-counts, head - 1)[:head]
        gains.append(later[top[np.argsort(-counts[top], kind="stable")]] @ discounts)
    return np.argsort(np.negative(gains), kind="stable")
