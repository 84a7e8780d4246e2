"""One user's list at request time: no tasks, no budget, and nothing that threads could not share."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from ..measures.ranking import Catalog, Picks
from .users import UserPages, Users

_NONE = np.zeros(0, np.int32)


class Resident(NamedTuple):
    """A model whose pages of users and runs of items stay in memory."""

    pages: UserPages
    cuts: list[int]  # those of the pages
    runs: list[Catalog]
    size: int  # of the items

    def user(self, position: int) -> Users:
        """That at −1 is the stranger."""
        number = bisect_right(self.cuts, position) - 1
        page, row = self.pages.pages[number](), position - self.cuts[number]
        starts, items = page.seen
        seen = items[starts[row] : starts[row + 1]]
        return one_user(page.rows[row], page.levels[row], seen)

    def best_items(
        self, user: Users, n: int, candidates: np.ndarray | None, excluded: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The items of the list, and their scores."""
        seen = user.seen
        if excluded is not None:
            barred = np.concatenate([seen[1], excluded], dtype=np.int32, casting="same_kind")
            seen = np.array([0, len(barred)]), barred
        picks = Picks(user.rows, min(n, self.size), seen)
        for run in self.runs:
            if candidates is None:
                picks.offer(run)
            else:
                picks.offer_some(run, candidates)
        items, scores = picks.finish()
        filled = slice(None) if items[0, -1] >= 0 else items[0] >= 0
        return items[0, filled], scores[0, filled] + user.levels[0]


def one_user(row: np.ndarray, level: float = 0.0, seen: np.ndarray = _NONE) -> Users:
    return Users(row[None], np.array([level]), (np.array([0, len(seen)]), seen))
