"""`report`: one HTML page about a fitted model, which needs nothing else to open."""

import inspect
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .. import __version__, diagnostics, plot
from ..data.dataset import Dataset
from ..data.moving import fetched
from ..data.times import show_duration
from ..errors import InputError
from ..measures.components import is_smooth, top_rows
from ..measures.metrics import ERRORS
from ..models.estimator import Estimator, fitted_of
from ..models.fitted import Fitted
from ..models.loading import load
from ..models.summary import bullets, data_facts, fact_table, fit_facts, printable, shown
from ..plot.axes import mode_name
from ..runtime.workspace import workspace
from ..storage.addresses import locate
from ..storage.drafts import write_output
from ..storage.location import Location
from ..storage.stores import Path
from . import page, showcase, verdict
from .core import MOST_CORE
from .selection import Selection

_TOP, _LISTED = 5, 12  # ids of each component; components that show without a click
_QUICK = 2**27  # entries × rank up to which a recommender's own entries are scored unasked
_LOW_CORE = (
    "Core consistency is under 50, so these components may describe the data without being its true parts. "
    "Before you interpret them, try a lower rank, or check their stability with consensus."
)


def report(
    model: Estimator | Path,
    out: Path,
    *,
    data: Any = None,
    metrics: Mapping[str, float] | None = None,
    selection: Selection | None = None,
    memory: str | float | None = None,
    client: Any = None,
) -> None:
    """Write one self-contained HTML page of a model's data, settings, quality, warnings and figures.

    A recommender's page leads with the verdict against the baselines, and shows sample lists.

    Parameters
    ----------
    model : MF, NMF, CP, Completion, ImplicitMF or path
        A fitted model, or the path of a stored one.
    out : path or URL
        The file to write, whose name must end in .html or .htm.
    data : array, sparse array, table, path or Dataset, optional
        What the model was fitted to, for residuals and core consistency.
    metrics : dict, optional
        A result of `evaluate`, to show beside its baseline.
    selection : Selection, optional
        A result of `select_rank`.
    memory, client : optional
        As in `fit`, for the passes over `data`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import factorcd as fcd
    >>> X = [[2.0, 2, 0], [4, 4, 0], [0, 0, 3]]
    >>> fcd.report(fcd.NMF(rank=2, random_state=0).fit(X), "report.html", data=X)
    >>> "The fit gave no warnings." in Path("report.html").read_text(encoding="utf-8")
    True
    """
    target = check_out(out)
    model = load(model) if isinstance(model, str | os.PathLike | Location) else model
    fitted, compute = fitted_of(model), {"memory": memory, "client": client}
    if metrics is not None and not isinstance(metrics, Mapping):
        raise InputError(f"metrics is {printable(metrics, 60)}. Give the result of evaluate, or None.")
    searched = _search(selection) if selection is not None else ""
    if data is not None:  # it is read once, for all passes
        with workspace(model.n_jobs, memory, client) as work:
            cells = model._formulation.read_later(data, fitted.facts.chosen, work)
            data = Dataset(fetched(cells, work))
    core = _core_consistency(model, data, compute)
    metrics, recommends = metrics or {}, model._formulation.has_users and len(fitted.ids) == 2
    said = [*verdict.shortfalls(model, metrics).values(), *diagnostics.problems(model)]
    said += list(selection.warnings if selection else ())
    if core < 50:
        said.append(_LOW_CORE)
    narrow = len(fitted.ids) % 3 == 0 and fitted.facts.rank <= 6
    modes = range(len(fitted.ids))
    factors = (page.figure("", plot.components, model, mode, narrow=narrow) for mode in modes)
    about = page.section("Data and fit", fact_table(_facts(fitted, core)))
    quality = page.section("Quality", *_quality(model, metrics))
    if recommends:
        lead = [showcase.verdict(model, metrics), bullets(said), quality]
        lead += [*showcase.sections(model, compute), page.columns(about)]
    else:
        lead = [bullets(said) or "<p>The fit gave no warnings.</p>", page.columns(about, quality)]
    body = [
        *lead,
        page.section("Components", page.columns(*factors, narrow=narrow), *_top_ids(model)),
        searched,
        page.section("Convergence and residuals", page.columns(*_fit(model, data, compute))),
        page.section("Settings", *_settings(model)),
        f"<footer>Written by factorcd {__version__}.</footer>",
    ]
    write_output(target, page.page(f"{type(model).__name__} of rank {fitted.facts.rank}", body).encode())


def check_out(out: Path) -> Location:
    """A slip in the name must not replace a file of data."""
    if not (target := locate(out)).name.lower().endswith((".html", ".htm")):
        raise InputError(f"The report would go to {target}. Give a name that ends in .html.")
    return target


def _facts(fitted: Fitted, core: float) -> dict[str, Any]:
    facts = data_facts(fitted) | {"Mean": fitted.facts.mean} | fit_facts(fitted)
    if fitted.facts.chosen.threshold:
        facts["Residuals discounted beyond"] = fitted.facts.chosen.threshold
    return facts if np.isnan(core) else facts | {"Core consistency": _core_text(core)}


def _core_text(core: float) -> str:
    return "below 0" if core < 0 else shown(core)


def _core_consistency(model: Estimator, data: Any, compute: dict[str, Any]) -> float:
    rank, modes = model._fitted.facts.rank, len(model._fitted.ids)
    if data is None or not model._formulation.identifiable or modes < 3 or rank**modes > MOST_CORE:
        return np.nan
    return diagnostics.core_consistency(model, data, **compute)


def _quality(model: Estimator, metrics: Mapping[str, float]) -> Iterator[str]:
    facts, more = (
        model._fitted.facts,
        {"Recent popularity": "recent_{}", "The model's standard error": "{}_se"},
    )
    names = [name for name in verdict.LABELS if name in metrics]
    more = {head: key for head, key in more.items() if any(key.format(name) in metrics for name in names)}

    def figure(key: str) -> str:
        return shown(float(metrics.get(key, np.nan)))

    training = shown(facts.error), f"{shown(facts.baseline_error)} (the mean)"
    rows = [[shown(f"Relative training error{_of_loss(model)}"), *training, *["–"] * len(more)]]
    for name in names:
        label = "Held-out " * (name in ERRORS) + verdict.label(name, metrics)
        theirs = f"{figure(f'baseline_{name}')} ({verdict.rival_name(model, name, 'baseline')})"
        rows.append(
            [shown(label), figure(name), theirs, *(figure(key.format(name)) for key in more.values())]
        )
    yield page.table(("", "Model", "Baseline", *more), rows)
    if not names:
        yield "<p>Training error flatters a model. Give metrics= or --test for held-out figures.</p>"


def _of_loss(model: Estimator) -> str:
    loss = model._formulation.loss_type
    return "" if loss.is_quadratic else ", by Poisson deviance" if loss.is_poisson else ", by Huber's loss"


def _top_ids(model: Estimator) -> Iterator[str]:
    fitted, shares = model._fitted, diagnostics.shares(model)
    modes = range(len(fitted.ids))
    cells = zip(*(_leaders(fitted, mode) for mode in modes), strict=True)
    rows = [
        [str(component), page.bar(share, shares.max()), *leaders]
        for component, (share, leaders) in enumerate(zip(shares, cells, strict=True))
        if share >= 1e-8
    ]
    names = (mode_name(fitted.ids[mode], mode) for mode in modes)
    kinds = ["Peak" if is_smooth(each) else "Top" for each in fitted.factors]
    heads = ["Component", "Share", *(f"{kind} in {name}" for kind, name in zip(kinds, names, strict=True))]
    yield page.table(heads, rows[:_LISTED])
    if more := rows[_LISTED:]:
        yield page.folded(f"{len(more)} more components", page.table(heads, more))
    if len(rows) < len(shares):
        yield f"<p>{len(shares) - len(rows)} of {len(shares)} components are empty, and not listed.</p>"
    if any('class="negative"' in cell for row in rows for cell in row):
        yield '<p>Ids in <bdi class="negative">orange</bdi> have negative loadings.</p>'


def _leaders(fitted: Fitted, mode: int) -> Iterator[str]:
    """Each component's top ids. Along a smooth mode they would all be neighbours, so one will do."""
    factor, ids = fitted.factors[mode], fitted.ids[mode]
    places, values = top_rows(factor, 1 if is_smooth(factor) else min(_TOP, -(-len(ids) // 3)))
    for labels, loadings in zip(ids.take(places), values, strict=True):
        yield " ".join(
            f'<bdi class="{"negative" * bool(value < 0)}" title="{value:.4g}">'
            f"{shown(printable(label, 60))}</bdi>"
            for label, value in zip(labels, loadings, strict=True)
            if value
        )


def _search(selection: Selection) -> str:
    caption = "Medians over the starts. The band marks the best rank."
    figure = page.figure(caption, plot.rank_selection, selection)
    table = selection.table.drop(columns=["shortfall", "seconds"])
    if "core_consistency" in table:
        table["core_consistency"] = table["core_consistency"].map(_core_text)
    rows = (
        [f"<mark>{rank}</mark>" if rank == selection.best_rank else str(rank), *map(shown, figures)]
        for rank, *figures in table.itertuples(index=False)
    )
    words = {name: name.replace("_out", "-out").replace("_", " ").capitalize() for name in table}
    heads = [{"r2": "R²", "ndcg": "NDCG"}.get(name, words[name]) for name in table]
    return page.section("Choice of rank", page.columns(figure, page.table(heads, rows)))


def _fit(model: Estimator, data: Any, compute: dict[str, Any]) -> Iterator[str]:
    fitted = model._fitted
    measure = _of_loss(model) or ", as a share of the data's norm"
    yield page.figure(f"The error after each sweep{measure}.", plot.convergence, model)
    if data is None and not (fitted.entries and fitted.entries.nnz * fitted.facts.rank <= _QUICK):
        yield "<p>Residuals are drawn if the report is given the data of the fit (data=, or --data).</p>"
        return
    caption = "Rows that lie high fit badly. Those to the right steer the model most."
    yield page.figure(caption, plot.residuals, model, data, **compute)
    if fitted.facts.chosen.threshold:
        yield _discounted(diagnostics.outliers(model, data, _LISTED, **compute), fitted.facts.cells)


def _discounted(outliers: Any, cells: int) -> str:
    worst = outliers.drop(columns="weight")
    rows = (
        [*(shown(printable(each, 60)) for each in ids), *map(shown, rest)]
        for ids, *rest in worst.itertuples()
    )
    heads = [*map(str, worst.index.names), *map(str.capitalize, worst.columns)]
    count = f"The fit discounted {outliers.attrs['count']:,} of {cells:,} cells."
    return (
        f"<div><p>{count} The worst:</p>{page.table(heads, rows)}</div>" if len(worst) else f"<p>{count}</p>"
    )


def _settings(model: Estimator) -> Iterator[str]:
    """Those that were set or chosen from the data, and then the defaults."""
    settings, chosen = model._formulation.stored_parameters(model._fitted.modes), model._fitted.facts.chosen
    defaults = inspect.signature(type(model)).parameters
    plain = {name: value for name, value in settings.items() if value == defaults[name].default}
    derived = {
        name: f"{f'{value:.4g}' if isinstance(value, float) else value} (chosen from the data)"
        for name, value in vars(chosen).items()
        if name in settings and settings[name] in ("auto", None)
    } | ({"l2": "learned from the data"} if chosen.learned and settings["l2"] == "auto" else {})
    if settings.get("half_life") == "auto":
        length = chosen.half_life
        found = show_duration(length / chosen.second) if length and chosen.second else length or "none"
        derived["half_life"] = f"{found} (chosen from the data)"
    given = {name: str(value) for name, value in settings.items() if name not in plain and name != "verbose"}
    yield page.columns(fact_table(given | derived))
    rest = {name: str(value) for name, value in plain.items() if name not in derived}
    yield page.folded(f"{len(rest)} more, at their defaults", page.columns(fact_table(rest)))
