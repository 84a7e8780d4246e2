"""A descent as plain JSON and arrays, from which it goes on exactly as it would have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..runners.base import Held, Runner
from ..runtime.scratch import Scratch
from ..storage.arrays import Loader, StoredArray
from .factorization import Factorization
from .factors import Factor, Piece, Sums, stacked
from .loop.descent import Progress
from .loop.momentum import Momentum
from .objective.priors import Hyperparameters
from .objective.regression import Regression
from .restarts import RestartState
from .state import State

_PREFIX = "descent"
# The format has keys and orders of its own, so that fields may be added, moved or renamed.
_SUMS = "gram", "counted", "absolute", "norms", "total", "covariance", "entropy", "unobserved", "steps"
_HYPERPARAMETERS = "means", "covariances", "noise", "trust", "updated", "walks"
_REGRESSION = "coefficients", "ridges", "explained", "volume"
_HUBER = "threshold", "next_threshold", "capped"
_MOMENTUM, _PROGRESS = ("beta", "gain"), ("history", "merit", "stalled", "converged")


def pack(now: RestartState) -> tuple[dict[str, Any], dict[str, Any]]:
    """Factors that several states share are stored once. Small arrays all go into one."""
    numbers = {factor: number for number, factor in enumerate(_factors(now))}
    small: list[np.ndarray] = [np.zeros(0)]

    def keep(array: Any) -> Any:
        if not np.ndim(array):
            return array
        small.append(np.ravel(array))
        return {"at": sum(map(len, small[:-1])), "shape": array.shape}

    def listed(values: Any, names: Sequence[str]) -> list[Any] | None:
        return values and [keep(getattr(values, name)) for name in names]

    def state(state: State, moving: bool) -> dict[str, Any]:
        ahead = state.factors if moving else state.model
        factors = [numbers[factor] for factor in ahead]
        model = [numbers[factor] for factor in state.model]
        nodes = [[group, keep(node.get())] for group, node in state.nodes.items() if moving]
        priors = listed(state.prior.hyperparameters, _HYPERPARAMETERS)
        losses: dict[str, Any] = {"loss": state.loss, "blur": state.variance_term}
        if state.capped is not None:
            losses |= {name: getattr(state, name) for name in _HUBER}
        if found := state.prior.regressions:
            losses["regressions"] = [[mode, listed(each, _REGRESSION)] for mode, each in found.items()]
        return {"factors": factors, "model": model, "priors": priors, **losses, "nodes": nodes}

    def progress(progress: Progress[State], moving: bool) -> dict[str, Any]:
        kept = {name: getattr(progress, name) for name in _PROGRESS}
        kept["state"] = state(progress.state if moving else progress.best, moving)
        return kept | {"best": state(progress.best, False), "momentum": listed(progress.momentum, _MOMENTUM)}

    champion = now.champion and progress(now.champion, False)
    meta = {"restart": now.restart, "progress": progress(now.progress, True), "champion": champion}
    meta["factors"] = [{"sums": listed(each.sums, _SUMS), "basis": keep(each.basis)} for each in numbers]
    arrays: dict[str, Any] = {f"{_PREFIX}/small": np.concatenate(small)}
    for factor, number in numbers.items():
        arrays[f"{_PREFIX}/rows_{number}"] = stacked(factor.cuts, factor.pieces)
        if factor.covariances:
            arrays[f"{_PREFIX}/spread_{number}"] = stacked(factor.cuts, factor.covariances)
    return meta, arrays


def _factors(now: RestartState) -> list[Factor]:
    """Each one that the fit may yet need, once."""
    champion, state = now.champion.best.model if now.champion else (), now.progress.state
    return list(dict.fromkeys([*champion, *state.factors, *state.model, *now.progress.best.model]))


def anchor(now: RestartState, runner: Runner, stored: Mapping[str, StoredArray] | None = None) -> None:
    """What a lost worker held then comes back from here on: from the commit's arrays, or else from a copy."""
    if not runner.remote:
        return
    reloads: dict[Held, Loader | None] = {}
    for number, factor in enumerate(_factors(now)):
        for part, arrays in (("rows", factor.pieces), ("spread", factor.covariances)):
            for array, span in zip(arrays, pairwise(factor.cuts), strict=False):
                if isinstance(array.content, Held):
                    reloads[array.content] = (
                        stored[f"{_PREFIX}/{part}_{number}"].loader(*span) if stored else None
                    )
    for node in now.progress.state.nodes.values():
        reloads[node] = partial(np.asarray, node.get()) if stored else None
    runner.anchor(list(reloads), list(filter(None, reloads.values())))


def unpack(
    meta: Mapping[str, Any], arrays: Mapping[str, StoredArray], problem: Factorization
) -> RestartState:
    small, dtype = np.asarray(arrays[f"{_PREFIX}/small"]), problem.prior.dtype
    made: dict[int, Factor] = {}
    runner = problem.data.runner

    def find(kept: Any) -> Any:
        if not isinstance(kept, dict):
            return kept
        return small[kept["at"] : kept["at"] + np.prod(kept["shape"])].reshape(kept["shape"])

    def named(kept: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
        """Names are only ever added at the end, and an older commit leaves those at their defaults."""
        return dict(zip(names, map(find, kept), strict=False))

    def factor(mode: int, number: int) -> Factor:
        if number not in made:
            data, about = problem.data, meta["factors"][number]
            stored = [arrays.get(f"{_PREFIX}/{part}_{number}") for part in ("rows", "spread")]
            loaders = ([each.loader(*span) for each in stored if each] for span in pairwise(data.cuts[mode]))
            pieces = runner.map(
                partial(_put_in_scratch, data.scratch, dtype), map(tuple, loaders), evenly=True
            )
            sums = Sums(**named(about["sums"], _SUMS))
            made[number] = replace(data.assemble(mode, list(pieces)), sums=sums, basis=find(about["basis"]))
        return made[number]

    def regression(kept: Sequence[Any]) -> Regression:
        found = Regression(**named(kept, _REGRESSION))
        return found._replace(coefficients=found.coefficients.astype(dtype))

    def state(kept: Mapping[str, Any]) -> State:
        factors = tuple(factor(*pair) for pair in enumerate(kept["factors"]))
        model = tuple(factor(*pair) for pair in enumerate(kept["model"]))
        nodes = {
            tuple(group): runner.submit(np.asarray, find(node).astype(dtype)) for group, node in kept["nodes"]
        }
        learned = kept["priors"] and Hyperparameters(**named(kept["priors"], _HYPERPARAMETERS))
        regressions = {mode: regression(each) for mode, each in kept.get("regressions", ())}
        prior = replace(problem.prior, hyperparameters=learned, regressions=regressions)
        huber: dict[str, Any] = {name: kept.get(name) for name in _HUBER}
        return State(factors, model, prior, kept["loss"], kept["blur"], nodes, **huber)

    def progress(kept: Mapping[str, Any]) -> Progress[State]:
        states, momentum = (
            (state(kept["state"]), state(kept["best"])),
            Momentum(**named(kept["momentum"], _MOMENTUM)),
        )
        ending = kept["merit"], kept["stalled"], kept["converged"]
        return Progress(*states, momentum, tuple(kept["history"]), *ending)

    current = progress(meta["progress"])
    return RestartState(meta["restart"], current, meta["champion"] and progress(meta["champion"]))


def _put_in_scratch(scratch: Scratch, dtype: np.dtype, *loaders: Loader) -> Piece:
    """The rows, and any covariances."""
    rows, *covariances = (scratch.put(load().astype(dtype, copy=False)) for load in loaders)
    return Piece(rows, Sums(np.zeros(0)), *covariances)
