"""Where a factorization begins: at random, at the leading singular vectors, or at given rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..penalties import Penalty
from ..runtime.scratch import Scratch
from ..storage.arrays import Loader
from .factorization import Factorization
from .factors import Factor, Piece, Sums, in_bases
from .objective.priors import Hyperparameters, Prior
from .passes.jobs import row_sums
from .rows.problem import ShardRows, product
from .state import State

# Rows `low` to `high` with all their columns, then any covariances; NaN where they are to be drawn.
Given = Callable[[int, int], Loader]

_POWER_SWEEPS = {"svd": 3, "sketch": 1}
# With weights or missing cells, singular values overstate the model. Too small a start does little harm.
_CAUTION = 0.02
_JITTER = 1e-3  # the share of a random draw that is added to singular vectors, so that no column is all zero
_BESIDE_BIASES = 0.01  # the size of a random component, as a share of the data's, where biases go first


class Start(NamedTuple):
    kind: str = "random"  # or "auto", "svd", "sketch" or "zero", for the modes that are not given
    given: tuple[Given | None, ...] = ()
    hyperparameters: Hyperparameters | None = None


@dataclass(frozen=True)
class _Begin:
    """The job that draws what a shard's rows lack, and puts them within their bounds."""

    prior: Prior
    scratch: Scratch
    mode: int
    span: tuple[float, float]
    seed: int
    jitter: float

    def __call__(self, shard: ShardRows) -> Piece:
        (count, given), dtype, columns = shard.rows.shape, self.prior.dtype, self.prior.columns
        prior, rank, width = self.prior.of_mode(self.mode), columns.rank, columns.width
        rows = np.array(shard.rows[:, :width], dtype) if given else np.zeros((count, width), dtype)
        gaps = np.isnan(rows) if given else None
        if self.span[0] < self.span[1] and (gaps is None or self.jitter or gaps.any()):
            rng = np.random.default_rng([self.seed, self.mode, shard.number])
            low, length = dtype.type(self.span[0]), dtype.type(self.span[1] - self.span[0])
            drawn = rng.random((count, rank), np.float32) * length + low
            if gaps is not None:
                drawn = np.where(gaps[:, :rank], drawn, rows[:, :rank] + self.jitter * drawn)
            rows[:, :rank] = drawn
        if given:
            np.nan_to_num(rows, copy=False)
        if columns.biases or not prior.penalty.smooth:
            rows.clip(*prior.limits[1:], out=rows)
        covariances, sums = None, row_sums(rows, prior, shard.counts)
        if size := self.prior.covariance_size:
            known = np.nan_to_num(shard.rows[:, width:]) if given > width else np.zeros((count, size))
            covariances = self.scratch.put(known.astype(dtype))
            certain = np.log(np.finfo(dtype).eps * columns.pin**2)  # until the mode is first solved
            sums = sums._replace(entropy=count * prior.free.sum() * certain)
        return Piece(self.scratch.put(rows), sums, covariances)


def begin(problem: Factorization, start: Start) -> State:
    data, prior, kind = problem.data, problem.prior, start.kind

    def place(mode: int, given: Given | None, jitter: float = 0.0) -> Factor:
        span = (0.0, 0.0) if kind == "zero" else _span(problem, mode)
        spans = pairwise(data.cuts[mode].tolist())
        rows = (given(low, high) if given else partial(np.empty, (high - low, 0)) for low, high in spans)
        job = _Begin(prior, data.scratch, mode, span, problem.seed, jitter)
        return data.assemble(mode, data.map_rows(job, mode, rows))

    factors = [place(mode, each) for mode, each in enumerate(start.given or (None,) * len(data.shape))]
    if kind == "auto" and prior.smooth and problem.costly:
        kind = "sketch"  # one round of subspace iteration: a third of a costly sweep, which saves one or two
    if kind in _POWER_SWEEPS:
        leading = _leading_vectors(problem, factors, _POWER_SWEEPS[kind])
        factors = [place(mode, each.lazy().loader, _JITTER) for mode, each in enumerate(leading)]
    if start.hyperparameters:
        prior = replace(prior, hyperparameters=start.hyperparameters)
    return State(tuple(factors), tuple(factors), prior)


def _counted_cells(problem: Factorization) -> float:
    return (math.prod(problem.data.shape) if problem.loss.background else problem.statistics.weight) or 1


def _span(problem: Factorization, mode: int) -> tuple[float, float]:
    """The range to draw from, so that the model starts at about the size of the data."""
    penalty, (rank, modes, biases, pin) = problem.prior.penalties[mode], problem.prior.columns
    typical = math.sqrt(problem.statistics.squares / _counted_cells(problem))
    if problem.loss.absent_is_zero:
        typical *= math.sqrt(problem.scales.filled)  # what a flat model can explain of sparse data
    positive = 2 * (typical / rank) ** (1 / modes)
    if penalty.lower >= 0:
        return penalty.lower, min(penalty.lower + positive, penalty.upper)
    if penalty.upper <= 0:
        return max(penalty.upper - positive, penalty.lower), penalty.upper
    if modes > 2 and not (biases or problem.statistics.negative):
        return 0.0, positive  # signs that disagree are a common way into a swamp
    unit, size = (pin, _BESIDE_BIASES) if biases else (1, typical / rank**0.5)
    reach = unit * 3**0.5 * size ** (1 / modes)  # a uniform draw within ±√3 has a variance of 1
    return -reach, reach


def _leading_vectors(problem: Factorization, factors: list[Factor], sweeps: int) -> list[Factor]:
    """Subspace iteration on the stored cells: the truncated SVD of a matrix, and its analogue for a tensor.

    It needs only the products that a sweep needs, so it is cheap at any shape.
    """
    data, columns = problem.data, problem.prior.columns
    rank, modes = columns.rank, columns.modes
    plain = Prior(columns, (Penalty(),) * modes, problem.prior.dtype)
    for _ in range(sweeps):
        for mode in range(modes):
            factors[mode - 1] = _orthonormal(factors[mode - 1], plain)
            pieces, _ = data.map(partial(_product, data.scratch, rank), mode, factors, {})
            factors[mode] = data.assemble(mode, pieces)
    if modes == 2:
        factors = in_bases(factors, plain.singular_bases(factors))
    norms = np.sqrt([factor.sums.gram.diagonal()[:rank].clip(0) for factor in factors])
    density = _counted_cells(problem) / math.prod(data.shape)
    sizes = norms.prod(axis=0) / density * (1 if data.shared_hessian else _CAUTION)
    scales = _signs(problem, factors) * sizes ** (1 / modes) / np.where(norms > 0, norms, 1)
    return in_bases(factors, columns.scalings(scales))


def _product(scratch: Scratch, rank: int, shard: ShardRows) -> Piece:
    rows = np.zeros_like(shard.rows)
    if shard.linear is not None:
        rows[:, :rank] = shard.linear[:, :rank]
    elif shard.terms and shard.tables:
        rows[:, :rank] = product(shard.terms, shard.tables.rows, shard.tables.first_rows)[:, :rank]
    return Piece(scratch.put(rows), Sums((rows.T @ rows).astype(float)))


def _orthonormal(factor: Factor, plain: Prior) -> Factor:
    """The nearest orthonormal columns, which keeps each column with its partners in the other modes."""
    gram = factor.sums.gram[: plain.columns.rank, : plain.columns.rank]
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    roots = np.sqrt(values.clip(np.finfo(plain.dtype).eps * len(gram)))
    return factor.in_basis(plain.columns.embedded(vectors / roots @ vectors.T / lengths[:, None]))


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
