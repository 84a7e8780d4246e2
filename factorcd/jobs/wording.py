"""Messages name settings as Python takes them. Here they are respelled for a command or a job file."""

import ast
import json
import re
from collections.abc import Callable
from typing import Any

# From a setting's name and value to its spelling, or None if there is no such setting here.
# The value is `...` where a message gives the name alone.
Speller = Callable[[str, Any], str | None]

_KINDS = {"Completion": "completion", "ImplicitMF": "implicit", "MF": "mf", "NMF": "nmf", "CP": "cp"}
_SCALAR = r"""(?:'(?:[^'\\]|\\.)*'|"[^"\\]*"|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|True|False)"""
_SEVERAL = rf"\[{_SCALAR}(?:, {_SCALAR})*\]|\({_SCALAR}(?:, {_SCALAR})+\)"
_OWN_FLAG = r"(?: \(--[^)]*\))?"
# A setting is a word of its own, so a path such as data/time=5/part.csv is none.
_START, _END = r"(?<!\S)", r"(?=[.,;:]?(?:\s|$))"
_SETTING = re.compile(
    rf"{_START}(?P<name>[a-z][a-z0-9_]*)=(?P<value>{_SCALAR}|{_SEVERAL})?"
    rf"(?: in ingest)?{_OWN_FLAG}{_END}"
    rf"|{_START}(?P<bare>[a-z][a-z0-9]*(?:_[a-z]+)+|l2|tol){_END}"
    rf"|(?<=[Uu]se )(?P<model>{'|'.join(_KINDS)}){_OWN_FLAG}{_END}"
    r"|(?<=such as )\(0, None\)"
)


def respelled(message: str, spell: Speller, nonnegative: str) -> str:
    """`nonnegative` is how the bounds (0, None) are written."""

    def replacement(found: re.Match[str]) -> str:
        if found["model"]:
            return spell("kind", _KINDS[found["model"]]) or found[0]
        if name := found["name"] or found["bare"]:
            return spell(name, _value(found["value"])) or found[0]
        return nonnegative

    return _SETTING.sub(replacement, message)


def for_job(message: str) -> str:
    """With each setting as its table and key, and its value in TOML."""
    from .spec import SCHEMA

    def spell(name: str, value: Any) -> str | None:
        table = next((table for table, keys in SCHEMA.items() if name in keys), None)
        if table is None:
            return None
        return f"{table}.{name}" + ("" if value is ... else f" = {json.dumps(value, ensure_ascii=False)}")

    return respelled(message, spell, "[0, inf]")


def _value(text: str | None) -> Any:
    if text is None:
        return ...
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
