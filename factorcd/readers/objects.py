"""Whether an object of a type that no reader knows can be data, found without reading it."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from ..errors import InputError
from . import limits

_ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")
_TABLE_PROTOCOLS = ("__arrow_c_stream__", "__arrow_c_array__", "collect", "to_arrow", "to_table")


class NotDataError(InputError, TypeError):
    """scikit-learn expects a TypeError for such objects."""


def not_data(given: object, cause: str = "") -> NotDataError:
    because = f" ({cause})" if cause else ""
    return NotDataError(
        f"An object of type {type(given).__name__} is not data{because}. Give an array, a table or a path."
    )


def check_table_like(given: Any) -> None:
    if hasattr(given, "npartitions"):  # so have Dask's bags and delayed values
        usable = hasattr(given, "_meta_nonempty")
    else:
        usable = any(hasattr(given, name) for name in _TABLE_PROTOCOLS)
    if not usable:
        raise not_data(given)


def check_array_like(given: Any) -> None:
    """Follow first items down to a number or an array.

    NumPy would visit every item first, and never end where a slice of an object is another such object.
    """
    item = given
    for _ in range(limits.MODES + 1):
        if _is_array(item) or (item is not given and _is_cell(item)):
            return
        if isinstance(item, Mapping) or not (hasattr(item, "__len__") and hasattr(item, "__getitem__")):
            break
        try:
            items = iter(item)
            item = item[0] if items is item else next(items, None)  # an iterator would lose that item
        except Exception as error:  # its own code may raise anything
            raise not_data(given, f"its items cannot be read: {error!r}") from error
    raise not_data(given, "" if type(item) is type(given) else f"it holds a {type(item).__name__}")


def _is_array(item: Any) -> bool:
    if any(hasattr(item, name) for name in _ARRAY_PROTOCOLS):
        return True
    try:
        memoryview(item).release()
    except TypeError:
        return False
    return True


def _is_cell(item: object) -> bool:
    return item is None or isinstance(item, Number | str) or hasattr(item, "__float__")


def as_array(given: Any) -> np.ndarray:
    """`np.asarray`, for an argument that has not been through a reader."""
    if not _is_cell(given):
        check_array_like(given)
    return np.asarray(given)
