"""Checks of the model and the mode that a diagnostic or a figure is asked about."""

from typing import Any

from .. import checks
from ..errors import InputError
from ..models.estimator import Estimator
from ..models.fitted import Fitted


def fitted_of(model: Any) -> Fitted:
    if not isinstance(model, Estimator):
        raise InputError(f"model is a {type(model).__name__}. Give a fitted factor model, or `load(path)`.")
    return model._fitted


def mode_of(model: Estimator, mode: int | str) -> int:
    """The number of a mode that is given by its number or its name."""
    names = [ids.name for ids in fitted_of(model).ids]
    if isinstance(mode, str) and any(names):
        return names.index(checks.one_of("mode", mode, [name for name in names if name]))
    return checks.whole("mode", mode, -len(names), len(names) - 1) % len(names)
