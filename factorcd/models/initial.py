"""A user's `init`, as a start for the engine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..data.ids import Ids
from ..errors import InputError
from ..solve.objective import Columns, Objective
from ..solve.starts import Given, Start
from ..storage.arrays import StoredArray
from .fitted import Fitted, Rows, engine_rows


def read_init(init: Any, ids: tuple[Ids, ...], rank: int, fixed: tuple[int, ...]) -> Fitted | str:
    """Given factors of any kind, as a model to be matched by id."""
    if isinstance(init, str):
        return init
    if hasattr(type(init), "_fitted"):
        fitted: Fitted = init._fitted
        if (len(fitted.ids), fitted.columns.rank) != (len(ids), rank):
            raise InputError(
                f"init is a model of {len(fitted.ids)} modes and rank {fitted.columns.rank}, "
                f"and this fit has {len(ids)} modes and rank {rank}. Give a model of the same kind."
            )
        return fitted
    weights, factors = (init.weights, init.factors) if hasattr(init, "factors") else (None, init)
    if not isinstance(factors, list | tuple) or len(factors) != len(ids):
        found = (
            f"holds {len(factors)} factors"
            if isinstance(factors, list | tuple)
            else f"is a {type(init).__name__}"
        )
        raise InputError(
            f'init {found}, and the data has {len(ids)} modes. Give "auto", "random", "svd", a list with a '
            "(size, rank) array for each mode, a CPTensor or a fitted model."
        )
    arrays = [_checked(mode, factor, (len(ids[mode]), rank)) for mode, factor in enumerate(factors)]
    if weights is not None:
        moving = min(set(range(len(ids))) - set(fixed))
        arrays[moving] = arrays[moving] * np.asarray(weights)
    return Fitted(ids, tuple(arrays), facts={"chosen": {}})


def _checked(mode: int, factor: Any, shape: tuple[int, int]) -> Rows:
    array = factor if isinstance(factor, StoredArray) else np.asarray(factor)
    if array.shape != shape:
        raise InputError(
            f"init[{mode}] has shape {array.shape}, and mode {mode} needs {shape}. Give (size, rank) arrays."
        )
    if isinstance(array, np.ndarray) and not (array.dtype.kind in "fiub" and np.isfinite(array).all()):
        raise InputError(f"init[{mode}] holds values that are not finite numbers. Replace them.")
    return array if array.dtype.kind == "f" else np.asarray(array, float)


def as_start(init: Fitted | str, ids: tuple[Ids, ...], objective: Objective) -> Start:
    if isinstance(init, str):
        return Start(init)
    given = tuple(given_rows(init, mode, each, objective) for mode, each in enumerate(ids))
    return Start(
        given=given, priors=init.learned.priors if init.learned and _same_engine(init, objective) else None
    )


def _same_engine(fitted: Fitted, objective: Objective) -> bool:
    return fitted.columns == objective.columns and fitted.facts["chosen"].get("learned") == objective.learned


def given_rows(fitted: Fitted, mode: int, ids: Ids, objective: Objective) -> Given:
    """The model's rows for these ids. Those of new ids are NaN, and so will be drawn."""
    places = None if ids == fitted.ids[mode] else fitted.ids[mode].positions(ids)
    unknown = 0 if places is None else int((places < 0).sum())
    if places is not None and unknown and (mode in objective.fixed or unknown == len(ids)):
        raise InputError(
            f"init lacks {unknown:,} of the {len(ids):,} ids of mode {mode}, such as "
            f"{ids.take([places.argmin()]).tolist()[0]!r}. "
            "Give a model of the same ids; a fixed mode needs all of them."
        )
    learned = fitted.learned if _same_engine(fitted, objective) else None
    arrays = (
        fitted.factors[mode],
        fitted.biases[mode] if fitted.biases else None,
        learned and learned.spreads[mode],
    )

    def given(low: int, high: int) -> Callable[[], np.ndarray]:
        chosen = slice(low, high) if places is None else places[low:high].clip(0)
        parts = [None if array is None else _loader(array, chosen) for array in arrays]
        new = None if places is None else places[low:high] < 0
        return partial(_load, objective.columns, mode, learned and learned.restore[mode], new, *parts)

    return given


def _loader(array: Rows, chosen: slice | np.ndarray) -> Callable[[], np.ndarray]:
    if not isinstance(array, StoredArray):
        return partial(np.asarray, array[chosen])
    if isinstance(chosen, slice):
        return array.loader(chosen.start, chosen.stop)
    return partial(array.__getitem__, chosen)


def _load(
    columns: Columns,
    mode: int,
    restore: np.ndarray | None,
    new: np.ndarray | None,
    factor: Any,
    bias: Any,
    spread: Any,
) -> np.ndarray:
    rows = engine_rows(columns, mode, factor(), bias and bias())
    if restore is not None:
        rows = np.hstack([rows @ restore, spread()])
    return rows if new is None else np.where(new[:, None], np.nan, rows)
