"""The one pass that measures a finished model's error on data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

from ..data.cells import Cells, Dense, LoadEntries, Loose, Part, Sparse
from ..data.dense import slab_cells
from ..data.reshaping import slab_parts
from ..measures.components import gram, runs
from ..measures.scorer import AT_ONCE, Scorer
from ..runtime.workspace import Workspace
from ..solve.objective.losses import Loss, spans
from ..solve.passes.contraction import khatri_rao
from ..storage.arrays import Loader, StoredArray

_SORTED_FROM = 2**23  # bytes of a stored factor from which cells are scored in its order
_OWN_LOSS_BYTES = 32  # for each cell, while a loss other than the squared is taken


class ErrorSums(NamedTuple):
    """Of the residuals e: numbers, or arrays with one for each row of a mode."""

    squares: Any  # Σ w e²
    weight: Any  # Σ w
    loss: Any  # Σ w ℓ


def error_sums(
    scorer: Scorer, cells: Cells, loss: Loss, work: Workspace, mode: int | None = None
) -> ErrorSums:
    """In all, or for each row of `mode`. `loss` gives ℓ, and says which cells count and what they weigh."""
    size, background = 1 if mode is None else cells.shape[mode], loss.background * isinstance(cells, Sparse)
    scorer = scorer.as_product() if background else scorer  # whose Gram matrices then give the absent cells
    reserve_pass(scorer, cells, 64 * size, work, 0 if loss.is_quadratic else _OWN_LOSS_BYTES)
    sums, common = np.zeros((3, size)), work.runner.share(tuple, (scorer, None))
    if isinstance(cells, Dense) and _is_product(scorer):
        results = work.runner.map(_slab_sums, ((common, *each, loss, mode) for each in cells.placed()))
    else:
        tasks = ((common, each, loss, background, mode) for each in parts(cells, loss))
        results = work.runner.map(_part_sums, tasks)
    for low, part in results:
        sums[: len(part), low : low + part.shape[1]] += part
    if background:  # the model's square in all cells, of which the tasks took off that in the entries
        own = mode or 0
        others = math.prod(gram(factor) for other, factor in enumerate(scorer.factors) if other != own)
        squares = np.concatenate([np.sum(rows @ others * rows, 1) for _, rows in runs(scorer.factors[own])])
        sums[0] += squares.sum() if mode is None else squares
        sums[1] += math.prod(cells.shape) / size
        if loss.is_poisson:
            totals = _row_totals(scorer.factors, own)
            sums[2] += totals.sum() if mode is None else totals
    if loss.is_quadratic:  # for which tasks give the first two sums alone
        sums[2] = sums[0] / 2
    return ErrorSums._make(sums.clip(0)[:, 0] if mode is None else sums.clip(0))


def _is_product(scorer: Scorer) -> bool:
    """But for the offset."""
    return not (scorer.biases or scorer.clip or any(map(len, scorer.cold)))


def mean_errors(
    scorer: Scorer, cells: Cells, loss: Loss, work: Workspace, positions: Sequence[np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Over the entries alone: the weighted means of e², |e| and ℓ; their standard errors; and Σ w.

    `positions` has the model's row for each id, if the cells are not on its ids.
    """
    reserve_pass(scorer, cells, 64, work, 0 if loss.is_quadratic else _OWN_LOSS_BYTES)
    common = work.runner.share(tuple, (scorer, positions))
    if isinstance(cells, Dense) and _is_product(scorer) and not positions:
        results = work.runner.map(_slab_moments, ((common, *each, loss) for each in cells.placed()))
    else:
        results = work.runner.map(_part_moments, ((common, each, loss) for each in parts(cells, loss)))
    moments = reduce(_Moments.plus, results)
    (count, weight), means = moments.sums[:2], moments.sums[2:] / (moments.sums[1] or 1)
    # Σ w² (x − mean)² over (mean Σ w)², in which no power of the data's scale is left to overflow.
    units = np.where(means > 0, means, 1)
    plain, crossed, squared = np.split(moments.norms / (weight or 1), [1, 4])
    scatter = (squared / units) ** 2 - 2 * (crossed / np.sqrt(units)) ** 2 + plain**2
    return means, means * np.sqrt(scatter.clip(0) * count / max(count - 1, 1)), float(weight)


class _Moments(NamedTuple):
    """Where x is each of e², |e| and ℓ."""

    sums: np.ndarray  # the count, Σ w, and each Σ w x
    norms: np.ndarray  # ‖w‖, each ‖w √x‖, and each ‖w x‖

    def plus(self, other: "_Moments") -> "_Moments":
        return _Moments(self.sums + other.sums, np.hypot(self.norms, other.norms))


def _slab_moments(common: tuple[Scorer, None], load: Loader, lead: int, low: int, loss: Loss) -> _Moments:
    values, seen = slab_values(common[0], slab := load(), lead, low)[0], ~np.isnan(slab)
    return _moments(slab[seen], values[seen] + common[0].offset, None, loss)


def _part_moments(common: tuple[Scorer, Any], part: Part, loss: Loss) -> _Moments:
    cells, scores = _scored(common, part)
    return _moments(cells.values, scores, cells.weights, loss)


def _moments(targets: np.ndarray, values: np.ndarray, weights: np.ndarray | None, loss: Loss) -> _Moments:
    found = _Moments(np.zeros(5), np.zeros(7))
    for span in spans(len(targets)):
        given, own = targets[span].astype(float), values[span]
        counted, errors = np.ones(len(own)) if weights is None else weights[span], np.abs(given - own)
        sizes = np.array([errors**2, errors, loss.of_cells(given, own).clip(0)])
        terms = counted * sizes
        norms = list(map(dnrm2, (counted, *(counted * np.sqrt(sizes)), *terms)))
        found = found.plus(_Moments(np.array([len(own), counted.sum(), *terms.sum(axis=1)]), np.array(norms)))
    return found


def _scored(common: tuple[Scorer, Any], part: Part) -> tuple[Loose, np.ndarray]:
    (scorer, positions), cells = common, part()
    if isinstance(scorer.factors[1], StoredArray) and scorer.factors[1].nbytes > _SORTED_FROM:
        cells = cells.select(np.argsort(cells.coords[1]))  # so that each of its chunks is read once
    coords = list(map(np.take, positions, cells.coords)) if positions else cells.coords
    return cells, scorer.scores(coords).astype(float)


def _row_totals(factors: Sequence[Any], mode: int) -> np.ndarray:
    """The sum of the model's values in each row of `mode`."""
    others = (factor for other, factor in enumerate(factors) if other != mode)
    totals = math.prod(sum(rows.sum(axis=0) for _, rows in runs(factor)) for factor in others)
    return np.concatenate([rows @ totals for _, rows in runs(factors[mode])])


def explained(scorer: Scorer, cells: Cells, loss: Loss, work: Workspace, about_mean: bool = False) -> float:
    """The share that is explained of the loss of zero, or with `about_mean` of that of the cells' mean.

    The Poisson loss of zero is infinite, so that one is always about the mean.
    """
    found, own = loss.statistics(cells, work.runner), error_sums(scorer, cells, loss, work).loss
    if loss.is_quadratic:
        total = (found.deviations if about_mean else found.squares) / 2
    elif loss.is_poisson:
        total = found.reference or 0.0
    else:
        total = loss.of_constant(found.mean if about_mean else 0.0, cells, work.runner)
    return float(1 - own / total) if total else float(not own)


def reserve_pass(
    scorer: Scorer, cells: Cells, result_bytes: int, work: Workspace, cell_bytes: int = 0
) -> None:
    held = sum(factor.nbytes for factor in scorer.factors if isinstance(factor, np.ndarray))
    rank, modes = scorer.factors[0].shape[1], len(cells.shape)
    largest = slab_cells(cells) if isinstance(cells, Dense) else int(cells.layouts[0].sizes.max())
    task = (56 + 16 * modes + cell_bytes) * largest + 32 * min(AT_ONCE, cells.nnz * rank ** (modes - 1))
    if isinstance(cells, Dense):
        task += 16 * rank * math.prod(cells.shape) // cells.shape[cells.lead]
    work.reserve(task + result_bytes, result_bytes + 5 * sum(cells.shape) + held * work.runner.remote)


def parts(cells: Cells, loss: Loss) -> list[Part]:
    """The observed cells, with the targets and weights that `loss` gives them."""
    if isinstance(cells, Dense):
        return slab_parts(cells)
    return [partial(_targets, shard, loss, cells.repeats > 0) for shard in cells.layouts[0].shards]


def _targets(shard: LoadEntries, loss: Loss, has_repeats: bool) -> Loose:
    entries = loss.entries(shard, has_repeats)
    terms = replace(loss, offset=0.0).read(entries, np.dtype(float))
    return Loose(entries.loose(0).coords, *(np.broadcast_to(each, entries.values.shape) for each in terms))


def slab_values(scorer: Scorer, slab: np.ndarray, lead: int, low: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The product of the factors in the slab's cells; and the factors, in the order of its axes."""
    others = [np.asarray(factor, float) for mode, factor in enumerate(scorer.factors) if mode != lead]
    rows = np.asarray(scorer.factors[lead][low : low + len(slab)], float)
    return (rows @ khatri_rao(others).T).reshape(slab.shape), [rows, *others]


def _slab_sums(
    common: tuple[Scorer, None], load: Loader, lead: int, low: int, loss: Loss, mode: int | None
) -> tuple[int, Any]:
    values = slab_values(common[0], slab := load(), lead, low)[0]
    values += common[0].offset
    slab, values = np.moveaxis(slab, 0, lead), np.moveaxis(values, 0, lead)
    axes, seen = tuple(axis for axis in range(slab.ndim) if axis != mode), ~np.isnan(slab)
    own = [] if loss.is_quadratic else [loss.of_cells(slab.astype(float), values).sum(axes, where=seen)]
    errors = np.subtract(slab, values, out=values)
    sums = np.square(errors).sum(axes, where=seen), seen.sum(axes), *own
    return low * (mode == lead), np.reshape(sums, (len(sums), -1))


def _part_sums(
    common: tuple[Scorer, Any], part: Part, loss: Loss, background: float, mode: int | None
) -> tuple[int, Any]:
    cells, scores = _scored(common, part)
    errors = cells.values - scores
    weights = np.ones(len(scores)) if cells.weights is None else cells.weights
    terms = [weights * errors**2 - background * scores**2, weights - background]
    if not loss.is_quadratic:  # whose zeros, if any are absent, cost what the model has there
        terms.append(weights * loss.of_cells(cells.values.astype(float), scores) - background * scores)
    if mode is None or not len(scores):
        return 0, np.array([[each.sum()] for each in terms])
    low = int(cells.coords[mode].min())
    return low, np.stack([np.bincount(cells.coords[mode] - low, each) for each in terms])
