"""Former homes of private names. A pickle names a class or a function by its module, and must still open."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# For each module that a release had and this one lacks: where its names went, and those that changed.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "data.readers.arrays": ("readers.arrays", {}),
    "data.readers.options": ("readers.options", {}),
    "solve.priors": ("solve.objective.priors", {"Priors": "Hyperparameters"}),
    "storage.shelf": ("runtime.scratch", {"Parcel": "ScratchArray"}),
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that inspect every module must not cause an import
            raise AttributeError(name)
        home, renamed = _MOVED[self.__name__.removeprefix("factorcd.")]
        return getattr(import_module(f"factorcd.{home}"), renamed.get(name, name))


def register() -> None:
    sys.modules.update({f"factorcd.{name}": _FormerModule(f"factorcd.{name}") for name in _MOVED})
