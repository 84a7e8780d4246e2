"""What `tune` may change in each kind of model: knobs that turn in whole steps, where 0 is the default."""

import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from ..checks import is_auto
from ..data.cells import Cells
from ..errors import InputError
from ..models.estimator import Estimator
from ..models.fitted import Chosen
from ..modes import Modes
from ..runtime.workspace import Resources
from ..solve.objective.statistics import DataStatistics

Point = Mapping[str, int]
_L2_STEP, _ALPHA_STEP, _DISCOUNT_STEPS = 1.6, 2.0, (0.3, 0.15)
_MOST_DISCOUNT = 1.2


class Space(NamedTuple):
    ranks: tuple[int, ...]  # to try, unless the user gives some
    knobs: dict[str, range]
    settings: Callable[[Point], dict[str, Any]]
    is_warm: bool = False  # whether a fit from its neighbour's factors soon shows what a step is worth


def space_of(estimator: Estimator, train: Cells, resources: Resources) -> Space:
    """A setting that the user gave gets no knob."""
    formulation = estimator._formulation
    if formulation.loss_type.is_ranking:
        return _of_clicks(estimator, train, resources)
    if formulation.has_users:
        ranks, name, values = (2, 4, 8, 16, 32, 64), "pattern", ["auto", False]
        is_open = is_auto(getattr(estimator, name)) and _chooser(estimator, train, resources)().pattern
    else:
        ranks, name, values = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64), "l2", [0.0, "auto"]  # type: ignore[assignment]
        is_open = False
        with contextlib.suppress(InputError):
            clone(estimator).set_params(l2="auto")._formulation.check(Modes.of(train.ids))
            is_open = np.ndim(estimator.l2) == 0 and estimator.l2 == 0 and not formulation.learns_prior
    knobs = {name: range(2)} if is_open else {}
    return Space(ranks, knobs, lambda point: {name: values[point[name]] for name in knobs})


def _chooser(estimator: Estimator, train: Cells, resources: Resources) -> Callable[..., Chosen]:
    """What a fit with some other settings would choose."""

    def choose(found: DataStatistics, **settings: Any) -> Chosen:
        with resources.open() as work:
            return clone(estimator).set_params(**settings)._formulation.choose(train, found, work)

    with resources.open() as work:
        return partial(choose, estimator._formulation.statistics(train, work))


def _of_clicks(estimator: Any, train: Cells, resources: Resources) -> Space:
    """alpha and l2 follow their rules wherever the other knobs stand, so that each knob has one effect."""
    choose, knobs = _chooser(estimator, train, resources), {}
    first = choose()
    powers = first.discount or [0.0, 0.0]
    if is_auto(estimator.l2):
        knobs["l2"] = range(-6, 9)
    if is_auto(estimator.alpha):
        knobs["alpha"] = range(-4, 5)
    if is_auto(estimator.alpha) and is_auto(estimator.discount):
        for name, power, step in zip(("users", "items"), powers, _DISCOUNT_STEPS, strict=True):
            knobs[name] = range(
                -int(np.ceil(round(power / step, 6))), int((_MOST_DISCOUNT - power) / step) + 1
            )
    if is_auto(estimator.confidence) and first.confidence == "log":
        knobs["confidence"] = range(2)

    def settings(point: Point) -> dict[str, Any]:
        steps = np.multiply(_DISCOUNT_STEPS, [point.get("users", 0), point.get("items", 0)])
        found: dict[str, Any] = {"discount": tuple(np.add(powers, steps).clip(0).round(6).tolist())}
        if "confidence" in knobs:
            found["confidence"] = ("log", "binary")[point["confidence"]]
        if "alpha" in knobs:
            found["alpha"] = _rounded(choose(**found).alpha * _ALPHA_STEP ** point["alpha"])
        if "l2" in knobs:
            found["l2"] = _rounded(np.multiply(choose(**found).l2, _L2_STEP ** point["l2"]))
        return found

    return Space((16, 32, 64, 128, 192, 256, 384, 512, 768, 1024), knobs, settings, is_warm=True)


def _rounded(value: Any) -> Any:
    return list(map(_rounded, value)) if np.ndim(value) else float(f"{value:.3g}")
