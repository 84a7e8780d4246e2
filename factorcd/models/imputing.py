"""Filling the gaps of an array or a table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.ids import Ids
from ..errors import InputError
from .predicting import id_columns, predict

if TYPE_CHECKING:
    from .estimator import Estimator


def impute(model: Estimator, X: Any) -> Any:
    """From the fitted factors where X has their shape; `MF` and `NMF`, and other shapes, fold its rows in."""
    fitted = model._fitted
    if isinstance(X, pd.DataFrame) and {ids.name for ids in fitted.ids} <= set(X.columns):
        return _impute_long(model, X)
    given = X if np.ma.isMaskedArray(X) else np.asarray(X)
    if given.dtype.kind not in "fiub" or given.ndim != len(fitted.ids):
        raise InputError(
            f"impute needs a dense array of numbers with {len(fitted.ids)} modes, or a pandas table, "
            f"and got a {type(X).__name__} of shape {given.shape}. For other cells use predict."
        )
    filled = np.ma.filled(given.astype(np.result_type(given, np.float32)), np.nan)
    labels = getattr(X, "axes", None) or [
        getattr(X, "indexes", {}).get(dim) for dim in getattr(X, "dims", [None] * given.ndim)
    ]
    places = [
        _places(ids, each, size) for ids, each, size in zip(fitted.ids, labels, given.shape, strict=True)
    ]
    if model._layout == "wide" or places[0] is None:
        matched = all(each is not None for each in places[1:])
        fitted, _ = model._folded(_ordered(filled, places) if matched else filled)
        places[0] = np.arange(len(filled))
    if lacking := [mode for mode, each in enumerate(places) if each is None]:
        raise InputError(f"X has other ids in mode {lacking[0]} than the model. Give it those of the fit.")
    gaps = np.nonzero(np.isnan(filled))
    filled[gaps] = fitted.scores([each[index] for each, index in zip(places, gaps, strict=True)])  # type: ignore[index]
    if isinstance(X, pd.DataFrame):
        return pd.DataFrame(filled, X.index, X.columns)
    return X.copy(data=filled) if hasattr(X, "dims") else filled


def _places(ids: Ids, labels: Any, size: int) -> np.ndarray | None:
    """Where the model has each row, or None unless the two have the same ids."""
    if size != len(ids):
        return None
    if labels is None or ids.positional:
        return np.arange(size)
    places = ids.positions(labels)
    return places if places.min() >= 0 else None


def _ordered(array: np.ndarray, places: list[Any]) -> np.ndarray:
    """With every axis but the first in the model's order."""
    for axis, each in enumerate(places):
        if axis and (np.diff(each) < 0).any():
            array = array.take(np.argsort(each), axis)
    return array


def _impute_long(model: Estimator, table: pd.DataFrame) -> pd.DataFrame:
    fitted = model._fitted
    holed = [
        name
        for name in table.columns
        if table[name].isna().any() and name not in {ids.name for ids in fitted.ids}
    ]
    if len(holed) > 1:
        raise InputError(f"The columns {holed} all have gaps. Give just the id columns and the value column.")
    filled = table.copy()
    for name in holed:
        gaps = table[name].isna().to_numpy()
        values = table[name].to_numpy(float, copy=True, na_value=np.nan)
        values[gaps] = predict(fitted, id_columns(fitted, table[gaps]), "baseline")
        filled[name] = values
    return filled
