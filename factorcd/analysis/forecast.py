"""The most memory that judging a model asks for, from the size of its data."""

from ..runtime.forecast import DataSize, Need
from ..serving.ranker import PICKS
from ..serving.users import PAGE

_PAGES = 11  # of users, of what they have seen and of items, in one task
_ENTRY_BYTES = 112  # for an entry that a user has seen, and for one that is held out
_PICK_BYTES = 80
_ROW_BYTES, _ITEM_BYTES = 24, 256  # of counts, and of the baseline's tables


def judging_need(size: DataSize) -> Need:
    task = _PAGES * PAGE + _ENTRY_BYTES * size.task_entries + _PICK_BYTES * PICKS
    return Need(task + _ROW_BYTES * sum(size.shape) + _ITEM_BYTES * max(size.shape[1:]))
