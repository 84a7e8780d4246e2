"""What commands and jobs say of a data set or a model."""

from typing import TYPE_CHECKING, Any

from ..data.cells import Sparse
from ..data.dataset import Dataset
from ..data.times import show_duration

if TYPE_CHECKING:  # `ingest` describes its data set, and needs no model
    from ..models.fitted import Fitted


def describe_data(data: Dataset) -> dict[str, Any]:
    cells = data._cells
    return {
        "shape": data.shape,
        "modes": [ids.name for ids in cells.ids if ids.name],
        "form": "sparse" if isinstance(cells, Sparse) else "dense",
        "entries": data.nnz,
        "dtype": cells.dtype.name,
    }


def describe_model(kind: str, fitted: "Fitted") -> dict[str, Any]:
    chosen = fitted.facts.chosen
    described: dict[str, Any] = {
        "model": kind,
        "rank": fitted.factors[0].shape[1],
        "shape": [len(ids) for ids in fitted.ids],
        "sweeps": len(fitted.history),
        "converged": bool(fitted.facts.converged),
        "training_error": float(fitted.facts.error),
    }
    if chosen.threshold:
        described["threshold"] = chosen.threshold
    if half_life := chosen.half_life:
        described["half_life"] = show_duration(half_life / chosen.second) if chosen.second else half_life
    return described | {"seconds": float(sum(row["seconds"] for row in fitted.history))}
