"""Filling the gaps of an array or a table."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.ids import Ids
from ..data.reshaping import mode_order
from ..errors import InputError
from ..readers.names import meaning
from .fitted import Fitted
from .formulation import Formulation
from .predicting import id_columns, predict

FoldIn = Callable[[np.ndarray], Fitted]  # gives the model with the rows of an array in place of its own


def impute(formulation: Formulation[Any], fitted: Fitted, fold_in: FoldIn, X: Any) -> Any:
    """From the fitted factors for users, and for labelled slices that they know. Other rows are folded in."""
    names, fill = [ids.name for ids in fitted.ids], partial(_filled, formulation, fitted, fold_in)
    if isinstance(X, pd.DataFrame):
        if set(names) <= set(X.columns):
            return _impute_long(fitted, X)
        numeric, filled = np.flatnonzero(list(map(pd.api.types.is_numeric_dtype, X.dtypes))), X.copy()
        numbers = X.iloc[:, numeric]
        dtype = np.float32 if (numbers.dtypes == np.float32).all() else float
        filled.isetitem(numeric, fill(numbers.to_numpy(dtype, na_value=np.nan), numbers.axes))
        return filled
    if hasattr(X, "dims"):
        ordered = X.transpose(*(X.dims[mode] for mode in mode_order(names, X.dims)))
        labels = [ordered.indexes.get(dim) for dim in ordered.dims]
        return ordered.copy(data=fill(np.asarray(ordered), labels)).transpose(*X.dims)
    given = X if np.ma.isMaskedArray(X) else np.asarray(X)
    return fill(given, [None] * given.ndim)


def _filled(
    formulation: Formulation[Any], fitted: Fitted, fold_in: FoldIn, given: np.ndarray, labels: list[Any]
) -> np.ndarray:
    if given.dtype.kind not in "fiub" or given.ndim != len(fitted.ids):
        raise InputError(
            f"impute needs a pandas table, or a dense array of numbers with {len(fitted.ids)} modes. "
            "For other cells, such as those of a sparse array, use predict or inverse_transform."
        )
    filled = np.ma.filled(given.astype(np.result_type(given, np.float32)), np.nan)
    places: list[Any] = list(map(_places, fitted.ids, labels, given.shape))
    if lacking := [mode for mode, each in enumerate(places) if mode and each is None]:
        raise InputError(f"X has other ids in mode {lacking[0]} than the model. Give it those of the fit.")
    known = formulation.has_users or (labels[0] is not None and not fitted.ids[0].positional)
    if places[0] is None or formulation.layout == "wide" or not known:
        fitted, places[0] = fold_in(_ordered(filled, places)), np.arange(len(filled))
    gaps = np.nonzero(np.isnan(filled))
    filled[gaps] = fitted.scorer.scores([each[index] for each, index in zip(places, gaps, strict=True)])
    return filled


def _places(ids: Ids, labels: Any, size: int) -> np.ndarray | None:
    """Where the model has each row: by its label, or by its place if either side has none. Else None."""
    if size != len(ids):
        return None
    if labels is not None and (places := ids.positions(labels)).min() >= 0:
        return places
    return np.arange(size) if labels is None or ids.positional or Ids(labels).positional else None


def _ordered(array: np.ndarray, places: list[Any]) -> np.ndarray:
    """With every axis but the first in the model's order."""
    for axis, each in enumerate(places):
        if axis and (np.diff(each) < 0).any():
            array = array.take(np.argsort(each), axis)
    return array


def _impute_long(fitted: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    filled = table.copy()
    numbers = table.drop(columns=[ids.name for ids in fitted.ids]).infer_objects()
    roles = {
        name: meaning(str(name))[0]
        for name, column in numbers.items()
        if pd.api.types.is_numeric_dtype(column) or column.isna().all()
    }
    for role in ("rating", "value", None):
        if names := [name for name in roles if roles[name] == role]:
            break
    if len(names := names or list(roles)) != 1:
        raise InputError(
            f"The table's value may be any of {names}. Give just the id columns and the value column."
            if names
            else "The table has no column of numbers to fill. Give one, or use predict."
        )
    values = numbers[names[0]].to_numpy(float, copy=True, na_value=np.nan)
    if (gaps := np.isnan(values)).any():
        values[gaps] = predict(fitted, id_columns(fitted, table[gaps]), "baseline")
        filled[names[0]] = values
    return filled
