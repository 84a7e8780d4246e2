"""Figures of how well a model fits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .. import diagnostics
from ..analysis.selection import Selection
from ..errors import InputError
from ..models.estimator import Estimator, fitted_of
from .axes import BLUE, GREEN, GREY, LITERAL, ORANGE, legend_above, mode_name, prepared, texts

_POINTS, _EXTREMES = 3000, 100
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}


def convergence(model: Estimator, *, ax: Axes | None = None) -> Axes:
    """Draw the relative training error after each sweep, and any validation metric.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; on a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.random.default_rng(0).random((8, 6))
    >>> ax = fcd.plot.convergence(fcd.NMF(rank=2, max_iter=5, tol=0, random_state=0).fit(X))
    >>> ax.lines[0].get_xdata().tolist()  # the sweeps
    [1, 2, 3, 4, 5]
    """
    fitted_of(model)
    history, ax = model.history_, prepared(ax)
    marker = "." if len(history) <= 40 else None
    lines = ax.plot(history["sweep"], history["error"], color=BLUE, marker=marker, label="training error")
    ax.set(xlabel="sweep", ylabel="relative error")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _scale(ax, history["error"])
    for name in history.filter(like="validation_"):
        metric = name.partition("_")[2]
        label = f"validation {metric if metric == 'deviance' else metric.upper()}"
        lines += _second(ax, label).plot(
            history["sweep"], history[name], color=ORANGE, marker=marker, label=label
        )
    legend_above(ax, lines)
    return ax


def rank_selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out quality, the stability and any core consistency of each rank.

    Parameters
    ----------
    selection : Selection
        The result of `select_rank`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; on a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30)) + 0.1 * rng.normal(size=(40, 30))
    >>> selection = fcd.select_rank(fcd.MF(random_state=0), X, range(1, 4))
    >>> fcd.plot.rank_selection(selection).get_xlabel()
    'rank (best: 2)'
    """
    if not isinstance(selection, Selection):
        raise InputError(f"selection is a {type(selection).__name__}. Give the result of select_rank.")
    table, trials, ax = selection.table, selection.trials, prepared(ax)
    ranks, name = table["rank"], "ndcg" if "ndcg" in table else "held_out_error"
    lines = ax.plot(ranks, table[name], color=BLUE, marker="o", markersize=4, label="held out")
    ax.scatter(trials["rank"], trials[name], s=9, color=BLUE, alpha=0.35, linewidths=0)
    metric = "NDCG@10" if name == "ndcg" else "relative error"
    ax.set(xlabel=f"rank (best: {selection.best_rank})", ylabel=metric)
    if name != "ndcg":
        lines += ax.plot(ranks, table["training_error"], color=BLUE, linestyle=":", label="training")
        _scale(ax, table[[name, "training_error"]].to_numpy())
    second = _second(ax, "agreement")
    second.set_ylim(-0.04, 1.04)
    lines += second.plot(ranks, table["stability"], color=ORANGE, linewidth=1, marker=".", label="stability")
    if "core_consistency" in table:
        core = table["core_consistency"].clip(0) / 100
        lines += second.plot(ranks, core, color=GREEN, linewidth=1, marker=".", label="core consistency")
    ax.axvline(selection.best_rank, color=GREY, linewidth=8, alpha=0.2, zorder=0)
    if ranks.max() >= 8 * ranks.min() and len(ranks) < ranks.max() / 4:
        ax.set_xscale("log")
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    ticks = ranks[:: -(-len(ranks) // 14)]
    ax.set_xticks(ticks, list(map(str, ticks)))
    legend_above(ax, lines, ncols=2 if len(lines) == 4 else 3)
    return ax


def residuals(
    model: Estimator, X: Any = None, mode: int | str = 0, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw each row's residual against its leverage.

    Outliers lie high, and those to the right also bend the model. The most extreme rows are labelled.
    Of many rows, a sample and the extremes are drawn.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    X : array, sparse array, table, path or Dataset, optional
        The data of the fit. A recommender that has kept its entries needs none.
    mode : int or str, default 0
        The mode's number or name.
    ax : matplotlib.axes.Axes, optional
        Where to draw; on a new figure by default.
    **options
        `weights`, `memory` and `client`, as in `diagnostics.residuals`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import factorcd as fcd
    >>> X = [[3.0, 3], [4, 4], [1, -1]]
    >>> ax = fcd.plot.residuals(fcd.MF(rank=1).fit(X), X)
    >>> ax.texts[0].get_text()  # the row that fits worst
    '2'
    """
    fitted = fitted_of(model)
    mode = fitted.mode(mode)
    errors = diagnostics.residuals(model, X, mode, **options).to_numpy()
    leverages, ids = diagnostics.leverage(model, mode).to_numpy(), fitted.ids[mode]
    seen = np.flatnonzero(~np.isnan(errors))
    worst, strongest = (seen[np.argsort(-each[seen])[:_EXTREMES]] for each in (errors, leverages))
    shown, ax = np.unique([*seen[:: 1 + len(seen) // _POINTS], *worst, *strongest]).astype(int), prepared(ax)
    many = len(shown) > 300
    size = 7 if many else 20
    ax.scatter(leverages[shown], errors[shown], size, BLUE, alpha=0.5, linewidths=0, rasterized=many)
    note = f" ({len(shown):,} of {len(seen):,}, with the extremes)" * (len(shown) < len(seen))
    ax.set_xlabel(f"leverage of each {mode_name(ids, mode)}{' row' * (not ids.name)}{note}", **LITERAL)
    ax.set_ylabel(f"root mean square{' deviance' * model._formulation.loss_type.is_poisson} residual")
    ax.margins(0.07)
    ax.set_ylim(0, 1.1 * errors[shown].max(initial=0) or 1)
    ax.locator_params(axis="x", nbins=6)
    places = np.array([*worst[:3], *strongest[:2]], int)
    _annotate(ax, np.column_stack([leverages[places], errors[places]]), texts(ids.take(places)))
    return ax


def _annotate(ax: Axes, points: np.ndarray, labels: list[str]) -> None:
    """Leaves out a label that would run into an earlier one."""
    limits, taken = np.array([ax.get_xlim(), ax.get_ylim()]), np.zeros((0, 2))
    for point, label in zip(points, labels, strict=True):
        place = (point - limits[:, 0]) / (limits[:, 1] - limits[:, 0])
        if not (np.abs(taken - place) < [0.1 + 0.02 * len(label), 0.06]).all(axis=1).any():
            taken, right = np.vstack([taken, place]), place[0] > 0.6
            side: dict[str, Any] = {"ha": "right" if right else "left", "textcoords": "offset points"}
            ax.plot(*point, "o", color=ORANGE, markersize=4)
            shift = -3 if right else 3, 3
            ax.annotate(label, point, shift, fontsize="small", bbox=_BACKING, **side, **LITERAL)


def _scale(ax: Axes, errors: Any) -> None:
    """Logarithmic where the errors span a decade, with plain numbers."""
    if np.max(errors) > 10 * np.min(errors) > 0:
        ax.set_yscale("log")
        narrow = np.max(errors) < 300 * np.min(errors)
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())


def _second(ax: Axes, label: str) -> Any:
    second = ax.twinx()
    second.spines["top"].set_visible(False)
    second.set_ylabel(label)
    return second
