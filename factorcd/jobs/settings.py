"""From the plain values of flags and job files to an estimator. `--help` imports this, so it stays light."""

import inspect
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..parameters import RUNNING, STARTS

RECOMMENDERS = ("completion", "implicit")
KINDS = (*RECOMMENDERS, "mf", "nmf", "cp")
FACTOR_FORMATS = ("parquet", "csv", "npy")


def parameters(kind: str) -> list[str]:
    from ..models.loading import MODELS

    return list(inspect.signature(MODELS[kind]).parameters)


def shaping(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide the model, and not merely how the fit runs."""
    return {name: value for name, value in settings.items() if name not in RUNNING}


def is_path(init: object) -> bool:
    return isinstance(init, str) and init not in STARTS


def build(kind: str, settings: Mapping[str, Any]) -> Any:
    """The estimator for plain settings, checked as far as that can be without the data."""
    from ..models.loading import MODELS, load
    from ..storage.stores import is_store

    for name in settings.keys() - parameters(kind):
        owners = [other for other in KINDS if name in parameters(other)]
        raise InputError(f"{name} is a setting of {', '.join(owners)}, not of {kind}. Leave it out.")
    values = dict(settings)
    for name in {"order", "mode_order"} & values.keys():
        values[name] = _order(name, values[name])
    if is_path(values.get("init")):
        if not is_store(values["init"]):
            raise InputError(f"init is {values['init']!r}. Give {', '.join(STARTS)}, or the path of a model.")
        values["init"] = load(values["init"])
    model = MODELS[kind](**values)
    model._formulation.check()
    return model


def _order(name: str, value: Any) -> Any:
    from ..orders import Importance

    if not (isinstance(value, str) and value.startswith("importance:")):
        return value
    try:
        return Importance(float(value.partition(":")[2]))
    except ValueError:
        raise InputError(
            f"{name} is {value!r}. Give a number after the colon, as in importance:0.5."
        ) from None
