"""The one pass that measures a finished model's error on data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.cells import Cells, Dense, LoadEntries, Loose, Part, Sparse
from ..data.dense import slab_cells
from ..data.reshaping import slab_parts
from ..measures.components import gram, runs
from ..measures.scorer import AT_ONCE, Scorer
from ..runtime.workspace import Workspace
from ..solve.objective.losses import Loss
from ..solve.passes.contraction import khatri_rao
from ..storage.arrays import Loader, StoredArray

_SORTED_FROM = 2**23  # bytes of a stored factor from which cells are scored in its order


def error_sums(
    scorer: Scorer,
    cells: Cells,
    loss: Loss,
    work: Workspace,
    mode: int | None = None,
    positions: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """Σ w e², Σ w |e| and Σ w for the residuals e: in all, or for each row of `mode`.

    `loss` says which cells count and what they weigh; Σ w |e| covers the entries alone.
    `positions` has the model's row for each id, if the cells are not on its ids.
    """
    size = 1 if mode is None else cells.shape[mode]
    reserve_pass(scorer, cells, 48 * size, work)
    sums, common = np.zeros((3, size)), work.runner.share(tuple, (scorer, positions))
    background = loss.background if isinstance(cells, Sparse) else 0.0
    is_product = not (scorer.biases or scorer.clip or any(map(len, scorer.cold)))  # but for the offset
    if isinstance(cells, Dense) and is_product and not positions:
        results = work.runner.map(_slab_sums, ((common, *each, mode) for each in cells.placed()))
    else:
        tasks = ((common, each, background, mode) for each in parts(cells, loss))
        results = work.runner.map(_part_sums, tasks)
    for low, part in results:
        sums[:, low : low + part.shape[1]] += part
    if background:  # the model's square in all cells, of which the tasks took off that in the entries
        own = mode or 0
        others = math.prod(gram(factor) for other, factor in enumerate(scorer.factors) if other != own)
        squares = np.concatenate([np.sum(rows @ others * rows, 1) for _, rows in runs(scorer.factors[own])])
        sums[0] += squares.sum() if mode is None else squares
        sums[2] += math.prod(cells.shape) / size
    return sums.clip(0)[:, 0] if mode is None else sums.clip(0)


def explained(scorer: Scorer, cells: Cells, loss: Loss, work: Workspace, about_mean: bool = False) -> float:
    """The share of the cells' sum of squares, or with `about_mean` of their variance, that is explained."""
    found, errors = loss.statistics(cells, work.runner), error_sums(scorer, cells, loss, work)[0]
    total = found.deviations if about_mean else found.squares
    return float(1 - errors / total) if total else float(not errors)


def reserve_pass(scorer: Scorer, cells: Cells, result_bytes: int, work: Workspace) -> None:
    held = sum(factor.nbytes for factor in scorer.factors if isinstance(factor, np.ndarray))
    rank, modes = scorer.factors[0].shape[1], len(cells.shape)
    largest = slab_cells(cells) if isinstance(cells, Dense) else int(cells.layouts[0].sizes.max())
    task = (56 + 16 * modes) * largest + 32 * min(AT_ONCE, cells.nnz * rank ** (modes - 1))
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


def slab_residuals(scorer: Scorer, load: Loader, lead: int, low: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """NaN where the slab is; and the factors, in the order of the slab's axes."""
    slab = load()
    others = [np.asarray(factor, float) for mode, factor in enumerate(scorer.factors) if mode != lead]
    rows = np.asarray(scorer.factors[lead][low : low + len(slab)], float)
    return slab - (rows @ khatri_rao(others).T).reshape(slab.shape), [rows, *others]


def _slab_sums(
    common: tuple[Scorer, None], load: Loader, lead: int, low: int, mode: int | None
) -> tuple[int, Any]:
    errors = np.moveaxis(slab_residuals(common[0], load, lead, low)[0], 0, lead)
    np.abs(np.subtract(errors, common[0].offset, out=errors), out=errors)
    axes, seen = tuple(axis for axis in range(errors.ndim) if axis != mode), ~np.isnan(errors)
    sums = np.square(errors).sum(axes, where=seen), errors.sum(axes, where=seen), seen.sum(axes)
    return low * (mode == lead), np.reshape(sums, (3, -1))


def _part_sums(
    common: tuple[Scorer, Any], part: Part, background: float, mode: int | None
) -> tuple[int, Any]:
    (scorer, positions), cells = common, part()
    if isinstance(scorer.factors[1], StoredArray) and scorer.factors[1].nbytes > _SORTED_FROM:
        cells = cells.select(np.argsort(cells.coords[1]))  # so that each of its chunks is read once
    coords = list(map(np.take, positions, cells.coords)) if positions else cells.coords
    scores = scorer.scores(coords).astype(float)
    errors = np.abs(cells.values - scores)
    weights = np.ones(len(scores)) if cells.weights is None else cells.weights
    terms = weights * errors**2 - background * scores**2, weights * errors, weights - background
    if mode is None or not len(scores):
        return 0, np.array([[each.sum()] for each in terms])
    low = int(cells.coords[mode].min())
    return low, np.stack([np.bincount(cells.coords[mode] - low, each) for each in terms])
