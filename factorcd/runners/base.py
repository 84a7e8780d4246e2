"""What every runner promises: the same results, wherever the tasks run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


class Held:
    """A value that a runner keeps for its tasks. It is freed when this handle is dropped."""


class Runner(ABC):
    """Runs pure functions that never change their inputs, so that any of them may run twice."""

    remote: bool  # whether tasks run in other processes
    width: int  # the most tasks that one process runs at once

    @abstractmethod
    def map(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """`function(*task)` for each task, in order. `Held` items of a task arrive as their values.

        Only a few tasks run ahead of the consumer, so one that sums its results keeps memory level.
        """

    @abstractmethod
    def share(self, function: Callable[..., Any], *args: Any) -> Held:
        """`function(*args)`, made once for many tasks to read."""

    @abstractmethod
    def hold(self, loaders: Sequence[Callable[[], Any]], sizes: Sequence[int]) -> list[Held]:
        """Shards, which stay in memory while their `sizes` fit, and else are loaded at each use."""

    @abstractmethod
    def fit_into(self, room: int, task_bytes: int) -> None:
        """Divide each process's `room` between tasks of that size and, with what is left, shards."""

    @abstractmethod
    def close(self) -> None:
        """Stop what still runs, and free what is held."""
