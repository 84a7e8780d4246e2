"""What every runner promises: the same results, wherever the tasks run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Task = tuple[Any, ...]


class Held(ABC):
    """A value that stays where it is until a task needs it. It is freed when this handle is dropped."""

    nbytes = length = 0  # of an array, where they are known

    @abstractmethod
    def get(self) -> Any:
        """The value, brought to this process."""

    def rows(self, low: int, high: int) -> "Held":
        """A run of an array's rows, which travels without the others."""
        return Value(self.get()[low:high])

    def then(self, function: Callable[..., Any], *args: Any) -> "Held":
        """`function(value, *args)`, made where the value is."""
        return Value(function(self.get(), *args))


class Value(Held):
    """One that is in this process's memory."""

    def __init__(self, value: Any) -> None:
        self.value = value
        if isinstance(value, np.ndarray) and value.ndim:
            self.nbytes, self.length = value.nbytes, len(value)

    def get(self) -> Any:
        return self.value


class Runner(ABC):
    """Runs pure functions that never change their inputs, so that any of them may run twice.

    A `Held` item of a task arrives as its value. One that lies deeper arrives as a handle.
    """

    remote: bool  # whether tasks run in other processes
    width: int  # the most tasks that one process runs at once

    @abstractmethod
    def map(self, function: Callable[..., T], tasks: Iterable[Task], evenly: bool = False) -> Iterator[T]:
        """`function(*task)` for each task, in order.

        Only a few results wait for the consumer, so one that sums them keeps memory level. A task runs
        where its shard is, and else where its inputs are; or, if `evenly`, where `hold` would put it.
        """

    @abstractmethod
    def total(self, function: Callable[..., Any], tasks: Sequence[Task]) -> Held:
        """The sum of `function(*task)`, in the order of a `Tree`. Each is a new array, or a tuple of them."""

    @abstractmethod
    def map_and_total(
        self, function: Callable[..., tuple[T, Any]], tasks: Sequence[Task]
    ) -> tuple[list[T], Held]:
        """For a function that gives a result and a part: the results, and the `total` of the parts."""

    @abstractmethod
    def map_blocks(self, function: Callable[..., T], blocks: Sequence[Any]) -> Iterator[T]:
        """`function(block)` for the delayed blocks of a Dask collection, whose graph is run once."""

    @abstractmethod
    def submit(self, function: Callable[..., Any], *args: Any) -> Held:
        """`function(*args)`, made once."""

    @abstractmethod
    def share(self, function: Callable[..., Any], *args: Any) -> Held:
        """`function(*args)`, made by each process for its own tasks, and so laid out for its processor."""

    @abstractmethod
    def hold(
        self, loaders: Sequence[Callable[[], Any]], sizes: Sequence[int], places: Sequence[float] = ()
    ) -> list[Held]:
        """Shards, which stay in memory while their `sizes` fit, and else are loaded at each use.

        Each process gets a stretch of the `places` from 0 to 1, which by default are evenly spaced.
        """

    def runs(self, count: int) -> list[range]:
        """So many tasks in runs of neighbours, for work whose results are to be merged before they travel."""
        return [range(number, number + 1) for number in range(count)]

    def anchor(self, values: Sequence[Held], reloads: Sequence[Callable[[], Any]] = ()) -> None:  # noqa: B027
        """Let these values outlive a process without being computed anew: by `reloads`, or else by copies."""

    @abstractmethod
    def fit_into(self, room: int, task_bytes: int) -> None:
        """Divide each process's `room` between tasks of that size and, with what is left, shards."""

    @abstractmethod
    def close(self) -> None:
        """Stop what still runs, and free what is held."""
