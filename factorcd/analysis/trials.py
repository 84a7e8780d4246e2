"""One trial of a rank: a fit with some cells held out, and how it does on them."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from ..data.alignment import align
from ..data.cells import Cells, Sparse
from ..data.ids import Ids
from ..data.sizes import cells_size
from ..data.splits import fold_of, split_cells
from ..errors import InputError
from ..measures.components import says_degenerate
from ..measures.matching import sketch
from ..measures.scorer import Scorer
from ..models.estimator import Estimator
from ..models.folding import fold_in
from ..models.residuals import error_sums, explained
from ..models.training import Training
from ..models.trial_fits import model_store
from ..models.validation import Share
from ..modes import Modes
from ..runtime.workspace import Resources, Workspace
from ..serving.quality import ndcg, ndcg_by_fold
from ..solve.objective.huber import HuberLoss
from ..solve.objective.losses import Loss
from ..solve.objective.statistics import DataStatistics
from .core import MOST_CORE, core_consistency

_LEAST_HELD = 10  # cells
_FOLDS, _MOST_JUDGED = 8, 20_000  # the latter of users, whose lists cost more than a sweep
_CORE_WORK = 2**38  # multiplications
Study = tuple[Estimator, Cells, Share, int]  # what all trials have in common, with the share and the seed


class Trial(NamedTuple):
    rank: int
    start: int
    figures: dict[str, Any]
    warnings: list[str]
    sketches: list[Any]  # one for each factor


class HoldOut(NamedTuple):
    train: Cells
    test: Sparse
    # Of a held-out block: each mode with the cells to fold in, and its mask.
    borders: Sequence[tuple[int, Sparse, np.ndarray]] = ()


def check_template(estimator: Any) -> None:
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator is {estimator!r}. Give a factor model, such as factorcd.NMF().")
    if not isinstance(estimator.init, str):
        raise InputError('init gives factors, which would make every start the same. Give init="auto".')


def variant(estimator: Estimator, rank: int, seed: int, start: int) -> Estimator:
    """An unfitted copy for that start. All but the first start at random."""
    own = int(np.random.SeedSequence([seed, start]).generate_state(1)[0])
    init = "random" if start else estimator.init
    return clone(estimator).set_params(rank=rank, random_state=own, init=init, verbose=0)


def fits_at_once(cells: Cells, rank: int, work: Workspace) -> bool:
    """Whether whole fits should be the runner's tasks, which is so if they are too small to share out.

    If so, their memory is reserved. Tiny fits are mostly Python, so threads would only queue for its lock.
    """
    stored = cells.nnz if isinstance(cells, Sparse) else math.prod(cells.shape)
    need = 200 * stored + 32 * sum(cells.shape) * (rank + len(cells.shape)) ** 2 + 2**25
    suits = stored <= 2**22 if work.runner.remote else 2**16 < stored <= 2**20
    if small := suits and 4 * need <= work.room:
        work.reserve(need)
    return small


def smooth_modes(estimator: Estimator, cells: Cells) -> list[int]:
    penalties = estimator._formulation.penalties(Modes.of(cells.ids))
    return [mode for mode, penalty in enumerate(penalties) if penalty.is_walk]


def unlabelled(cells: Cells, but: Sequence[int]) -> Cells:
    """Light to send. Modes keep their names, and smooth ones need their labels too."""
    ids = (each if mode in but else Ids.range(len(each), each.name) for mode, each in enumerate(cells.ids))
    return replace(cells, ids=tuple(ids))


def run_trials(study: Study, start: int, ranks: Sequence[int], resources: Resources) -> Iterator[Trial]:
    """The trials of one start, which share their held-out cells."""
    estimator, cells, share, seed = study
    with resources.open() as outer:
        outer.expect(cells_size(cells))
        first = variant(estimator, ranks[0], seed, start)
        held = hold_out(first._formulation.loss(cells), cells, share, first.random_state, outer)
        for rank in ranks:
            began, model = time.perf_counter(), variant(estimator, rank, seed, start)
            with model_store(resources.scratch_root, cells, rank) as writer, resources.open() as work:
                model._result = fitted = Training(model._formulation, held.train, work, writer=writer).run()
                figures, sketches = _judge(model, held, work)
            figures |= {"training_error": fitted.facts.error, "seconds": time.perf_counter() - began}
            yield Trial(rank, start, figures, fitted.facts.warnings, sketches)


def may_degenerate(estimator: Estimator, modes: Modes) -> bool:
    """Components can grow and cancel only in a tensor, and only if they may be negative."""
    formulation = estimator._formulation
    is_tensor = formulation.identifiable and len(modes) > 2
    return is_tensor and any(penalty.lower < 0 for penalty in formulation.penalties(modes))


def own_fit_is_degenerate(study: Study, rank: int, resources: Resources) -> bool:
    """Whether the fit that a user would make next is: on all the cells, from the estimator's own seed."""
    estimator, cells, _, seed = study
    model = clone(estimator).set_params(rank=rank, random_state=seed, verbose=0)
    with model_store(resources.scratch_root, cells, rank) as writer, resources.open() as work:
        return says_degenerate(Training(model._formulation, cells, work, writer=writer).run().facts.warnings)


def hold_out(loss: Loss, cells: Cells, share: Share, seed: int, work: Workspace) -> HoldOut:
    if isinstance(cells, Sparse) and loss.absent_is_zero:
        if share.by != "entry":
            raise InputError(
                f"Cells that a hold-out by {share.by} takes out of sparse data would count as zeros. "
                'Give absent="missing", or by="entry", which holds out a block.'
            )
        held = _hold_block(cells, share.size, seed, work)
    else:
        by = "user" if loss.is_ranking and share.by != "time" else share.by
        held = HoldOut(*split_cells(cells, share.size, by, seed, work, share.mode))
    if min(held.train.nnz, held.test.nnz) < _LEAST_HELD:
        raise InputError(
            f"There are too few cells to hold out: holdout={share.size:g} leaves {held.train.nnz:,} to fit "
            f"and {held.test.nnz:,} to judge by, and each side needs {_LEAST_HELD}. "
            "Give more data or another holdout."
        )
    return held


def _hold_block(cells: Sparse, share: float, seed: int, work: Workspace) -> HoldOut:
    """Bi-cross-validation (Owen and Perry, 2009), on the two longest modes.

    The fit sees neither the held rows nor the held columns. Each of those is then folded in from its
    cells outside the block, so that no held-out cell is ever taken for a zero.
    """
    rng, modes = np.random.default_rng(seed), sorted(np.argsort(cells.shape, kind="stable")[-2:].tolist())
    sizes = [cells.shape[mode] for mode in modes]
    if min(sizes) < 2:
        raise InputError(
            "There are too few cells to hold out a block: two modes need 2 rows. Give more data."
        )
    masks = [rng.permutation(size) < np.clip(round(size * share**0.5), 1, size - 1) for size in sizes]

    def corner(*held: bool) -> Sparse:
        ids: list[Ids | None] = [None] * len(cells.ids)
        for mode, mask, side in zip(modes, masks, held, strict=True):
            ids[mode] = _labelled(cells.ids[mode], np.flatnonzero(mask == side))
        return align(cells, ids, work)[0]

    borders = zip(modes, (corner(True, False), corner(False, True)), masks, strict=True)
    return HoldOut(corner(False, False), corner(True, True), list(borders))


def _labelled(ids: Ids, positions: np.ndarray) -> Ids:
    return Ids(ids.keys.take(positions), ids.name, ids.kind)


def fold_scores(model: Estimator, held: HoldOut, work: Workspace) -> list[float]:
    """NDCG@10 or R² on each of some parts of the held-out cells, whose scatter shows the noise of their mean.

    A held-out block stays whole, since its absent cells count too.
    """
    fitted, formulation, test = model._fitted, model._formulation, held.test
    if formulation.loss_type.is_ranking:
        return ndcg_by_fold(fitted.server, test, work.runner, _FOLDS, _MOST_JUDGED)
    scorer, loss = _scorer(model, held, work)[0], formulation.judging_loss(test, fitted.facts.chosen)
    count = 1 if held.borders else max(1, min(_FOLDS, test.nnz // _LEAST_HELD))
    folds = [fold_of(test, number, count) for number in range(count)] if count > 1 else [test]
    return [_errors(scorer, fold, loss, work)["r2"] for fold in folds]


def _scorer(model: Estimator, held: HoldOut, work: Workspace) -> tuple[Scorer, list[Any]]:
    """That of the held-out cells; and the factors, with any rows that were folded in for those."""
    fitted, formulation = model._fitted, model._formulation
    block, whole, biases = list(fitted.factors), list(fitted.factors), list(fitted.biases)
    for mode, cells, mask in held.borders:
        folded = fold_in(formulation, fitted, cells, mode, work)[0]
        block[mode] = rows = folded.factors[mode]
        biases[mode : mode + 1] = folded.biases[mode : mode + 1]
        whole[mode] = np.empty((len(mask), model.rank), rows.dtype)
        whole[mode][mask], whole[mode][~mask] = rows, fitted.factors[mode]
    return fitted.scorer._replace(factors=tuple(block), biases=tuple(biases), clip=None), whole


def _judge(model: Estimator, held: HoldOut, work: Workspace) -> tuple[dict[str, float], list[np.ndarray]]:
    fitted, formulation, (scorer, whole) = model._fitted, model._formulation, _scorer(model, held, work)
    loss, modes = formulation.loss(held.train, fitted.facts.chosen), len(whole)
    if loss.is_ranking:
        figures = {"ndcg": ndcg(fitted.server, held.test, work.runner)}
    else:
        figures = _errors(scorer, held.test, formulation.judging_loss(held.test, fitted.facts.chosen), work)
    if formulation.identifiable and modes > 2:
        size = model.rank**modes
        entries = held.train.nnz if isinstance(held.train, Sparse) else 0
        cheap = size <= MOST_CORE and size * entries <= _CORE_WORK
        core = core_consistency(fitted.scorer, held.train, loss, work) if cheap else math.nan
        figures["core_consistency"] = core
    return figures, list(map(sketch, whole))


def _errors(scorer: Scorer, test: Sparse, loss: Loss, work: Workspace) -> dict[str, float]:
    if loss.is_poisson:
        r2 = explained(scorer, test, loss, work)
        return {"held_out_error": math.sqrt(max(1 - r2, 0)), "r2": r2}
    if isinstance(loss, HuberLoss):
        return _absolute_errors(scorer, test, loss, work)
    (squares, weight, _), found = error_sums(scorer, test, loss, work), loss.statistics(test, work.runner)
    if loss.background:
        found = found.joined(DataStatistics(weight=max(weight - found.weight, 0.0)))
    error = math.sqrt(squares / (found.squares or 1))
    return {"held_out_error": error, "r2": float(1 - squares / (found.deviations or found.squares or 1))}


def _absolute_errors(scorer: Scorer, test: Sparse, loss: HuberLoss, work: Workspace) -> dict[str, float]:
    """Of values clipped to their usual range: what lies beyond would drown the differences between ranks.

    The share is squared for R², so that a tolerance means what it does under the squared loss.
    """
    judge, mean = replace(loss.comparable, usual=loss.usual), loss.statistics(test, work.runner).mean
    own = error_sums(scorer._replace(clip=loss.usual), test, judge, work).loss
    of_zero, of_mean = (judge.of_constant(value, test, work.runner) for value in (0.0, mean))
    return {
        "held_out_error": float(own / (of_zero or 1)),
        "r2": float(1 - (own / (of_mean or of_zero or 1)) ** 2),
    }
