"""Balancing: of all factors with the same product, those with the least penalty.

Each mode comes as its components' Gram matrix, scaled so that the trace is twice its l2 penalty.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

_NEWTON_STEPS = 8
HIGH_RANK = 128  # from which the work on rank × rank matrices is a large part of a sweep


def singular_bases(grams: Sequence[np.ndarray], dtype: np.dtype, whole: bool = False) -> list[np.ndarray]:
    """For a matrix under l2 alone: the bases in which both factors are singular vectors of their product.

    Directions lost in rounding become zero columns. With `whole`, anything near that gives no bases
    instead: a zero column could never grow again.
    """
    rank, eps, roots = len(grams[0]), np.finfo(dtype).eps, []
    if rank >= HIGH_RANK and (bases := _by_cholesky(grams, dtype)) is not None:
        return bases
    for gram in grams:
        lengths = np.sqrt(gram.diagonal().clip(np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        roots.append(np.sqrt(values.clip(eps * rank / 8))[:, None] * vectors.T * lengths)
    left, values, right = np.linalg.svd(roots[0] @ roots[1].T)
    alive = values > max(eps**2 * values[0], np.finfo(dtype).tiny ** 0.5)
    if whole and not (alive.all() and values[-1] > eps**0.5 * values[0]):
        return []
    scales = alive / np.sqrt(np.where(alive, values, 1))
    return [roots[1].T @ right.T * scales, roots[0].T @ left * scales]


def _by_cholesky(grams: Sequence[np.ndarray], dtype: np.dtype) -> list[np.ndarray] | None:
    """The same by a fifth of the work, unless a singular value is so small that its square is not exact."""
    try:
        root = np.linalg.cholesky(grams[0])
        squares, vectors = np.linalg.eigh(root.T @ grams[1] @ root)
    except np.linalg.LinAlgError:
        return None
    if not squares[0] > max(np.finfo(np.float32).eps * squares[-1], np.finfo(dtype).tiny):
        return None
    roots, vectors = squares[::-1] ** 0.25, vectors[:, ::-1]
    return [linalg.solve_triangular(root.T, vectors * roots), root @ (vectors / roots)]


def component_scales(squares: np.ndarray, absolute: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Scales s that minimize Σ ½ squares s² + absolute s, while their product over the modes is 1.

    All three are (modes, rank). At the minimum, squares s² + absolute s is the same in every mode.
    """
    dead = (squares + absolute <= np.finfo(dtype).tiny ** 0.5).any(axis=0)
    squares[:, dead], absolute[:, dead] = 1, 0
    if not absolute.any():
        logs = np.log(squares) / 2
        return np.exp(logs.sum(axis=0) / len(logs) - logs)
    logs = np.zeros(squares.shape)
    for _ in range(_NEWTON_STEPS):  # on the logarithms
        quadratic, linear = squares * np.exp(2 * logs), absolute * np.exp(logs)
        levels, slack = np.log(quadratic + linear), (quadratic + linear) / (2 * quadratic + linear)
        logs += slack * ((slack * levels).sum(axis=0) / slack.sum(axis=0) - levels)
    return np.exp(logs)


def orthonormalizer(gram: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The basis of the nearest orthonormal columns, which keeps each with its partners in the other modes."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    roots = np.sqrt(values.clip(np.finfo(dtype).eps * len(gram)))
    return vectors / roots @ vectors.T / lengths[:, None]
