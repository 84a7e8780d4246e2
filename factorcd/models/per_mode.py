"""The settings that differ by mode, or that name modes, as they apply to the data at hand."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.ids import Ids
from ..data.spacing import distinct_places
from ..modes import Modes, listed
from ..parameters import Parameters
from ..penalties import (
    PER_MODE,
    Penalty,
    is_for_each_mode,
    on_simplex,
    parse_penalties,
    parse_penalty,
    per_mode,
)
from ..solve.objective.walks import Walk, usual_gap


def settings_of(given: Parameters) -> dict[str, Any]:
    return {name: getattr(given, name) for name in PER_MODE if hasattr(given, name)}


def penalties_of(settings: Mapping[str, Any], modes: Modes | None) -> tuple[Penalty, ...]:
    """Before the data is read its modes are not known, and each value of a dict then stands for a mode."""
    if modes is not None:
        return parse_penalties(modes, settings)
    dicts = {name: value for name, value in settings.items() if isinstance(value, Mapping)}
    others = {name: value for name, value in settings.items() if name not in dicts}
    lengths = [len(value) for name, value in others.items() if is_for_each_mode(name, value)]
    alone = (parse_penalty({name: each}) for name, values in dicts.items() for each in values.values())
    return *parse_penalties(Modes.unnamed(max(lengths, default=2)), others), *alone


def with_simplices(
    penalties: Sequence[Penalty], given: Parameters, modes: Modes | None
) -> tuple[Penalty, ...]:
    named = listed(getattr(given, "sum_to_one", None))
    if modes is None:
        return *penalties, *(on_simplex(Penalty(), given.rank) for _ in named)
    chosen = modes.numbers(named, "sum_to_one")
    return tuple(
        on_simplex(each, given.rank) if mode in chosen else each for mode, each in enumerate(penalties)
    )


def as_lists(given: Parameters, modes: Modes) -> dict[str, Any]:
    """Those that were given as dicts."""
    dicts = {name: value for name, value in settings_of(given).items() if isinstance(value, Mapping)}
    lists = {name: per_mode(name, value, modes) for name, value in dicts.items()}
    if "bounds" in lists:
        lists["bounds"] = [PER_MODE["bounds"] if pair is None else pair for pair in lists["bounds"]]
    return lists


def usual_gaps(ids: Sequence[Ids], penalties: Sequence[Penalty]) -> list[float | None]:
    """For each smooth mode the gap between labels that counts as one step, or 0 if it has no labels."""
    return [
        (0.0 if ids[mode].only_count else usual_gap(_places(ids, mode))) if penalty.is_walk else None
        for mode, penalty in enumerate(penalties)
    ]


def walks_of(
    ids: Sequence[Ids], penalties: Sequence[Penalty], gaps: Sequence[float | None]
) -> dict[int, Walk]:
    """Rows with no labels are a step apart, whatever the labels of the fit were."""
    smooth = (mode for mode, penalty in enumerate(penalties) if penalty.is_walk)
    return {
        mode: Walk.along(_places(ids, mode), None if ids[mode].only_count or not gaps else gaps[mode])
        for mode in smooth
    }


def _places(ids: Sequence[Ids], mode: int) -> np.ndarray:
    return distinct_places(ids[mode], Modes.of(ids).called(mode))
