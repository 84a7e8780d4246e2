"""The check of the model that a diagnostic, a figure or an export is asked about."""

from typing import Any

from ..errors import InputError
from ..models.estimator import Estimator
from ..models.fitted import Fitted


def fitted_of(model: Any) -> Fitted:
    if not isinstance(model, Estimator):
        raise InputError(f"model is a {type(model).__name__}. Give a fitted factor model, or `load(path)`.")
    return model._fitted
