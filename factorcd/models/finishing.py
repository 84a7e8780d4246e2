"""From the engine's last state to a fitted model."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.cells import Entries, Sparse
from ..measures.components import describe_flaws, find_flaws
from ..runners.base import Runner
from ..solve.canonical import canonical_bases
from ..solve.factorization import Factorization, State
from ..solve.factors import Factor, shelved
from ..solve.loop.descent import Progress
from ..solve.objective import Columns
from ..storage.arrays import LazyArray
from .fitted import Fitted, Learned


def finish(
    problem: Factorization, progress: Progress[State], chosen: dict[str, Any], automatic: bool
) -> Fitted:
    """The model, with `LazyArray` for arrays: the caller stores or gathers them.

    An `automatic` l2 is meant to empty the components that the data does not support, so none is warned of.
    """
    goal, state, cells, found = problem.goal, progress.best, problem.shards.cells, problem.survey
    bases, shift = canonical_bases(goal, state, problem.shards.runner)
    model = [
        factor if goal.fixed else factor.turned(basis)
        for factor, basis in zip(state.model, bases, strict=True)
    ]
    factors, biases = zip(*(split_columns(goal.columns, *pair) for pair in enumerate(model)), strict=True)
    learned = None
    if state.priors:
        learned = Learned(
            state.priors, tuple(shelved(each.cuts, each.spreads) for each in model), np.linalg.inv(bases)
        )
    everywhere = goal.weighting.background and isinstance(cells, Sparse)
    weight = found.weight + everywhere * (math.prod(cells.shape) - found.count)  # of all the cells that count
    mean = found.total / (math.prod(cells.shape) if goal.weighting.confidence else weight)
    explained = found.total**2 / (weight * found.squares) if found.squares else 1.0  # by that mean alone
    facts = {
        "shape": list(cells.shape),
        "rank": goal.columns.rank,
        "cells": found.count,
        "mean": float(mean),
        "fallback": 0.0 if goal.columns.biases or goal.weighting.confidence else float(mean),
        "error": problem.error(state),
        "baseline_error": math.sqrt(max(1 - explained, 0)),
        "objective": problem.objective(state),
        "converged": progress.converged,
        "chosen": chosen,
        "warnings": [] if automatic else _warnings(problem, state, factors),
    }
    offset, biases = goal.weighting.offset + shift, biases if goal.columns.biases else ()
    cold = tuple(map(problem.cold_rows, range(len(factors))))
    return Fitted(cells.ids, factors, biases, offset, None, None, facts, progress.history, learned, cold)


def _warnings(problem: Factorization, state: State, factors: Sequence[LazyArray]) -> list[str]:
    """From fresh Gram matrices: those that were carried through a change of basis blur small components."""
    if problem.has_run_away(state):
        return [
            "The model is far larger in the missing cells than in the others, so do not trust it there. "
            "Add some l2 or bounds, try more starts with n_init, or lower the rank."
        ]
    grams: list[Any] = [sum(problem.shards.runner.map(_gram, zip(factor.parts))) for factor in factors]
    return describe_flaws(find_flaws(grams), any(each.shrinks for each in problem.goal.penalties))


def _gram(part: Callable[[], np.ndarray]) -> np.ndarray:
    return ((rows := part()).T @ rows).astype(float)


def split_columns(columns: Columns, mode: int, factor: Factor) -> tuple[LazyArray, LazyArray | None]:
    """A factor's components and its biases."""
    blocks = factor.blocks()
    if not columns.biases:
        return blocks, None

    def taken(chosen: slice | int, scale: float, shape: tuple[int, ...]) -> LazyArray:
        return blocks._replace(
            parts=[partial(_take, part, chosen, scale) for part in blocks.parts], shape=shape
        )

    components = taken(slice(columns.rank), 1.0, (len(factor), columns.rank))
    return components, taken(columns.rank + mode, columns.bias_unit, (len(factor),))


def _take(part: Callable[[], np.ndarray], columns: slice | int, scale: float) -> np.ndarray:
    return part()[:, columns] * scale


def gathered(blocks: Any, runner: Runner) -> np.ndarray:
    if not isinstance(blocks, LazyArray):
        return blocks
    whole = np.empty(blocks.shape, blocks.dtype)
    for low, rows in zip(blocks.cuts, runner.map(_call, zip(blocks.parts)), strict=False):
        whole[low : low + len(rows)] = rows
    return whole


def _call(part: Callable[[], np.ndarray]) -> np.ndarray:
    return part()


def _copied(shard: Callable[[], Entries]) -> list[Any]:
    return list(map(copy.copy, shard()))


def own_entries(cells: Sparse, runner: Runner) -> Sparse:
    """Mode 0's shards in memory of their own, where no later change to the caller's array reaches them."""
    layout = cells.layouts[0]
    shards = tuple(partial(Entries._make, each) for each in runner.map(_copied, zip(layout.shards)))
    return replace(cells, layouts=(replace(layout, shards=shards, resident=True),))
