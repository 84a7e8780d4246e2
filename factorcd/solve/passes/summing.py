"""The pass over a short mode: sums over the bands take the place of each row's own entries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...kernels.bands import CURVATURE, GRADIENT, IMAGE, PRODUCT, RATIO
from ...runners.base import Held, Runner
from ...storage.arrays import Loader, joined
from ..factors import Factor, prior_means
from ..objective.losses import Loss
from ..rows.poisson import Multiplicative
from ..rows.problem import EntrySums, ShardRows, Terms, model_values, rotated
from ..rows.search import Search
from ..rows.whitened import WhitenedCG
from .bands import Bands, Summand, TallShard, count_entries
from .base import Job, T
from .jobs import Product, Update, Violation
from .tables import FixedFactors

Part = tuple[np.ndarray, np.ndarray]


@dataclass
class ShortMode:
    """All that is the same for this mode in every sweep."""

    mode: int
    cuts: np.ndarray
    blocks: list[range]  # runs of its shards
    bands: Bands
    terms: Sequence[Held]  # of the tall mode's shards
    background: float
    shared_hessian: bool
    runner: Runner
    streams: bool  # whether tasks read the rows that they need of any further modes
    ratios: Callable[[np.ndarray | None], Any] | None = (
        None  # given a basis, a quicker task for the kind RATIO
    )

    @property
    def place(self) -> int:
        return self.mode - (self.mode > self.bands.tall)

    @cached_property
    def counts(self) -> Held:
        tasks = [
            ([self.terms[n] for n in band], self.place, int(self.cuts[-1])) for band in self.bands.shards
        ]
        return self.runner.total(count_entries, tasks)

    def map(self, job: Job[T], factors: Sequence[Factor], present: Held | FixedFactors | None) -> list[T]:
        """`present` has all factors but the tall one, if the job's loss takes weights from residuals."""
        results: list[T] = []
        for block in self.blocks:
            sums, own = _Block(self, block, factors, present).sums_for(job), factors[self.mode]
            results += self.map_rows(job, {number: own.piece(number) for number in block}, sums)
        return results

    def map_rows(self, job: Job[T], rows: dict[int, Loader], sums: Held | None = None) -> list[T]:
        """On the shards of these numbers, for whose rows `sums` are."""
        cuts, first = self.cuts.tolist(), int(self.cuts[min(rows)])
        tasks = ((cuts[number], number, load, sums, first, self.counts) for number, load in rows.items())
        return list(self.runner.map(_Task(job), tasks))


@dataclass(frozen=True)
class _Task:
    job: Job[Any]

    @property
    def func(self) -> Job[Any]:
        return self.job

    def __call__(self, first: int, number: int, load: Loader, sums: Any, low: int, counts: np.ndarray) -> Any:
        rows = load()
        shard = ShardRows(first, number, rows, counts[first : first + len(rows)], means=prior_means(load))
        span = slice(first - low, first - low + len(rows))
        if isinstance(sums, np.ndarray):
            return self.job(shard._replace(linear=sums[span]))
        return self.job(shard._replace(sums=sums and sums.of_rows(span)))


class _Block:
    """The sums for some rows of a short mode, against the factors as they stand. None is waited for."""

    def __init__(self, short: ShortMode, shards: range, factors: Sequence[Factor], present: Any) -> None:
        self._short, self._runner, self._tall = short, short.runner, factors[short.bands.tall]
        self._present = present
        self._span = range(int(short.cuts[shards.start]), int(short.cuts[shards.stop]))
        self._pieces = [factors[short.mode].piece(number) for number in shards]
        self._has_means = bool(factors[short.mode].means)
        self._rest = [each for mode, each in enumerate(factors) if mode not in (short.mode, short.bands.tall)]
        self._tables: dict[str | None, Held | FixedFactors] = {}
        # In a matrix z is a tall row times its basis, which is far cheaper to apply to the short rows.
        self._basis = None if self._rest else self._tall.basis

    def sums_for(self, job: Job[Any]) -> Held:
        """Σ w y z, if the job needs no more; else `EntrySums`."""
        if isinstance(job, Update | Violation) and not self._short.shared_hessian:
            rows = self._runner.submit(joined, self._pieces)
            return self._poisson_sums(job, rows) if job.loss.is_poisson else self._quadratic_sums(job, rows)
        change = partial(_of_terms, job.loss.for_start) if isinstance(job, Product) else None
        return self._runner.submit(_vectors, self._total(PRODUCT, change=change), self._basis)

    def _poisson_sums(self, job: Update | Violation, rows: Held) -> Held:
        """Each multiplicative step takes a sum of its own."""
        submit, problem, exposures = self._runner.submit, job.problem, None
        if problem.counts and not problem.counts.is_even:
            change = partial(_of_terms, partial(Terms.excess, background=problem.background))
            exposures = submit(_vectors, self._total(PRODUCT, change=change), self._basis)

        def ratios_at(points: Held) -> Held:
            return self._total(RATIO, points if self._basis is None else submit(_points, points, self._basis))

        if isinstance(job, Violation):
            return submit(_ratio_sums, ratios_at(rows), self._basis, exposures)
        points, place = rows, (self._span.start, self._short.counts)
        for number in range(job.solver.inner):
            sums = submit(_ratio_sums, ratios_at(points), self._basis, exposures)
            points = submit(_multiplicative_step, job, *place, rows, sums, points, number)
        return submit(_solved, points)

    def _quadratic_sums(self, job: Update | Violation, rows: Held) -> Held:
        submit, solver = self._runner.submit, job.solver if isinstance(job, Update) else None
        change = partial(_reweighted, job.loss, self._tall.basis) if job.loss.reweights else None
        total = partial(self._total, change=change)
        gradients = total(GRADIENT, submit(_points, rows, self._basis))
        is_learned = solver and solver.problem.prior.covariance_form
        moments = total(PRODUCT, second_order="moments") if is_learned else None
        hessians = total(PRODUCT, second_order="hessians") if solver and not solver.passes else None
        sums = submit(_entry_sums, gradients, self._basis, hessians, moments)
        if not (isinstance(job, Update) and isinstance(solver, WhitenedCG)):
            return sums
        means = submit(prior_means, *self._pieces) if self._has_means else None
        search = submit(_begin_search, job, self._span.start, rows, means, sums, self._short.counts)
        for left in reversed(range(solver.inner)):  # the last step needs only its length
            images = total(IMAGE if left else CURVATURE, submit(_direction, search, self._basis))
            search = submit(_search_step, search, images, self._basis)
        return submit(_end_search, search, moments)

    def _total(
        self, kind: int, points: Held | None = None, second_order: str | None = None, change: Any = None
    ) -> Held:
        short, tall, fixed = self._short, self._tall, None
        if self._rest:
            if second_order not in self._tables:
                rest = FixedFactors(self._rest, certain=second_order == "hessians")
                self._tables[second_order] = (
                    rest if short.streams else self._runner.share(rest.tables, self._runner.width)
                )
            fixed = self._tables[second_order]
        is_whole, basis = len(short.blocks) == 1, tall.basis if self._rest or second_order else None
        summand = Summand(
            kind, short.background, short.place, self._span, is_whole, basis, second_order, change
        )
        if kind == RATIO and short.ratios:
            summand = short.ratios(basis)
        covariances = tall.covariances if second_order == "moments" else [None] * len(tall.pieces)
        shards = list(map(TallShard, short.terms, tall.pieces, covariances))
        tasks = [
            (shards[band.start : band.stop], fixed, points, self._present) for band in short.bands.shards
        ]
        return self._runner.total(summand, tasks)


def _of_terms(change: Callable[[Terms], Terms], terms: Terms, rows: np.ndarray, present: None) -> Terms:
    return change(terms)


def _reweighted(loss: Loss, basis: np.ndarray | None, terms: Terms, rows: np.ndarray, present: Any) -> Terms:
    """Made again in each pass, which is cheaper than to keep a weight for each entry."""
    tables, renumbered = present.for_shard(terms)
    return loss.reweighted(terms, model_values(renumbered, tables, rotated(rows, basis)))


def _ratio_sums(ratios: Part, basis: np.ndarray | None, exposures: np.ndarray | None) -> EntrySums:
    return EntrySums(negative_gradients=_vectors(ratios, basis), exposures=exposures)


def _multiplicative_step(
    job: Update,
    first: int,
    counts: np.ndarray,
    rows: np.ndarray,
    sums: EntrySums,
    points: np.ndarray,
    number: int,
) -> np.ndarray:
    assert isinstance(job.solver, Multiplicative)
    shard = job.prepared(ShardRows(first, 0, rows, counts[first : first + len(rows)], sums=sums))
    return job.solver.step(shard, points if number else shard.rows, number)


def _solved(rows: np.ndarray) -> EntrySums:
    return EntrySums(solved=rows)


def _points(rows: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    return rotated(rows, None if basis is None else basis.T)


def _vectors(part: Part, basis: np.ndarray | None) -> np.ndarray:
    return rotated(part[0], basis)


def _entry_sums(gradients: Part, basis: np.ndarray | None, *second_order: Part | None) -> EntrySums:
    hessians, moments = (part and part[0] for part in second_order)
    twice, masses = gradients[1].T
    return EntrySums(twice / 2, _vectors(gradients, basis), masses, hessians, moments)


def _begin_search(
    job: Update, first: int, rows: np.ndarray, means: np.ndarray | None, sums: EntrySums, counts: np.ndarray
) -> Search:
    assert isinstance(job.solver, WhitenedCG)
    shard = ShardRows(first, 0, rows, counts[first : first + len(rows)], means=means, sums=sums)
    return job.solver.begin_search(job.prepared(shard))


def _direction(search: Search, basis: np.ndarray | None) -> np.ndarray:
    return _points(search.directions, basis)


def _search_step(search: Search, part: Part, basis: np.ndarray | None) -> Search:
    return search.step(_vectors(part, basis)) if len(part[0]) else search.last_step(part[1][:, 0])


def _end_search(search: Search, moments: Part | None) -> EntrySums:
    return EntrySums(search.losses, moments=moments and moments[0], solved=search.rows)
