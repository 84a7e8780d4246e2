"""What a command says: its result on standard output, and all else on standard error."""

import contextlib
import io
import json
import logging
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..errors import FactorCDWarning, log, spelled_out

_RIVALS = "baseline", "recent"


class _Respelling(logging.Formatter):
    def __init__(self, respell: Callable[[str], str]) -> None:
        super().__init__()
        self._respell = respell

    def format(self, record: logging.LogRecord) -> str:
        return self._respell(super().format(record))


@contextlib.contextmanager
def speaking(quiet: bool, respell: Callable[[str], str]) -> Iterator[None]:
    """Show notes and warnings as plain lines."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # ids may hold any letter, whatever the locale
    handler, level = logging.StreamHandler(sys.stderr), log.level
    handler.setFormatter(_Respelling(respell))
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    said: set[str] = set()

    def show(message: Warning | str, *where: object, **more: object) -> None:
        if str(message) not in said:  # a command that fits twice would say it twice
            said.add(str(message))
            log.warning(f"Warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FactorCDWarning)
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def print_result(result: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(_plain(result), allow_nan=False))
    else:
        sys.stdout.writelines(f"{line}\n" for line in _lines(result))


def rounded(table: Any) -> Any:
    """A table of figures, with each as a result's own line would show it."""
    return table.map(lambda cell: _text(cell) if isinstance(cell, float) else cell)


def _plain(value: Any) -> Any:
    """In standard JSON, which has no NaN, no NumPy types and no dates."""
    if hasattr(value, "to_dict"):
        value = value.to_dict("records")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def _lines(result: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    """A line for each fact, with a metric's rivals and error beside it. Groups and tables are indented."""
    result = _with_unit(result)
    beside = {f"{rival}_{name}" for name in result for rival in _RIVALS} | {f"{name}_se" for name in result}
    names = [name for name in result if name not in beside]
    width = max(map(len, names), default=0)
    for name in names:
        value, label = result[name], name.replace("_", " ")
        if isinstance(value, Mapping):
            yield from (f"{indent}{label}", *_lines(value, indent + "  ")) if value else ()
        elif hasattr(value, "to_string"):
            table = value.map(lambda cell: spelled_out(cell) if isinstance(cell, str) else cell)
            yield f"{indent}{label}"
            yield from (f"{indent}  {row}" for row in table.to_string(index=False, max_cols=12).splitlines())
        elif value is not None and not (isinstance(value, list | tuple) and not value):
            rivals = [
                f"{each} {_text(result[key])}" for each in _RIVALS if (key := f"{each}_{name}") in result
            ]
            text = " × ".join(map(_text, value)) if name == "shape" else _text(value)
            text += f"  ({', '.join(rivals)})" * bool(rivals)
            text += f"  ± {result[key]:.2g}" if (key := f"{name}_se") in result else ""
            yield f"{indent}{label:<{width}}  {text}"


def _with_unit(result: Mapping[str, Any]) -> Mapping[str, Any]:
    """With any half-life of recent popularity as a duration."""
    if "recent_half_life" not in result:
        return result
    from ..data.times import show_duration

    shown = dict(result)
    seconds = shown.pop("recent_half_life_seconds", None)
    plain = f"{_text(result['recent_half_life'])} in the units of the times"
    return shown | {"recent_half_life": show_duration(seconds) if seconds else plain}


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return spelled_out(str(value))
