"""The look that all figures share, and users' labels as plain text."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..data.ids import Ids
from ..errors import InputError
from ..models.summary import printable

BLUE, ORANGE, GREEN, GREY = "#2563a8", "#d1600f", "#2a8a5c", "#77808a"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ in an id is no formula


def prepared(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one Matplotlib Axes, or None for a new figure.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def texts(labels: Iterable[Any], longest: int = 22) -> list[str]:
    return [printable(_brief(label), longest) for label in labels]


def _brief(label: Any) -> Any:
    if isinstance(label, np.datetime64):
        return np.datetime_as_string(label, "auto")
    return f"{label:.6g}" if isinstance(label, float | np.floating) and label % 1 else label


def mode_name(ids: Ids, mode: int) -> str:
    return printable(ids.name, 40) if ids.name else f"mode {mode}"


def legend_above(ax: Axes, handles: Any = None, **options: Any) -> None:
    """Where it hides nothing."""
    handles = handles or ax.get_legend_handles_labels()[0]
    spacing = {"handlelength": 1.4, "columnspacing": 1.1, "borderaxespad": 0.1}
    options = {"ncols": len(handles), "frameon": False, "fontsize": "small", **spacing, **options}
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), **options)
