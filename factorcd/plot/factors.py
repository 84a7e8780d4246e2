"""Figures of the components."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from ..checks import whole
from ..data.ids import Ids
from ..errors import InputError
from ..measures.components import is_smooth, runs, top_rows
from ..models.estimator import Estimator, fitted_of
from .axes import BLUE, LITERAL, ORANGE, legend_above, mode_name, prepared, texts

_MOST_LINES, _MOST_BARS, _MOST_LABELS = 10, 60, 30
_BINS, _STRIPES = 600, 300


def components(
    model: Estimator, mode: int | str = -1, *, which: Any = None, kind: str = "auto", ax: Axes | None = None
) -> Axes:
    """Draw one mode's factor.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    mode : int or str, default -1
        The mode's number or name.
    which : int or list of int, optional
        The components to draw; all by default.
    kind : {"auto", "lines", "map"}, default "auto"
        A map is a heat map, with each component scaled to its largest value. "auto" draws up to 10
        components as lines if neighbouring rows are alike, as in a spectrum, or as bars if there are few
        rows; and else a map.
    ax : matplotlib.axes.Axes, optional
        Where to draw; on a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import factorcd as fcd
    >>> model = fcd.NMF(rank=2, random_state=0).fit([[2.0, 2, 0], [4, 4, 0], [0, 0, 3]])
    >>> ax = fcd.plot.components(model, kind="lines")
    >>> len(ax.lines)  # one for each component
    2
    >>> ax.figure.savefig("components.png")
    """
    fitted = fitted_of(model)
    mode = fitted.mode(mode)
    factor, ids = fitted.factors[mode], fitted.ids[mode]
    given = range(factor.shape[1]) if which is None else np.ravel(which).tolist()
    chosen = [whole("A component in which", each, 0, factor.shape[1] - 1) for each in given]
    if kind not in ("auto", "lines", "map") or not chosen:
        raise InputError(
            f'kind is {kind!r} and which is {which!r}. Give "auto", "lines" or "map", and some components.'
        )
    ax, smooth, few = prepared(ax), is_smooth(factor), kind == "auto" and len(chosen) <= _MOST_LINES
    ax.set_xlabel(mode_name(ids, mode), **LITERAL)
    if kind == "lines" or (few and smooth):
        _lines(ax, factor, ids, chosen)
    elif few and len(ids) * len(chosen) <= _MOST_BARS and len(ids) <= _MOST_LABELS:
        _bars(ax, factor, ids, chosen)
    else:
        _map(ax, factor, ids, chosen, grouped=not smooth and len(ids) > _STRIPES // 3)
        return ax
    ax.set_ylabel("loading")
    if len(chosen) <= _MOST_LINES:
        legend_above(
            ax, title="component", title_fontsize="small", alignment="left", ncols=min(len(chosen), 8)
        )
    return ax


def top_ids(
    model: Estimator, component: int = 0, mode: int | str = -1, *, n: int = 10, ax: Axes | None = None
) -> Axes:
    """Draw bars for the ids with the largest loadings, of either sign, in one component.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    component : int, default 0
        The component's number.
    mode : int or str, default -1
        The number or name of the mode whose ids are shown.
    n : int, default 10
        How many ids to show, at most 100.
    ax : matplotlib.axes.Axes, optional
        Where to draw; on a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import factorcd as fcd
    >>> counts = pd.DataFrame({"cat": [2, 4], "dog": [5, 10], "eel": [1, 2]})
    >>> ax = fcd.plot.top_ids(fcd.NMF(rank=1).fit(counts), n=2)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['dog', 'cat']
    """
    fitted = fitted_of(model)
    mode = fitted.mode(mode)
    component = whole("component", component, 0, fitted.factors[mode].shape[1] - 1)
    places, values = (each[component] for each in top_rows(fitted.factors[mode], whole("n", n, 1, 100)))
    ax, ids = prepared(ax), fitted.ids[mode]
    ax.barh(range(len(values)), values, color=[BLUE if value >= 0 else ORANGE for value in values])
    ax.set_yticks(range(len(values)), texts(ids.take(places), 32), **LITERAL)
    ax.set(ylim=(len(values) - 0.4, -0.6), xlabel=f"loading in component {component}")
    ax.set_ylabel(mode_name(ids, mode), **LITERAL)
    return ax


def _lines(ax: Axes, factor: Any, ids: Ids, chosen: list[int]) -> None:
    places, values = _envelope(factor, chosen)
    labels = ids.take(places)
    steps = np.diff(labels).astype(float) if labels.dtype.kind in "iufM" else np.array([np.nan])
    if not (measured := (steps >= 0).all() or (steps <= 0).all()):
        _label_rows(ax, ids, np.arange(len(ids)))
    ax.plot(labels if measured else places, values, label=list(map(str, chosen)), linewidth=1.3)
    ax.margins(x=0.01)
    if labels.dtype.kind == "M" and measured:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _envelope(factor: Any, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Positions and rows. A long factor is cut into bins, each drawn as its least and its largest value."""
    if len(factor) <= 2 * _BINS:
        return np.arange(len(factor)), np.asarray(factor)[:, chosen]
    places, values, step = [], [], len(factor) // _BINS
    for low, rows in runs(factor):
        starts, columns = np.arange(0, len(rows), step), rows[:, chosen]
        ends = [extreme.reduceat(columns, starts) for extreme in (np.minimum, np.maximum)]
        places.append(np.repeat(low + starts, 2))
        values.append(np.stack(ends, axis=1).reshape(-1, len(chosen)))
    return np.concatenate(places), np.concatenate(values)


def _bars(ax: Axes, factor: Any, ids: Ids, chosen: list[int]) -> None:
    rows, width = np.arange(len(ids)), 0.8 / len(chosen)
    for place, component in enumerate(chosen):
        ax.bar(rows - 0.4 + place * width, factor[:, component], width, align="edge", label=str(component))
    _label_rows(ax, ids, rows)


def _map(ax: Axes, factor: Any, ids: Ids, chosen: list[int], grouped: bool) -> None:
    """Evenly spaced rows. If their order means nothing, they are `grouped` by strongest component."""
    places = np.linspace(0, len(ids) - 1, min(len(ids), _STRIPES)).round().astype(int)
    values = np.asarray(factor[places], float)[:, chosen]
    values /= np.abs(values).max(axis=0).clip(np.finfo(float).tiny)
    notes = [f"{len(places)} of {len(ids):,}"] * (len(places) < len(ids))
    if grouped and values.min() >= 0:  # signed loadings of pure noise would show a diagonal too
        strongest = np.abs(values).argmax(axis=1)
        values = values[np.lexsort((-values[np.arange(len(values)), strongest], strongest))]
        notes.append("by strongest component")
        ax.set_xticks([])
    else:
        _label_rows(ax, ids, places)
    colours = {"cmap": "RdBu", "vmin": -1} if values.min() < 0 else {"cmap": "Blues", "vmin": 0}
    image = ax.imshow(values.T, aspect="auto", interpolation="nearest", vmax=1, **colours)  # type: ignore[arg-type]
    ticks = MaxNLocator(12, integer=True, steps=[1, 2, 5, 10]).tick_values(0, len(chosen) - 1)
    shown = sorted({int(tick) for tick in ticks if 0 <= tick < len(chosen)})
    ax.set_yticks(shown, [str(chosen[each]) for each in shown])
    ax.set_ylabel("component")
    ax.set_xlabel(ax.get_xlabel() + f"\n({', '.join(notes)})" * bool(notes), **LITERAL)
    ax.figure.colorbar(image, ax=ax, label="loading ÷ largest", aspect=30, pad=0.02)


def _label_rows(ax: Axes, ids: Ids, places: np.ndarray) -> None:
    """The rows `places` stand at 0, 1, 2 and so on."""
    ticks = np.arange(0, len(places), 1 if len(places) <= _MOST_LABELS else -(-len(places) // 8))
    labels = texts(ids.take(places[ticks]), 16)
    crowded = len(labels) * (max(map(len, labels)) + 1) > 56
    slant: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
    ax.set_xticks(ticks, labels, **LITERAL, **(slant if crowded else {}))
