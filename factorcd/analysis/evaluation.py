"""`evaluate`: a model's quality on held-out data, each figure beside that of a baseline."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..checks import whole
from ..data.cells import Cells, Dense, Entries, Loose, Part, Sparse
from ..data.dense import slab_cells
from ..data.ingestion import as_cells
from ..data.reshaping import in_order_of, observed_entries, resolve_repeats, slab_parts
from ..errors import InputError
from ..measures.metrics import error_means, error_sums, ranking_means, ranking_sums
from ..models.fitted import Fitted
from ..runtime.workspace import Workspace, workspace
from ..serving.lists import Recommender
from ..serving.ranker import PICKS, Runs, Stock, best_items
from ..serving.users import PAGE, Audience, Users, filter_lists, read_ids, take_lists
from ..storage.arrays import StoredArray
from .arguments import fitted_of
from .baselines import biases_only, entry_counts

_GATHERED = 2**25  # bytes of factor rows while cells are scored


class _Link(NamedTuple):
    """From one mode of the test data to the model."""

    positions: np.ndarray  # of each test id in the model; −1 if it is unknown there
    cold: np.ndarray  # whether the model has no training entry for it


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
    training mean for the others. Recommenders give `precision`, `recall`, `map`, `ndcg` and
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
    fitted, implicit = fitted_of(model), model._kind == "implicit"
    k = None if k is None else whole("k", k, 1)
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise InputError(f"threshold is {threshold!r}. Give a finite number, such as 4.")
    ranks = k and isinstance(model, Recommender) and fitted.entries and len(fitted.ids) == 2
    if implicit and not ranks:
        raise InputError(
            "ImplicitMF is judged by its top k unseen items. Give k, and a model saved with its entries."
        )
    read_ids(fitted)
    with workspace(model.n_jobs, memory, client) as work:
        cells = in_order_of(fitted.ids, as_cells(test, work, layout=model._layout), work)
        counts = entry_counts(fitted, implicit, work) if fitted.entries else None
        links = _link(cells, fitted, counts)
        metrics = {} if implicit else _errors(fitted, cells, links, work)
        if k and ranks and counts:
            least = threshold if threshold is not None else 1e-300 if implicit else -np.inf
            sparse = observed_entries(cells, work) if isinstance(cells, Dense) else cells
            judge = _Judge(k, float(least), model._repeats_rule, len(fitted.ids[1]))
            metrics |= _rankings(model, sparse, links, counts[1], judge, work)
        return metrics


def _link(cells: Cells, fitted: Fitted, counts: Sequence[np.ndarray] | None) -> list[_Link]:
    if len(cells.ids) != len(fitted.ids):
        raise InputError(
            f"The test data has {len(cells.ids)} modes and the model {len(fitted.ids)}. "
            "Read it as the training data was read, with the same ids and layout."
        )
    links = []
    for mode, (theirs, ours) in enumerate(zip(cells.ids, fitted.ids, strict=True)):
        positions = (np.arange(len(ours)) if theirs == ours else ours.positions(theirs)).astype(np.int32)
        if (unknown := positions < 0).all():
            raise InputError(
                f"The model knows none of the test data's ids in mode {mode}, such as "
                f"{theirs.take([0]).tolist()[0]!r}. Check its columns and their order."
            )
        links.append(_Link(positions, unknown | (counts[mode][positions] == 0) if counts else unknown))
    return links


def _beside(metrics: dict[str, float], baseline: dict[str, float]) -> dict[str, float]:
    return metrics | {f"baseline_{name}": value for name, value in baseline.items()}


def _errors(fitted: Fitted, cells: Cells, links: list[_Link], work: Workspace) -> dict[str, float]:
    if isinstance(cells, Dense):
        parts, largest = slab_parts(cells), slab_cells(cells)
    elif not cells.valued:
        raise InputError("The test data has no values to compare with. Name their column with value=.")
    else:
        parts, largest = cells.layouts[0].parts(0), int(cells.layouts[0].sizes.max())
    bare = partial(replace, ids=(), entries=None, learned=None)
    baseline = bare(biases_only(fitted, work)) if fitted.entries else fitted.facts["mean"]
    work.reserve(largest * (56 + 16 * len(links)) + _GATHERED, 5 * sum(cells.shape))
    shared = work.runner.share(tuple, (bare(fitted), baseline, links))
    results = work.runner.map(_error_task, ((part, shared) for part in parts))
    ours, theirs, cold = (np.sum(column, axis=0) for column in zip(*results, strict=True))
    sizes = {"cells": int(ours[-1]), "cold_cells": int(cold)}
    return _beside(error_means(ours), error_means(theirs)) | sizes


def _error_task(part: Part, shared: tuple[Fitted, Fitted | float, list[_Link]]) -> tuple[Any, ...]:
    fitted, baseline, links = shared
    cells, (_, factor, *_) = part(), fitted.factors
    if isinstance(factor, StoredArray) and factor.nbytes > PAGE:
        cells = cells.select(np.argsort(cells.coords[1]))  # so that each of its chunks is read once
    positions = [link.positions[index] for link, index in zip(links, cells.coords, strict=True)]
    guesses = baseline.scores(positions) if isinstance(baseline, Fitted) else baseline
    ours = error_sums(fitted.scores(positions), cells.values)
    return ours, error_sums(guesses, cells.values), _cold_cells(cells, links)


def _cold_cells(cells: Loose, links: list[_Link]) -> int:
    cold = [link.cold[index] for link, index in zip(links, cells.coords, strict=True)]
    return int(np.logical_or.reduce(cold).sum())


class _Judge(NamedTuple):
    k: int
    least: float  # the value from which an item is relevant
    rule: str  # for repeated test cells
    items: int  # in the model


def _rankings(
    model: Any, test: Sparse, links: list[_Link], popularity: np.ndarray, judge: _Judge, work: Workspace
) -> dict[str, float]:
    fitted, layout = model._fitted, test.layouts[0]
    audience = Audience.of(fitted, model._seen)
    step = max(1, PICKS // min(judge.k, judge.items))
    popular = Stock.of(np.zeros((judge.items, 1), np.float32), popularity).kept()
    task_bytes = audience.task_bytes + 80 * int(layout.sizes.max()) + 80 * min(PICKS, test.shape[0] * judge.k)
    stock = Stock.of(fitted.factors[1], fitted.biases[1] if fitted.biases else None)
    runs = stock.share(work, task_bytes, 50 * judge.items + 5 * sum(test.shape))
    shared = work.runner.share(tuple, (popular.runs, links, judge))

    def tasks() -> Iterator[tuple[Any, ...]]:
        for shard, first, stop in zip(layout.shards, layout.cuts, layout.cuts[1:], strict=False):
            rows = first + np.argsort(links[0].positions[first:stop], kind="stable")
            positions = links[0].positions[rows]
            for block in audience.blocks(positions, step):
                yield shard, rows[block], audience.select(positions[block]), runs, shared

    sums, counts, listed = np.zeros((2, 5)), np.zeros(3, int), np.zeros((2, judge.items), bool)
    for block_sums, block_counts, lists in work.runner.map(_ranking_task, tasks()):
        sums, counts = sums + block_sums, counts + block_counts
        for marks, items in zip(listed, lists, strict=True):
            marks[items[items >= 0]] = True
    if not sums[0, -1]:
        raise InputError(
            "No held-out value is high enough to be relevant. Give other data or a lower threshold."
        )
    ours, theirs = (ranking_means(sums[side]) | {"coverage": float(listed[side].mean())} for side in (0, 1))
    sizes = dict(zip(("cold_users", "cells", "cold_cells"), counts.tolist(), strict=True))
    sizes = sizes if model._kind == "implicit" else {"cold_users": sizes["cold_users"]}
    return _beside(ours, theirs) | {"k": judge.k, "users": int(sums[0, -1]), **sizes}


def _ranking_task(
    shard: Callable[[], Entries],
    rows: np.ndarray,
    load_users: Callable[[], Users],
    runs: Runs,
    shared: tuple[Runs, list[_Link], _Judge],
) -> tuple[Any, ...]:
    """For the test users `rows`: the sums and the lists of the model and of popularity, and some counts."""
    popular, (user_link, item_link), judge = shared
    entries = resolve_repeats(shard(), judge.rule)
    relevant = filter_lists((entries.starts, entries.others[0]), entries.values >= np.float64(judge.least))
    judged = np.flatnonzero(np.diff(relevant[0])[rows - entries.first])
    starts, items = take_lists(relevant, rows[judged] - entries.first)
    cold_users = user_link.cold[rows[judged]]
    cold_cells = item_link.cold[items] | np.repeat(cold_users, np.diff(starts))
    known = item_link.positions[items].astype(np.int64)
    wanted = starts, np.where(known < 0, items + np.int64(judge.items), known)  # an unknown item is a miss

    users, n = load_users().take(judged), min(judge.k, judge.items)
    tasteless = users._replace(rows=np.zeros((len(judged), 1)))
    lists = best_items(users, runs, n)[0], best_items(tasteless, popular, n)[0]
    sums = np.stack([ranking_sums(top, wanted, judge.k) for top in lists])
    return sums, np.array([cold_users.sum(), len(items), cold_cells.sum()]), lists
