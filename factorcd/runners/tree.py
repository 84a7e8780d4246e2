"""The fixed order in which parts are added up, so that a sum's bits do not depend on who made which."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple


class Tree(NamedTuple):
    """Leaf n of `count` has the place n / count. A subtree has those in one of 2 ** depth equal stretches."""

    count: int  # type: ignore[assignment]
    depth: int = 0
    stretch: int = 0

    @property
    def leaves(self) -> range:
        low, high = (-(-end * self.count >> self.depth) for end in (self.stretch, self.stretch + 1))
        return range(low, high)

    def halves(self) -> tuple["Tree", "Tree"]:
        first = Tree(self.count, self.depth + 1, 2 * self.stretch)
        return first, first._replace(stretch=first.stretch + 1)

    def total(self, parts: Iterator[Any]) -> Any:
        """Takes the next part for each leaf, and may change them."""
        if len(self.leaves) == 1:
            return next(parts)
        first, second = self.halves()
        return add(first.total(parts), second.total(parts), operator.iadd)

    def total_beside(self, pairs: Iterator[tuple[Any, Any]]) -> tuple[list[Any], Any]:
        """Of (result, part) pairs: the results, and the total of the parts."""
        results: list[Any] = []

        def part_of(pair: tuple[Any, Any]) -> Any:
            results.append(pair[0])
            return pair[1]

        return results, self.total(map(part_of, pairs))


def add(first: Any, second: Any, plus: Callable[[Any, Any], Any] = operator.add) -> Any:
    return tuple(map(plus, first, second)) if isinstance(first, tuple) else plus(first, second)


def home_of(place: float, workers: Sequence[str]) -> str:
    """The worker for a place from 0 to 1. Each gets a few whole subtrees, and so has few sums to send."""
    stretches = 1 << (4 * len(workers) - 1).bit_length()
    return workers[((int(place * stretches) + 1) * len(workers) - 1) // stretches]
