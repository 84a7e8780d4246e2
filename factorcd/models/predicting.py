"""Predictions for cells named by their ids."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..checks import one_of
from ..errors import InputError, warn
from ..readers.names import meaning
from ..readers.objects import as_array
from .fitted import Fitted
from .interpolating import Between, between, deviations, interpolated


class Located(NamedTuple):
    """Where some cells lie among a model's rows."""

    found: list[np.ndarray]  # for each mode, the positions of the labels, or −1
    gaps: dict[int, Between]  # for each smooth mode with new labels
    positions: Sequence[np.ndarray]  # as `found`, but one for each cell, and in a gap the row before it

    @classmethod
    def of(cls, fitted: Fitted, columns: Sequence[Any], interpolates: bool) -> "Located":
        found = [own.positions(labels) for own, labels in zip(fitted.ids, columns, strict=True)]
        if len(set(map(len, found)) - {1}) > 1:
            raise InputError(
                f"The arrays of ids have lengths {list(map(len, found))}. "
                "Give equal lengths, or one id for all."
            )
        modes = range(len(found)) if interpolates else ()
        gaps = {mode: gap for mode in modes if (gap := between(fitted, mode, columns[mode], found[mode]))}
        placed = (gaps[mode].before if mode in gaps else each for mode, each in enumerate(found))
        return cls(found, gaps, np.broadcast_arrays(*placed))

    @property
    def unknown(self) -> np.ndarray:
        """Whether each cell has an id with no place in the model."""
        return np.logical_or.reduce([each < 0 for each in self.positions])

    def predictions(self, fitted: Fitted, with_std: bool) -> list[np.ndarray]:
        """The cells' values, and if asked their standard deviations."""
        values = interpolated(fitted.scorer.scores, self.found, self.gaps)
        if fitted.recency:
            values = fitted.recency.applied(values, self.positions[1])
        return [values, deviations(fitted, self.found, self.gaps)] if with_std else [values]


def predict(fitted: Fitted, ids: Sequence[Any], unknown: str, return_std: bool = False) -> Any:
    one_of("unknown", unknown, ("baseline", "nan", "error"))
    if return_std:
        check_std(fitted)
    columns = id_columns(fitted, ids[0]) if len(ids) == 1 else ids
    if len(columns) != len(fitted.ids):
        raise InputError(
            f"predict got {len(columns)} arrays of ids for {len(fitted.ids)} modes. "
            "Give one for each, or a table."
        )
    located = Located.of(fitted, columns, interpolates=unknown == "baseline")
    positions = located.positions
    strange = located.unknown
    if strange.any():
        counts = [
            f"{(each < 0).sum():,} in {own.name or f'mode {mode}'}"
            for mode, (own, each) in enumerate(zip(fitted.ids, positions, strict=True))
            if each.min() < 0
        ]
        cause = f"{strange.sum():,} of {len(strange):,} cells have an unknown id ({', '.join(counts)})."
        if unknown == "error":
            raise InputError(f'{cause} Check the ids, or give unknown="baseline" or "nan".')
        warn(f"{cause} They get {'the baseline' if unknown == 'baseline' else 'NaN'}.")
    results = located.predictions(fitted, return_std)
    for each in results if unknown == "nan" else ():
        each[strange] = np.nan
    return tuple(results) if return_std else results[0]


def check_std(fitted: Fitted) -> None:
    if not fitted.learned:
        raise InputError('return_std needs a model that has learned its priors. Fit it with l2="auto".')


def id_columns(fitted: Fitted, table: Any) -> list[Any]:
    """By the names that the model was fitted with, else by their usual names, else the first ones."""
    modes = len(fitted.ids)
    columns = table if isinstance(table, dict) else getattr(table, "column_names", None)
    names = list(columns or getattr(table, "columns", ()))
    if not names:
        is_plain = isinstance(table, list | tuple)  # of ids of any type, which need not be data
        array = np.array(table, object) if is_plain else as_array(table)
        if array.ndim != 2 or array.shape[1] != modes:
            raise InputError(
                f"The cells have shape {array.shape}. "
                f"Give {modes} arrays of ids, or a table with a column for each."
            )
        return list(array.T)
    if named := id_names(fitted, names):
        return [table[name] for name in named]
    if len(names) != modes:
        raise InputError(
            f"The table has the columns {names}. Give just its {modes} id columns, in the order of the modes."
        )
    return [table[name] for name in names]


def id_names(fitted: Fitted, names: Sequence[Any]) -> list[Any] | None:
    """Which of a table's columns hold the ids, if their names tell."""
    folded = [str(name).casefold() for name in names]
    wanted = [ids.name and ids.name.casefold() for ids in fitted.ids]
    roles = [meaning(name)[0] for name in map(str, names)]
    if set(wanted) <= set(folded):
        return [names[folded.index(str(name))] for name in wanted]
    if len(wanted) == 2 and roles.count("user") == roles.count("item") == 1:
        return [names[roles.index(role)] for role in ("user", "item")]
    return None
