"""How a model's parameters and data become a loss, a prior and a method."""

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .. import checks
from ..data.cells import Cells, Dense, Sparse
from ..data.ingestion import coded_like
from ..data.precision import working_dtype
from ..data.reshaping import converted, without_zeros
from ..data.times import duration
from ..errors import InputError, log, warn
from ..modes import Modes, listed
from ..orders import Importance, parse_order
from ..parameters import STARTS, Parameters
from ..penalties import Penalty
from ..runtime.forecast import DataSize, Need
from ..runtime.workspace import Workspace
from ..solve.factorization import Factorization, open_pass
from ..solve.loop.descent import Schedule
from ..solve.loop.stopping import Stopping
from ..solve.objective.columns import Columns
from ..solve.objective.huber import HuberLoss, first_threshold, usual_range
from ..solve.objective.learned import USUAL_TOL, LearnedPrior
from ..solve.objective.losses import Loss, SquaredLoss
from ..solve.objective.priors import Prior
from ..solve.objective.statistics import DataStatistics
from ..solve.objective.walks import Ties
from ..solve.passes.forecast import fit_need, walk_need
from ..solve.rows.choice import POISSON_SOLVERS, SOLVERS, check_update
from ..solve.rows.solver import Method
from . import per_mode
from .centring import Uncentred, without_means
from .fitted import Chosen, Fitted
from .losses import MOST_UNEVEN, check_poisson, loss_named

P = TypeVar("P", bound=Parameters)
FitTrial = Callable[[Sparse], AbstractContextManager[Fitted]]
MOST_RANK = 2048
# Full covariances cost about width² numbers for each row, and as many operations for each entry.
_FULL_NUMBERS, _FULL_WORK = 2**27, 2**30


@dataclass(frozen=True)
class Formulation(Generic[P]):
    """All that `fit` and fold-in know of a model. Each model's file has its own, beside its estimator."""

    parameters: P

    name: ClassVar[str]  # on the command line and in a store
    layout: ClassVar[str] = "long"  # how a table is read
    repeat_rule: ClassVar[str] = "sum"  # what becomes of entries that name the same cell
    matrix_only: ClassVar[str] = ""  # if it takes no tensor: what to tell the user who gives one
    has_users: ClassVar[bool] = False  # whether mode 0 has ids that are remembered, rather than samples
    takes_y: ClassVar[bool] = False  # whether y gives the values of a table of ids
    default_tol: ClassVar[float] = 1e-6  # its estimator's
    identifiable: ClassVar[bool] = False  # whether single components mean something, and not just their span

    @property
    def loss_type(self) -> type[Loss]:
        return loss_named(self.parameters.loss)  # type: ignore[attr-defined]

    @property
    def learns_prior(self) -> bool:
        """Smoothness is learned as a part of the whole prior, to which any given l2 is then added."""
        smooth = getattr(self.parameters, "smooth", 0)
        weights = smooth.values() if isinstance(smooth, Mapping) else listed(smooth)
        return checks.is_auto(self.parameters.l2) or any(map(checks.is_auto, weights))

    def check(self, modes: Modes | None = None) -> None:
        """Before the data is read its modes are not known, so a list is then held to its own length."""
        given = self.parameters
        if modes and len(modes) != 2 and self.matrix_only:
            raise InputError(self.matrix_only.format(model=type(given).__name__, modes=len(modes)))
        checks.whole("rank", given.rank, 1, MOST_RANK)
        checks.whole("n_init", given.n_init, 1)
        checks.one_of("l2_scale", given.l2_scale, ("none", "count"))
        if isinstance(given.init, str):
            checks.one_of("init", given.init, STARTS)
        if not isinstance(given.verbose, bool):
            checks.whole("verbose", given.verbose, 0)
        method, _ = self.method(), self._stopping()
        if self.loss_type.is_poisson and not self.identifiable:
            raise InputError(
                f"The Poisson loss needs nonnegative factors, which {type(given).__name__} does not have. "
                'Use NMF or CP, with absent="missing" if only the given cells count.'
            )
        penalties, fixed = self.penalties(modes), self.fixed_modes(modes) if modes else ()
        if self.learns_prior and given.l2_scale == "count":
            raise InputError(
                'l2_scale="count" scales a given l2, and this one is learned. Give a number, such as l2=0.05.'
                + ("" if checks.is_auto(given.l2) else " Give smooth a number too.")
            )
        if self.loss_type.is_poisson:
            check_poisson(method, given, penalties)
        elif method.update not in ("auto", *SOLVERS):
            raise InputError(f'update="{method.update}" is for the Poisson loss. Give update="auto".')
        for mode, penalty in enumerate(penalties):
            if mode not in fixed:
                check_update(method.update, penalty)
        if modes or isinstance(given.mode_order, str):
            self.schedule(modes or Modes(()), 0)

    def penalties(self, modes: Modes | None, chosen_l2: float | list[float] = 0.0) -> tuple[Penalty, ...]:
        settings = per_mode.settings_of(self.parameters)
        settings["l2"] = chosen_l2 if checks.is_auto(settings["l2"]) else settings["l2"]
        return per_mode.with_simplices(per_mode.penalties_of(settings, modes), self.parameters, modes)

    def method(self, chosen: Chosen | None = None) -> Method:
        given, steps = self.parameters, self.parameters.inner_iter
        return Method(
            checks.one_of(
                "update", (chosen and chosen.update) or given.update, ("auto", *SOLVERS | POISSON_SOLVERS)
            ),
            parse_order("order", given.order, given.rank),
            None
            if checks.is_auto(steps)
            else checks.whole("inner_iter", steps, 1, other_choice=checks.OR_AUTO),
            None if checks.is_auto(given.prox) else checks.nonnegative("prox", given.prox, checks.OR_AUTO),
            checks.flag("extrapolate", given.extrapolate),
        )

    def schedule(self, modes: Modes, seed: int) -> Schedule:
        fixed, order = self.fixed_modes(modes) if modes else (), self.parameters.mode_order
        if isinstance(order, list | tuple | np.ndarray):
            order = [modes.number(each, "mode_order") if isinstance(each, str) else each for each in order]
        return Schedule(parse_order("mode_order", order, len(modes), fixed), self._stopping(), seed)

    def _stopping(self) -> Stopping:
        given = self.parameters
        return Stopping(checks.whole("max_iter", given.max_iter, 1), checks.nonnegative("tol", given.tol))

    def fixed_modes(self, modes: Modes) -> tuple[int, ...]:
        given = self.parameters
        fixed = modes.numbers(given.fixed_modes, "fixed_modes")
        if fixed and isinstance(given.init, str):
            raise InputError(
                f"fixed_modes is {given.fixed_modes!r}, but init gives no factors to keep. Give them as init."
            )
        if len(fixed) == len(modes):
            raise InputError(
                f"fixed_modes names all {len(modes)} modes, which leaves nothing to fit. Leave one out."
            )
        return fixed

    def read(self, X: Any, work: Workspace, weights: Any = None, dtype: Any = None, y: Any = None) -> Cells:
        raise NotImplementedError

    def read_later(
        self, X: Any, chosen: Chosen, work: Workspace, weights: Any = None, y: Any = None
    ) -> Cells:
        """Data for a fitted model, with the words, the weights and the precision of its training data."""
        coding = None if self.takes_y and y is not None else chosen.coding
        return self.read(coded_like(X, coding), work, weights, chosen.dtype, y)

    def warn_if_given(self, y: Any) -> None:
        if y is not None:
            warn(f"{type(self.parameters).__name__} makes no use of y. Put the values in a column of X.")

    def prepared(
        self, cells: Cells, work: Workspace, chosen: Chosen | None = None
    ) -> tuple[Cells, DataStatistics]:
        """The cells in the form and the precision that a fit passes over, and their values' statistics."""
        cells = self.arranged(cells, work)
        found = self.statistics(cells, work)
        if found.zeros and isinstance(cells, Sparse) and self.loss(cells).ignores_stored_zeros(cells):
            cells = without_zeros(cells, work)
            found = self.statistics(cells, work)
        dtype = working_dtype(cells.dtype, found.size, found.mean_weight or 1.0)
        if found.unevenness > MOST_UNEVEN:
            dtype = np.dtype(float)
        if chosen and chosen.working_dtype:
            dtype = np.dtype(chosen.working_dtype)
        if dtype != cells.dtype:
            log.info("Numbers of this size are fitted in %s, and the factors kept in %s.", dtype, cells.dtype)
        return converted(cells, dtype, work), found

    def need(self, size: DataSize, returned: bool = True) -> Need:
        """The most memory that a fit to such data asks for. `returned` factors have no store."""
        width = self.width(size.shape)
        need_of = partial(fit_need, width=width, returned=returned, is_quadratic=self.loss_type.is_quadratic)
        need = need_of(size, covariance=width * self.learns_prior)
        # The size errs high, and fewer entries and rows may get full covariances.
        if self.learns_prior and (size.dense or width**2 * size.entries <= 2 * _FULL_WORK):
            share = min(1, _FULL_NUMBERS / (width**2 * sum(size.shape)))
            fewer = size._replace(shape=tuple(math.ceil(share * rows) for rows in size.shape), dense=False)
            need = need.at_least(need_of(fewer, covariance=width * (width + 1) // 2))
        if any(penalty.is_walk for penalty in self.penalties(None)):
            return need._replace(everywhere=need.everywhere + walk_need(size, width))
        return need

    def width(self, shape: Sequence[int]) -> int:
        """The most columns that a factor has during the fit."""
        return self.parameters.rank + self.has_users * len(shape)

    def affords_full_covariances(self, shape: Sequence[int], entries: int) -> bool:
        numbers = self.width(shape) ** 2
        return numbers > 1 and numbers * sum(shape) <= _FULL_NUMBERS and numbers * entries <= _FULL_WORK

    def arranged(self, cells: Cells, work: Workspace) -> Cells:
        """As slabs or as entries, whichever the model passes over."""
        return cells

    def background(self, cells: Cells) -> float:
        """The weight of a cell that is not among the entries."""
        return float(isinstance(cells, Dense))

    def statistics(self, cells: Cells, work: Workspace) -> DataStatistics:
        """Of the values as the user gave them."""
        if self.loss_type.is_poisson:
            return self.loss(cells).statistics(cells, work.runner)
        return SquaredLoss(0.0, self.repeat_rule).statistics(cells, work.runner)

    def uncentred(self, cells: Cells, found: DataStatistics, work: Workspace) -> Uncentred | None:
        """The columns' means, if the model takes them off."""
        return None

    def check_values(self, cells: Cells, found: DataStatistics, work: Workspace) -> None:
        """Refuse, or warn of, values that the model is not meant for."""

    def choose(self, cells: Cells, found: DataStatistics, work: Workspace) -> Chosen:
        if found.unevenness > MOST_UNEVEN and checks.is_auto(self.parameters.update):
            log.info(
                f"The largest count is {found.unevenness:,.0f} times a typical one, so rows take Newton "
                'steps. update="multiplicative" is quicker, but can stall on such counts.'
            )
            return Chosen(update="block")
        robust, found = self._huber_choices(cells, found, work, centred=False)
        if not self.learns_prior:
            return Chosen(**robust)
        found = self.loss(cells).counted(cells, found)
        pin = (math.sqrt(found.squares / found.weight) or 1.0) ** (1 / len(cells.shape))
        # Where nearly every cell counts, rows are known so well that their correlations matter little.
        is_full = not self.background(cells) and self.affords_full_covariances(cells.shape, found.count)
        learned = "full" if is_full else "diagonal"
        return Chosen(
            pin=pin, learned=learned, weight=1.0 if self.background(cells) else found.mean_weight, **robust
        )

    def _huber_choices(
        self, cells: Cells, found: DataStatistics, work: Workspace, centred: bool
    ) -> tuple[dict[str, Any], DataStatistics]:
        """And the statistics of the values, once any outliers are drawn in."""
        if self.loss_type is not HuberLoss:
            return {}, found
        usual = usual_range(cells, self.repeat_rule, centred, work.runner)
        robust = {"usual": list(usual), "threshold": first_threshold(usual)}
        if self.has_users or self.learns_prior:
            found = self.loss(cells, Chosen(**robust)).statistics(cells, work.runner)
        return robust, found

    def tried(self, chosen: Chosen, cells: Cells, trial: FitTrial, work: Workspace) -> Chosen:
        """With the choices that take a trial: `with trial(cells) as fitted` is a short fit to some cells."""
        return chosen

    def revise(self, chosen: Chosen, found: DataStatistics, old: Sparse | None, work: Workspace) -> Chosen:
        """What was chosen for a fit, as it applies to later data. `old` are the fit's entries, if at hand."""
        return chosen

    def loss(self, cells: Cells, chosen: Chosen | None = None) -> Loss:
        chosen = chosen or Chosen()
        loss = self.loss_type(self.background(cells), self.repeat_rule, chosen.offset, chosen.weight)
        if isinstance(loss, HuberLoss) and chosen.usual and chosen.threshold:
            return replace(loss, threshold=chosen.threshold, usual=(chosen.usual[0], chosen.usual[1]))
        return loss

    def weighed(
        self, cells: Cells, chosen: Chosen, item_degrees: Any, work: Workspace
    ) -> tuple[Cells, np.ndarray | None]:
        """The cells under any discount, and the items' degrees that it goes by: as given, or their own."""
        return cells, None

    def judging_loss(self, cells: Cells, chosen: Chosen) -> Loss:
        """The fit's loss, on values and weights as they are given."""
        return replace(self.loss(cells, chosen), offset=0.0, usual_weight=1.0)

    def prior(self, cells: Cells, chosen: Chosen, fixed: tuple[int, ...]) -> Prior:
        modes, by_count = len(cells.shape), self.parameters.l2_scale == "count"
        given = enumerate(self.penalties(Modes.of(cells.ids), chosen.l2))
        penalties = tuple(penalty.when_fixed() if mode in fixed else penalty for mode, penalty in given)
        columns = Columns(self.parameters.rank, modes, chosen.biases, chosen.pin)
        walks, form = per_mode.walks_of(cells.ids, penalties, chosen.gaps), chosen.learned
        expects = "ratings" if self.has_users and modes == 2 and not walks else "measurements"
        kind = (
            partial(
                LearnedPrior, expects=expects, fixed_sizes=chosen.sizes, leniency=USUAL_TOL / self.default_tol
            )
            if form
            else Prior
        )
        return kind(
            columns, penalties, cells.dtype, by_count, fixed, form, usual_weight=chosen.weight, walks=walks
        )

    def applied(
        self, fitted: Fitted, cells: Cells, found: DataStatistics, fixed: tuple[int, ...], work: Workspace
    ) -> Factorization:
        """The problem of a finished fit on `prepared` cells, to be solved exactly, with nothing learned."""
        chosen, means = self.revise(fitted.facts.chosen, found, None, work), None
        if chosen.centred:
            cells, found, means = without_means(
                cells, found, np.asarray(fitted.biases[1]), self.loss(cells), work
            )
        cells = self.weighed(cells, chosen, fitted.item_degrees, work)[0]
        # Settings name the modes as the fit's data did, and these cells may call them otherwise.
        ids = tuple(each.named(own.name) for each, own in zip(cells.ids, fitted.ids, strict=True))
        loss, prior = self.loss(cells, chosen), self.prior(replace(cells, ids=ids), chosen, fixed)
        if chosen.ties:
            prior = replace(prior, held_ties=Ties(*np.array(chosen.ties)))
        if not loss.reads_as_given or loss.usual_weight != 1:
            found = loss.statistics(cells, work.runner)
        exact = Method("block", prox=0.0, extrapolate=False)
        data = open_pass(cells, loss, prior, exact, work, means)
        return Factorization(data, loss, prior, exact, found, learns=False)

    def complete(self, fitted: Fitted, cells: Cells, found: DataStatistics, work: Workspace) -> Fitted:
        """Add what the model keeps beside its factors."""
        return fitted

    def remarks(self, fitted: Fitted, sizes: Sequence[float]) -> None:
        """Note what the sizes of a new model's components say of its settings."""

    def stored_parameters(self, modes: Modes) -> dict[str, Any]:
        """Plain JSON. Given factors and generators are not kept: the fitted model has no use for them."""
        given = self.parameters
        names = [each.name for each in fields(given) if each.name != "init"]
        values = {name: getattr(given, name) for name in names} | per_mode.as_lists(given, modes)
        stored = {name: _plain(value) for name, value in values.items()}
        stored["init"] = given.init if isinstance(given.init, str) else "auto"
        return stored | {"dtype": None if given.dtype is None else np.dtype(given.dtype).name}

    def about(self, modes: Modes) -> dict[str, Any]:
        return {"model": self.name, "settings": self.stored_parameters(modes)}


def _plain(value: Any) -> Any:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return np.format_float_positional(duration("half_life", value).length, trim="-") + "s"
    if isinstance(value, Importance):
        return {"gamma": float(value.gamma)}
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=str)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
