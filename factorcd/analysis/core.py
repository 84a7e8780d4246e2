"""Core consistency: how near a CP model's least-squares Tucker core is to the identity."""

import numpy as np

from ..data.cells import Cells, Dense, Part
from ..measures.components import gram, whitener
from ..measures.scorer import AT_ONCE, Scorer
from ..models.residuals import parts, reserve_pass, slab_values
from ..runtime.workspace import Workspace
from ..solve.objective.losses import Loss
from ..solve.passes.contraction import khatri_rao
from ..storage.arrays import Loader

MOST_CORE = 2**22  # numbers in a core


def core_consistency(scorer: Scorer, cells: Cells, loss: Loss, work: Workspace) -> float:
    """100 (1 − ‖G − I‖² / rank), where G is the least-squares core. Missing cells take the model's values.

    Outliers are drawn toward those, as far as the loss discounts them.
    """
    rank, modes, grams = scorer.factors[0].shape[1], len(cells.shape), list(map(gram, scorer.factors))
    inverses = list(map(_inverse, grams))
    reserve_pass(scorer, cells, 32 * rank**modes, work)
    model = work.runner.share(Scorer._make, scorer)
    if isinstance(cells, Dense):
        cores = work.runner.map(_slab_core, ((model, *each, loss, inverses) for each in cells.placed()))
    else:
        cores = work.runner.map(_part_core, ((model, each, loss, inverses) for each in parts(cells, loss)))
    core = sum(cores, np.zeros((rank,) * modes))
    if isinstance(cells, Dense) or not loss.background:  # tasks gave the core of the residuals alone
        first, *rest = (inverse @ each for inverse, each in zip(inverses, grams, strict=True))
        core += (first @ khatri_rao(rest).T).reshape(core.shape)
    core[np.diag_indices(rank, modes)] -= 1
    return float(100 * (1 - np.square(core).sum() / rank))


def _inverse(gram: np.ndarray) -> np.ndarray:
    """The Moore–Penrose inverse, at the rank that the factor has whatever the scales of its columns."""
    values, vectors = (each[..., ::-1][..., : whitener(gram).shape[1]] for each in np.linalg.eigh(gram))
    return vectors / values.clip(1e-15 * gram.max()) @ vectors.T


def _slab_core(
    scorer: Scorer, load: Loader, lead: int, low: int, loss: Loss, inverses: list[np.ndarray]
) -> np.ndarray:
    core, factors = slab_values(scorer, slab := load(), lead, low)
    core = loss.capped(np.nan_to_num(np.subtract(slab, core, out=core), copy=False))
    inverses = [inverses[lead], *inverses[:lead], *inverses[lead + 1 :]]
    for axis in np.argsort(core.shape)[::-1].tolist():  # the longest first, so that the array shrinks soonest
        core = np.moveaxis(np.tensordot(core, factors[axis] @ inverses[axis], (axis, 0)), -1, axis)
    return np.moveaxis(core, 0, lead)


def _part_core(scorer: Scorer, part: Part, loss: Loss, inverses: list[np.ndarray]) -> np.ndarray:
    coords, targets, weights, _ = part()
    scores = scorer.scores(coords).astype(float)
    values = np.where(np.asarray(weights) > 0, targets, scores)
    values = values if loss.background else loss.capped(values - scores)
    rank, modes = len(inverses[0]), len(inverses)
    core, step = np.zeros((rank, rank ** (modes - 1))), max(1, AT_ONCE // rank ** (modes - 1))
    for low in range(0, len(values), step):
        first, *rest = (
            factor[index[low : low + step]] @ inverse
            for factor, index, inverse in zip(scorer.factors, coords, inverses, strict=True)
        )
        outer = values[low : low + step, None]
        for rows in rest:
            outer = (outer[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        core += first.T @ outer
    return core.reshape((rank,) * modes)
