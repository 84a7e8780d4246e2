"""A descent as plain JSON and arrays, from which it goes on exactly as it would have."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..runtime.scratch import Scratch
from ..storage.arrays import StoredArray
from .factorization import State
from .factors import Factor, Piece, Sums, shelved
from .loop.descent import Progress
from .loop.momentum import Momentum
from .priors import Priors
from .shards import Shards

_PREFIX = "descent"


class Standing(NamedTuple):
    """Where a fit from several starts stands."""

    restart: int
    progress: Progress[State]
    champion: Progress[State] | None = None  # the best of the earlier starts

    @property
    def leader(self) -> Progress[State]:
        if self.champion and self.champion.merit <= self.progress.merit:
            return self.champion
        return self.progress


def pack(standing: Standing) -> tuple[dict[str, Any], dict[str, Any]]:
    """Factors that several states share are stored once. Small arrays all go into one."""
    numbers: dict[Factor, int] = {}
    small: list[np.ndarray] = [np.zeros(0)]

    def keep(array: Any) -> Any:
        if not np.ndim(array):
            return array
        small.append(np.ravel(array))
        return {"at": sum(map(len, small[:-1])), "shape": array.shape}

    def state(state: State, moving: bool) -> dict[str, Any]:
        factors, model = (
            [numbers.setdefault(factor, len(numbers)) for factor in each]
            for each in (state.factors if moving else state.model, state.model)
        )
        nodes = [[group, keep(node)] for group, node in state.nodes.items() if moving]
        priors = state.priors and list(map(keep, state.priors))
        return {
            "factors": factors,
            "model": model,
            "priors": priors,
            "loss": state.loss,
            "blur": state.blur,
            "nodes": nodes,
        }

    def progress(progress: Progress[State], moving: bool) -> dict[str, Any]:
        current = progress.state if moving else progress.best
        return vars(progress) | {"state": state(current, moving), "best": state(progress.best, False)}

    champion = standing.champion and progress(standing.champion, False)
    meta = {"restart": standing.restart, "progress": progress(standing.progress, True), "champion": champion}
    meta["factors"] = [{"sums": list(map(keep, each.sums)), "basis": keep(each.basis)} for each in numbers]
    arrays: dict[str, Any] = {f"{_PREFIX}/small": np.concatenate(small)}
    for factor, number in numbers.items():
        arrays[f"{_PREFIX}/rows_{number}"] = shelved(factor.cuts, factor.pieces)
        if factor.spreads:
            arrays[f"{_PREFIX}/spread_{number}"] = shelved(factor.cuts, factor.spreads)
    return meta, arrays


def unpack(meta: Mapping[str, Any], arrays: Mapping[str, StoredArray], shards: Shards) -> Standing:
    small, dtype = np.asarray(arrays[f"{_PREFIX}/small"]), arrays[f"{_PREFIX}/rows_0"].dtype
    made: dict[int, Factor] = {}

    def find(kept: Any) -> Any:
        if not isinstance(kept, dict):
            return kept
        return small[kept["at"] : kept["at"] + np.prod(kept["shape"])].reshape(kept["shape"])

    def factor(mode: int, number: int) -> Factor:
        if number not in made:
            stored = [
                arrays[name]
                for part in ("rows", "spread")
                if (name := f"{_PREFIX}/{part}_{number}") in arrays
            ]
            tasks = (
                (shards.scratch, *(each.loader(*span) for each in stored))
                for span in pairwise(shards.cuts[mode])
            )
            [bare] = shards.assemble(mode, list(shards.runner.map(_put_in_scratch, tasks)))
            about = meta["factors"][number]
            made[number] = Factor(
                bare.cuts, bare.pieces, Sums(*map(find, about["sums"])), bare.spreads, find(about["basis"])
            )
        return made[number]

    def state(kept: Mapping[str, Any]) -> State:
        factors, model = (
            tuple(factor(*pair) for pair in enumerate(kept[key])) for key in ("factors", "model")
        )
        nodes = {tuple(group): find(node).astype(dtype) for group, node in kept["nodes"]}
        priors = kept["priors"] and Priors(*map(find, kept["priors"]))
        return State(factors, model, priors, kept["loss"], kept["blur"], nodes)

    def progress(kept: Mapping[str, Any]) -> Progress[State]:
        rebuilt = {"momentum": Momentum(*kept["momentum"]), "history": tuple(kept["history"])}
        return Progress(**{**kept, **rebuilt, "state": state(kept["state"]), "best": state(kept["best"])})

    return Standing(
        meta["restart"], progress(meta["progress"]), meta["champion"] and progress(meta["champion"])
    )


def _put_in_scratch(scratch: Scratch, rows: Any, spread: Any = None) -> Piece:
    return Piece(scratch.put(rows()), Sums(np.zeros(0)), spread and scratch.put(spread()))
