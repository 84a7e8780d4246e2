"""`export`: a model's factors for use without factorcd."""

import os
from pathlib import Path
from typing import Any

from ..checks import one_of
from ..models.estimator import fitted_of
from .plain_files import write_factors


def export(
    model: Any, out: str | os.PathLike[str], *, format: str = "parquet", memory: str | float | None = None
) -> list[Path]:
    """Write a model's factors and ids to plain files, for use without factorcd.

    As "parquet" or "csv", `factor_N` is a table of mode N: id, any bias, and component_0 and so on.
    As "npy", `factor_N` and any `bias_N` are arrays whose rows `ids_N.csv` names. `model.json` holds the
    offset and the range to which predictions are clipped. Under a half-life, items have a bias and a
    freshness.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    out : path
        A local folder. An earlier export there is replaced, and a folder with other files is refused.
    format : {"parquet", "csv", "npy"}, default "parquet"
        The format of the factors.
    memory : str or float, optional
        As in `fit`.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Examples
    --------
    >>> import factorcd as fcd
    >>> model = fcd.NMF(rank=1).fit([[1.0, 2], [2, 4]])
    >>> sorted(file.name for file in fcd.export(model, "factors", format="csv"))
    ['factor_0.csv', 'factor_1.csv', 'model.json']
    """
    fitted, format = fitted_of(model), one_of("format", format, ("parquet", "csv", "npy"))
    return write_factors(model._formulation.name, fitted, out, format, memory)
