"""The sorted union of many runs of keys, in little more memory than the union itself takes."""

import numpy as np

from ..kernels.jit import frozen
from ..kernels.sorting import insert_text
from .keys import Keys, firsts, from_buffers, is_text, joined, search, text_buffers, unify

_LEAST_WAITING = 1 << 22  # bytes
_WAITING_SHARE = 1 / 16  # of the union: each merge moves all of it, so merges must grow with it


class SortedKeys:
    """New keys wait in batches, and are then merged into arrays that grow in place."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []  # the numbers, or the offsets and bytes of text
        self._waiting: list[Keys] = []

    @property
    def nbytes(self) -> int:
        """Of the union so far, and of the keys that wait."""
        return sum(each.nbytes for each in (*self._arrays, *self._waiting))

    def add(self, keys: Keys) -> None:
        """Take in sorted, distinct keys."""
        if not self._arrays:
            self._start(keys)
            return
        known, keys = unify([self._keys(), keys])
        if is_text(known) != (len(self._arrays) == 2) or (
            not is_text(known) and known.dtype != self._arrays[0].dtype
        ):
            self._retype(keys)
            self.add(keys)
            return
        self._waiting.append(keys.take(np.flatnonzero(search(known, keys) < 0)))
        limit = max(_LEAST_WAITING, _WAITING_SHARE * known.nbytes)
        del known  # the arrays are about to move
        if sum(each.nbytes for each in self._waiting) >= limit:
            self._merge()

    def result(self) -> Keys:
        self._merge()
        return self._keys()

    def _keys(self) -> Keys:
        return from_buffers(*self._arrays) if len(self._arrays) == 2 else self._arrays[0]

    def _start(self, keys: Keys) -> None:
        self._arrays = [array.copy() for array in (text_buffers(keys) if is_text(keys) else (keys,))]

    def _retype(self, other: Keys) -> None:
        """Change to a type that holds `other` too. Numbers that become text sort in another order."""
        known = unify([self.result(), other])[0]
        self._start(known.take(firsts(known)))

    def _merge(self) -> None:
        if not self._waiting:
            return
        new, self._waiting = joined(self._waiting), []
        new = new.take(firsts(new))
        if is_text(new):
            places = ~search(self._keys(), new)
            starts, letters = text_buffers(new)
            self._grow(len(new), int(starts[-1]))
            insert_text(*self._arrays, starts, letters, frozen(places))
        else:
            self._grow(len(new))
            self._arrays[0][len(self._arrays[0]) - len(new) :] = new
            self._arrays[0].sort(kind="stable")  # two sorted runs merge in linear time

    def _grow(self, *lengths: int) -> None:
        for array, more in zip(self._arrays, lengths, strict=True):
            array.resize(len(array) + more, refcheck=False)
