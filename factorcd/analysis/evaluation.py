"""`evaluate`: a model's quality on held-out data, each figure beside that of a baseline."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..checks import whole
from ..data.cells import Cells, Dense, Part, Sparse
from ..data.ingestion import as_cells
from ..data.reshaping import observed_entries
from ..data.sizes import cells_size
from ..errors import InputError, warn
from ..measures.metrics import ranking_means
from ..models.estimator import fitted_of
from ..models.fitted import Fitted
from ..models.losses import refuse_negative
from ..models.matching import relabelled
from ..models.residuals import error_sums, parts
from ..runtime.forecast import leading_to
from ..runtime.workspace import Workspace, workspace
from ..serving.lists import Server
from ..serving.quality import ABOVE_ZERO, Judge, Link
from ..serving.ranker import PICKS, ItemRuns
from ..solve.objective.losses import Loss
from .baselines import baseline, entry_counts
from .forecast import judging_need


def evaluate(
    model: Any,
    test: Any,
    *,
    k: int | None = 10,
    threshold: float | None = None,
    memory: str | float | None = None,
    client: Any = None,
) -> dict[str, float]:
    """Judge a fitted model on the cells that `test` holds. Each metric m comes with `baseline_m`.

    Models that predict values give `rmse` and `mae`, beside biases alone for `Completion` and the
    training mean for the others. A model of another loss also gives the mean of that: `deviance` under
    Poisson's, and `huber`. Recommenders give `precision`, `recall`, `map`, `ndcg` and
    `coverage` of their top `k` unseen items, beside the most popular unseen items.

    Cells whose ids had no training entry are judged like all others, by the model's fallback.
    `cold_cells` counts them out of `cells`, and `cold_users` such users out of `users`.

    Parameters
    ----------
    test : anything that `fit` takes, such as the second result of `split`
    k : the length of a list; None skips the ranking metrics
    threshold : the least held-out value that makes an item relevant. By default every held-out
        item is, but for a zero in implicit feedback.
    """
    fitted, formulation = fitted_of(model), model._formulation
    lists_only = formulation.loss_type.is_ranking
    k = None if k is None else whole("k", k, 1)
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise InputError(f"threshold is {threshold!r}. Give a finite number, such as 4.")
    ranks = k and formulation.has_users and fitted.entries and len(fitted.ids) == 2
    if lists_only and not ranks:
        raise InputError(
            "ImplicitMF is judged by its top k unseen items. Give k, and a model saved with its entries."
        )
    if threshold is not None and not ranks:
        warn("threshold says which items are relevant to lists, and no lists are judged here. Leave it out.")
    fitted.server.read_ids()
    wide = np.float64 if fitted.facts.chosen.dtype == "float64" else None
    with workspace(model.n_jobs, memory, client) as work, leading_to(judging_need):
        if fitted.entries:
            work.expect(cells_size(fitted.entries))
        cells = as_cells(test, work, layout=formulation.layout, dtype=wide)
        cells = relabelled(formulation, fitted.ids, cells, work)
        counts = entry_counts(fitted, lists_only, work) if fitted.entries else None
        links = _link(cells, fitted, counts)
        loss = replace(formulation.judging_loss(cells, fitted.facts.chosen), background=0.0)
        if loss.is_poisson:
            refuse_negative(cells, work)
        metrics = {} if lists_only else _errors(fitted, cells, loss, links, work)
        if k and ranks and counts:
            least = threshold if threshold is not None else ABOVE_ZERO if lists_only else -np.inf
            sparse = observed_entries(cells, work) if isinstance(cells, Dense) else cells
            popular = ItemRuns.of(np.zeros((len(counts[1]), 1), np.float32), counts[1]).kept()
            judge = Judge(
                k, float(least), formulation.repeat_rule, links, popular.size, popular.runs, warns=True
            )
            ranked = _rankings(fitted.server, sparse, judge, work)
            metrics |= {name: value for name, value in ranked.items() if name not in metrics}
        return metrics


def _link(cells: Cells, fitted: Fitted, counts: Sequence[np.ndarray] | None) -> list[Link]:
    links = []
    for mode, (theirs, ours) in enumerate(zip(cells.ids, fitted.ids, strict=True)):
        positions = ours.rows_for(theirs).astype(np.int32)
        if (unknown := positions < 0).all():
            raise InputError(
                f"The model knows none of the test data's ids in mode {mode}, such as "
                f"{theirs.take([0]).tolist()[0]!r}. Check its columns and their order."
            )
        links.append(Link(positions, unknown | (counts[mode][positions] == 0) if counts else unknown))
    return links


def _beside(metrics: dict[str, float], theirs: dict[str, float]) -> dict[str, float]:
    return metrics | {f"baseline_{name}": value for name, value in theirs.items()}


def _errors(fitted: Fitted, cells: Cells, loss: Loss, links: list[Link], work: Workspace) -> dict[str, float]:
    if isinstance(cells, Sparse) and not cells.valued:
        raise InputError(
            "The test data has no values to compare with. Name their column with value= in ingest."
        )
    positions = None if cells.ids == fitted.ids else [link.positions for link in links]
    sides, cold = [], 0
    for scorer in (fitted.scorer, baseline(fitted, loss, work)):
        squared, absolute, count, own = error_sums(scorer, cells, loss, work, positions=positions).tolist()
        sides.append({"rmse": math.sqrt(squared / max(count, 1)), "mae": absolute / max(count, 1)})
        if not loss.is_quadratic:
            sides[-1][loss.metric] = loss.as_metric(own / max(count, 1))
    if any(link.cold.any() for link in links):
        marks = work.runner.share(tuple, [link.cold for link in links])
        cold = sum(work.runner.map(_cold_cells, ((part, marks) for part in parts(cells, loss))))
    return _beside(*sides) | {"cells": int(count), "cold_cells": cold}


def _cold_cells(part: Part, marks: Sequence[np.ndarray]) -> int:
    return int(np.logical_or.reduce(list(map(np.take, marks, part().coords))).sum())


def _rankings(server: Server, test: Sparse, judge: Judge, work: Workspace) -> dict[str, float]:
    pages, picks = server.user_pages(), int(test.layouts[0].sizes.max()) + min(PICKS, test.shape[0] * judge.k)
    common_bytes = 50 * judge.items + 5 * sum(test.shape)
    runs = server.item_runs().share(work, pages.task_bytes + 80 * picks, common_bytes)
    sums, coverage, counts = judge.quality(pages, runs, test, work.runner)
    if not sums[0, -1]:
        raise InputError(
            "No held-out value is high enough to be relevant. Give other data or a lower threshold."
        )
    ours, theirs = (ranking_means(sums[side]) | {"coverage": float(coverage[side])} for side in (0, 1))
    return _beside(ours, theirs) | {"k": judge.k, "users": int(sums[0, -1]), **counts}
