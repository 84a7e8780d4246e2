"""Passes over what a model leaves of the data: its sums for each row, and its Tucker core."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.cells import Cells, Dense, Entries, Sparse
from ..data.dense import Slab, slab_cells
from ..measures.components import gram, runs, whitener
from ..models.fitted import Fitted
from ..runtime.workspace import Workspace
from ..solve.contraction import khatri_rao
from ..solve.terms import Weighting, resolved

MOST_CORE = 2**22  # numbers in a core
_AT_ONCE = 2**20


def row_residuals(
    fitted: Fitted, cells: Cells, weighting: Weighting, mode: int, work: Workspace
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `mode`, Σ w (x − m)² and Σ w over the cells that count."""
    size, sums = cells.shape[mode], np.zeros((2, cells.shape[mode]))
    _reserve(fitted, cells, 32 * size, work)
    tasks = ((*task, mode) for task in _tasks(fitted, cells, weighting, work))
    for low, part in work.runner.map(_slab_sums if isinstance(cells, Dense) else _shard_sums, tasks):
        sums[:, low : low + part.shape[1]] += part
    if isinstance(cells, Sparse) and weighting.background:
        others = math.prod(gram(factor) for other, factor in enumerate(fitted.factors) if other != mode)
        for low, rows in runs(fitted.factors[mode]):
            sums[0, low : low + len(rows)] += np.sum(rows @ others * rows, axis=1)
        sums[1] += math.prod(cells.shape) / size
    return sums[0].clip(0), sums[1]


def core_consistency(fitted: Fitted, cells: Cells, weighting: Weighting, work: Workspace) -> float:
    """100 (1 − ‖G − I‖² / rank), where G is the least-squares core. Missing cells take the model's values."""
    rank, modes, grams = fitted.factors[0].shape[1], len(cells.shape), list(map(gram, fitted.factors))
    inverses = list(map(_inverse, grams))
    _reserve(fitted, cells, 32 * rank**modes, work)
    tasks = ((*task, inverses) for task in _tasks(fitted, cells, weighting, work))
    parts = work.runner.map(_slab_core if isinstance(cells, Dense) else _shard_core, tasks)
    core = sum(parts, np.zeros((rank,) * modes))
    if isinstance(cells, Dense) or not weighting.background:  # tasks gave the core of the residuals alone
        first, *rest = (inverse @ each for inverse, each in zip(inverses, grams, strict=True))
        core += (first @ khatri_rao(rest).T).reshape(core.shape)
    core[np.diag_indices(rank, modes)] -= 1
    return float(100 * (1 - np.square(core).sum() / rank))


def _inverse(gram: np.ndarray) -> np.ndarray:
    """The Moore–Penrose inverse, at the rank that the factor has whatever the scales of its columns."""
    values, vectors = (each[..., ::-1][..., : whitener(gram).shape[1]] for each in np.linalg.eigh(gram))
    return vectors / values.clip(1e-15 * gram.max()) @ vectors.T


def _reserve(fitted: Fitted, cells: Cells, result: int, work: Workspace) -> None:
    held = sum(factor.nbytes for factor in fitted.factors if isinstance(factor, np.ndarray))
    if isinstance(cells, Dense):
        task = (
            32 * slab_cells(cells)
            + 16 * fitted.factors[0].shape[1] * math.prod(cells.shape) // cells.shape[cells.lead]
        )
    else:
        task = (64 + 8 * len(cells.shape)) * int(cells.layouts[0].sizes.max())
        task += 32 * min(_AT_ONCE, cells.nnz * fitted.factors[0].shape[1] ** (len(cells.shape) - 1))
    work.reserve(task + result, result + held * work.runner.remote)


def _tasks(fitted: Fitted, cells: Cells, weighting: Weighting, work: Workspace) -> Iterator[tuple[Any, ...]]:
    model = work.runner.share(replace, replace(fitted, ids=(), entries=None, learned=None, history=()))
    if isinstance(cells, Dense):
        return (
            (model, slab, cells.lead, int(low)) for slab, low in zip(cells.slabs, cells.cuts, strict=False)
        )
    return ((model, shard, weighting, cells.repeats > 0) for shard in cells.layouts[0].shards)


def _slab_residuals(fitted: Fitted, load: Slab, lead: int, low: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """NaN where the slab is; and the factors, in the order of the slab's axes."""
    slab = load()
    others = [np.asarray(factor, float) for mode, factor in enumerate(fitted.factors) if mode != lead]
    rows = np.asarray(fitted.factors[lead][low : low + len(slab)], float)
    return slab - (rows @ khatri_rao(others).T).reshape(slab.shape), [rows, *others]


def _slab_sums(fitted: Fitted, load: Slab, lead: int, low: int, mode: int) -> tuple[int, np.ndarray]:
    squares = np.square(np.moveaxis(_slab_residuals(fitted, load, lead, low)[0], 0, lead))
    axes, seen = tuple(set(range(squares.ndim)) - {mode}), squares == squares
    return low * (mode == lead), np.stack([squares.sum(axes, where=seen), seen.sum(axes)])


def _slab_core(fitted: Fitted, load: Slab, lead: int, low: int, inverses: list[np.ndarray]) -> np.ndarray:
    core, factors = _slab_residuals(fitted, load, lead, low)
    np.nan_to_num(core, copy=False)
    inverses = [inverses[lead], *inverses[:lead], *inverses[lead + 1 :]]
    for axis in np.argsort(core.shape)[::-1].tolist():  # the longest first, so that the array shrinks soonest
        core = np.moveaxis(np.tensordot(core, factors[axis] @ inverses[axis], (axis, 0)), -1, axis)
    return np.moveaxis(core, 0, lead)


def _shard_terms(
    fitted: Fitted, shard: Callable[[], Entries], weighting: Weighting, repeats: bool
) -> tuple[Sequence[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """The positions, targets, weights and model values of a shard's entries."""
    entries = resolved(shard, weighting.repeats if repeats else None)
    coords, terms = entries.loose(0).coords, weighting._replace(offset=0.0).read(entries, np.dtype(float))
    targets, weights = (np.broadcast_to(each, entries.values.shape) for each in terms)
    return coords, targets, weights, fitted.scores(coords, clip=False).astype(float)


def _shard_sums(
    fitted: Fitted, shard: Callable[[], Entries], weighting: Weighting, repeats: bool, mode: int
) -> tuple[int, np.ndarray]:
    coords, targets, weights, scores = _shard_terms(fitted, shard, weighting, repeats)
    squares = weights * (targets - scores) ** 2 - weighting.background * scores**2
    low = int(coords[mode].min()) if len(scores) else 0
    return low, np.stack(
        [np.bincount(coords[mode] - low, each) for each in (squares, weights - weighting.background)]
    )


def _shard_core(
    fitted: Fitted,
    shard: Callable[[], Entries],
    weighting: Weighting,
    repeats: bool,
    inverses: list[np.ndarray],
) -> np.ndarray:
    coords, targets, weights, scores = _shard_terms(fitted, shard, weighting, repeats)
    values = np.where(weights > 0, targets, scores) - (0 if weighting.background else scores)
    rank, modes = len(inverses[0]), len(inverses)
    core, step = np.zeros((rank, rank ** (modes - 1))), max(1, _AT_ONCE // rank ** (modes - 1))
    for low in range(0, len(values), step):
        first, *rest = (
            factor[index[low : low + step]] @ inverse
            for factor, index, inverse in zip(fitted.factors, coords, inverses, strict=True)
        )
        outer = values[low : low + step, None]
        for rows in rest:
            outer = (outer[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        core += first.T @ outer
    return core.reshape((rank,) * modes)
