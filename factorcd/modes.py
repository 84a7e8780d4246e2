"""The modes of some data, which users give by number or by name."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .errors import InputError


@dataclass(frozen=True)
class Modes:
    names: tuple[str | None, ...]

    @classmethod
    def of(cls, ids: Iterable[Any]) -> "Modes":
        return cls(tuple(each.name for each in ids))

    @classmethod
    def unnamed(cls, count: int) -> "Modes":
        return cls((None,) * count)

    def __len__(self) -> int:
        return len(self.names)

    def number(self, mode: object, setting: str = "mode") -> int:
        """A job file's keys are text, so digits count as a number where no mode has them for its name."""
        count = len(self)
        if isinstance(mode, str) and self.names.count(mode) == 1:
            return self.names.index(mode)
        number = int(mode) if isinstance(mode, str) and mode.removeprefix("-").isdecimal() else mode
        if isinstance(number, Integral) and not isinstance(number, bool) and -count <= int(number) < count:
            return int(number) % count
        said = f"{setting} is {mode!r}" if setting.endswith("mode") else f"{setting} names the mode {mode!r}"
        numbers = f"a number from 0 to {count - 1}"
        if names := [repr(name) for name in self.names if name and self.names.count(name) == 1]:
            raise InputError(f"{said}. Choose one of {', '.join(names)}, or {numbers}.")
        raise InputError(f"{said}, but the data has {count} modes, with no names. Give {numbers}.")

    def numbers(self, modes: object, setting: str) -> tuple[int, ...]:
        """Of one mode, or of several, or of None."""
        return tuple(sorted({self.number(mode, setting) for mode in listed(modes)}))

    def spread(self, values: Mapping[Any, Any], setting: str, default: Any) -> list[Any]:
        """A dict as a list with a value for each mode."""
        spread, keys = [default] * len(self), {}  # type: ignore[var-annotated]
        for key, value in values.items():
            if (mode := self.number(key, setting)) in keys:
                raise InputError(
                    f"{setting} names one mode twice, as {keys[mode]!r} and {key!r}. Give it once."
                )
            spread[mode], keys[mode] = value, key
        return spread

    def called(self, mode: int) -> str:
        """For a message."""
        return repr(self.names[mode]) if self.names[mode] else f"mode {mode}"


def listed(modes: object) -> list[object]:
    if isinstance(modes, np.ndarray):
        return modes.ravel().tolist()
    if isinstance(modes, Sequence | set | frozenset) and not isinstance(modes, str):
        return list(modes)
    return [] if modes is None else [modes]
