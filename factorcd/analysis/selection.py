"""`select_rank`: which rank the data supports, by held-out cells and several starts."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .. import checks
from ..data.splits import check_split
from ..data.stored import fingerprint
from ..errors import StoreError, warn
from ..measures.components import says_degenerate
from ..measures.matching import stability
from ..models.estimator import Estimator
from ..models.loading import FORMULATIONS
from ..models.progress import say
from ..models.trial_fits import hushed
from ..models.validation import Share, refuse_blind_hold_out
from ..modes import Modes
from ..parameters import SHAPED
from ..runtime.forecast import leading_to
from ..runtime.workspace import Resources, Workspace
from ..storage.stores import Path, open_store
from ..storage.writer import Writer
from .search import Search, checked_ranks, defining_settings, listed_ranks, stored_trials
from .trials import (
    Study,
    Trial,
    check_template,
    fits_at_once,
    may_degenerate,
    own_fit_is_degenerate,
    run_trials,
    smooth_modes,
    unlabelled,
    variant,
)

_COLUMNS = (
    "held_out_error",
    "ndcg",
    "spread",
    "r2",
    "shortfall",
    "training_error",
    "stability",
    "core_consistency",
    "degenerate",
    "seconds",
)
_AGAINST_DEGENERACY = "Give the estimator some l2, or bounds such as (0, None), and search again."


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What `select_rank` found.

    Attributes
    ----------
    best_rank : the smallest rank whose `shortfall` in held-out R², or NDCG, is at most `tolerance`.
        Ranks whose fits are degenerate are passed over.
    table : a row for each rank, with medians over the starts
    trials : a row for each rank and start
    warnings : what was warned of
    """

    best_rank: int
    table: pd.DataFrame
    trials: pd.DataFrame
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.4g}".format)
        return f"best_rank: {self.best_rank}\n{table}"


def select_rank(
    estimator: Estimator,
    X: Any,
    ranks: Iterable[int],
    *,
    starts: int = 3,
    holdout: float = 0.1,
    by: str = "entry",
    mode: int | str | None = None,
    tolerance: float = 0.002,
    weights: Any = None,
    memory: str | float | None = None,
    client: Any = None,
    store: Path | None = None,
) -> Selection:
    """Find the rank that the data supports, by fitting each with some cells held out and judging it on those.

    Parameters
    ----------
    estimator : MF, NMF, CP, Completion or ImplicitMF
        Every trial takes its settings, but for `rank`. It is not changed.
    X : array, sparse array, table, path or Dataset
        The data, as in `fit`.
    ranks : iterable of int
        The ranks to try, such as `range(1, 9)`.
    starts : int, default 3
        The fits of each rank. Each start holds out other cells, the same for all ranks.
    holdout : float, default 0.1
        The share of the cells to hold out.
    by : {"entry", "fiber", "slice"}, default "entry"
        The shape of the gaps to judge on, as in `split`.
    mode : int or str, optional
        The mode of those fibers or slices; the last by default.
    tolerance : float, default 0.002
        How much held-out R², or NDCG@10 for `ImplicitMF`, a smaller rank may give up and still win.
    weights, memory, client : optional
        As in `fit`.
    store : path or URL, optional
        Where finished trials are kept. A later call runs only those that it lacks.

    Returns
    -------
    Selection
        `best_rank` is the smallest rank within `tolerance` of the best, passing over degenerate fits.
        `table` has a row for each rank, `trials` one for each fit, and `warnings` what was warned of.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30)) + 0.1 * rng.normal(size=(40, 30))
    >>> fcd.select_rank(fcd.MF(random_state=0), X, range(1, 5)).best_rank
    2
    """
    check_template(estimator)
    formulation, ranks, starts = (
        estimator._formulation,
        listed_ranks(ranks),
        checks.whole("starts", starts, 1),
    )
    tolerance, seed = checks.nonnegative("tolerance", tolerance), checks.draw_seed(estimator.random_state)
    share = Share(checks.share("holdout", holdout), by, mode)
    check_split(by, mode, ("entry", *SHAPED))
    for rank in ranks:
        variant(estimator, rank, seed, 0)._formulation.check()
    with contextlib.ExitStack() as stack:
        writer = None if store is None else stack.enter_context(Writer(store, "search"))
        resources = Resources(estimator.n_jobs, memory, client, writer.scratch if writer else None)
        work = stack.enter_context(resources.open())
        widest = variant(estimator, ranks[-1], seed, 0)._formulation
        stack.enter_context(leading_to(widest.need, own_workspace=True))
        cells = formulation.read(X, work, weights, estimator.dtype)
        modes = Modes.of(cells.ids)
        for rank in ranks:
            variant(estimator, rank, seed, 0)._formulation.check(modes)
        refuse_blind_hold_out(formulation, cells, share)
        about = defining_settings(estimator, modes, share)
        search = Search(writer, about | {"data": writer and fingerprint(cells, work)}, seed, work.runner)
        if formulation.loss(cells).is_ranking:  # a stored zero must not be held out as if it were a click
            cells = formulation.prepared(cells, work)[0]
        wanted = [(rank, start) for start in range(starts) for rank in ranks]
        lacking = [key for key in wanted if key not in search.trials]
        with contextlib.closing(search), hushed():
            study = estimator, unlabelled(cells, smooth_modes(estimator, cells)), share, search.seed
            for trial in _run(study, lacking, resources, work):
                search.add(trial)
                _tell(trial, estimator.verbose)
            trials = [search.trials[key] for key in wanted]
            while True:
                selection = _conclude(trials, formulation.identifiable, tolerance, search.checked)
                best = selection.best_rank
                if best in search.checked or not may_degenerate(estimator, modes):
                    break
                search.checked[best] = own_fit_is_degenerate(study, best, resources)
        search.commit({"ranks": ranks, "starts": starts, "tolerance": tolerance})
    for message in selection.warnings:
        warn(message)
    return selection


def open_selection(path: Path) -> Selection:
    snapshot = open_store(path, "search")
    if snapshot.meta["about"].get("tuned ranks"):
        raise StoreError(
            f"{snapshot.location} holds the trials of tune. Give a search that select_rank made."
        )
    if not (call := snapshot.meta["call"]):
        raise StoreError(
            f"{snapshot.location} holds a search that has not finished. Run it again to resume it."
        )
    ranks, starts = call["ranks"], call["starts"]
    trials = [each for each in stored_trials(snapshot) if each.rank in ranks and each.start < starts]
    formulation = FORMULATIONS[snapshot.meta["about"]["model"]]
    return _conclude(trials, formulation.identifiable, call["tolerance"], checked_ranks(snapshot))


def _run(study: Study, keys: list[tuple[int, int]], resources: Resources, work: Workspace) -> Iterator[Trial]:
    """Small fits run side by side. Large ones run in turn, each on all threads or workers."""
    estimator, cells, share, seed = study
    if keys and fits_at_once(cells, max(keys)[0], work):
        held = work.runner.share(tuple, (variant(estimator, 1, seed, 0), cells, share, seed))
        alone, remote = Resources(1, resources.memory), work.runner.remote
        yield from work.runner.map(_one_trial, ((held, *key, alone, remote) for key in keys))
        return
    for start in sorted({start for _, start in keys}):
        yield from run_trials(study, start, [rank for rank, own in keys if own == start], resources)


def _one_trial(study: Study, rank: int, start: int, resources: Resources, remote: bool) -> Trial:
    with hushed() if remote else contextlib.nullcontext():
        (trial,) = run_trials(study, start, [rank], resources)
    return trial


def _tell(trial: Trial, verbose: int) -> None:
    if verbose:
        name, value = next(iter(trial.figures.items()))
        line = f"rank {trial.rank}, start {trial.start + 1}: {name.replace('_', ' ')} {value:.4g}"
        say(f"{line} ({trial.figures['seconds']:.2f} s)")


def _conclude(
    trials: Sequence[Trial], identifiable: bool, tolerance: float, checked: Mapping[int, bool] | None = None
) -> Selection:
    """`checked` says for some ranks whether their fit to all the cells is degenerate."""
    trials = sorted(trials, key=lambda trial: trial[:2])
    rows = pd.DataFrame([{"rank": each.rank, "start": each.start, **each.figures} for each in trials])
    by_rank, score = rows.groupby("rank"), "ndcg" if "ndcg" in rows else "r2"
    varying = by_rank["ndcg" if "ndcg" in rows else "held_out_error"]
    table = by_rank.median().assign(spread=varying.std(), seconds=by_rank["seconds"].sum())
    sketches = ([each.sketches for each in trials if each.rank == rank] for rank in table.index)
    table["stability"] = [stability(of_rank, not identifiable) for of_rank in sketches]
    # Ranks are compared within each start, since some held-out cells are easier than others.
    behind = rows.groupby("start")[score].transform("max") - rows[score]
    shortfalls = behind.groupby(rows["rank"]).median()
    # A start that trails the others of its rank says nothing of the rank, degenerate or not.
    is_typical = behind <= rows["rank"].map(shortfalls) + tolerance
    is_degenerate = pd.Series([says_degenerate(each.warnings) for each in trials])
    degenerate = (is_typical & is_degenerate).groupby(rows["rank"]).any()
    degenerate |= degenerate.index.isin([rank for rank, found in (checked or {}).items() if found])
    eligible = shortfalls if degenerate.all() else shortfalls[~degenerate]
    table["shortfall"] = shortfalls - eligible.min()
    if degenerate.any():
        table["degenerate"] = degenerate
    best = _smallest_within(eligible, tolerance)
    said = _edge_warnings(best, table.index.tolist())
    if degenerate.all():
        said = [f"Fits of every rank are degenerate, so best_rank means little. {_AGAINST_DEGENERACY}"]
    elif (unchecked := _smallest_within(shortfalls, tolerance)) != best:
        said.append(
            f"Rank {unchecked} would be the best, but its fits are degenerate, so it is passed over. "
            + _AGAINST_DEGENERACY
        )
    if table[score].max() <= 0:
        said = [
            "No rank predicts the held-out cells better than a constant does, so best_rank means little. "
            "Add some l2, or give more data."
        ]
    flawed = [each for each in trials if each.rank == best and each.warnings]
    if 2 * len(flawed) > len(rows) / len(table):
        said.append(f"Most fits of rank {best} gave a warning, such as: {flawed[0].warnings[0]}")
    columns = [name for name in _COLUMNS if name in table]
    return Selection(best, table[columns].reset_index(), rows, tuple(said))


def _smallest_within(shortfalls: pd.Series, tolerance: float) -> int:
    return int(shortfalls.index[shortfalls - shortfalls.min() <= tolerance][0])


def _edge_warnings(best: int, ranks: Sequence[int]) -> list[str]:
    if best == ranks[-1]:
        return [f"The best rank, {best}, is the highest that was tried. Try higher ones too."]
    if best == ranks[0] > 1:
        return [f"The best rank, {best}, is the lowest that was tried. Try lower ones too."]
    return []
