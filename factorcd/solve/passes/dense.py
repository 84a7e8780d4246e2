"""Passes over the slabs of a dense array. Its few missing cells, if any, are entries of weight 0."""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from ...data.cells import Dense, LoadEntries
from ...data.reshaping import missing_entries
from ...runners.base import Held
from ...runtime.workspace import Workspace
from ...storage.arrays import Loader
from ..factors import Factor
from ..objective.losses import Loss, as_terms
from ..objective.priors import Prior
from ..rows.problem import Terms
from . import contraction
from .base import Job, Nodes, Pass, T, Task
from .budget import Plan
from .contraction import Group, Sides, Tree
from .jobs import Outcome

_SHARD_ROWS = 4096  # in the modes along which the array is not cut


class DensePass(Pass):
    cells: Dense

    def __init__(self, cells: Dense, loss: Loss, prior: Prior, work: Workspace) -> None:
        self._holes = holes = missing_entries(cells, work) if cells.missing else None  # keeps their files
        if holes:
            cuts = [layout.cuts for layout in holes.layouts]
        else:
            cuts = [np.append(np.arange(0, size, _SHARD_ROWS), size) for size in cells.shape]
            cuts[cells.lead] = cells.cuts
        super().__init__(cells, cuts, Plan(cells, holes, cuts, loss, prior, work), work.runner)
        self.shared_hessian, self._tree = holes is None, Tree.of(cells.shape, cells.lead)
        loaders = [partial(contraction.load_slab, slab, cells.missing > 0) for slab in cells.slabs]
        self._slabs = self.runner.hold(loaders, self._plan.slab_sizes())
        if holes:
            self._hold(holes, partial(_load_holes, prior.dtype))

    def map(
        self, job: Job[T], mode: int, factors: Sequence[Factor], nodes: Nodes, bias: int | None = None
    ) -> tuple[list[T], Nodes]:
        task, arguments, tree = self._task(job, mode), self._arguments(mode, factors, bias), self._tree
        if mode == tree.lead:
            sides, results, node = self._sides(factors), [], None
            slabs = ((task, slab, sides, *each) for slab, each in zip(self._slabs, arguments, strict=True))
            for result, part in self.runner.map(_visit_slab, slabs):
                results.append(result)
                node = part if node is None else node + part
            return results, {} if node is None else {tree.left or tree.right: node}
        group = tree.group_of(mode)
        linear = node = nodes[group] if group in nodes else self._node(group, factors)
        if len(group) > 1:
            whole = [factors[each].whole() for each in group]
            linear = contraction.mode_product(node, whole, group.index(mode))
        spans = pairwise(self.cuts[mode])
        arguments = [(*each, linear[low:high]) for each, (low, high) in zip(arguments, spans, strict=True)]
        return list(self.runner.map(task, arguments)), {group: node}

    def exact_loss(self, factors: Sequence[Factor]) -> float:
        sides, lead = self._sides(factors), factors[self._tree.lead]
        slabs = ((slab, lead.piece(number), sides) for number, slab in enumerate(self.cells.slabs))
        return sum(self.runner.map(contraction.residual_loss, slabs))

    def _task(self, job: Job[Any], mode: int) -> Task:
        return Task(job, self.shared_hessian, math.prod(self.shape) // self.shape[mode])

    def _sides(self, factors: Sequence[Factor]) -> Held:
        others = {mode: factor for mode, factor in enumerate(factors) if mode != self._tree.lead}
        return self.runner.share(_make_sides, self._tree, others)

    def _node(self, group: Group, factors: Sequence[Factor]) -> np.ndarray:
        sides, lead, left = self._sides(factors), factors[self._tree.lead], group == self._tree.left
        tasks = ((slab, lead.piece(number), sides, left) for number, slab in enumerate(self._slabs))
        return reduce(np.add, self.runner.map(_node_part, tasks))


def _load_holes(dtype: np.dtype, shard: LoadEntries) -> Terms:
    return as_terms(shard(), np.zeros(1, dtype), np.zeros(1, dtype))


def _make_sides(tree: Tree, factors: Mapping[int, Factor]) -> Sides:
    return Sides.of(tree, {mode: factor.whole() for mode, factor in factors.items()})


def _visit_slab(task: Task, slab: np.ndarray, sides: Sides, *arguments: Any) -> tuple[Any, np.ndarray | None]:
    """The job's result and, if it moved the rows, the slab's part of the next node."""
    half = contraction.contract_right(slab, sides)
    result = task(*arguments, contraction.lead_product(half, sides))  # type: ignore[call-arg]
    if not isinstance(result, Outcome):
        return result, None
    rows = result.ahead.rows()
    if sides.left is None:
        return result, contraction.right_node(slab, rows, sides)
    return result, contraction.left_node(half, rows)


def _node_part(slab: np.ndarray, rows: Loader, sides: Sides, left: bool) -> np.ndarray:
    if left:
        return contraction.left_node(contraction.contract_right(slab, sides), rows())
    return contraction.right_node(slab, rows(), sides)
