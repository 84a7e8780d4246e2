"""Products of a dense array with its factors, through a dimension tree.

Slabs are cut along the lead mode. The other modes form a left group (empty for a matrix) and a
right group. A group's *node* is the array contracted with the factors of all modes outside it, and
gives the product for each mode inside it. The task that solves a slab's own rows also returns its
part of the next node, so a cyclic sweep reads a matrix once and a tensor twice.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...kernels import dense
from ...kernels.jit import frozen
from ...kernels.vectors import aligned, widened
from ...storage.arrays import Loader

Group = tuple[int, ...]
_THIN, _LARGE = 32, 2**14  # the most columns, and the fewest cells, at which our kernel beats BLAS


class Tree(NamedTuple):
    lead: int
    left: Group
    right: Group

    @classmethod
    def of(cls, shape: Sequence[int], lead: int) -> "Tree":
        others = tuple(mode for mode in range(len(shape)) if mode != lead)

        def widest(split: int) -> int:
            return max(math.prod(shape[mode] for mode in group) for group in (others[:split], others[split:]))

        split = min(range(1, len(others)), key=widest, default=0)
        return cls(lead, others[:split], others[split:])

    def group_of(self, mode: int) -> Group:
        return self.left if mode in self.left else self.right


class Sides(NamedTuple):
    """The Khatri–Rao products of the two groups' factors."""

    left: np.ndarray | None
    right: np.ndarray

    @classmethod
    def of(cls, tree: Tree, factors: Mapping[int, np.ndarray]) -> "Sides":
        left = khatri_rao([factors[mode] for mode in tree.left]) if tree.left else None
        return cls(left, khatri_rao([factors[mode] for mode in tree.right]))


def khatri_rao(factors: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(lambda x, y: (x[:, None] * y).reshape(-1, x.shape[1]), factors)


def load_slab(slab: Loader, holed: bool) -> np.ndarray:
    """With zeros in its missing cells, and laid out so that products can read it in place."""
    array = slab()
    if holed:
        return np.nan_to_num(np.array(array, order="C"), copy=False)
    return array if is_ready(array) else np.ascontiguousarray(array)


def is_ready(slab: np.ndarray) -> bool:
    strided_matrix = slab.ndim == 2 and slab.itemsize in slab.strides and min(slab.strides) > 0
    return slab.flags.c_contiguous or strided_matrix


def contract_right(slab: np.ndarray, sides: Sides) -> np.ndarray:
    """(rows, cells of the left group, rank)."""
    product = _times(slab.reshape(-1, len(sides.right)), sides.right)
    return product.reshape(len(slab), -1, sides.right.shape[1])


def lead_product(half: np.ndarray, sides: Sides) -> np.ndarray:
    return half[:, 0] if sides.left is None else _sum_second(half, sides.left)


def left_node(half: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return _sum_first(half, rows)


def right_node(slab: np.ndarray, rows: np.ndarray, sides: Sides) -> np.ndarray:
    return _times(slab.reshape(-1, len(sides.right)).T, _outer(rows, sides))


def mode_product(node: np.ndarray, factors: Sequence[np.ndarray], place: int) -> np.ndarray:
    """The product for the mode at `place` in a group, from the group's node and factors."""
    size, rank = factors[place].shape
    if before := factors[:place]:
        node = _sum_first(node.reshape(math.prod(map(len, before)), -1, rank), khatri_rao(before))
    if after := factors[place + 1 :]:
        node = _sum_second(node.reshape(size, -1, rank), khatri_rao(after))
    return node


def residual_loss(slab: Loader, rows: Loader, sides: Sides) -> float:
    residuals = (_outer(rows(), sides) @ sides.right.T).reshape((array := slab()).shape)
    residuals -= array
    return float(np.square(residuals, out=residuals).sum(dtype=float, where=~np.isnan(array))) / 2


def _outer(rows: np.ndarray, sides: Sides) -> np.ndarray:
    if sides.left is None:
        return rows
    out = aligned((len(rows) * len(sides.left), rows.shape[1]), rows.dtype)
    dense.khatri_rao(frozen(rows), frozen(sides.left), out)
    return out


def _sum_first(node: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Σᵢ node[i, j] × factor[i]."""
    dense.contract(frozen(node), frozen(factor), True, out := np.zeros(node.shape[1:], node.dtype))
    return out


def _sum_second(node: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Σⱼ node[i, j] × factor[j]."""
    dense.contract(frozen(node), frozen(factor), False, out := np.zeros(node.shape[::2], node.dtype))
    return out


def _times(matrix: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """matrix @ factor, for a matrix that `is_ready`."""
    if factor.shape[1] > _THIN or matrix.size < _LARGE:
        return matrix @ factor
    table = widened(factor, matrix.dtype)
    dense.multiply(matrix, table, out := aligned((len(matrix), table.shape[1]), matrix.dtype))
    return out[:, : factor.shape[1]]
