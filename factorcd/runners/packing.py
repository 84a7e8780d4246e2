"""A task or a result as a pickle, with its held values and its arrays beside it.

Whoever sends it can then see what a task needs, and have each value travel once, or not at all.
"""

import contextlib
import io
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .base import Held

_BESIDE = 2**12  # bytes from which an array is worth sending once for all the tasks that have it


class Packed(NamedTuple):
    content: bytes
    beside: list[Any]

    def open(self, resolve: Callable[[Any], Any]) -> Any:
        """The value, with `resolve(item)` in the place of each item that stood beside it."""
        return _Unpickler(self.content, list(map(resolve, self.beside))).load()


def pack(value: Any) -> Packed:
    """By the plain pickler, which is much faster, unless some code in it has no name that workers know."""
    with contextlib.suppress(pickle.PicklingError, AttributeError):
        if b"__main__" not in (packed := _Pickler.pack(value)).content:
            return packed
    return _CodePickler.pack(value)


class _Pickler(pickle.Pickler):
    beside: list[Any]

    @classmethod
    def pack(cls, value: Any) -> Packed:
        pickler = cls(file := io.BytesIO(), protocol=5)
        pickler.beside = []
        pickler.dump(value)
        return Packed(file.getvalue(), pickler.beside)

    def persistent_id(self, value: Any) -> int | None:
        kind = type(value)
        if Held in kind.__mro__ or (kind is np.ndarray and value.nbytes >= _BESIDE):
            self.beside.append(value)
            return len(self.beside) - 1
        return None


class _CodePickler(_Pickler, cloudpickle.Pickler):
    pass


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, beside: list[Any]) -> None:
        super().__init__(io.BytesIO(content))
        self._beside = beside

    def persistent_load(self, number: int) -> Any:
        return self._beside[number]
