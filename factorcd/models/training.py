"""The steps of `fit`, the same for every model: read, choose, descend, finish, keep."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..data.cells import Cells, Dense, Sparse
from ..data.reshaping import align, in_order_of, observed_entries
from ..data.splits import split_cells
from ..data.stored import fingerprint
from ..errors import ConvergenceWarning, InputError, log, warn
from ..measures.components import describe_swamp
from ..runners.machine import format_memory
from ..runners.threads import Threads
from ..runtime.workspace import Workspace
from ..solve.checkpoint import Standing
from ..solve.factorization import Factorization, Judge
from ..solve.objective import Objective
from ..solve.restarts import best_of_starts
from ..solve.shards import Shards
from ..solve.survey import survey
from ..solve.validation import held_out_ranking, held_out_rmse
from ..storage.writer import Writer
from .checkpointer import Journal
from .finishing import finish, gathered, own_entries
from .fitted import Fitted
from .initial import as_start, read_init
from .progress import Watch
from .settings import digest

if TYPE_CHECKING:
    from .estimator import Estimator

_VALIDATION_PATIENCE = 5  # sweeps without a better held-out metric
_FLOAT32_FLOOR = 3e-4  # a relative error below which Gram matrices lose the weaker components


@dataclass
class Training:
    model: Estimator
    cells: Cells
    work: Workspace
    validation: Any = None
    writer: Writer | None = None
    callback: Callable[[dict[str, float]], object] | None = None
    chosen: dict[str, Any] | None = None  # what the model derives from the data, if it has done so before

    def run(self) -> Fitted:
        model, modes = self.model, len(self.cells.shape)
        model._check_modes(modes)
        model._check_settings(modes)
        init = read_init(model.init, self.cells.ids, model.rank, model._fixed(modes))
        if not (self.validation is None or isinstance(self.validation, Real)):
            self.validation = model._read(self.validation, self.work, dtype=self.cells.dtype)
        seed, journal = checks.draw_seed(model.random_state), self._journal(init)
        if journal and (done := journal.finished()):
            return done
        if journal:
            seed, self.chosen = journal.about.setdefault("seed", seed), journal.about.get("chosen")
        given, test = self.cells, self._hold_out(seed)
        problem = self._problem(seed, test)
        assert self.chosen is not None
        schedule = model._schedule(modes, seed)
        if test:
            schedule = replace(schedule, stopping=replace(schedule.stopping, patience=_VALIDATION_PATIENCE))
        watch, start = Watch(model.verbose, self.callback, journal), as_start(init, given.ids, problem.goal)
        with journal.guarding() if journal else contextlib.nullcontext():
            if journal:
                journal.about["chosen"] = self.chosen
            resumed = journal.standing(problem.shards) if journal else None
            standing = best_of_starts(problem, schedule, start, model.n_init, watch, resumed)
            fitted = self._finish(problem, standing, init, watch.stopped)
            fitted = model._complete(fitted, given, problem.survey, self.work)
            return journal.close(fitted, standing) if journal else self._in_memory(fitted)

    def _journal(self, init: Fitted | str) -> Journal | None:
        if self.writer is None:
            return None
        inputs = {
            "data": fingerprint(self.cells, self.work),
            "validation data": fingerprint(self.validation, self.work)
            if isinstance(self.validation, Cells)
            else self.validation,
            "starting factors": None if isinstance(init, str) else digest([*init.factors, *init.biases]),
        }
        return Journal(self.writer, self.model._about() | {"inputs": inputs}, self.work.runner)

    def _hold_out(self, seed: int) -> Sparse | None:
        """The validation cells on the training ids. A share is taken out of the training cells."""
        if self.validation is None:
            return None
        if isinstance(self.validation, Real):
            if not 0 < float(self.validation) < 1:
                raise InputError(
                    f"validation is {self.validation!r}. Give held-out data, or a share such as 0.1."
                )
            zeros_count = self.model._kind != "implicit" and self.model._background(self.cells)
            if zeros_count and isinstance(self.cells, Sparse):
                raise InputError(
                    "validation is a share, but a cell taken out of sparse data would count as zero. "
                    'Give absent="missing", or a dense array.'
                )
            self.cells, test = split_cells(self.cells, float(self.validation), "entry", seed, self.work)
        else:
            read = in_order_of(self.cells.ids, self.validation, self.work)
            read = observed_entries(read, self.work) if isinstance(read, Dense) else read
            test, unknown = align(read, self.cells.ids, self.work)
            if unknown:
                log.info(
                    "%s validation entries have ids that the training data lacks, and are left out.",
                    f"{unknown:,}",
                )
        if not test.nnz:
            raise InputError(
                "validation has no cell whose ids the training data has. Give more of it, with the same ids."
            )
        return test

    def _problem(self, seed: int, test: Sparse | None) -> Factorization:
        model, work = self.model, self.work
        cells = model._arranged(self.cells, work)
        found = survey(cells, model._weighting(cells, {}), work.runner)
        if not found.weight and not (isinstance(cells, Sparse) and model._background(cells)):
            raise InputError(
                "The data has no observed cell: all are NaN, masked or of weight 0. Give some values."
            )
        model._check_values(cells, found, work)
        if self.chosen is None:
            self.chosen = model._choose(cells, found, seed, work)
        objective = model._objective(cells, self.chosen)
        if objective.weighting.confidence:
            found = survey(cells, objective.weighting, work.runner)
        self._check_room(objective)
        _warn_of_escape(objective)
        shards = Shards(cells, objective, work)
        return Factorization(
            shards, objective, model._method(), found, seed, model.tol, _judge(shards, objective, test)
        )

    def _check_room(self, objective: Objective) -> None:
        width = objective.columns.width
        size = sum(self.cells.shape) * (width + objective.spread) * objective.dtype.itemsize
        if self.writer is None and size > self.work.room / 2 > 2**25:
            raise InputError(
                f"The factors take {format_memory(size)}, too much to return within the memory budget. "
                "Give store= to keep them in Zarr, or more memory."
            )

    def _finish(
        self, problem: Factorization, standing: Standing, init: Fitted | str, stopped: bool
    ) -> Fitted:
        assert self.chosen is not None
        fitted = finish(problem, standing.leader, self.chosen, checks.is_auto(self.model.l2))
        if isinstance(init, Fitted):
            kept = [
                mode in problem.goal.fixed and init.ids[mode] == ids for mode, ids in enumerate(fitted.ids)
            ]
            factors = (
                given.copy() if keep and isinstance(given, np.ndarray) else own
                for keep, given, own in zip(kept, init.factors, fitted.factors, strict=True)
            )
            fitted = replace(fitted, factors=tuple(factors))
        _note_unobserved(problem)
        for message in fitted.facts["warnings"]:
            warn(message)
        if self.model.tol and not (standing.leader.converged or stopped):
            swamp = "" if fitted.learned else describe_swamp(fitted.history)
            blurred = problem.goal.dtype == np.float32 and fitted.facts["error"] < _FLOAT32_FLOOR
            more = "It is near the limit of float32: give dtype=float64." if blurred else swamp
            fitted.facts["warnings"].append(
                f"The fit was still improving after max_iter={self.model.max_iter} sweeps. "
                f"Raise max_iter, or tol if it is good enough. {more}".strip()
            )
            warn(fitted.facts["warnings"][-1], ConvergenceWarning)
        return fitted

    def _in_memory(self, fitted: Fitted) -> Fitted:
        entries = fitted.entries
        if entries and entries.layouts[0].resident:
            entries = own_entries(entries, Threads(self.work.runner.width))
        return replace(fitted.with_arrays(partial(gathered, runner=self.work.runner)), entries=entries)


def _judge(shards: Shards, objective: Objective, test: Sparse | None) -> Judge | None:
    if test is None:
        return None
    if objective.weighting.confidence:
        return partial(held_out_ranking, shards, test)
    return partial(held_out_rmse, shards, objective.weighting, test)


def _warn_of_escape(objective: Objective) -> None:
    moving = {mode: each for mode, each in enumerate(objective.penalties) if mode not in objective.fixed}
    penalized = [mode for mode, penalty in moving.items() if penalty.shrinks]
    loose = [mode for mode, penalty in moving.items() if not penalty.confines]
    if penalized and loose and not objective.learned:
        warn(
            f"Mode {penalized[0]} is penalized and mode {loose[0]} is not, "
            "so the fit can escape the penalty by shrinking one and growing the other, without end. "
            f"Give mode {loose[0]} some l2, or two-sided bounds."
        )


def _note_unobserved(problem: Factorization) -> None:
    modes = () if problem.goal.weighting.background else range(problem.goal.columns.modes)
    if any(counts := [len(problem.shards.unobserved(mode)) for mode in modes]):
        rows = " and ".join(f"{count:,} of mode {mode}" for mode, count in enumerate(counts) if count)
        log.info("Rows with no observed cell fall back to the baseline: %s.", rows)
