"""What the later stages of a call will need at most, judged from the size of its data.

Each stage reserves its own memory when it begins. A forecast refuses nothing. It lets the first refusal name
a budget that is enough for every stage, and keeps scratch out of the memory that a later stage will want.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

from ..runners.machine import HEADROOM

_ENTRY_BYTES, _COORDINATE_BYTES = 64, 16  # for each entry of a task that reads, sorts or scores
_ROW_BYTES = 24  # of counts and positions, for each row of a mode
ID_GROWTH = 1.125  # of ids while new ones wait to be merged into them
ID_COPIES = 5  # of ids on their way between processes: the array, its pickle, and the messages that carry it


class DataSize(NamedTuple):
    shape: tuple[int, ...]
    entries: int
    task_entries: int  # the most in one task: a shard, a slab, or a row that is larger than those
    id_bytes: int
    itemsize: int
    dense: bool = False
    remote: bool = False  # whether workers will hold it

    def beside(self, other: "DataSize") -> "DataSize":
        """At most, once the other's entries have joined these."""
        return self._replace(
            shape=tuple(map(sum, zip(self.shape, other.shape, strict=False))),
            entries=self.entries + other.entries,
            task_entries=self.task_entries + other.task_entries,
            id_bytes=self.id_bytes + other.id_bytes,
        )


class Need(NamedTuple):
    """Bytes of room."""

    everywhere: int = 0  # in each process
    here: int = 0  # in the one that made the call, for what it returns

    def at_least(self, other: "Need") -> "Need":
        return Need(max(self.everywhere, other.everywhere), max(self.here, other.here))


Stage = Callable[[DataSize], Need]
_STAGES: ContextVar[tuple[Stage, ...]] = ContextVar("stages", default=())


@contextlib.contextmanager
def leading_to(*stages: Stage, own_workspace: bool = False) -> Iterator[None]:
    """Declare that any data which is read in this block goes on to those stages, such as a fit."""
    if own_workspace:
        stages = tuple(partial(_in_own_workspace, stage) for stage in stages)
    token = _STAGES.set(_STAGES.get() + stages)
    try:
        yield
    finally:
        _STAGES.reset(token)


def _in_own_workspace(stage: Stage, size: DataSize) -> Need:
    """A later workspace finds the process grown by its ids and kernels, and allows for those anew."""
    return Need(*(each + HEADROOM + size.id_bytes for each in stage(size)))


def sorting_need(size: DataSize) -> Need:
    """The most that reading, sorting or scoring such data need."""
    task = size.task_entries * (_ENTRY_BYTES + _COORDINATE_BYTES * len(size.shape))
    ids = int((ID_COPIES if size.remote else ID_GROWTH) * size.id_bytes)
    return Need(task + ids + _ROW_BYTES * sum(size.shape))


def need_of(size: DataSize) -> Need:
    """The most that sorting needs, or any stage that was declared."""
    need = sorting_need(size)
    for stage in _STAGES.get():
        need = need.at_least(stage(size))
    return need
