"""What the passes over sparse and dense data have in common.

Memory, disk and cluster differ only in what the runner and the scratch do with the same tasks.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...data.cells import Cells, LoadEntries, Sparse
from ...runners.base import Held, Runner
from ...runtime.scratch import ScratchArray
from ...storage.arrays import Loader
from ..factors import Factor, Piece, prior_means
from ..rows.problem import ShardRows, Terms, product
from .budget import Plan
from .contraction import Group
from .exchange import Exchange
from .jobs import bias_column
from .tables import FixedFactors

T = TypeVar("T")
Job = Callable[[ShardRows], T]
Nodes = Mapping[Group, Held]  # products of a dense array that the next mode can use: see contraction.py


@dataclass(frozen=True)
class Task:
    """Makes a `ShardRows` of what the runner holds, and gives it to the job."""

    job: Job[Any]
    shared_hessian: bool  # if so, entries only make b
    cells_per_row: int = 0  # of a dense array, whose terms are its missing cells

    @property
    def func(self) -> Job[Any]:
        """By which, as by that of a `partial`, a runner names the task."""
        return self.job

    def __call__(
        self, first: int, number: int, load: Loader, terms: Terms | None, fixed: Any, linear: Any = None
    ) -> Any:
        """`fixed` is `Tables`, `FixedFactors` or None, and `linear` is as in `ShardRows`."""
        rows, tables = load(), None
        shard = partial(ShardRows, first, number, rows, means=prior_means(load))
        if terms is None:
            return self.job(shard(np.full(len(rows), self.cells_per_row), linear=linear))
        counts = self.cells_per_row - terms.counts if self.cells_per_row else terms.counts
        if fixed is not None:
            tables, terms = fixed.for_shard(terms)
            if self.shared_hessian:
                return self.job(shard(counts, linear=product(terms, tables.rows, tables.first_rows)))
        return self.job(shard(counts, terms, tables, linear))


class Pass(ABC):
    """The data, held by a runner, and the map of a job over one mode's shards."""

    shared_hessian: bool  # whether the loss gives all rows of a mode the same H
    terms_hold_targets = False  # whether `Loss.of_rows` counts the targets' own squares
    matrix_entries = 0  # of a sparse matrix whose rows each have their own H
    tall = 0  # the mode through whose shards a sum over all entries is cheapest

    def __init__(self, cells: Cells, cuts: list[np.ndarray], plan: Plan, runner: Runner) -> None:
        self.cells, self.shape, self.cuts, self.runner = cells, cells.shape, cuts, runner
        self.scratch, self.lanczos, self._plan = plan.scratch, plan.lanczos, plan
        self._terms: list[Sequence[Held | None]] = [[None] * (len(each) - 1) for each in cuts]
        self._exchanges: dict[int, Exchange] = {}
        self._adopted: weakref.WeakSet[ScratchArray] = weakref.WeakSet()

    @abstractmethod
    def map(self, job: Job[T], mode: int, factors: Sequence[Factor], nodes: Nodes) -> tuple[list[T], Nodes]:
        """`job` on each shard of `mode` against the other factors, and the nodes that outlast its move."""

    @abstractmethod
    def exact_loss(self, factors: Sequence[Factor]) -> float:
        """The loss where every cell counts, free of the cancellation in Gram identities."""

    @abstractmethod
    def gram_product(self, block: np.ndarray) -> np.ndarray:
        """XᵀX block, in one reading. X is a matrix whose rows share one H, with its longer mode first."""

    def is_summed(self, mode: int) -> bool:
        """Whether the mode's shards get sums over bands, and not entries of their own."""
        return False

    def map_rows(self, job: Job[T], mode: int, rows: Iterable[Loader]) -> list[T]:
        """`job` on shards that carry these rows and their counts, but nothing of the other modes."""
        firsts, held = self.cuts[mode].tolist(), self._terms[mode]
        tasks = ((firsts[number], number, load, held[number], None) for number, load in enumerate(rows))
        return list(self.runner.map(self._task(job, mode), tasks, evenly=True))

    def unobserved(self, mode: int) -> np.ndarray:
        """The positions of the rows that have no entry."""
        rows = (partial(np.empty, (count, 0)) for count in np.diff(self.cuts[mode]).tolist())
        return np.concatenate(self.map_rows(_empty_rows, mode, rows))

    def assemble(self, mode: int, pieces: Sequence[Piece]) -> Factor:
        """A factor from the tasks' pieces. A piece's files are deleted when nothing refers to it."""
        factor = Factor.of(self.cuts[mode], pieces)
        for array in (*factor.pieces, *factor.covariances) if self.scratch.folder else ():
            if array not in self._adopted:
                self._adopted.add(array)
                weakref.finalize(array, self.scratch.discard, [replace(array)]).atexit = False
        return factor

    def fixed(self, mode: int, factors: Sequence[Factor]) -> Held | FixedFactors:
        """The other modes' factors as a task's argument, for any entries."""
        return self._table(mode, _others(mode, factors))

    def _table(self, mode: int, fixed: FixedFactors) -> Held | FixedFactors:
        """One table for all tasks, unless they are to stream the factors."""
        return fixed if self._plan.streams[mode] else self.runner.share(fixed.tables, self.runner.width)

    def _hold(
        self, entries: Sparse, load: Callable[[LoadEntries], Terms], mode: int, places: Any = ()
    ) -> None:
        loaders = [partial(load, shard) for shard in entries.layouts[mode].shards]
        self._terms[mode] = self.runner.hold(loaders, self._shard_sizes(mode), places)

    def _shard_sizes(self, mode: int) -> list[int]:
        return self._plan.shard_sizes(mode)

    def _task(self, job: Job[Any], mode: int) -> Task:
        return Task(job, self.shared_hessian)

    def _arguments(self, job: Job[Any], mode: int, factors: Sequence[Factor]) -> list[tuple[Any, ...]]:
        """Those of a `Task` for each shard, but for `linear`."""
        terms, firsts, own = self._terms[mode], self.cuts[mode].tolist(), factors[mode]
        fixed, tables = _others(mode, factors)._replace(bias=bias_column(job)), [None] * len(terms)
        if terms[0] is not None:
            exchange = self._exchange(mode)
            tables = exchange.tables(fixed) if exchange else [self._table(mode, fixed)] * len(terms)  # type: ignore[assignment,list-item]
        return [(firsts[n], n, own.piece(n), terms[n], tables[n]) for n in range(len(terms))]

    def _exchange(self, mode: int) -> Exchange | None:
        if self._plan.exchanges[mode] and mode not in self._exchanges:
            count, cuts = len(self._terms[mode]), self.cuts[:mode] + self.cuts[mode + 1 :]
            groups = (
                [range(n, n + 1) for n in range(count)]
                if self._plan.streams[mode]
                else self.runner.runs(count)
            )
            self._exchanges[mode] = Exchange(self._terms[mode], groups, cuts, self.scratch, self.runner)  # type: ignore[arg-type]
        return self._exchanges.get(mode)


def _others(mode: int, factors: Sequence[Factor]) -> FixedFactors:
    return FixedFactors([factor for other, factor in enumerate(factors) if other != mode])


def _empty_rows(shard: ShardRows) -> np.ndarray:
    return (shard.first + np.flatnonzero(shard.counts == 0)).astype(np.int32)
