"""Held-out cells, and the metric on them by which a fit stops early."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

from ..data.alignment import align
from ..data.cells import Cells, Dense, LoadEntries, Sparse
from ..data.reshaping import observed_entries
from ..data.splits import check_split, split_cells, split_mode
from ..errors import InputError, log
from ..measures.scorer import Scorer
from ..modes import Modes
from ..parameters import SHAPED
from ..runtime.workspace import Workspace
from ..serving.lists import Server
from ..serving.quality import ndcg
from ..solve.factors import Factor
from ..solve.objective.losses import Loss, SquaredLoss
from ..solve.passes.base import Pass
from ..solve.passes.tables import FixedFactors
from ..solve.rows.problem import ShardRows, Tables
from ..storage.arrays import Loader
from .formulation import Formulation
from .matching import relabelled

PATIENCE = 5  # sweeps without a better metric


class Share(NamedTuple):
    """Of the cells, to be held out as by `split`."""

    size: float
    by: str = "entry"
    mode: int | str | None = None

    def described(self) -> Any:
        """For a store's record of the call."""
        return self.size if self.by == "entry" else list(self)


def as_validation(validation: Any, by: str, mode: int | str | None) -> Any:
    """`fit`'s arguments as a `Share`, or else its data or None."""
    check_split(by, mode, ("entry", *SHAPED), "validation_")
    if isinstance(validation, Real):
        if not 0 < float(validation) < 1:
            raise InputError(f"validation is {validation!r}. Give held-out data, or a share such as 0.1.")
        return Share(float(validation), by, mode)
    if by != "entry":
        raise InputError("validation_by says how to hold out a share of the cells. Give validation=0.1 too.")
    return validation


def refuse_blind_hold_out(formulation: Formulation[Any], cells: Cells, share: Share) -> None:
    """Whole rows of a mode can be predicted only from their neighbours. A matrix's fibers are such rows."""
    modes = Modes.of(cells.ids)
    if share.by not in SHAPED or (share.by == "fiber" and len(modes) > 2):
        return
    along = split_mode(cells, share.mode)
    emptied = along if share.by == "slice" else 1 - along
    if not formulation.penalties(modes)[emptied].is_walk:
        raise InputError(
            f"A hold-out by {share.by} leaves rows of {modes.called(emptied)} with no cell, so every model "
            "would predict the baseline there. Make that mode smooth, or hold out by entry."
        )


def hold_out(
    formulation: Formulation[Any], cells: Cells, validation: Share | Cells, seed: int, work: Workspace
) -> tuple[Cells, Sparse]:
    """The training cells, and the validation cells on their ids. A share is taken out of `cells`."""
    if isinstance(validation, Share):
        refuse_blind_hold_out(formulation, cells, validation)
        if formulation.loss(cells).absent_is_zero and isinstance(cells, Sparse):
            raise InputError(
                "validation is a share, but a cell taken out of sparse data would count as zero. "
                'Give absent="missing", or a dense array.'
            )
        cells, test = split_cells(cells, validation.size, validation.by, seed, work, validation.mode)
    else:
        read = relabelled(formulation, cells.ids, validation, work)
        read = observed_entries(read, work) if isinstance(read, Dense) else read
        test, unknown = align(read, cells.ids, work)
        if unknown:
            log.info(f"{unknown:,} validation entries have ids that training lacks, and are left out.")
    if not test.nnz:
        raise InputError(
            "validation has no cell whose ids the training data has. Give more of it, with the same ids."
        )
    return cells, test


@dataclass(frozen=True)
class Metric:
    """Gives the metric's name, its value, and the same with the sign under which lower is better."""

    loss: Loss  # the fit's own, but of the entries alone unless it ranks
    test: Sparse
    weight: float  # of all the test cells

    @classmethod
    def of(cls, loss: Loss, test: Sparse, work: Workspace) -> "Metric":
        if loss.is_ranking:
            return cls(loss, test, math.nan)
        plain = SquaredLoss(0.0, loss.repeat_rule, usual_weight=loss.usual_weight)
        return cls(replace(loss.comparable, background=0.0), test, plain.statistics(test, work.runner).weight)

    def __call__(self, data: Pass, model: Sequence[Factor]) -> tuple[str, float, float]:
        loss, test = self.loss, self.test
        if loss.is_ranking:
            assert isinstance(data.cells, Sparse)
            server = Server((), Scorer(tuple(each.lazy() for each in model)), data.cells, positive_only=True)
            return "validation_ndcg", (score := ndcg(server, test, data.runner)), -score
        layout, rows, fixed = test.layouts[data.tall], model[data.tall].lazy(), data.fixed(data.tall, model)
        spans = zip(layout.shards, pairwise(layout.cuts), strict=True)
        tasks = ((loss, shard, test.repeats > 0, rows.loader(*span), fixed) for shard, span in spans)
        figure = loss.as_metric(sum(data.runner.map(_shard_loss, tasks)) / (self.weight or 1))
        return f"validation_{loss.metric}", figure, figure


def _shard_loss(
    loss: Loss, shard: LoadEntries, has_repeats: bool, load: Loader, fixed: Tables | FixedFactors
) -> float:
    """The fit's own loss, on held-out entries in place of its own."""
    tables, terms = fixed.for_shard(loss.terms(shard, has_repeats, (rows := load()).dtype))
    return loss.of_rows(ShardRows(0, 0, rows, terms.counts, terms, tables), rows).loss
