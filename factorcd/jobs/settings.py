"""Model settings as plain values, for flags and job files. `--help` imports this, so it stays light."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError

KINDS = ("completion", "implicit", "mf", "nmf", "cp")
DUPLICATES = ("auto", "sum", "mean", "first", "last", "min", "max", "error")
SPLITS = ("entry", "user", "time")
FACTOR_FORMATS = ("parquet", "csv", "npy")
_STARTS = ("auto", "random", "svd")
_ORDERS = (
    "cyclic, symmetric, shuffled, random, importance[:GAMMA], greedy, max_improvement, or indices: 2,0,1"
)


class Setting(NamedTuple):
    types: tuple[type, ...]
    help: str


SETTINGS = {
    "rank": Setting((int,), "the number of components"),
    "l2": Setting((float, str, list), "the ridge penalty: a number, one per mode as in 0.1,0, or auto"),
    "l1": Setting((float, list), "the lasso penalty: a number, or one per mode"),
    "group": Setting((float, list), "the penalty on each row's norm: a number, or one per mode"),
    "bounds": Setting((list,), "LOW:HIGH with either end optional, or one pair per mode: 0:,0:1"),
    "l2_scale": Setting((str,), "none, or count to multiply l2 by each row's number of entries"),
    "absent": Setting((str,), "mf, nmf, cp: whether a cell absent from sparse input is zero or missing"),
    "biases": Setting((bool,), "completion: fit the mean and a bias for each id"),
    "clip": Setting((bool,), "completion: keep predictions within the observed range"),
    "alpha": Setting((float, str), "implicit: the weight of observed events, or auto"),
    "confidence": Setting((str,), "implicit: auto, linear, log or binary"),
    "update": Setting((str,), "how a row is updated: auto, block, coordinate, gradient or cg"),
    "order": Setting((str, list), f"of a row's coordinates: {_ORDERS}"),
    "mode_order": Setting((str, list), "of the factors, with the choices of --order"),
    "prox": Setting((float, str), "the weight of the proximal term, or auto"),
    "extrapolate": Setting((bool,), "move each block on past its new value"),
    "inner_iter": Setting((int, str), "passes for each row and sweep of an inexact update, or auto"),
    "init": Setting((str,), "the start: auto, random, svd, or the path of a model"),
    "n_init": Setting((int,), "the number of starts, of which the best is kept"),
    "fixed_modes": Setting((list,), "modes left as --init gives them: 1,2"),
    "max_iter": Setting((int,), "the most sweeps"),
    "tol": Setting((float,), "the relative gain at which to stop; 0 runs every sweep"),
    "dtype": Setting((str,), "float32 or float64"),
    "random_state": Setting((int,), "the seed"),
    "n_jobs": Setting((int,), "the number of threads; all usable cores by default"),
    "verbose": Setting((bool,), "show each sweep (the default)"),
}


def parameters(kind: str) -> list[str]:
    from ..models.loading import MODELS

    return list(inspect.signature(MODELS[kind]).parameters)


def shaping(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide the model, and not merely how the fit runs."""
    return {name: value for name, value in settings.items() if name not in ("n_jobs", "verbose")}


def is_path(init: object) -> bool:
    return isinstance(init, str) and init not in _STARTS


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
            raise InputError(
                f"init is {values['init']!r}. Give {', '.join(_STARTS)}, or the path of a model."
            )
        values["init"] = load(values["init"])
    model = MODELS[kind](**values)
    model._check_settings()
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
