"""Fits that serve only to make a choice: they are quiet, and leave nothing behind."""

import contextlib
import logging
import warnings
from collections.abc import Iterator

from ..data.cells import Cells
from ..errors import FactorCDWarning, log
from ..storage.location import Location
from ..storage.writer import Writer
from .progress import say


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """Most trials have the wrong rank on purpose, so their warnings and notes are no news."""

    def is_news(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO or record.funcName == say.__name__

    log.addFilter(is_news)
    try:
        with warnings.catch_warnings(action="ignore", category=FactorCDWarning):
            yield
    finally:
        log.removeFilter(is_news)


def model_store(
    scratch: Location | None, cells: Cells, rank: int, name: str = "trial"
) -> contextlib.AbstractContextManager[Writer | None]:
    """For factors, and any covariances of their rows, that may be too large for memory."""
    if scratch and sum(cells.shape) * rank**2 > 2**20:
        return Writer(scratch / name, "model", overwrite=True)
    return contextlib.nullcontext()
