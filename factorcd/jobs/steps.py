"""The steps that commands and jobs have in common."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..data.cells import Sparse
from ..data.dataset import Dataset
from ..data.ingestion import ingest
from ..errors import warn
from ..models.loading import MODELS
from ..readers.opening import open_source
from ..readers.options import ReadOptions
from ..storage.stores import is_store


def read(path: str | list[str], kind: str, reading: Mapping[str, Any], **keywords: Any) -> Dataset:
    """`ingest`, with a table taken as a model of that `kind` takes it, unless `reading` says otherwise."""
    if MODELS[kind]._layout == "long" or (isinstance(path, str) and is_store(path)):
        return ingest(path, **reading, **keywords)
    names = {option.name for option in fields(ReadOptions)} & reading.keys()
    source = open_source(path, ReadOptions(**{name: reading[name] for name in names}), "wide")
    return ingest(source, **{name: reading[name] for name in reading.keys() - names}, **keywords)


def warn_of_zeros(model: Any, data: Dataset) -> None:
    cells = data._cells
    if isinstance(cells, Sparse) and not cells.from_dense and getattr(model, "absent", None) == "zero":
        warn(
            "This model takes the held-out cells for zeros, so its held-out error overstates the true one. "
            'If absent cells are unknown rather than zero, give absent="missing" (--absent missing).'
        )


def describe_data(data: Dataset) -> dict[str, Any]:
    cells = data._cells
    return {
        "shape": data.shape,
        "modes": [ids.name for ids in cells.ids if ids.name],
        "form": "sparse" if isinstance(cells, Sparse) else "dense",
        "entries": data.nnz,
        "dtype": cells.dtype.name,
    }


def describe_model(model: Any) -> dict[str, Any]:
    fitted, history = model._fitted, model.history_
    return {
        "model": model._kind,
        "rank": fitted.factors[0].shape[1],
        "shape": [len(ids) for ids in fitted.ids],
        "sweeps": int(model.n_iter_),
        "converged": bool(model.converged_),
        "training_error": float(fitted.facts["error"]),
        "seconds": float(history["seconds"].sum()),
    }
