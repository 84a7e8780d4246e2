"""The labels of one mode, and the way from a label to its position."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..readers.columns import are_missing
from ..storage.arrays import LazyArray, StoredArray
from .keys import (
    PLAIN,
    TEXT,
    Keys,
    as_text,
    conform,
    firsts,
    from_buffers,
    is_increasing,
    is_text,
    joined,
    other_spelling,
    search,
    text_buffers,
    to_keys,
    to_labels,
    unify,
)

_BLOCK = 1 << 18  # stored text ids that become Python strings at one time
_BLOCK_BYTES = 1 << 23  # the most letters of those
# Where ids come from: an axis with no labels, the labels of an axis, or a column of a long table.
POSITIONS, FROM_AXIS, FROM_TABLE = "positions", "axis", "table"


class Ids:
    """Labels in the order of their rows. Stored ones are read at their first use.

    `Ids(labels, name)` takes any sequence. A label that stands twice is found at its first place.
    """

    origin = FROM_AXIS  # for those in pickles, which may lack it

    def __init__(
        self, labels: Any, name: str | None = None, kind: str | None = None, origin: str = FROM_AXIS
    ) -> None:
        """With `kind`, the labels are keys of that kind already."""
        if isinstance(labels, range) and labels == range(len(labels)):
            kind = PLAIN
        keys, self.kind = to_keys(labels) if kind is None else (labels, kind)
        self._source: Any = range(len(keys)) if _counts_from_zero(keys) else keys
        self.name, self.origin = name, origin

    @classmethod
    def range(cls, size: int, name: str | None = None) -> Ids:
        """Ids that are their own positions, as an array's are."""
        return cls(range(size), name, origin=POSITIONS)

    @classmethod
    def of_axis(cls, size: int, labels: Any, name: str | None) -> Ids:
        """Those of an array's axis, which share no memory with the caller's labels."""
        if labels is None:
            return cls.range(size, name)
        if isinstance(labels, Ids):
            return labels
        return cls(labels.copy() if isinstance(labels, np.ndarray) else labels, name)

    def named(self, name: str | None) -> Ids:
        """The same labels, as those of a mode with this name."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), name=name)
        return twin

    def __len__(self) -> int:
        return len(self._source)

    def __repr__(self) -> str:
        return f"<{len(self):,} ids of {self.name or 'a mode'}>"

    def __eq__(self, other: object) -> bool:
        """Whether the same labels stand in the same order. Names do not count."""
        if not isinstance(other, Ids) or len(self) != len(other):
            return False
        if self is other or (self.positional and other.positional):
            return True
        mine, theirs = self.keys, other.keys
        if is_text(mine) or is_text(theirs):
            return is_text(mine) and is_text(theirs) and mine.equals(theirs)
        theirs, valid = conform(theirs, mine.dtype)
        return bool(np.all(valid)) and np.array_equal(mine, theirs, equal_nan=True)

    @property
    def positional(self) -> bool:
        return isinstance(self._source, range)

    @property
    def only_count(self) -> bool:
        """Whether they may be no labels at all. The ids of a table are meant, even if they count from 0."""
        return self.positional and self.origin != FROM_TABLE

    @property
    def are_integers(self) -> bool:
        return self.positional or (not is_text(self.keys) and self.keys.dtype.kind in "iu")

    @property
    def nbytes(self) -> int:
        """The memory that these ids take now."""
        return 0 if isinstance(self._source, range | StoredArray) else self._source.nbytes

    @property
    def loaded_bytes(self) -> int:
        """About the memory that they take once they are read."""
        if isinstance(self._source, StoredArray):
            return sum(nbytes for nbytes, _ in self._source.chunks) + 4 * len(self)
        return self.nbytes

    @property
    def repeats(self) -> int:
        return 0 if self.positional else len(self) - len(self._index[0])

    @property
    def keys(self) -> Keys:
        if self.positional:
            return np.arange(len(self))
        if isinstance(self._source, StoredArray):
            self._source = _read(self._source)
        return self._source

    @property
    def labels(self) -> np.ndarray:
        labels = to_labels(self.keys, self.kind).view()
        labels.flags.writeable = False
        return labels

    def take(self, positions: Any) -> np.ndarray:
        """The labels at `positions`, in their shape."""
        positions = np.asarray(positions, np.int64)
        if self.positional:
            return positions
        return to_labels(self.keys.take(positions.ravel()), self.kind).reshape(positions.shape)

    def positions(self, labels: Any) -> np.ndarray:
        """The position of each label, or −1 if it is unknown. 7 and "7" are alike."""
        if (
            isinstance(labels, str | bytes)
            or not hasattr(labels, "__len__")
            or getattr(labels, "ndim", 1) == 0
        ):
            labels = labels.reshape(1) if isinstance(labels, np.ndarray) else [labels]
        if getattr(labels, "ndim", 1) != 1:
            raise InputError(f"The ids have shape {labels.shape}. Give a flat sequence of ids for each mode.")
        wanted, kind = (labels.keys, labels.kind) if isinstance(labels, Ids) else to_keys(labels)
        places = self._search(wanted)
        own_text, unknown = not self.positional and is_text(self.keys), (places < 0).any()
        if unknown and (other := other_spelling(labels, wanted, kind, self.kind, own_text)) is not None:
            places = np.where(places < 0, self._search(other), places)
        is_plain = isinstance(labels, Ids) or (type(labels) is list and set(map(type, labels)) == {str})
        if is_text(wanted) and not is_plain:  # a missing id is not the text "nan" or "None"
            places[are_missing(labels)] = -1
        return places

    def rows_for(self, other: Ids) -> np.ndarray:
        """The position of each of the other's rows, or −1. No two get the same.

        Rows that share a label pair off in their order, which needs as many of them on both sides.
        """
        if self == other:
            return np.arange(len(self))
        places = self.positions(other)
        if not (other.repeats or (self.repeats and other.origin != FROM_TABLE)):
            return places
        firsts, known = self.positions(self), np.flatnonzero(places >= 0)
        ours, theirs = (np.bincount(each, minlength=len(self)) for each in (firsts, places[known]))
        if len(unequal := np.flatnonzero((theirs > 0) & (theirs != ours))):
            row = unequal[0]
            raise InputError(
                f"The label {self.take([row]).tolist()[0]!r} names {theirs[row]} of the data's rows in "
                f"{other.name or 'a mode'}, and {ours[row]} of the model's. Make the labels distinct."
            )
        named = np.flatnonzero(theirs[firsts])
        places[known[np.argsort(places[known], kind="stable")]] = named[
            np.argsort(firsts[named], kind="stable")
        ]
        return places

    def subset(self, positions: np.ndarray) -> Ids:
        """The ids at these ascending positions. They are meant as ids, even if they still count from 0."""
        if len(positions) == len(self):
            return self
        return Ids(
            self.keys.take(positions), self.name, self.kind, FROM_TABLE if self.positional else self.origin
        )

    def _search(self, wanted: Keys) -> np.ndarray:
        if self.positional and not is_text(wanted) and wanted.dtype == np.int64:
            return np.where(wanted.view(np.uint64) < len(self), wanted, -1)
        if self.positional:
            places, valid = conform(wanted, np.dtype(np.int64))
            return np.where(valid & (places >= 0) & (places < len(self)), places, -1)
        keys, order = self._index
        wanted, valid = (as_text(wanted), True) if is_text(keys) else conform(wanted, keys.dtype)
        places = np.maximum(search(keys, wanted), -1)
        places = places if valid is True else np.where(valid, places, -1)
        return places if order is None else order[places]

    def union(self, other: Ids) -> Ids:
        """These ids in their places, then those of `other` that are new."""
        new = np.flatnonzero(self.positions(other) < 0)
        if not len(new):
            return self
        if self.positional and other.positional:
            return Ids(range(len(other)), self.name, origin=self.origin)
        mine, added = self.keys, other.keys.take(new)
        if not is_text(mine) and np.all((conformed := conform(added, mine.dtype))[1]):
            return Ids(joined(unify([mine, conformed[0]])), self.name, self.kind, self.origin)
        kind = self.kind if self.kind == other.kind else PLAIN
        return Ids(joined(unify([mine, added])), self.name, kind, self.origin)

    @cached_property
    def _index(self) -> tuple[Keys, np.ndarray | None]:
        """The distinct keys in order, and the position of each with a final −1, unless that is its place."""
        keys = self.keys
        if is_increasing(keys):
            return keys, None
        order = firsts(keys)
        return keys.take(order), np.append(order, -1)

    def stored(self) -> tuple[dict[str, Any], Any]:
        """Plain JSON and an array for `Writer.commit`, from which `from_stored` makes these ids again."""
        meta = {"name": self.name, "kind": self.kind, "positional": self.positional, "origin": self.origin}
        if isinstance(self._source, StoredArray):
            return meta, self._source
        text = not self.positional and is_text(self.keys)
        block = _text_block(self.keys) if text else _BLOCK
        if len(self) <= block or not (self.positional or text):
            return meta, to_labels(self.keys, PLAIN)
        cuts = np.append(np.arange(0, len(self), block), len(self))
        if self.positional:
            counting = [partial(np.arange, *span) for span in pairwise(cuts)]
            return meta, LazyArray(cuts, counting, (len(self),), np.dtype(np.int64))
        starts, letters = text_buffers(self.keys)
        parts = [
            partial(_strings, starts[low : high + 1], letters[starts[low] : starts[high]])
            for low, high in pairwise(cuts)
        ]
        return meta, LazyArray(cuts, parts, (len(self),), np.dtype(object))

    @classmethod
    def from_stored(cls, meta: Mapping[str, Any], array: Any) -> Ids:
        if meta["positional"]:
            return cls(range(len(array)), meta["name"], origin=meta.get("origin", POSITIONS))
        keys = array if isinstance(array, StoredArray) else to_keys(array)[0]
        return cls(keys, meta["name"], meta["kind"], meta.get("origin", FROM_AXIS))


def is_one_id(given: Any) -> bool:
    """Rather than several."""
    return isinstance(given, str | bytes) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0


def _counts_from_zero(keys: Keys) -> bool:
    if not (isinstance(keys, np.ndarray) and keys.dtype == np.int64 and len(keys)):
        return False
    return keys[0] == 0 and keys[-1] == len(keys) - 1 and is_increasing(keys)


def _text_block(keys: Keys) -> int:
    """How many of these ids to take at a time, so that long ones make short blocks."""
    starts, block = text_buffers(keys)[0], _BLOCK
    while block > 1 and np.diff(starts[::block], append=starts[-1]).max() > _BLOCK_BYTES:
        block //= 2
    return block


def _strings(starts: np.ndarray, letters: np.ndarray) -> np.ndarray:
    return to_labels(from_buffers(starts - starts[0], letters), PLAIN)


def _read(array: StoredArray) -> Keys:
    if array.dtype.kind not in "OTU":
        return np.asarray(array)
    # A chunk at a time, into buffers that grow in place: the text is never in memory twice.
    starts, letters = np.zeros(len(array) + 1, np.int64), np.empty(0, np.uint8)
    for low in range(0, len(array), array.chunk_rows):
        offsets, more = text_buffers(pa.array(array[low : low + array.chunk_rows].astype(object), TEXT))
        starts[low : low + len(offsets)] = len(letters) + offsets
        letters.resize(len(letters) + offsets[-1], refcheck=False)
        letters[starts[low] :] = more[: offsets[-1]]
    return from_buffers(starts, letters)
