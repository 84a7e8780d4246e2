"""Filling the gaps of an array or a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..data.alignment import mode_order
from ..data.ids import Ids
from ..errors import InputError, warn
from ..readers import arrays
from ..readers.frames import frame_labels
from ..readers.names import meaning
from ..readers.objects import as_array
from ..readers.sources import DenseSource
from .fitted import Fitted
from .formulation import Formulation
from .matching import axis_rows, known_rows
from .predicting import id_names, predict
from .runaway import warn_of_wild_fills


@dataclass(frozen=True)
class Imputer:
    """From the fitted rows for the users and labelled slices that the model knows. Others are folded in."""

    formulation: Formulation[Any]
    fitted: Fitted
    fold_in: Callable[[DenseSource], Fitted]  # gives the model with an array's rows in place of its own

    def impute(self, X: Any) -> Any:
        if hasattr(X, "dims"):
            return X.copy(data=self._filled(np.asarray(X), *arrays.coordinates(X)))
        if isinstance(X, pd.DataFrame):
            return self._impute_table(X)
        if hasattr(X, "columns") and (to_pandas := getattr(X, "to_pandas", getattr(X, "compute", None))):
            filled = self._impute_table(to_pandas())
            return filled if self._id_names(filled) else filled.to_numpy()
        given = X if np.ma.isMaskedArray(X) or sp.issparse(X) else as_array(X)
        return self._filled(given, (None,) * given.ndim, (None,) * given.ndim)

    def _id_names(self, table: pd.DataFrame) -> list[Any] | None:
        """None for a wide table, which may have columns of any name if they are the model's own."""
        names = id_names(self.fitted, list(table.columns))
        return None if names and self.fitted.ids[-1].positions(names).min() >= 0 else names

    def _impute_table(self, table: pd.DataFrame) -> pd.DataFrame:
        if names := self._id_names(table):
            return self._impute_long(table, names)
        numeric, filled = np.flatnonzero(list(map(pd.api.types.is_numeric_dtype, table.dtypes))), table.copy()
        numbers = table.iloc[:, numeric]
        dtype = np.float32 if (numbers.dtypes == np.float32).all() else float
        cells = numbers.to_numpy(dtype, na_value=np.nan)
        filled.isetitem(numeric, self._filled(cells, *frame_labels(numbers)))
        return filled

    def _filled(self, given: np.ndarray, labels: Sequence[Any], names: Sequence[str | None]) -> np.ndarray:
        own = self.fitted.ids
        if sp.issparse(given) or given.dtype.kind not in "fiub" or given.ndim != len(own):
            raise InputError(
                f"impute needs a pandas table, or a dense array of numbers with {len(own)} modes. "
                "For other cells, such as those of a sparse array, use predict or inverse_transform."
            )
        filled = np.ma.filled(given.astype(np.result_type(given, np.float32)), np.nan)
        order = mode_order([ids.name for ids in own], names)
        ids = [Ids.of_axis(given.shape[axis], labels[axis], names[axis]) for axis in order]
        self._fill(filled.transpose(order), ids)
        return filled

    def _fill(self, array: np.ndarray, ids: Sequence[Ids]) -> None:
        """In place. The axes are in the model's order."""
        own, gaps = self.fitted.ids, np.isnan(array)
        places = [known_rows(self.formulation, own[0], ids[0], is_dense=True)]
        places += [axis_rows(self.formulation, own, ids[mode], mode) for mode in range(1, len(own))]
        for mode in range(1, len(own)):
            unknown = np.flatnonzero(places[mode] < 0)
            if len(unknown) == len(ids[mode]) or gaps.take(unknown, mode).any():
                raise InputError(
                    f"X has other ids in mode {mode} than the model, such as "
                    f"{ids[mode].take(unknown[:1]).tolist()[0]!r}. Give it only ids of the fit."
                )
        if self.fitted.is_smooth(0) and places[0].min() < 0:  # new rows need the known ones for neighbours
            places[0] = np.full(len(ids[0]), -1)
        is_new, cells = places[0] < 0, np.nonzero(gaps)
        new, known = np.flatnonzero(is_new), ~is_new[cells[0]]
        positions = [rows[index] for rows, index in zip(places, cells, strict=True)]
        values = np.empty(len(known), array.dtype)
        values[known] = self.fitted.scorer.scores([each[known] for each in positions])
        if not known.all():
            own_rows = ids[0] if self.fitted.is_smooth(0) else None  # whose labels give the gaps
            folded = self._folded(array[new], own_rows, places)
            rows = new.searchsorted(cells[0][~known])
            values[~known] = folded.scorer.scores([rows, *(each[~known] for each in positions[1:])])
        self._warn_of_empty_slices(gaps, ids, places)
        warn_of_wild_fills(self.fitted, values, array, self.formulation.loss_type.is_poisson)
        array[cells] = values

    def _folded(self, rows: np.ndarray, first: Ids | None, places: Sequence[np.ndarray]) -> Fitted:
        """With the model's ids as the labels of every axis but the first."""
        labels: list[Any] = [first]
        for axis, ids in enumerate(self.fitted.ids[1:], 1):
            found = np.flatnonzero(places[axis] >= 0)
            found = found[np.argsort(places[axis][found])]
            if not np.array_equal(found, np.arange(rows.shape[axis])):
                rows = rows.take(found, axis)
            labels.append(ids.subset(places[axis][found]))
        return self.fold_in(arrays.labelled(arrays.from_numpy(rows), tuple(labels)))

    def _warn_of_empty_slices(
        self, gaps: np.ndarray, ids: Sequence[Ids], places: Sequence[np.ndarray]
    ) -> None:
        for mode, rows in enumerate(places):
            if self.fitted.is_smooth(mode):
                continue
            others = tuple(axis for axis in range(gaps.ndim) if axis != mode)
            unseen = self.fitted.is_unobserved(mode, rows) & gaps.any(others)
            _warn_of_guesses(ids[mode], mode, np.flatnonzero(unseen | ((rows < 0) & gaps.all(others))))

    def _impute_long(self, table: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
        fitted, filled = self.fitted, table.copy()
        numbers = table.drop(columns=names).infer_objects()
        name = _value_column(numbers)
        values = numbers[name].to_numpy(float, copy=True, na_value=np.nan)
        if (gaps := np.isnan(values)).any():
            columns = [table[each][gaps] for each in names]
            fills = predict(fitted, columns, "baseline")
            for mode, (own, labels) in enumerate(zip(fitted.ids, columns, strict=True)):
                rows = np.unique(own.positions(labels))
                _warn_of_guesses(own, mode, rows[fitted.is_unobserved(mode, rows)])
            warn_of_wild_fills(fitted, fills, values, self.formulation.loss_type.is_poisson)
            values[gaps] = fills
            filled[name] = values
        return filled


def _warn_of_guesses(ids: Ids, mode: int, rows: np.ndarray) -> None:
    if len(rows):
        named = ", ".join(repr(each) if isinstance(each, str) else str(each) for each in ids.take(rows[:5]))
        more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        warn(
            f"In {ids.name or f'mode {mode}'}, {named}{more} had no observed cell, so the gaps there "
            "hold only the baseline. Interpolate an ordered mode with smooth=, or leave them out."
        )


def _value_column(columns: pd.DataFrame) -> Any:
    roles = {
        name: meaning(str(name))[0]
        for name, column in columns.items()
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
    return names[0]
