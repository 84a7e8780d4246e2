"""A model's factors with their labels, as pandas and xarray objects."""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from ..data.ids import Ids
from ..errors import InputError
from .fitted import Fitted


def index_of(ids: Ids) -> pd.Index:
    if ids.positional:
        return pd.RangeIndex(len(ids), name=ids.name)
    return pd.Index(ids.labels.copy(), name=ids.name, tupleize_cols=False)


def as_frame(fitted: Fitted, mode: int) -> pd.DataFrame:
    components = [f"component_{number}" for number in range(fitted.facts.rank)]
    return pd.DataFrame(np.array(fitted.factors[mode]), index_of(fitted.ids[mode]), components)


def in_container(container: str, rows: np.ndarray, ids: Ids, names: np.ndarray) -> Any:
    """What `transform` returns after `set_output`."""
    if container == "default":
        return rows
    table = pd.DataFrame(rows, index_of(ids), names)
    return table if container == "pandas" else import_module("polars").from_pandas(table)


def as_dataset(fitted: Fitted) -> Any:
    try:
        import xarray as xr
    except ImportError:
        raise InputError("to_xarray needs xarray. Install it: pip install xarray") from None
    dims = _dimensions(fitted)
    arrays: dict[str, Any] = {}
    for mode, dim in enumerate(dims):
        arrays[f"factor_{mode}"] = (dim, "component"), np.array(fitted.factors[mode])
        if fitted.facts.chosen.biases:
            arrays[f"bias_{mode}"] = dim, np.array(fitted.biases[mode])
    if fitted.facts.chosen.biases:
        arrays["offset"] = fitted.offset
    if fitted.facts.chosen.centred:
        arrays["mean"] = dims[1], np.array(fitted.biases[1])
    labels = {dim: index_of(ids).rename(dim) for dim, ids in zip(dims, fitted.ids, strict=True)}
    return xr.Dataset(arrays, labels | {"component": np.arange(fitted.facts.rank)})


def _dimensions(fitted: Fitted) -> list[str]:
    """The modes' names; but mode_0 and so on where one is lacking, or would name something else too."""
    names = [ids.name for ids in fitted.ids]
    taken = ("component", "offset", "mean")
    return [
        name
        if name
        and names.count(name) == 1
        and name not in taken
        and not name.startswith(("factor_", "bias_", "mode_"))
        else f"mode_{mode}"
        for mode, name in enumerate(names)
    ]
