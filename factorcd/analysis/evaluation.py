"""`evaluate`: a model's quality on held-out data, each figure beside that of a baseline."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..checks import flag, whole
from ..data.cells import Cells, Dense, Part, Sparse
from ..data.ingestion import as_cells, coded_like
from ..data.reshaping import observed_entries
from ..data.sizes import cells_size
from ..data.splits import fold_of
from ..errors import InputError, warn
from ..measures.metrics import ranking_errors, ranking_means
from ..measures.scorer import Scorer
from ..models.estimator import Estimator, fitted_of
from ..models.fitted import Fitted
from ..models.losses import refuse_negative
from ..models.matching import relabelled
from ..models.residuals import mean_errors, parts
from ..runtime.forecast import leading_to
from ..runtime.workspace import Workspace, workspace
from ..serving.quality import ABOVE_ZERO, Judge, Link, Quality
from ..serving.ranker import PICKS, ItemRuns
from .baselines import baseline, entry_counts, recent_counts
from .forecast import judging_need


def evaluate(
    model: Any,
    test: Any,
    *,
    k: int | None = 10,
    threshold: float | None = None,
    exclude_seen: bool = True,
    memory: str | float | None = None,
    client: Any = None,
) -> dict[str, float]:
    """Judge a fitted model on held-out cells, beside a simple baseline.

    Cells whose ids had no training entry are judged like all others, by the model's fallback.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    test : array, sparse array, table, path or Dataset
        The held-out cells, such as the second result of `split`.
    k : int or None, default 10
        The length of a recommender's lists. None skips the ranking metrics, which `ImplicitMF` refuses.
    threshold : float, optional
        The least held-out value that makes an item relevant. By default every held-out item is,
        but for a zero in implicit feedback.
    exclude_seen : bool, default True
        False lets lists hold what a user has already, for goods that are bought again.
    memory, client : optional
        As in `fit`.

    Returns
    -------
    dict of str to float
        Each metric m comes with `baseline_m` and, but for coverage, a standard error such as `ndcg_se`.

        Models that predict values give `rmse` and `mae`, and `deviance` or `huber` under those losses.
        The baseline is the training mean, plus biases for a `Completion` that has kept its entries.
        `cells` counts the cells, and `cold_cells` those with an id that had no training entry.

        Recommenders give `precision`, `recall`, `map`, `ndcg` and `coverage` of their top `k` items.
        The baseline lists the most popular items. Where the training entries have times, `recent_m` is
        the metric of recent popularity, at the half-life that suits `test` best. That is `recent_half_life`,
        and also `recent_half_life_seconds` unless the times are plain numbers, whose unit is unknown.
        `users` counts the users, and `cold_users` those who had no training entry.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.outer(np.arange(1.0, 21), np.arange(1.0, 11))
    >>> train, test = fcd.split(X, 0.1, random_state=0)
    >>> metrics = fcd.evaluate(fcd.MF(rank=1, random_state=0).fit(train), test)
    >>> round(metrics["rmse"]), round(metrics["baseline_rmse"])
    (0, 53)
    """
    fitted, formulation = fitted_of(model), model._formulation
    k, exclude_seen = None if k is None else whole("k", k, 1), flag("exclude_seen", exclude_seen)
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise InputError(f"threshold is {threshold!r}. Give a finite number, such as 4.")
    if formulation.loss_type.is_ranking and not _ranks(model, k):
        raise InputError(
            "ImplicitMF is judged by its top k unseen items. Give k, and a model saved with its entries."
        )
    if threshold is not None and not _ranks(model, k):
        warn("threshold says which items are relevant to lists, and no lists are judged here. Leave it out.")
    fitted.server.read_ids()
    wide = np.float64 if fitted.facts.chosen.dtype == "float64" else None
    with workspace(model.n_jobs, memory, client) as work, leading_to(judging_need):
        if fitted.entries:
            work.expect(cells_size(fitted.entries))
        test = coded_like(test, fitted.facts.chosen.coding)
        cells = as_cells(test, work, layout=formulation.layout, dtype=wide)
        return Judging(model, cells, work, k, threshold, exclude_seen).metrics()


def _ranks(model: Estimator, k: int | None) -> bool:
    return bool(k and model._formulation.has_users and model._fitted.entries and len(model._fitted.ids) == 2)


class Judging:
    """A model and test cells, linked by their ids. If it `is_strict`, they must share some in each mode."""

    def __init__(
        self,
        model: Estimator,
        cells: Cells,
        work: Workspace,
        k: int | None = 10,
        threshold: float | None = None,
        exclude_seen: bool = True,
        is_strict: bool = True,
    ) -> None:
        fitted, formulation = model._fitted, model._formulation
        self._fitted = fitted
        self._work, self._exclude_seen = work, exclude_seen
        self._cells = cells = relabelled(formulation, fitted.ids, cells, work)
        self._loss = loss = replace(formulation.judging_loss(cells, fitted.facts.chosen), background=0.0)
        self._counts = entry_counts(fitted, loss.is_ranking, work) if fitted.entries else []
        self._links = _link(cells, fitted, self._counts, is_strict)
        self._positions = None if cells.ids == fitted.ids else [link.positions for link in self._links]
        if loss.is_poisson:
            refuse_negative(cells, work)
        self._judge = None
        if k and _ranks(model, k):
            least = threshold if threshold is not None else ABOVE_ZERO if loss.is_ranking else -np.inf
            self._judge = Judge(k, float(least), formulation.repeat_rule, self._links, len(fitted.ids[1]))

    def metrics(self) -> dict[str, float]:
        metrics = {} if self._loss.is_ranking else self._errors_and_counts()
        ranked = self._rankings(self._judge) if self._judge else {}
        return metrics | {name: value for name, value in ranked.items() if name not in metrics}

    def by_fold(self, count: int) -> dict[str, tuple[float, np.ndarray]]:
        """The model's own metrics, each with its values on up to so many parts of the cells or the users."""
        assert isinstance(self._cells, Sparse)
        groups = []
        if not self._loss.is_ranking:
            parts = min(count, self._cells.nnz)
            tests = self._cells, *(fold_of(self._cells, number, parts) for number in range(parts))
            groups.append([self._errors(self._fitted.scorer, each)[0] for each in tests])
        if self._judge:
            sums = self._quality(self._judge._replace(folds=count), self._cells).sums
            groups.append([ranking_means(each) for each in (sums.sum(axis=0), *sums[sums[:, -1] > 0])])
        return {
            name: (value, np.array([each[name] for each in folds]))
            for whole, *folds in groups
            for name, value in whole.items()
        }

    def _errors_and_counts(self) -> dict[str, float]:
        fitted, cells, loss, work = self._fitted, self._cells, self._loss, self._work
        if isinstance(cells, Sparse) and not cells.valued:
            raise InputError(
                "The test data has no values to compare with. Name their column with value= in ingest."
            )
        (ours, count), cold = self._errors(fitted.scorer, cells), 0
        theirs = self._errors(baseline(fitted, loss, work), cells)[0]
        if any(link.cold.any() for link in self._links):
            marks = work.runner.share(tuple, [link.cold for link in self._links])
            cold = sum(work.runner.map(_cold_cells, ((part, marks) for part in parts(cells, loss))))
        return ours | _named("baseline", theirs) | {"cells": int(count), "cold_cells": cold}

    def _errors(self, scorer: Scorer, cells: Cells) -> tuple[dict[str, float], float]:
        loss = self._loss
        means, errors, weight = mean_errors(scorer, cells, loss, self._work, self._positions)
        (squared, absolute, own), (of_squared, of_absolute, of_own) = means.tolist(), errors.tolist()
        found = {"rmse": math.sqrt(squared), "mae": absolute}
        noise = {"rmse_se": of_squared / (2 * found["rmse"] or 1), "mae_se": of_absolute}
        if not loss.is_quadratic:  # whose metric is a multiple of the mean
            found[loss.metric], noise[f"{loss.metric}_se"] = loss.as_metric(own), loss.as_metric(of_own)
        return found | noise, weight

    def _rankings(self, judge: Judge) -> dict[str, float]:
        work, cells = self._work, self._cells
        test = observed_entries(cells, work) if isinstance(cells, Dense) else cells
        recent, in_seconds = recent_counts(
            self._fitted, test, self._links[1].positions, self._loss.is_ranking, work
        )
        blank = np.zeros((judge.items, 1), np.float32)
        popular = [ItemRuns.of(blank, each).kept().runs for each in (self._counts[1], *recent.values())]
        sums, coverage, counts = self._quality(judge._replace(popular=popular, warns=True), test)
        if not sums[0, -1]:
            raise InputError(
                "No held-out value is high enough to be relevant. Give other data or a lower threshold."
            )
        ours, theirs, *others = (
            ranking_means(each) | {"coverage": float(share)} | ranking_errors(each)
            for each, share in zip(sums, coverage, strict=True)
        )
        metrics = ours | _named("baseline", theirs)
        if recent:
            half_life, best = max(zip(recent, others, strict=True), key=lambda pair: pair[1]["ndcg"])
            metrics |= _named("recent", best | {"half_life": half_life})
            if in_seconds:
                metrics["recent_half_life_seconds"] = half_life
        return metrics | {"k": judge.k, "users": int(sums[0, -1]), **counts}

    def _quality(self, judge: Judge, test: Sparse) -> Quality:
        server, work = self._fitted.server, self._work
        pages = server.user_pages(self._exclude_seen)
        picks = int(test.layouts[0].sizes.max()) + min(PICKS, test.shape[0] * judge.k)
        common_bytes = (10 + 40 * len(judge.popular) + judge.folds) * judge.items + 5 * sum(test.shape)
        runs = server.item_runs().share(work, pages.task_bytes + 80 * picks, common_bytes)
        return judge.quality(pages, runs, test, work.runner)


def _link(cells: Cells, fitted: Fitted, counts: Sequence[np.ndarray], is_strict: bool) -> list[Link]:
    links = []
    for mode, (theirs, ours) in enumerate(zip(cells.ids, fitted.ids, strict=True)):
        positions = ours.rows_for(theirs).astype(np.int32)
        if (unknown := positions < 0).all() and is_strict:
            raise InputError(
                f"The model knows none of the test data's ids in mode {mode}, such as "
                f"{theirs.take([0]).tolist()[0]!r}. Check its columns and their order."
            )
        links.append(Link(positions, unknown | (counts[mode][positions] == 0) if counts else unknown))
    return links


def _named(rival: str, metrics: dict[str, float]) -> dict[str, float]:
    return {f"{rival}_{name}": value for name, value in metrics.items()}


def _cold_cells(part: Part, marks: Sequence[np.ndarray]) -> int:
    return int(np.logical_or.reduce(list(map(np.take, marks, part().coords))).sum())
