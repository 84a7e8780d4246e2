"""Balancing: of all factors with the same product, those with the least penalty.

Each function returns a small matrix for each mode, by which tasks multiply their rows as they read them.
"""

from collections.abc import Sequence

import numpy as np

from .factors import Factor
from .objective import Objective


def balancing(objective: Objective, factors: Sequence[Factor]) -> list[np.ndarray] | None:
    """None where it is forbidden or, with no penalty to lower, while the scales are near enough."""
    if not objective.rescalable:
        return None
    rotates = objective.rotatable and objective.penalties[0].l2
    if rotates and (bases := singular_bases(objective, factors, whole=True)):
        return bases
    scales = component_scales(objective, factors)
    if not objective.penalties[0].shrinks and scales.max() < 2:
        return None
    return [embedded(np.diag(each), objective) for each in scales]


def singular_bases(
    objective: Objective, factors: Sequence[Factor], whole: bool = False
) -> list[np.ndarray] | None:
    """For a matrix under l2 alone: turn both factors to the singular vectors of their product.

    Directions lost in rounding become zero columns. With `whole`, anything near that is refused
    instead: a zero column could never grow again.
    """
    rank, eps = objective.columns.rank, np.finfo(objective.dtype).eps
    roots = []
    for gram in _penalized_grams(objective, factors):
        lengths = np.sqrt(gram.diagonal().clip(np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        roots.append(np.sqrt(values.clip(eps * rank / 8))[:, None] * vectors.T * lengths)
    left, values, right = np.linalg.svd(roots[0] @ roots[1].T)
    alive = values > max(eps**2 * values[0], np.finfo(objective.dtype).tiny ** 0.5)
    if whole and not (alive.all() and values[-1] > eps**0.5 * values[0]):
        return None
    scales = alive / np.sqrt(np.where(alive, values, 1))
    return [
        embedded(roots[1].T @ right.T * scales, objective),
        embedded(roots[0].T @ left * scales, objective),
    ]


def component_scales(objective: Objective, factors: Sequence[Factor]) -> np.ndarray:
    """(modes, rank) scales s with Πs = 1 that minimize Σ ½ q s² + a s, by making q s² + a s level."""
    rank = objective.columns.rank
    squares = np.array([gram.diagonal() for gram in _penalized_grams(objective, factors)])
    absolute = np.zeros(squares.shape)
    for mode, penalty in enumerate(objective.penalties):
        if penalty.l1:
            absolute[mode] = penalty.l1 * factors[mode].sums.absolute[:rank]
            squares[mode] *= penalty.l2 > 0
    dead = (squares + absolute <= np.finfo(objective.dtype).tiny ** 0.5).any(axis=0)
    squares[:, dead], absolute[:, dead] = 1, 0
    if not absolute.any():
        logs = np.log(squares) / 2
        return np.exp(logs.sum(axis=0) / len(logs) - logs)
    logs = np.zeros(squares.shape)
    for _ in range(8):  # Newton's method on the logarithms
        quadratic, linear = squares * np.exp(2 * logs), absolute * np.exp(logs)
        levels, slack = np.log(quadratic + linear), (quadratic + linear) / (2 * quadratic + linear)
        logs += slack * ((slack * levels).sum(axis=0) / slack.sum(axis=0) - levels)
    return np.exp(logs)


def embedded(matrix: np.ndarray, objective: Objective) -> np.ndarray:
    """A matrix for the components' columns, extended to leave the biases as they are."""
    whole = np.eye(objective.columns.width)
    whole[: len(matrix), : len(matrix)] = matrix
    return whole


def _penalized_grams(objective: Objective, factors: Sequence[Factor]) -> list[np.ndarray]:
    """Matrices whose traces are twice the l2 penalties; with none, the plain Gram matrices."""
    rank = objective.columns.rank
    return [
        (penalty.l2 or 1) * (factor.sums.counted if row.by_count else factor.sums.gram)[:rank, :rank]
        for factor, penalty, row in zip(factors, objective.penalties, objective.row_penalties, strict=True)
    ]
