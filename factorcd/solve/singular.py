"""The data's leading singular vectors by subspace iteration, as factors to start from.

It needs only the products that a sweep needs, so it is cheap at any shape, and runs wherever a sweep does.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..penalties import Penalty
from .factorization import Factorization
from .factors import Factor, in_bases
from .objective.priors import Prior
from .passes.jobs import Product

_MOST_PRODUCTS = 16  # with the data, of which a sweep has two
_SETTLED = 0.01  # the growth in one product below which a singular value counts as found
_ROTATIONS = 20  # each reads the shorter factor, and none of the data


def leading_vectors(problem: Factorization, factors: list[Factor], sweeps: int, gain: float) -> list[Factor]:
    """The truncated SVD of a matrix's stored cells, or its analogue for a tensor, times `gain`."""
    columns, dtype = problem.prior.columns, problem.prior.dtype
    rank, modes = columns.rank, columns.modes
    for _ in range(sweeps):
        for mode in range(modes):
            basis = _orthonormalizer(factors[mode - 1].sums.gram[:rank, :rank], dtype)
            factors[mode - 1] = factors[mode - 1].in_basis(columns.embedded(basis))
            factors[mode] = _multiplied(problem, mode, factors, rank)
    if modes == 2:
        factors = in_bases(factors, Prior(columns, (Penalty(),) * modes, dtype).singular_bases(factors))
    norms = np.sqrt([factor.sums.gram.diagonal()[:rank].clip(0) for factor in factors])
    scales = (gain * norms.prod(axis=0)) ** (1 / modes) / np.where(norms > 0, norms, 1)
    return in_bases(factors, columns.scalings(_signs(problem, factors) * scales))


def nearly_nonnegative_vectors(problem: Factorization, factors: list[Factor], gain: float) -> list[Factor]:
    """A matrix's truncated SVD times `gain`, as two factors rotated so that clipping at zero loses little.

    `factors` are random, and may have more columns than the rank. The rotation keeps their product. It parts
    the blocks that singular vectors mix, as they do when the blocks' singular values are close.
    """
    factors = _truncated_svd(problem, factors)
    shorter, rotation = min(factors, key=len), np.diag(_signs(problem, factors)[0])
    for _ in range(_ROTATIONS):
        parts = shorter.lazy().map(partial(_times_magnitudes, rotation), problem.data.runner)
        left, _, right = np.linalg.svd(sum(parts))
        rotation = left @ right  # Procrustes: the rotation that comes nearest to those magnitudes
    return in_bases(factors, [rotation * gain**0.5] * 2)


def _truncated_svd(problem: Factorization, factors: list[Factor]) -> list[Factor]:
    """U √Σ and V √Σ, by products with the matrix and its transpose until Σ stops growing."""
    rank, dtype = problem.prior.columns.rank, problem.prior.dtype
    basis, _, _ = _svd(factors[1].sums.gram, dtype)
    previous = np.zeros(len(basis))
    for count in range(_MOST_PRODUCTS):
        mode = count % 2
        factors[1 - mode] = factors[1 - mode].in_basis(basis)
        factors[mode] = _multiplied(problem, mode, factors, len(basis))
        basis, values, right = _svd(factors[mode].sums.gram, dtype)
        rounding = values[0] * np.finfo(dtype).eps ** 0.5
        if np.all((values <= (1 + _SETTLED) * previous + rounding)[:rank]):
            break
        previous = values
    roots = np.sqrt(values[:rank])
    factors[mode] = factors[mode].in_basis(basis[:, :rank] * roots)
    factors[1 - mode] = factors[1 - mode].in_basis(right[:, :rank] * roots)
    return factors


def _multiplied(problem: Factorization, mode: int, factors: Sequence[Factor], rank: int) -> Factor:
    data = problem.data
    pieces, _ = data.map(Product(problem.loss, data.scratch, rank), mode, factors, {})
    return data.assemble(mode, pieces)


def _orthonormalizer(gram: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The basis of the nearest orthonormal columns, which keeps each with its partners in the other modes."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    roots = np.sqrt(values.clip(np.finfo(dtype).eps * len(gram)))
    return vectors / roots @ vectors.T / lengths[:, None]


def _svd(gram: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of a factor F = U Σ Vᵀ, from its Gram matrix: the basis that turns F into U, then Σ, and V.

    With U for its columns, the next product's Gram matrix keeps the weak directions beside the strong ones.
    """
    basis = _orthonormalizer(gram, dtype)
    left, values, right = np.linalg.svd(basis.T @ gram)
    return basis @ left, values, right.T


def _signs(problem: Factorization, factors: Sequence[Factor]) -> np.ndarray:
    """NNDSVD: give each component the sign under which clipping it at zero keeps the most of it."""
    rank = problem.prior.columns.rank
    if all(penalty.lower < 0 for penalty in problem.prior.penalties):
        return np.ones((len(factors), rank))
    squares = [sum(each.lazy().map(_signed_squares, problem.data.runner)) for each in factors]
    parts = np.array(squares)[:, :, :rank]
    if len(factors) == 2:
        parts = np.broadcast_to(parts.prod(axis=0), parts.shape)
    return np.where(parts[:, 0] >= parts[:, 1], 1.0, -1.0)


def _signed_squares(rows: np.ndarray) -> np.ndarray:
    return np.square([rows.clip(0), rows.clip(max=0)]).sum(axis=1, dtype=float)


def _times_magnitudes(rotation: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (rows.T @ np.abs(rows @ rotation.astype(rows.dtype))).astype(float)
