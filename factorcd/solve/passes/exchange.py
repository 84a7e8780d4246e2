"""Where no mode is short, each worker gets just those rows of the fixed factors that its entries name."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...kernels.jit import frozen
from ...runners.base import Held, Runner
from ...runtime.scratch import Scratch, ScratchArray
from ..factors import Factor
from ..rows.problem import Tables, Terms
from .tables import FixedFactors


class _Names(NamedTuple):
    """The rows of one fixed factor that some shards name."""

    positions: ScratchArray  # ascending
    cuts: np.ndarray  # where those in each of the factor's pieces begin


class NamedTables(NamedTuple):
    tables: Tables
    places: list[np.ndarray]  # for each fixed factor, where each of its rows that are named stands

    def for_shard(self, terms: Terms) -> tuple[Tables, Terms]:
        others = [places.take(index) for places, index in zip(self.places, terms.others, strict=True)]
        return self.tables, terms._replace(others=frozen(np.array(others)))


class Exchange:
    """For one moving mode, whose shards get a table for each of their `groups`."""

    def __init__(
        self,
        terms: Sequence[Held],
        groups: list[range],
        cuts: list[np.ndarray],
        scratch: Scratch,
        runner: Runner,
    ) -> None:
        self._groups, self._scratch, self._runner = groups, scratch, runner
        tasks = ((terms[group.start : group.stop], cuts, scratch) for group in groups)
        self._names: list[list[_Names]] = list(runner.map(_list_rows, tasks))

    def tables(self, fixed: FixedFactors) -> list[Held]:
        """For each shard."""
        by_factor = [self._cut_down(*pair) for pair in enumerate(fixed.factors)]
        sizes, tables = [len(factor) for factor in fixed.factors], []
        for group, names, *factors in zip(self._groups, self._names, *by_factor, strict=True):
            positions, own = [each.positions for each in names], fixed._replace(factors=factors)
            tables += [self._runner.share(_named_tables, own, positions, sizes, self._runner.width)] * len(
                group
            )
        return tables

    def _cut_down(self, place: int, factor: Factor) -> list[Factor]:
        """The factor as each group sees it. The worker that has a piece takes the named rows out of it."""
        names, tasks = [each[place] for each in self._names], []
        for number, first in enumerate(factor.cuts[:-1].tolist()):
            wanted = [each.positions.rows(*each.cuts[number : number + 2].tolist()) for each in names]
            arrays = factor.pieces[number], *factor.covariances[number : number + 1]
            tasks.append((arrays, wanted, first, self._scratch))
        taken = list(self._runner.map(_take_rows, tasks, evenly=True))
        ends = np.cumsum(
            [np.zeros(len(tasks), int), *(np.diff(each.cuts) for each in names)], axis=0
        ).tolist()
        factors = []
        for each, (lows, highs) in zip(names, pairwise(ends), strict=True):
            runs = (
                [array.rows(*span) for array in arrays]
                for arrays, *span in zip(taken, lows, highs, strict=True)
            )
            pieces, *covariances = zip(*runs, strict=True)
            factors.append(
                Factor(each.cuts, pieces, factor.sums, covariances[0] if covariances else (), factor.basis)
            )
        return factors


def _list_rows(shards: Sequence[Held], cuts: list[np.ndarray], scratch: Scratch) -> list[_Names]:
    marks = [np.zeros(each[-1], bool) for each in cuts]
    for shard in shards:
        for named, index in zip(marks, shard.get().others, strict=True):
            named[index] = True
    positions = (np.flatnonzero(named).astype(np.int32) for named in marks)
    return [
        _Names(scratch.put(each), each.searchsorted(own)) for each, own in zip(positions, cuts, strict=True)
    ]


def _take_rows(
    arrays: Sequence[ScratchArray], wanted: Sequence[ScratchArray], first: int, scratch: Scratch
) -> list[ScratchArray]:
    """Every group's rows, one group after another."""
    chosen = np.concatenate([load() for load in wanted]) - first
    return [scratch.put(load().take(chosen, axis=0)) for load in arrays]


def _named_tables(
    fixed: FixedFactors, positions: Sequence[ScratchArray], sizes: Sequence[int], threads: int
) -> NamedTables:
    places = [np.empty(size, np.int32) for size in sizes]
    for own, named in zip(places, positions, strict=True):
        own[named()] = np.arange(named.shape[0], dtype=np.int32)
    return NamedTables(fixed.tables(threads), places)
