"""Passes over the slabs of a dense array. Its few missing cells, if any, are entries of weight 0."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...data.cells import Dense, LoadEntries
from ...data.reshaping import missing_entries
from ...data.slab_entries import mode_cuts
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
from .jobs import Outcome, Update


class DensePass(Pass):
    cells: Dense

    def __init__(self, cells: Dense, loss: Loss, prior: Prior, work: Workspace) -> None:
        self._holes = holes = missing_entries(cells, work) if cells.missing else None  # keeps their files
        cuts = [layout.cuts for layout in holes.layouts] if holes else mode_cuts(cells)
        super().__init__(cells, cuts, Plan(cells, holes, cuts, loss, prior, work), work.runner)
        self.shared_hessian, self._tree = holes is None, Tree.of(cells.shape, cells.lead)
        loaders = [partial(contraction.load_slab, slab, cells.missing > 0) for slab in cells.slabs]
        self._slabs = self.runner.hold(loaders, self._plan.slab_sizes(cells, contraction.is_ready))
        if holes:
            for mode in range(len(cuts)):
                self._hold(holes, partial(_load_holes, prior.dtype), mode)

    def map(self, job: Job[T], mode: int, factors: Sequence[Factor], nodes: Nodes) -> tuple[list[T], Nodes]:
        task, arguments, tree = self._task(job, mode), self._arguments(job, mode, factors), self._tree
        if mode == tree.lead:
            sides = self._sides(factors)
            slabs = [(task, slab, sides, *each) for slab, each in zip(self._slabs, arguments, strict=True)]
            if not isinstance(job, Update):
                return list(self.runner.map(_visit_slab, slabs)), {}
            results: list[Any]
            results, node = self.runner.map_and_total(_update_slab, slabs)
            return results, {tree.left or tree.right: node}
        group = tree.group_of(mode)
        linear = node = nodes[group] if group in nodes else self._node(group, factors)
        if len(group) > 1:
            linear = self.runner.submit(
                _mode_product, node, [factors[each] for each in group], group.index(mode)
            )
        tasks = [(linear, *each) for each in arguments]
        return list(self.runner.map(partial(_update_rows, task), tasks)), {group: node}

    def gram_product(self, block: np.ndarray) -> np.ndarray:
        sides = self.runner.share(Sides.of, self._tree, {1 - self._tree.lead: block})
        return self.runner.total(_gram_part, [(slab, sides) for slab in self._slabs]).get()

    def exact_loss(self, factors: Sequence[Factor]) -> float:
        sides, lead = self._sides(factors), factors[self._tree.lead]
        slabs = ((slab, lead.piece(number), sides) for number, slab in enumerate(self.cells.slabs))
        return sum(self.runner.map(contraction.residual_loss, slabs))

    def _task(self, job: Job[Any], mode: int) -> Task:
        return Task(job, self.shared_hessian, math.prod(self.shape) // self.shape[mode])

    def _sides(self, factors: Sequence[Factor]) -> Held:
        others = {mode: factor for mode, factor in enumerate(factors) if mode != self._tree.lead}
        return self.runner.share(_make_sides, self._tree, others)

    def _node(self, group: Group, factors: Sequence[Factor]) -> Held:
        sides, lead, left = self._sides(factors), factors[self._tree.lead], group == self._tree.left
        tasks = [(slab, lead.piece(number), sides, left) for number, slab in enumerate(self._slabs)]
        return self.runner.total(_node_part, tasks)


def _load_holes(dtype: np.dtype, shard: LoadEntries) -> Terms:
    return as_terms(shard(), np.zeros(1, dtype), np.zeros(1, dtype))


def _make_sides(tree: Tree, factors: Mapping[int, Factor]) -> Sides:
    return Sides.of(tree, {mode: factor.whole() for mode, factor in factors.items()})


def _mode_product(node: np.ndarray, factors: Sequence[Factor], place: int) -> np.ndarray:
    return contraction.mode_product(node, [factor.whole() for factor in factors], place)


def _update_rows(task: Task, linear: np.ndarray, first: int, number: int, load: Loader, *rest: Any) -> Any:
    """For a shard of a mode along which the array is not cut. `linear` is that of all its rows."""
    rows = load()
    return task(first, number, partial(np.asarray, rows), *rest, linear[first : first + len(rows)])  # type: ignore[call-arg]


def _visit_slab(task: Task, slab: np.ndarray, sides: Sides, *arguments: Any) -> Any:
    return task(*arguments, contraction.lead_product(contraction.contract_right(slab, sides), sides))  # type: ignore[call-arg]


def _update_slab(task: Task, slab: np.ndarray, sides: Sides, *arguments: Any) -> tuple[Outcome, np.ndarray]:
    """The slab's new rows, and its part of the next node."""
    half = contraction.contract_right(slab, sides)
    result = task(*arguments, contraction.lead_product(half, sides))  # type: ignore[call-arg]
    rows = result.ahead.rows()
    if sides.left is None:
        return result, contraction.right_node(slab, rows, sides)
    return result, contraction.left_node(half, rows)


def _gram_part(slab: np.ndarray, sides: Sides) -> np.ndarray:
    rows = contraction.lead_product(contraction.contract_right(slab, sides), sides)
    return contraction.right_node(slab, rows, sides)


def _node_part(slab: np.ndarray, rows: Loader, sides: Sides, left: bool) -> np.ndarray:
    if left:
        return contraction.left_node(contraction.contract_right(slab, sides), rows())
    return contraction.right_node(slab, rows(), sides)
