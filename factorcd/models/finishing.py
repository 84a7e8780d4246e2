"""From the loop's last state to a fitted model."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.cells import Entries, LoadEntries, Sparse
from ..measures.components import describe_flaws, find_flaws, gram
from ..runners.base import Runner
from ..runtime.scratch import Scratch
from ..solve.canonical import canonical_bases, principal_bases
from ..solve.factorization import Factorization
from ..solve.factors import Factor, Piece, Sums, in_bases, stacked
from ..solve.loop.descent import Progress
from ..solve.objective.columns import Columns
from ..solve.objective.learned import LearnedPrior
from ..solve.objective.losses import Loss
from ..solve.rows.problem import ShardRows
from ..solve.state import State
from ..storage.arrays import LazyArray, Loader
from .features import Side
from .fitted import Chosen, Facts, Fitted, Learned


def finish(problem: Factorization, progress: Progress[State], chosen: Chosen, side: Side) -> Fitted:
    """The model, with a `LazyArray` for each tall array: the caller stores or gathers them."""
    state, cells, found = _with_prior_rows(problem, progress.best), problem.data.cells, problem.statistics
    loss = problem.loss_at(state)
    prior, columns, size = state.prior, state.prior.columns, math.prod(cells.shape)
    bases, shift = canonical_bases(state, problem.data.runner)
    if chosen.centred and not prior.pins_basis:
        bases = principal_bases(state, bases, problem.data.runner)
    model = state.model if prior.pins_basis else in_bases(state.model, bases)
    chosen = _as_finished(chosen, state, model, bases)
    split = (split_columns(columns, mode, factor, chosen.dtype) for mode, factor in enumerate(model))
    factors, biases = zip(*split, strict=True)
    learned = None
    if prior.covariance_form and prior.hyperparameters:
        covariances = tuple(stacked(each.cuts, each.covariances) for each in model)
        learned = Learned(prior.hyperparameters, covariances, np.linalg.inv(bases))
    weight = loss.counted(cells, found).weight
    mean = float(found.total / (size if loss.is_ranking else weight))
    facts = Facts(
        shape=list(cells.shape),
        rank=columns.rank,
        cells=found.count,
        mean=mean,
        fallback=0.0 if columns.biases or loss.is_ranking else mean,
        error=problem.error(state),
        baseline_error=_error_of_mean(problem, loss, weight),
        objective=problem.objective_at(progress.best),
        converged=progress.converged,
        chosen=chosen,
        warnings=[],
        extent=None if loss.is_ranking else found.extent,
        loss=state.loss,
    )
    biases = biases if columns.biases else ()
    cold = tuple(cold_rows(problem, mode) for mode in range(len(model)))
    fitted = Fitted(cells.ids, factors, biases, loss.offset + shift, cold, facts, progress.history, learned)
    return side.complete(fitted, problem, state, bases[0])


def _with_prior_rows(problem: Factorization, state: State) -> State:
    """A row with features and no entry becomes its prior mean.

    A given l2 has no constant among its features, so what they leave of the average row is added.
    """
    state = state if state.prior.regressions else problem.regressed(state)  # a short fit has none yet
    data, model = problem.data, list(state.model)
    for mode, found in state.prior.regressions.items():
        if len(data.unobserved(mode)):
            factor = problem.with_means(state, mode, model)[mode]
            rest = (
                0.0 if state.prior.covariance_form else problem.regressors[mode].mean_residual(factor, found)
            )
            job = partial(_put_prior_rows, data.scratch, state.prior.of_mode(mode).limits, rest)
            pieces = data.map_rows(job, mode, map(factor.piece, range(len(factor.pieces))))
            model[mode] = replace(
                data.assemble(mode, pieces), sums=factor.sums, covariances=factor.covariances
            )
    return state._replace(model=tuple(model))


def _put_prior_rows(scratch: Scratch, limits: np.ndarray, rest: Any, shard: ShardRows) -> Piece:
    assert shard.means is not None
    rows, inferred = shard.rows.copy(), (shard.counts == 0) & shard.means.any(axis=1)
    rows[inferred] = (shard.means[inferred] + rest).clip(*limits[1:])
    return Piece(scratch.put(rows), Sums(np.zeros(0)))


def _as_finished(chosen: Chosen, state: State, model: Sequence[Factor], bases: list[np.ndarray]) -> Chosen:
    """With what new rows need to know of the prior, in the columns in which they will be solved."""
    prior = state.prior
    values: dict[str, Any] = {"threshold": state.threshold}
    is_penalized = prior.walks or any(penalty.shrinks for penalty in prior.penalties)
    if chosen.centred and is_penalized and not prior.covariance_form:
        values["restore"] = np.linalg.pinv(bases).tolist()
    if prior.walks and isinstance(prior, LearnedPrior):
        values["roughness"] = [prior.roughness(mode, factor) for mode, factor in enumerate(state.model)]
    if ties := prior.ties(state.model if prior.covariance_form or "restore" in values else model):
        values["ties"] = np.array(ties).tolist()
    return chosen.changed(**{name: value for name, value in values.items() if value is not None})


def _error_of_mean(problem: Factorization, loss: Loss, weight: float) -> float:
    found = problem.statistics
    if loss.is_poisson:
        return float(found.reference != found.total)  # it is the reference, unless the data is constant
    if not loss.is_quadratic:
        return found.relative_error(loss.of_constant(found.mean, problem.data.cells, problem.data.runner))
    # The square of the total could overflow.
    explained = found.total / weight * (found.total / found.squares) if found.squares else 1.0
    return math.sqrt(max(1 - explained, 0))


def cold_rows(problem: Factorization, mode: int) -> np.ndarray:
    """The rows that no cell informs, and that have no bias, neighbour or learned prior to go by."""
    prior = problem.prior
    if (
        problem.loss.absent_is_zero
        or prior.columns.biases
        or prior.covariance_form
        or mode in prior.fixed_modes
        or mode in prior.walks
    ):
        return np.zeros(0, np.int32)
    return problem.data.unobserved(mode)


def model_warnings(problem: Factorization, fitted: Fitted) -> list[str]:
    # Made afresh, since a Gram matrix that was carried through a change of basis loses small components.
    grams = [gram(factor, problem.data.runner, problem.prior.dtype) for factor in fitted.factors]
    flaws = find_flaws(grams, problem.prior.fixed_modes)
    return describe_flaws(flaws, any(each.shrinks for each in problem.prior.penalties))


def split_columns(
    columns: Columns, mode: int, factor: Factor, dtype: str
) -> tuple[LazyArray, LazyArray | None]:
    """A factor's components and its biases."""
    whole = factor.lazy()
    if not columns.biases and whole.dtype == dtype:
        return whole, None

    def taken(chosen: slice | int, scale: float, shape: tuple[int, ...]) -> LazyArray:
        parts = [partial(_take, part, chosen, scale, dtype) for part in whole.parts]
        return replace(whole, parts=parts, shape=shape, dtype=np.dtype(dtype))

    components = taken(slice(columns.rank), 1.0, (len(factor), columns.rank))
    bias = taken(columns.rank + mode, columns.bias_unit, (len(factor),)) if columns.biases else None
    return components, bias


def _take(part: Loader, columns: slice | int, scale: float, dtype: str) -> np.ndarray:
    return (part()[:, columns] * scale).astype(dtype, copy=False)


def _copied(shard: LoadEntries) -> list[Any]:
    return list(map(copy.copy, shard()))


def own_entries(cells: Sparse, runner: Runner) -> Sparse:
    """Mode 0's shards in memory of their own, where no later change to the caller's array reaches them."""
    layout = cells.layouts[0]
    shards = tuple(partial(Entries._make, each) for each in runner.map(_copied, zip(layout.shards)))
    return replace(cells, layouts=(replace(layout, shards=shards, resident=True, borrowed=False),))
