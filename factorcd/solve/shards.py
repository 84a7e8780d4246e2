"""The data, held by a runner, and the map of a job over one mode's blocks of rows.

Memory, disk and cluster differ only in what the runner and the scratch do with the same tasks.
"""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ..data.cells import Cells, Dense, Sparse
from ..data.reshaping import missing_entries
from ..runners.base import Held
from ..runtime.workspace import Workspace
from . import contraction
from .budget import Plan
from .contraction import Group, Sides, Tree
from .factors import Factor, Piece
from .jobs import Outcome, precise_loss
from .objective import Objective
from .rows import RowBlock, product
from .tables import Fixed, Tables
from .terms import Terms, load_holes, load_terms

T = TypeVar("T")
Nodes = Mapping[Group, np.ndarray]  # of the dimension tree, while the factors that they were made from stand

_DENSE_ROWS = 4096  # in a block of a dense array's other modes


@dataclass(frozen=True)
class Visit:
    """What the tasks of one map have in common."""

    job: Callable[[RowBlock], Any]
    shared: bool  # whether all rows have one H, so that entries only make b
    cells: int  # in a row of a dense array, whose terms are its missing cells; 0 for sparse data

    def __call__(
        self,
        number: int,
        rows: Callable[[], np.ndarray],
        terms: Terms | None,
        fixed: Tables | Fixed | None,
        linear: np.ndarray | None = None,
    ) -> Any:
        array, tables = rows(), None
        if terms is None:
            return self.job(RowBlock(number, array, np.full(len(array), self.cells), linear=linear))
        counts = self.cells - terms.counts if self.cells else terms.counts
        if fixed is not None:
            tables, terms = fixed.for_shard(terms)
            if self.shared:
                linear = product(terms, tables.rows, tables.bases)
                return self.job(RowBlock(number, array, counts, linear=linear))
        return self.job(RowBlock(number, array, counts, terms, tables, linear))


class Shards:
    def __init__(self, cells: Cells, objective: Objective, work: Workspace) -> None:
        self.cells, self.shape, self.runner = cells, cells.shape, work.runner
        self._kept = entries = _entries_of(cells, work)  # their files last only while they are referred to
        self.entries = cells.nnz if isinstance(cells, Sparse) else 0
        weighting, dtype = objective.weighting, objective.dtype
        plain = entries is cells and not (weighting.confidence or (entries and entries.weighted))
        self.shared = entries is None or bool(plain and weighting.background)
        self.cuts = [layout.cuts for layout in entries.layouts] if entries else _dense_cuts(cells)
        plan = Plan(cells, entries, self.cuts, objective, work)
        self.scratch, self._streams = plan.scratch, plan.streams
        self._terms: list[Sequence[Held | None]] = [[None] * (len(cuts) - 1) for cuts in self.cuts]
        if isinstance(cells, Dense):
            self._tree = Tree.of(cells.shape, cells.lead)
            loaders = [partial(contraction.load_slab, slab, cells.missing > 0) for slab in cells.slabs]
            self._slabs = self.runner.hold(loaders, plan.slab_sizes())
            load: Callable[..., Terms] = partial(load_holes, dtype=dtype)
        else:
            load = partial(load_terms, weighting=weighting, has_repeats=cells.repeats > 0, dtype=dtype)
        for mode, layout in enumerate(entries.layouts if entries else ()):
            self._terms[mode] = self.runner.hold(
                [partial(load, each) for each in layout.shards], plan.shard_sizes(mode)
            )

    def each(
        self, job: Callable[[RowBlock], T], mode: int, rows: Iterable[Callable[[], np.ndarray]]
    ) -> list[T]:
        """`job` on blocks that carry these rows and their counts, but nothing of the other modes."""
        tasks = (
            (number, *pair, None) for number, pair in enumerate(zip(rows, self._terms[mode], strict=True))
        )
        return list(self.runner.map(self._visit(job, mode), tasks))

    def map(
        self,
        job: Callable[[RowBlock], T],
        mode: int,
        factors: Sequence[Factor],
        nodes: Nodes,
        bias: int | None = None,
    ) -> tuple[list[T], Nodes]:
        """`job` on each block of `mode` against the other factors, and the nodes that outlast its move.

        `bias` is as in `Fixed`.
        """
        visit, moving = self._visit(job, mode), factors[mode]
        fixed = None if self._terms[mode][0] is None else self.fixed(mode, factors, bias)
        tasks = [
            (number, moving.piece(number), terms, fixed) for number, terms in enumerate(self._terms[mode])
        ]
        if isinstance(self.cells, Sparse):
            return list(self.runner.map(visit, tasks)), {}
        tree = self._tree
        if mode == tree.lead:
            sides, results, node = self._sides(factors), [], None
            slabs = ((visit, slab, sides, *task) for slab, task in zip(self._slabs, tasks, strict=True))
            for result, part in self.runner.map(_visit_slab, slabs):
                results.append(result)
                node = _added(node, part)
            return results, {} if node is None else {tree.left or tree.right: node}
        group = tree.group_of(mode)
        node = nodes[group] if group in nodes else self._node(group, factors)
        linear = node
        if len(group) > 1:
            whole = [factors[each].whole() for each in group]
            linear = contraction.mode_product(node, whole, group.index(mode))
        spans = pairwise(self.cuts[mode])
        tasks = [(*task, linear[low:high]) for task, (low, high) in zip(tasks, spans, strict=True)]  # type: ignore[misc]
        return list(self.runner.map(visit, tasks)), {group: node}

    def unobserved(self, mode: int) -> np.ndarray:
        """The positions of the rows that have no entry."""
        tasks = zip(self._terms[mode], self.cuts[mode], strict=False)
        return np.concatenate(list(self.runner.map(_empty_rows, tasks)))

    def assemble(self, mode: int, *versions: Sequence[Piece]) -> list[Factor]:
        """A factor from each list of pieces. A piece's files are deleted when nothing refers to it."""
        if not self.scratch.in_memory:
            parcels = {
                parcel for pieces in versions for piece in pieces for parcel in (piece.rows, piece.spread)
            }
            for parcel in filter(None, parcels):
                weakref.finalize(parcel, self.scratch.discard, [replace(parcel)]).atexit = False
        return [Factor.of(self.cuts[mode], pieces) for pieces in versions]

    def fixed(self, mode: int, factors: Sequence[Factor], bias: int | None = None) -> Held | Fixed:
        fixed = Fixed([factor for other, factor in enumerate(factors) if other != mode], bias)
        return fixed if self._streams[mode] else self.runner.share(fixed.tables, self.runner.width)

    def exact_loss(self, factors: Sequence[Factor]) -> float:
        """The loss where every cell counts, free of the cancellation in Gram identities."""
        if isinstance(self.cells, Dense):
            sides, lead = self._sides(factors), factors[self._tree.lead]
            slabs = ((slab, lead.piece(number), sides) for number, slab in enumerate(self.cells.slabs))
            return sum(self.runner.map(contraction.residual_loss, slabs))
        fixed, visit = self.fixed(0, factors), Visit(precise_loss, False, 0)
        tasks = (
            (number, factors[0].piece(number), terms, fixed) for number, terms in enumerate(self._terms[0])
        )
        loss = sum(self.runner.map(visit, tasks))
        grams: list[Any] = [
            sum(self.runner.map(_precise_gram, zip(factor.blocks().parts))) for factor in factors
        ]
        return loss + float(np.prod(grams, axis=0).sum()) / 2

    def _visit(self, job: Callable[[RowBlock], Any], mode: int) -> Visit:
        dense = isinstance(self.cells, Dense)
        return Visit(job, self.shared, math.prod(self.shape) // self.shape[mode] if dense else 0)

    def _sides(self, factors: Sequence[Factor]) -> Held:
        others = {mode: factor for mode, factor in enumerate(factors) if mode != self._tree.lead}
        return self.runner.share(_make_sides, self._tree, others)

    def _node(self, group: Group, factors: Sequence[Factor]) -> np.ndarray:
        sides, lead, node = self._sides(factors), factors[self._tree.lead], None
        tasks = (
            (slab, lead.piece(number), sides, group == self._tree.left)
            for number, slab in enumerate(self._slabs)
        )
        for part in self.runner.map(_node_part, tasks):
            node = _added(node, part)
        assert node is not None
        return node


def _entries_of(cells: Cells, work: Workspace) -> Sparse | None:
    """Of a dense array, its missing cells if it has any."""
    if isinstance(cells, Sparse):
        return cells
    return missing_entries(cells, work) if cells.missing else None


def _dense_cuts(cells: Cells) -> list[np.ndarray]:
    assert isinstance(cells, Dense)
    cuts = [np.append(np.arange(0, size, _DENSE_ROWS), size) for size in cells.shape]
    return [*cuts[: cells.lead], cells.cuts, *cuts[cells.lead + 1 :]]


def _make_sides(tree: Tree, factors: Mapping[int, Factor]) -> Sides:
    return Sides.of(tree, {mode: factor.whole() for mode, factor in factors.items()})


def _visit_slab(visit: Visit, slab: np.ndarray, sides: Sides, *task: Any) -> tuple[Any, np.ndarray | None]:
    """The job's result and, if it moved the rows, the slab's part of the next node."""
    half = contraction.contract_right(slab, sides)
    result = visit(*task, contraction.lead_product(half, sides))  # type: ignore[call-arg]
    if not isinstance(result, Outcome):
        return result, None
    rows = result.ahead.rows()
    if sides.left is None:
        return result, contraction.right_node(slab, rows, sides)
    return result, contraction.left_node(half, rows)


def _node_part(slab: np.ndarray, rows: Callable[[], np.ndarray], sides: Sides, left: bool) -> np.ndarray:
    if left:
        return contraction.left_node(contraction.contract_right(slab, sides), rows())
    return contraction.right_node(slab, rows(), sides)


def _added(total: np.ndarray | None, part: np.ndarray | None) -> np.ndarray | None:
    return part if total is None or part is None else total + part


def _empty_rows(terms: Terms, first: int) -> np.ndarray:
    return (first + np.flatnonzero(terms.counts == 0)).astype(np.int32)


def _precise_gram(rows: Callable[[], np.ndarray]) -> np.ndarray:
    wide = rows().astype(float)
    return wide.T @ wide
