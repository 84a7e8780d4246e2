"""Matrix and tensor factorization by block coordinate descent.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import Any

from . import moved

__version__ = "0.2.0"

_HOMES = {
    "CP": "models.cp",
    "Completion": "models.completion",
    "ConvergenceWarning": "errors",
    "Dataset": "data.dataset",
    "FactorCDError": "errors",
    "FactorCDWarning": "errors",
    "ImplicitMF": "models.implicit",
    "Importance": "orders",
    "MF": "models.matrix",
    "NMF": "models.matrix",
    "consensus": "analysis.consensus",
    "evaluate": "analysis.evaluation",
    "export": "analysis.export",
    "ingest": "data.ingestion",
    "load": "models.loading",
    "report": "analysis.report",
    "select_rank": "analysis.selection",
    "split": "data.splits",
    "tune": "analysis.tuning",
}
_MODULES = ("diagnostics", "linear", "plot")
__all__ = sorted(_HOMES)
moved.register()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
