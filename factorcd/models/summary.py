"""A fitted model in a few lines of HTML, for notebooks and the report. Users' text is always escaped."""

import math
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from ..errors import spelled_out
from .fitted import Fitted


def printable(label: Any, longest: int = 200) -> str:
    """Control characters are spelled out. A long label loses its middle, since ids often share a prefix."""
    text, tail = str(label), longest // 3
    return spelled_out(text if len(text) <= longest else f"{text[: longest - tail - 1]}…{text[-tail:]}")


def shown(value: Any) -> str:
    """Any value as HTML text."""
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{value:.4g}"
    return f"{value:,}" if type(value) is int else escape(printable(value, 400))


def data_facts(fitted: Fitted) -> dict[str, Any]:
    sizes, names, cells = list(map(len, fitted.ids)), [ids.name for ids in fitted.ids], fitted.facts.cells
    modes = " × ".join(name or f"mode {mode}" for mode, name in enumerate(names))
    shape = " × ".join(f"{size:,}" for size in sizes) + f" ({modes})" * any(names)
    return {"Shape": shape, "Cells given": f"{cells:,} ({100 * cells / math.prod(sizes):.3g}% of all)"}


def fit_facts(fitted: Fitted) -> dict[str, Any]:
    facts, seconds = fitted.facts, sum(row["seconds"] for row in fitted.history)
    ending = "converged" if facts.converged else "stopped before converging"
    return {"Rank": facts.rank, "Sweeps": f"{len(fitted.history):,} in {seconds:.3g} s, {ending}"}


def fact_table(facts: Mapping[str, Any]) -> str:
    cell = 'style="text-align:left"'
    pairs = (map(shown, pair) for pair in facts.items())
    rows = (f"<tr><th {cell}>{name}</th><td {cell}>{value}</td></tr>" for name, value in pairs)
    return f"<table>{''.join(rows)}</table>"


def bullets(messages: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return f'<ul class="warnings">{items}</ul>' if items else ""


def summary(title: str, fitted: Fitted) -> str:
    baseline = fitted.facts.baseline_error
    error = f"{shown(fitted.facts.error)}, against {shown(baseline)} for the mean alone"
    table = fact_table(data_facts(fitted) | fit_facts(fitted) | {"Relative error": error})
    return f"<div><code>{shown(title)}</code>{table}{bullets(fitted.facts.warnings)}</div>"
