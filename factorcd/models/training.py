"""The steps of `fit`, the same for every model: check, choose, descend, finish, keep."""

import contextlib
import copy
import secrets
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..data.cells import Cells, Sparse
from ..data.features import Blocks, digest
from ..data.ingestion import coded_like
from ..data.moving import fetched
from ..data.stored import fingerprint
from ..errors import ConvergenceWarning, InputError, log, warn
from ..measures.components import describe_swamp
from ..modes import Modes
from ..runners.machine import format_memory
from ..runners.threads import Threads
from ..runtime.workspace import Workspace
from ..solve.factorization import Factorization, open_pass
from ..solve.factors import joint_gram
from ..solve.loop.descent import Progress
from ..solve.objective.priors import Prior
from ..solve.restarts import best_of_starts
from ..solve.state import State
from ..storage.arrays import LazyArray
from ..storage.writer import Writer
from . import validation
from .centring import Uncentred, subtracted, with_means, without_means
from .checkpointer import Checkpointer
from .features import Side
from .finishing import finish, model_warnings, own_entries
from .fitted import Chosen, Fitted
from .formulation import Formulation
from .initial import Init, as_start, read_init
from .per_mode import usual_gaps
from .progress import Watch
from .runaway import describe_runaway
from .trial_fits import hushed, model_store

_TRIAL_SWEEPS = 5
_SMALL = 2**25  # bytes: with less room than this, the budget itself is what a refusal should name
_FLOAT32_FLOOR = 3e-4  # a relative error below which Gram matrices lose the weaker components


class _Setup(NamedTuple):
    problem: Factorization
    chosen: Chosen
    side: Side
    uncentred: Uncentred | None
    item_degrees: np.ndarray | None


@dataclass
class Training:
    formulation: Formulation[Any]
    cells: Cells
    work: Workspace
    _: KW_ONLY
    validation: Any = None
    writer: Writer | None = None
    callback: Callable[[dict[str, float]], object] | None = None
    earlier: Fitted | None = None  # the model that this fit updates, whose choices it keeps
    could_store: bool = False  # whether the user's call takes store=, so that a message may advise it
    features: tuple[Blocks, ...] = ()  # of each mode, on the cells' ids
    advises: bool = False  # whether the settings are the user's own, so that a note may advise others

    @property
    def modes(self) -> Modes:
        return Modes.of(self.cells.ids)

    @property
    def _coding(self) -> Any:
        """By which later tables are read too, unless the model takes a table for the matrix itself."""
        return (
            self.cells.coding
            if isinstance(self.cells, Sparse) and self.formulation.layout == "long"
            else None
        )

    def run(self) -> Fitted:
        formulation, given, modes = self.formulation, self.formulation.parameters, self.modes
        formulation.check(modes)
        init = read_init(formulation, self.cells)
        if not (self.validation is None or isinstance(self.validation, validation.Share)):
            given_cells = coded_like(self.validation, self._coding)
            self.validation = formulation.read(given_cells, self.work, dtype=self.cells.dtype)
        seed = checks.draw_seed(given.random_state)
        chosen = self.earlier.facts.chosen if self.earlier else None
        checkpointer = self._checkpointer(init)
        if checkpointer:
            if done := checkpointer.finished():
                return done
            seed, chosen = checkpointer.first_choices(seed, chosen)
        problem, chosen, side, uncentred, item_degrees = self._set_up(seed, chosen, init)
        schedule, start = formulation.schedule(modes, seed), as_start(init, self.cells.ids, problem.prior)
        if problem.validate:
            schedule = replace(schedule, stopping=replace(schedule.stopping, patience=validation.PATIENCE))
        watch = Watch(given.verbose, self.callback, checkpointer, self.work.runner)
        with checkpointer.guarding(seed, chosen) if checkpointer else contextlib.nullcontext():
            resumed = checkpointer.resume(problem) if checkpointer else None
            with watch.showing(given.max_iter, given.n_init, resumed):
                ended = best_of_starts(problem, schedule, start, given.n_init, watch, resumed)
            fitted = replace(finish(problem, ended.leader, chosen, side), item_degrees=item_degrees)
            fitted = _with_fixed_as_given(fitted, init, problem.prior.fixed_modes)
            fitted = formulation.complete(fitted, self.cells, problem.statistics, self.work)
            if uncentred:
                fitted = with_means(fitted, uncentred)
            fitted = self._with_warnings(fitted, problem, ended.leader, watch.stopped)
            return checkpointer.close(fitted, ended) if checkpointer else self._in_memory(fitted)

    def _checkpointer(self, init: Init | str) -> Checkpointer | None:
        if self.writer is None:
            return None
        held_out = self.validation
        if isinstance(held_out, validation.Share):
            held_out = held_out.described()
        inputs = {
            "data": fingerprint(self.cells, self.work),
            "validation data": fingerprint(held_out, self.work) if isinstance(held_out, Cells) else held_out,
            "starting factors": None if isinstance(init, str) else init.digest(),
            "features": digest(self.features) if any(self.features) else None,
        }
        return Checkpointer(
            self.writer, self.formulation.about(self.modes) | {"inputs": inputs}, self.work.runner
        )

    def _set_up(self, seed: int, chosen: Chosen | None, init: Init | str) -> _Setup:
        formulation, work, cells, test = self.formulation, self.work, self.cells, None
        gaps = usual_gaps(cells.ids, formulation.penalties(self.modes))
        fixed = formulation.fixed_modes(self.modes)
        if self.validation is not None:
            cells, test = validation.hold_out(formulation, cells, self.validation, seed, work)
        cells, found = formulation.prepared(cells, work, chosen)
        if not formulation.loss(cells).counted(cells, found).weight:
            raise InputError(
                "The data has no observed cell: all are NaN, masked or of weight 0. Give some values."
            )
        formulation.check_values(cells, found, work)
        uncentred, means = formulation.uncentred(cells, found, work), None
        if uncentred:
            plain = formulation.loss(cells)
            cells, found, means = without_means(cells, found, uncentred.means, plain, work)
            test = test and subtracted(test, uncentred.means, plain, work)  # type: ignore[assignment]
        if chosen is None:
            chosen = formulation.choose(cells, found, work).changed(dtype=self.cells.dtype.name)
            if self._coding:
                chosen = chosen.changed(coding=self._coding)
            chosen = formulation.tried(chosen, cells, partial(self._trial, seed), work)
            if any(gap is not None for gap in gaps):
                chosen = chosen.changed(gaps=gaps)
            if chosen.learned and fixed and isinstance(init, Init):
                chosen = chosen.changed(sizes=init.sizes(fixed))
        elif self.earlier:
            chosen = formulation.revise(chosen, found, self.earlier.entries, work)
        if cells.dtype != self.cells.dtype:
            chosen = chosen.changed(working_dtype=cells.dtype.name)
        prior = formulation.prior(cells, chosen, fixed)
        side = Side(self.features, cells, chosen, prior, work)
        cells, item_degrees = formulation.weighed(cells, chosen, None, work)
        loss = formulation.loss(cells, chosen)
        if not loss.reads_as_given:
            found = loss.statistics(cells, work.runner)
        if self.writer is None:
            row_bytes = (prior.columns.width + prior.covariance_size) * prior.dtype.itemsize
            check_room(sum(cells.shape) * row_bytes, self.could_store, work)
        _warn_of_escape(prior)
        method = formulation.method(chosen)
        data = open_pass(cells, loss, prior, method, work, means)
        validate = validation.Metric.of(loss, test, work) if test else None
        problem = Factorization(data, loss, prior, method, found, seed, formulation.parameters.tol, validate)
        problem.regressors = side.regressors(data, seed)
        return _Setup(problem, chosen, side, uncentred, item_degrees)

    @contextlib.contextmanager
    def _trial(self, seed: int, cells: Cells) -> Iterator[Fitted]:
        """With no half-life; and not from a given model, which may have seen the entries that judge it."""
        given: Any = copy.copy(self.formulation.parameters)
        given.max_iter, given.tol, given.n_init = min(given.max_iter, _TRIAL_SWEEPS), 0.0, 1
        given.half_life, given.random_state, given.verbose = None, seed, 0
        if not (isinstance(given.init, str) or self.formulation.fixed_modes(self.modes)):
            given.init = "auto"
        formulation, root = replace(self.formulation, parameters=given), self.work.root
        name = f"trial-{secrets.token_hex(4)}"
        with model_store(root, cells, given.rank, name) as writer, self.work.nested() as work:
            with hushed():
                fit = Training(
                    formulation,
                    cells,
                    work,
                    writer=writer,
                    could_store=self.could_store,
                    features=self.features,
                )
                fitted = fit.run()
            yield fitted
        if writer:
            writer.location.remove()

    def _with_warnings(
        self, fitted: Fitted, problem: Factorization, end: Progress[State], stopped: bool
    ) -> Fitted:
        """An automatic l2 is meant to empty the components that the data does not support, unwarned."""
        given = self.formulation.parameters
        is_sound = end.best.is_solved  # singular vectors that were resolved are neither empty nor alike
        is_automatic = checks.is_auto(given.l2) or fitted.learned
        messages = [] if is_sound or is_automatic else model_warnings(problem, fitted)
        if runaway := describe_runaway(problem, end.best, fitted):
            messages.insert(0, runaway)
        _note_unobserved(problem, fitted)
        if self.advises:
            self.formulation.remarks(fitted, np.sqrt(joint_gram(end.best.model).diagonal()).tolist())
        for message in messages:
            warn(message)
        if given.tol and not (end.converged or stopped or runaway):  # more sweeps take a runaway further
            more = "" if fitted.learned else describe_swamp(fitted.history, problem.prior.pins_basis)
            if problem.prior.dtype == np.float32 and fitted.facts.error < _FLOAT32_FLOOR:
                more = 'It is near the limit of float32: give dtype="float64".'
            messages.append(
                f"The fit was still improving after max_iter={given.max_iter} sweeps. "
                f"Raise max_iter, or tol if it is good enough. {more}".strip()
            )
            warn(messages[-1], ConvergenceWarning)
        return replace(fitted, facts=replace(fitted.facts, warnings=messages))

    def _in_memory(self, fitted: Fitted) -> Fitted:
        entries, runner = fitted.entries, self.work.runner
        if entries and (entries.layouts[0].resident or entries.layouts[0].borrowed):
            entries = own_entries(entries, Threads(runner.width))
        entries = entries and fetched(entries, self.work)
        fitted = fitted.with_arrays(lambda each: each.gather(runner) if isinstance(each, LazyArray) else each)
        return replace(fitted, entries=entries)


def check_room(size: int, could_store: bool, work: Workspace) -> None:
    """For factors of so many bytes that are to be returned in memory."""
    if size > work.own_room / 2 > _SMALL:
        store = "store= to keep them in Zarr, or " * could_store
        raise InputError(
            f"The factors take {format_memory(size)}, too much to return within the memory budget. "
            f'Give {store}memory="{format_memory(work.enough(2 * size))}".'
        )


def _with_fixed_as_given(fitted: Fitted, init: Init | str, fixed: tuple[int, ...]) -> Fitted:
    """To the bit, and in their own dtype."""
    factors = list(fitted.factors)
    for mode in fixed:
        assert isinstance(init, Init)
        if init.ids[mode] == fitted.ids[mode] and isinstance(given := init.factors[mode], np.ndarray):
            factors[mode] = given.copy()
    return replace(fitted, factors=tuple(factors))


def _warn_of_escape(prior: Prior) -> None:
    moving = {mode: each for mode, each in enumerate(prior.penalties) if mode not in prior.fixed_modes}
    penalized = [mode for mode, penalty in moving.items() if penalty.shrinks and not penalty.simplex]
    loose = [mode for mode, penalty in moving.items() if not (penalty.confines or penalty.is_walk)]
    if penalized and loose and not prior.covariance_form:
        warn(
            f"Mode {penalized[0]} is penalized and mode {loose[0]} is not, "
            "so the fit can escape the penalty by shrinking one and growing the other, without end. "
            f"Give mode {loose[0]} some l2, or two-sided bounds."
        )


def _note_unobserved(problem: Factorization, fitted: Fitted) -> None:
    modes, walks = () if problem.loss.background else range(problem.prior.columns.modes), problem.prior.walks
    counts = [0 if n in walks else len(problem.data.unobserved(n)) - len(fitted.inferred[n]) for n in modes]
    if any(counts):
        rows = " and ".join(f"{count:,} of mode {mode}" for mode, count in enumerate(counts) if count)
        log.info("Rows with no observed cell fall back to the baseline: %s.", rows)
