"""The steps that commands and jobs have in common."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from ..data.cells import Sparse
from ..data.dataset import Dataset
from ..data.ingestion import Unread, coded_like, read_dataset
from ..errors import warn
from ..models.estimator import Estimator
from ..models.loading import FORMULATIONS

T = TypeVar("T")


def read(path: str | list[str], kind: str, reading: Mapping[str, Any], **keywords: Any) -> Dataset:
    """`ingest`, with a table taken as a model of that `kind` takes it, unless `reading` says otherwise."""
    return read_dataset(Unread.of(path, reading), FORMULATIONS[kind].layout, **keywords)


def read_for(model: Estimator, path: str | list[str], reading: Mapping[str, Any], **keywords: Any) -> Dataset:
    """More data for a fitted model, with words and weights as in its training data, or as in `reading`."""
    unread = coded_like(Unread.of(path, reading), model._fitted.facts.chosen.coding)
    return read_dataset(unread, model._formulation.layout, **keywords)


def hold_out_and_refit(
    model: Estimator,
    data: Dataset,
    sides: tuple[Dataset, Dataset],
    fit_trial: Callable[[Dataset], T],
    judge: Callable[[T, Dataset], dict[str, float]],
    refit: Callable[[Dataset], T] | None,
) -> tuple[T, dict[str, float]]:
    """A fit to keep, and the metrics of a trial on cells that it has not seen. `model` is the unfitted one.

    The refit is to all cells, since the trial would recommend held-out items that users already have.
    Commands and jobs differ in where each step keeps what it makes.
    """
    if isinstance(data._cells, Sparse) and model._formulation.loss(data._cells).absent_is_zero:
        warn(
            "This model takes the held-out cells for zeros, so its held-out error overstates the true one. "
            'If absent cells are unknown rather than zero, give absent="missing".'
        )
    train, test = sides
    trial = fit_trial(train)
    metrics = judge(trial, test)
    return refit(data) if refit else trial, metrics
