"""`tune`: the rank and the settings that do best on held-out cells, and the model that has them."""

import contextlib
import math
import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .. import checks
from ..data.cells import Cells
from ..data.features import Blocks, digest
from ..data.sizes import cells_size
from ..data.splits import check_split
from ..data.stored import fingerprint
from ..errors import warn
from ..measures.components import says_degenerate
from ..models.estimator import Estimator
from ..models.features import check_features, with_features
from ..models.progress import say
from ..models.training import Training
from ..models.trial_fits import hushed, model_store
from ..models.validation import Share, refuse_blind_hold_out
from ..modes import Modes
from ..parameters import SHAPED
from ..runtime.forecast import leading_to
from ..runtime.workspace import Resources, Workspace
from ..solve.objective.losses import Loss
from ..storage.addresses import locate
from ..storage.stores import Path
from ..storage.writer import Writer
from .search import Search, defining_settings, listed_ranks
from .spaces import Point, Space, space_of
from .trials import HoldOut, Trial, check_template, fold_scores, hold_out, variant

_FIRST_SWEEPS = 3  # of a warm trial, after which one that trails is dropped
_ROUNDS = 2  # over the knobs
_LEAST_NOISE = {"ndcg": 0.0005, "r2": 0.002}
_ENOUGH, _SMALL = 10_000, 2**20  # users or cells to judge by; and entries, for a second split to be cheap
Models = list[Estimator]  # one for each hold-out


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune` found.

    Attributes
    ----------
    model : fitted to all of the data, with `settings`
    settings : the rank and what else was searched, as the estimator's keywords
    table : a row for each trial in its order, with its held-out NDCG@10 or R². `noise` is the standard error
        of its difference from the chosen one.
    """

    model: Any
    settings: dict[str, Any]
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"settings: {self.settings}\n{self.table.to_string(index=False, float_format='{:.4g}'.format)}"


def tune(
    estimator: Estimator,
    X: Any,
    *,
    ranks: Iterable[int] | None = None,
    features: Any = None,
    holdout: float = 0.1,
    by: str = "auto",
    mode: int | str | None = None,
    weights: Any = None,
    memory: str | float | None = None,
    client: Any = None,
    store: Path | None = None,
) -> Tuning:
    """Search the rank, and the settings that were left at their defaults; then fit the best to all of X.

    Of ranks that differ by no more than the noise of the held-out cells, the smallest wins.

    Parameters
    ----------
    estimator : MF, NMF, CP, Completion or ImplicitMF
        Its rank is where the search begins. It is not changed.
    X : array, sparse array, table, path or Dataset
        The data, as in `fit`.
    ranks : iterable of int, optional
        The ranks that may be tried; by default a series that suits the model.
    features : dict, optional
        As in `fit`.
    holdout : float, default 0.1
        The share of the cells to hold out.
    by : {"auto", "entry", "time", "fiber", "slice"}, default "auto"
        How to hold them out, as in `split`. "auto" is "time" for a model with a `half_life`, else "entry".
    mode : int or str, optional
        The mode of the fibers or slices; the last by default.
    weights, memory, client : optional
        As in `fit`.
    store : path or URL, optional
        A folder for trials.zarr and model.zarr. The same call again resumes.

    Returns
    -------
    Tuning
        `model` is fitted to all of X with `settings`, a dict of the estimator's keywords.
        `table` has a row for each trial, with its held-out R², or NDCG@10 for `ImplicitMF`.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30)) + 0.1 * rng.normal(size=(40, 30))
    >>> fcd.tune(fcd.MF(3, random_state=0), X, ranks=range(1, 5)).settings["rank"]
    2
    """
    share = checked_share(estimator, holdout, by, mode)
    return search_settings(estimator, X, ranks, share, features, weights, memory, client, store)


def checked_share(
    estimator: Estimator, holdout: float = 0.1, by: str = "auto", mode: int | str | None = None
) -> Share:
    check_split(by, mode, ("auto", "entry", "time", *SHAPED))
    suited = "entry" if getattr(estimator, "half_life", None) is None else "time"
    return Share(checks.share("holdout", holdout), suited if by == "auto" else by, mode)


def search_settings(
    estimator: Estimator,
    X: Any,
    ranks: Iterable[int] | None,
    share: Share,
    features: Any = None,
    weights: Any = None,
    memory: Any = None,
    client: Any = None,
    store: Path | None = None,
    refits: bool = True,
) -> Tuning:
    """`tune`. Unless it `refits`, the model that it gives is not fitted."""
    check_template(estimator)
    formulation, seed = estimator._formulation, checks.draw_seed(estimator.random_state)
    formulation.check()
    check_features(formulation, features)
    given = None if ranks is None else listed_ranks(ranks)
    with contextlib.ExitStack() as stack:
        writer = (
            None if store is None else stack.enter_context(Writer(locate(store) / "trials.zarr", "search"))
        )
        resources = Resources(estimator.n_jobs, memory, client, writer.scratch if writer else None)
        work = stack.enter_context(resources.open())
        first = _nearest(given or [estimator.rank], estimator.rank)
        need = partial(variant(estimator, first, seed, 0)._formulation.need, returned=store is None)
        stack.enter_context(leading_to(need, own_workspace=True))
        cells, blocks = with_features(
            formulation, formulation.read(X, work, weights, estimator.dtype), features, work
        )
        formulation.check(modes := Modes.of(cells.ids))
        refuse_blind_hold_out(formulation, cells, share)
        about = defining_settings(estimator, modes, share) | {"tuned ranks": [first, given]}
        about |= {"data": writer and fingerprint(cells, work), "features": writer and digest(blocks)}
        search = Search(writer, about, seed, work.runner)
        with contextlib.closing(search), hushed(), resources.open() as outer:
            outer.expect(cells_size(cells))
            # A stored zero must not be held out as if it were a click.
            whole = formulation.prepared(cells, outer)[0] if formulation.loss_type.is_ranking else cells
            held = _hold_outs(formulation.loss(whole), whole, share, search.seed, outer)
            space = space_of(estimator, formulation.arranged(held[0].train, outer), resources)
            ladder = given or _ladder(space, first, held[0].train)
            tuner = _Tuner(estimator, held, blocks, space, search, resources)
            best = tuner.run(ladder, _nearest(ladder, first))
        search.commit({"best": best.number})
        if best.rank == ladder[-1] and len(ladder) > 1:
            warn(f"The best rank, {best.rank}, is the highest that was tried. Try higher ones too.")
        model = clone(estimator).set_params(**best.settings)
        if refits:
            kept = (
                None if store is None else stack.enter_context(Writer(locate(store) / "model.zarr", "model"))
            )
            with resources.open() as last:
                last.expect(cells_size(cells))
                fit = Training(
                    model._formulation, cells, last, writer=kept, could_store=True, features=blocks
                )
                model._result = fit.run()
    return Tuning(model, best.settings, tuner.table(best))


def _hold_outs(loss: Loss, cells: Cells, share: Share, seed: int, work: Workspace) -> list[HoldOut]:
    """Small data is split twice, since one split would leave most differences within the noise."""
    # Not by the seed itself: the data may be what a split with that seed left.
    seeds = np.random.SeedSequence(seed).generate_state(2).tolist()
    first = hold_out(loss, cells, share, seeds[0], work)
    judged = min(cells.shape[0], first.test.nnz) if loss.is_ranking else first.test.nnz
    if share.by == "time" or cells.nnz > _SMALL or judged >= _ENOUGH:
        return [first]
    return [first, hold_out(loss, cells, share, seeds[1], work)]


def _nearest(ranks: Sequence[int], rank: int) -> int:
    return min(ranks, key=lambda each: abs(math.log(each / rank)))


def _ladder(space: Space, first: int, train: Cells) -> list[int]:
    """No rank is of use beyond the product of all sizes but the largest."""
    most = math.prod(sorted(train.shape)[:-1])
    return sorted({min(rank, most) for rank in (first, *space.ranks)})


@dataclass(eq=False)
class _Result:
    """A trial as the search sees it. A stored one is fitted again only if another starts from it."""

    number: int
    rank: int
    point: Point
    trial: Trial
    fit: "_Fit | None"  # until it is of no more use

    @property
    def settings(self) -> dict[str, Any]:
        stored = self.trial.figures["settings"]
        return {name: tuple(value) if name == "discount" else value for name, value in stored.items()}

    @cached_property
    def folds(self) -> np.ndarray:
        return np.array(self.trial.figures["folds"])

    @property
    def score(self) -> float:
        return -math.inf if says_degenerate(self.trial.warnings) else float(self.folds.mean())


@dataclass
class _Tuner:
    """A compass search. Each step follows from the scores so far, so stored trials replay it exactly."""

    estimator: Estimator
    held: list[HoldOut]
    features: tuple[Blocks, ...]
    space: Space
    search: Search
    resources: Resources
    results: list[_Result] = field(default_factory=list)

    def run(self, ladder: Sequence[int], first: int) -> _Result:
        """The rank under the default settings; then the settings; then the rank again, if those matter."""
        plain = self._ranked(self._tried(first, dict.fromkeys(self.space.knobs, 0)), ladder, True)
        turned = self._turned(plain)
        return self._ranked(turned, ladder, False) if self._gains(turned, plain) else turned

    def table(self, best: _Result) -> pd.DataFrame:
        rows = [
            each.settings
            | {self._metric: each.folds.mean(), "noise": self._noise(each.folds, best.folds)}
            | {name: each.trial.figures[name] for name in ("dropped", "sweeps", "seconds")}
            | {"chosen": each is best}
            for each in self.results
        ]
        return pd.DataFrame(rows)

    def _ranked(self, start: _Result, ladder: Sequence[int], is_patient: bool) -> _Result:
        """Upward while that gains, or else downward while that loses nothing."""
        found = [start]
        self._climb(found, [rank for rank in ladder if rank > start.rank], self._gains, is_patient)
        if self._smallest(found) is start:
            self._climb(found, [rank for rank in ladder[::-1] if rank < start.rank], self._keeps_up, True)
        return self._smallest(found)

    def _climb(
        self,
        found: list[_Result],
        ranks: list[int],
        goes_on: Callable[[_Result, _Result], bool],
        is_patient: bool,
    ) -> None:
        """Until a rank fails beside the best so far; with patience, two in a row where the ladder is fine."""
        last, failed = found[0], False
        for rank in ranks:
            best = max(found, key=lambda each: each.score)
            found.append(new := self._tried(rank, found[0].point))
            fails = not goes_on(new, best)
            is_coarse = max(rank, last.rank) >= max(2 * min(rank, last.rank), 8)
            for each in found[1:]:  # so that memory stays level. One that is chosen after all is fitted again
                each.fit = each.fit if each is self._smallest(found) else each.fit and each.fit.anew()
            if fails and (failed or is_coarse or not is_patient):
                return
            last, failed = new, fails

    def _smallest(self, found: Sequence[_Result]) -> _Result:
        best = max(found, key=lambda each: each.score)
        return min((each for each in found if self._keeps_up(each, best)), key=lambda each: each.rank)

    def _turned(self, best: _Result) -> _Result:
        """Each knob in turn goes on in one direction for as long as that pays."""
        tried = {tuple(best.point.values())}
        for _ in range(_ROUNDS):
            before = best
            for name, steps in self.space.knobs.items():
                for direction in (1, -1):
                    while (point := {**best.point, name: best.point[name] + direction})[name] in steps:
                        if tuple(point.values()) in tried:
                            break
                        tried.add(tuple(point.values()))
                        new = self._tried(best.rank, point, best)
                        if not self._gains(new, best, 0.5):
                            new.fit = None
                            break
                        best.fit, best = None, new
            if best is before:
                break
        return best

    def _gains(self, new: _Result, old: _Result, errors: float = 1.0) -> bool:
        return new.score > old.score + errors * self._noise(new.folds, old.folds)

    def _keeps_up(self, new: _Result, old: _Result) -> bool:
        return not self._gains(old, new)

    def _noise(self, folds: np.ndarray, others: np.ndarray) -> float:
        """The standard error of a difference, in which what makes some cells harder than others cancels."""
        error = np.std(folds - others, ddof=1) / math.sqrt(len(folds)) if len(folds) > 1 else 0.0
        return max(float(error), _LEAST_NOISE[self._metric])

    @property
    def _metric(self) -> str:
        return "ndcg" if self.estimator._formulation.loss_type.is_ranking else "r2"

    def _tried(self, rank: int, point: Point, rival: _Result | None = None) -> _Result:
        number, start = len(self.results), rival.fit if rival and self.space.is_warm else None
        trial, began = self.search.trials.get((rank, number)), time.perf_counter()
        settings = trial.figures["settings"] if trial else {"rank": rank, **self.space.settings(point)}
        early = start and _Fit(partial(self._fit, f"{number}-early", settings, _FIRST_SWEEPS), start)
        fit = _Fit(partial(self._fit, str(number), settings, None), early)
        if trial is None:
            folds = self._judged(early or fit)
            dropped = bool(early and rival and rival.score > np.mean(folds) + self._noise(folds, rival.folds))
            sweeps, last = _FIRST_SWEEPS * bool(early), early if dropped and early else fit
            if not dropped:
                folds, sweeps = self._judged(fit) if early else folds, sweeps + fit()[0].n_iter_
            figures = {"settings": settings, "folds": folds.tolist(), "dropped": dropped, "sweeps": sweeps}
            figures["seconds"] = time.perf_counter() - began
            self.search.add(trial := Trial(rank, number, figures, last()[0]._fitted.facts.warnings, []))
            if self.estimator.verbose:
                said = ", ".join(f"{name}={value!r}" for name, value in settings.items())
                say(f"{said}: {self._metric} {folds.mean():.4f}{', dropped' * dropped}")
        self.results.append(_Result(number, rank, point, trial, fit))
        return self.results[-1]

    def _judged(self, fit: "_Fit") -> np.ndarray:
        """Each fold's mean over the hold-outs."""
        models = fit()
        with self.resources.open() as work:
            scores = [fold_scores(*pair, work) for pair in zip(models, self.held, strict=True)]
        return np.mean([each[: min(map(len, scores))] for each in scores], axis=0)

    def _fit(self, name: str, settings: dict[str, Any], sweeps: int | None, inits: Models | None) -> Models:
        models, root = [], self.resources.scratch_root
        for number, (train, *_) in enumerate(self.held):
            model = variant(self.estimator, settings["rank"], self.search.seed, 0).set_params(**settings)
            if inits:
                model.set_params(init=inits[number], n_init=1)
            if sweeps:
                model.set_params(max_iter=sweeps, tol=0.0)
            with (
                model_store(root, train, model.rank, f"trial-{name}-{number}") as writer,
                self.resources.open() as work,
            ):
                fit = Training(
                    model._formulation, train, work, writer=writer, could_store=True, features=self.features
                )
                model._result = fit.run()
            if writer:
                weakref.finalize(model, writer.location.remove)
            models.append(model.set_params(init="auto"))  # which frees the one that it began from
        return models


class _Fit:
    """Models that are fitted when they are first asked for, after those that they start from."""

    def __init__(self, fit: Callable[[Models | None], Models], start: "_Fit | None") -> None:
        self._fit, self._start = fit, start
        self._models: Models | None = None

    def __call__(self) -> Models:
        if self._models is None:
            self._models, self._start = self._fit(self._start() if self._start else None), None
        return self._models

    def anew(self) -> "_Fit":
        """For a fit that started from nothing: the same, with its factors freed."""
        return _Fit(self._fit, None)
