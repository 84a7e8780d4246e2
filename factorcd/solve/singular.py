"""The data's leading singular vectors, by subspace iteration or by Lanczos steps, as factors to start from.

It needs only the products that a sweep needs, so it is cheap at any shape, and runs wherever a sweep does.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ..penalties import Penalty
from ..runners.threads import Threads
from ..runtime.scratch import Scratch
from .factorization import Factorization
from .factors import Factor, Piece, Sums, in_bases
from .lanczos import Basis, leading_pairs
from .objective.balance import orthonormalizer
from .objective.priors import Prior
from .passes.jobs import Product

_MOST_PRODUCTS = 16  # with the data, of which a sweep has two
_SETTLED = 0.01  # the growth in one product below which a singular value counts as found
_USUAL_TOL = 1e-6  # for a fit that is to run all its sweeps
_ROTATIONS = 20  # each reads the shorter factor, and none of the data


def leading_vectors(problem: Factorization, drawn: list[Factor], sweeps: int, gain: float) -> list[Factor]:
    """The truncated SVD of a matrix's stored cells, or its analogue for a tensor, times `gain`.

    `drawn` are random factors of all modes but the first.
    """
    columns, dtype = problem.prior.columns, problem.prior.dtype
    rank, modes, factors = columns.rank, columns.modes, [_zeros(problem, 0, columns.width), *drawn]
    for _ in range(sweeps):
        for mode in range(modes):
            basis = orthonormalizer(factors[mode - 1].sums.gram[:rank, :rank], dtype)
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


def exact_vectors(problem: Factorization, is_cyclic: bool) -> tuple[list[Factor], bool] | None:
    """A matrix's truncated SVD as two factors, and whether it is as exact as `tol` asks; or None.

    It is found on the shorter side, whose basis the client keeps. If that side is mode 1 and the order of
    the modes `is_cyclic`, mode 0 is left at zero, since a sweep begins by solving it.
    """
    data, rank, dtype = problem.data, problem.prior.columns.rank, problem.prior.dtype
    short = int(data.shape[1] <= data.shape[0])
    if not (sizes := data.lanczos):
        return None
    # The squares of the singular values could be beyond the range of float32.
    unit = math.sqrt(problem.statistics.squares) or 1.0

    # The objective's error is the square of the vectors'. Whoever asks for float64 wants those exact too.
    tolerance = (problem.tol or _USUAL_TOL) ** (0.5 if dtype == np.float32 else 1)

    def times(block: np.ndarray) -> np.ndarray:
        return data.gram_product(block / dtype.type(unit))[:, : block.shape[1]] / dtype.type(unit)

    with contextlib.closing(Threads(1 if data.runner.remote else data.runner.width)) as threads:
        basis = Basis(data.shape[short], sizes.basis, dtype, problem.seed, threads)
        pairs = leading_pairs(times, basis, rank, sizes, tolerance)
    if pairs is None:
        return None
    roots = (unit * np.sqrt(pairs.values)) ** 0.5
    factors = [_zeros(problem, 1 - short, rank)] * 2
    factors[short] = _as_factor(problem, short, pairs.vectors * roots.astype(dtype))
    if not (short == 1 and is_cyclic and pairs.is_exact):
        factors[1 - short] = _multiplied(problem, 1 - short, factors, rank).in_basis(np.diag(roots**-2))
    return factors, pairs.is_exact


def _as_factor(problem: Factorization, mode: int, rows: np.ndarray) -> Factor:
    data = problem.data
    tasks = ((data.scratch, rows[slice(*span)]) for span in pairwise(data.cuts[mode]))
    return data.assemble(mode, list(data.runner.map(_piece, tasks, evenly=True)))


def _piece(scratch: Scratch, rows: np.ndarray) -> Piece:
    return Piece(scratch.put(rows), Sums((rows.T @ rows).astype(float)))


def _zeros(problem: Factorization, mode: int, width: int) -> Factor:
    data = problem.data
    tasks = (
        (data.scratch, (count, width), problem.prior.dtype) for count in np.diff(data.cuts[mode]).tolist()
    )
    return data.assemble(mode, list(data.runner.map(_zero_piece, tasks, evenly=True)))


def _zero_piece(scratch: Scratch, shape: tuple[int, int], dtype: np.dtype) -> Piece:
    return Piece(scratch.put(np.zeros(shape, dtype)), Sums(np.zeros((shape[1],) * 2)))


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


def _svd(gram: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of a factor F = U Σ Vᵀ, from its Gram matrix: the basis that turns F into U, then Σ, and V.

    With U for its columns, the next product's Gram matrix keeps the weak directions beside the strong ones.
    """
    basis = orthonormalizer(gram, dtype)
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
