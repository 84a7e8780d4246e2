"""A user's `init`, as a start for the engine."""

import hashlib
import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.alignment import mode_order
from ..data.cells import Cells
from ..data.ids import POSITIONS, Ids
from ..errors import InputError
from ..measures.components import gram
from ..measures.scorer import Rows
from ..modes import Modes
from ..readers.arrays import axis_labels
from ..readers.objects import as_array
from ..solve.objective.columns import Columns
from ..solve.objective.priors import Prior
from ..solve.starts import Given, Start
from ..storage.arrays import LazyArray, Loader, StoredArray, rows_of
from .fitted import Fitted, Learned
from .formulation import Formulation
from .matching import goes_by_place


class Init(NamedTuple):
    """Given factors, to be matched to the data by id."""

    ids: tuple[Ids, ...]
    factors: tuple[Rows | None, ...]  # None for a mode that is to be drawn
    model: Fitted | None = None  # that they are from

    @classmethod
    def of(cls, fitted: Fitted) -> "Init":
        return cls(fitted.ids, fitted.factors, fitted)

    def digest(self) -> str:
        found = hashlib.sha256()
        for array in (*self.factors, *(self.model.biases if self.model else ())):
            if array is None:
                found.update(b"drawn")
                continue
            for rows in LazyArray.of(array).map(partial(np.ascontiguousarray, dtype=float)):
                found.update(rows.data)
        return found.hexdigest()[:32]

    def sizes(self, modes: Collection[int]) -> list[float]:
        """The root mean square of the factors of these modes, and 0 for the others."""
        return [
            math.sqrt(gram(factor).diagonal().mean() / len(factor))
            if mode in modes and factor is not None
            else 0.0
            for mode, factor in enumerate(self.factors)
        ]

    def learned(self, prior: Prior) -> Learned | None:
        """What their model has learned, if it holds under this prior too."""
        if not (self.model and self.model.columns == prior.columns):
            return None
        chosen = self.model.facts.chosen
        is_alike = (chosen.learned, chosen.weight) == (prior.covariance_form, prior.usual_weight)
        return self.model.learned if is_alike else None


def read_init(formulation: Formulation[Any], cells: Cells) -> Init | str:
    init = _as_init(formulation, cells)
    if isinstance(init, Init) and formulation.loss_type.is_poisson:
        for mode in formulation.fixed_modes(Modes.of(cells.ids)):
            factor: Rows = init.factors[mode]
            if min(LazyArray.of(factor).map(np.min)) < 0:
                raise InputError(
                    f"init[{mode}] has negative values and is in fixed_modes, but the Poisson loss needs "
                    "nonnegative factors. Clip it at zero, or leave it out of fixed_modes."
                )
    return init


def _as_init(formulation: Formulation[Any], cells: Cells) -> Init | str:
    init, rank, ids = formulation.parameters.init, formulation.parameters.rank, cells.ids
    fixed = formulation.fixed_modes(Modes.of(ids))

    def matched(mode: int, own: Ids) -> Ids:
        return ids[mode] if goes_by_place(formulation, own, cells, mode) else own

    if isinstance(init, str):
        return init
    if hasattr(type(init), "_fitted"):
        fitted: Fitted = init._fitted
        if (len(fitted.ids), fitted.columns.rank) != (len(ids), rank):
            raise InputError(
                f"init is a model of {len(fitted.ids)} modes and rank {fitted.columns.rank}, "
                f"and this fit has {len(ids)} modes and rank {rank}. Give a model of the same kind."
            )
        names = [each.name for each in fitted.ids]
        if fixed and (order := mode_order(names, [each.name for each in ids])) != sorted(order):
            raise InputError(
                f"init has the modes {names}, and the data has another order. Give it in that one."
            )
        if fixed:  # they stay in their finished columns, in which the model's own prior does not hold
            facts = replace(fitted.facts, chosen=fitted.facts.chosen.changed(restore=None))
            fitted = replace(fitted, learned=None, facts=facts)
        return Init(tuple(starmap(matched, enumerate(fitted.ids))), fitted.factors, fitted)
    if isinstance(init, dict):
        init = Modes.of(ids).spread(init, "init", None)
    weights, factors = (init.weights, init.factors) if hasattr(init, "factors") else (None, init)
    if not isinstance(factors, list | tuple) or len(factors) != len(ids):
        listed = isinstance(factors, list | tuple)
        found = f"holds {len(factors)} factors" if listed else f"is a {type(init).__name__}"
        raise InputError(
            f'init {found}, and the data has {len(ids)} modes. Give "auto", "random", "svd", a list with a '
            "(size, rank) array for each mode, a CPTensor or a fitted model."
        )
    if drawn := [mode for mode in fixed if factors[mode] is None]:
        raise InputError(f"init[{drawn[0]}] is None, and that mode is in fixed_modes. Give its factor.")
    own = tuple(starmap(matched, enumerate(map(_own_ids, factors, ids))))
    arrays = [_checked(mode, factor, (len(own[mode]), rank)) for mode, factor in enumerate(factors)]
    if weights is not None:
        moving = min(set(range(len(ids))) - set(fixed))
        arrays[moving] = arrays[moving] * np.asarray(weights)
    return Init(own, tuple(arrays))


def _own_ids(factor: Any, data: Ids) -> Ids:
    """Those of a table's index, where it names any of the data's; else the data's, by place."""
    if not isinstance(factor, pd.DataFrame) or data.origin == POSITIONS:
        return data
    own = Ids.of_axis(len(factor), axis_labels(factor.index), None)
    return data if own.only_count or own.positions(data).max() < 0 else own


def _checked(mode: int, factor: Any, shape: tuple[int, int]) -> Rows:
    if factor is None:
        return None
    array = factor if isinstance(factor, StoredArray) else as_array(factor)
    if array.shape != shape:
        raise InputError(
            f"init[{mode}] has shape {array.shape}, and mode {mode} needs {shape}. Give (size, rank) arrays."
        )
    if isinstance(array, np.ndarray) and not (array.dtype.kind in "fiub" and np.isfinite(array).all()):
        raise InputError(f"init[{mode}] holds values that are not finite numbers. Replace them.")
    return array if array.dtype.kind == "f" else np.asarray(array, float)


def as_start(init: Init | str, ids: tuple[Ids, ...], prior: Prior) -> Start:
    if isinstance(init, str):
        return Start(init)
    given, learned = tuple(given_rows(init, *each, prior) for each in enumerate(ids)), init.learned(prior)
    return Start(given=given, hyperparameters=learned.hyperparameters if learned else None)


def given_rows(init: Init, mode: int, ids: Ids, prior: Prior) -> Given | None:
    """The rows for these ids. Those of new ids are NaN, and so will be drawn."""
    if init.factors[mode] is None:
        return None
    places = None if ids == init.ids[mode] else init.ids[mode].rows_for(ids)
    unknown = 0 if places is None else int((places < 0).sum())
    if places is not None and unknown and (mode in prior.fixed_modes or unknown == len(ids)):
        raise InputError(
            f"init lacks {unknown:,} of the {len(ids):,} ids of mode {mode}, such as "
            f"{ids.take([places.argmin()]).tolist()[0]!r}. "
            "Give a model of the same ids; a fixed mode needs all of them."
        )
    learned, biases = init.learned(prior), init.model and init.model.biases
    arrays = init.factors[mode], biases[mode] if biases else None, learned and learned.covariances[mode]
    restore = None
    if (
        init.model
        and init.model.restore is not None
        and (learned or not (init.model.learned or prior.columns.biases))
    ):
        restore = init.model.restore[mode]

    def given(low: int, high: int) -> Loader:
        chosen = slice(low, high) if places is None else places[low:high].clip(0)
        parts = [None if array is None else rows_of(array, chosen) for array in arrays]
        new = None if places is None else places[low:high] < 0
        return partial(_load, prior.columns, mode, restore, new, *parts)

    return given


def _load(columns: Columns, mode: int, restore: Any, new: np.ndarray | None, *loaders: Any) -> np.ndarray:
    factor, bias, covariances = (load and load() for load in loaders)
    rows = columns.joined(mode, factor, bias)
    if restore is not None:
        rows = rows @ restore
    if covariances is not None:
        rows = np.hstack([rows, covariances])
    return rows if new is None else np.where(new[:, None], np.nan, rows)
