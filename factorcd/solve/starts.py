"""Where a factorization begins: at random, at the leading singular vectors, or at given rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..penalties import Penalty
from ..runtime.scratch import Scratch
from .balance import embedded, singular_bases
from .choices import choose_start
from .factorization import State
from .factors import Factor, Piece, between
from .jobs import row_sums
from .objective import Objective
from .priors import Priors
from .rows import RowBlock, product
from .shards import Shards
from .survey import Survey

# Rows `low` to `high` in the engine's columns, then any covariances; NaN where they are to be drawn.
Given = Callable[[int, int], Callable[[], np.ndarray]]

_POWER_SWEEPS = {"svd": 3, "sketch": 1}
# With weights or missing cells, singular values overstate the model. Too small a start does little harm.
_CAUTION = 0.02


class Start(NamedTuple):
    kind: str = "random"  # or "auto", "svd" or "zero", for the modes that are not given
    given: tuple[Given | None, ...] = ()
    priors: Priors | None = None


@dataclass(frozen=True)
class _Begin:
    """The job that draws what a block lacks, and puts it within its bounds."""

    objective: Objective
    scratch: Scratch
    mode: int
    span: tuple[float, float]
    seed: tuple[int, ...]
    jitter: float = 0.0  # a share of the draw that is added to given rows, so that no column is all zero

    def __call__(self, block: RowBlock) -> Piece:
        goal, (count, given) = self.objective, block.rows.shape
        penalty, (rank, width) = goal.row_penalties[self.mode], (goal.columns.rank, goal.columns.width)
        rows = np.array(block.rows[:, :width], goal.dtype) if given else np.zeros((count, width), goal.dtype)
        gaps = np.isnan(rows) if given else None
        if self.span[0] < self.span[1] and (gaps is None or self.jitter or gaps.any()):
            rng = np.random.default_rng([*self.seed, self.mode, block.number])
            low, length = goal.dtype.type(self.span[0]), goal.dtype.type(self.span[1] - self.span[0])
            drawn = rng.random((count, rank), np.float32) * length + low
            if gaps is not None:
                drawn = np.where(gaps[:, :rank], drawn, rows[:, :rank] + self.jitter * drawn)
            rows[:, :rank] = drawn
        if given:
            np.nan_to_num(rows, copy=False)
        if goal.columns.biases or not penalty.smooth:
            rows.clip(*penalty.limits[1:], out=rows)
        spread, sums = None, row_sums(rows, penalty, block.counts, {})
        if goal.learned:
            known = np.nan_to_num(block.rows[:, width:]) if given > width else np.zeros((count, goal.spread))
            spread = self.scratch.put(known.astype(goal.dtype))
            certain = np.log(np.finfo(goal.dtype).eps * goal.columns.pin**2)  # until the mode is first solved
            sums = sums._replace(entropy=count * penalty.free.sum() * certain)
        return Piece(self.scratch.put(rows), sums, spread)


def begin(shards: Shards, objective: Objective, survey: Survey, start: Start, seed: int) -> State:
    def place(mode: int, given: Given | None, jitter: float = 0.0) -> Factor:
        span = (0.0, 0.0) if start.kind == "zero" else _span(objective, survey, shards.shape, mode)
        rows = (
            given(*pair) if given else partial(np.empty, (pair[1] - pair[0], 0))
            for pair in pairwise(shards.cuts[mode].tolist())
        )
        job = _Begin(objective, shards.scratch, mode, span, (seed,), jitter)
        return shards.assemble(mode, shards.each(job, mode, rows))[0]

    given = start.given or (None,) * len(shards.shape)
    factors = [place(mode, each) for mode, each in enumerate(given)]
    kind = choose_start(objective, shards.shared, shards.entries) if start.kind == "auto" else start.kind
    if kind in _POWER_SWEEPS:
        leading = _leading_vectors(shards, objective, survey, factors, _POWER_SWEEPS[kind])
        factors = [place(mode, partial(between, each.blocks()), 1e-3) for mode, each in enumerate(leading)]
    priors = (start.priors or Priors.first(objective)) if objective.learned else None
    return State(tuple(factors), tuple(factors), priors)


def _counted_cells(objective: Objective, survey: Survey, shape: Sequence[int]) -> float:
    return math.prod(shape) if objective.weighting.background else survey.weight


def _span(objective: Objective, survey: Survey, shape: Sequence[int], mode: int) -> tuple[float, float]:
    """The range to draw from, so that the model starts at about the size of the data."""
    penalty, (rank, modes, biases, pin) = objective.penalties[mode], objective.columns
    typical = math.sqrt(survey.squares / (_counted_cells(objective, survey, shape) or 1))
    if objective.weighting.background and not objective.weighting.confidence:
        typical *= math.sqrt(survey.count / math.prod(shape))  # what a flat model can explain of sparse data
    positive = 2 * (typical / rank) ** (1 / modes)
    if penalty.lower >= 0:
        return penalty.lower, min(penalty.lower + positive, penalty.upper)
    if penalty.upper <= 0:
        return max(penalty.upper - positive, penalty.lower), penalty.upper
    if biases:
        return -pin * 3**0.5 * 0.01 ** (1 / modes), pin * 3**0.5 * 0.01 ** (1 / modes)
    if modes > 2 and not survey.negative:  # signs that disagree are a common way into a swamp
        return 0.0, positive
    reach = 3**0.5 * (typical / rank**0.5) ** (1 / modes)
    return -reach, reach


def _leading_vectors(
    shards: Shards, objective: Objective, survey: Survey, factors: list[Factor], sweeps: int
) -> list[Factor]:
    """Subspace iteration on the stored cells: the truncated SVD of a matrix, and its analogue for a tensor.

    It needs only the products that a sweep needs, so it is cheap at any shape.
    """
    rank, modes = objective.columns.rank, objective.columns.modes
    plain = Objective(objective.columns, objective.weighting, (Penalty(),) * modes, objective.dtype)
    for _ in range(sweeps):
        for mode in range(modes):
            factors[mode - 1] = _orthonormal(factors[mode - 1], plain)
            pieces, _ = shards.map(partial(_product, shards.scratch, plain, mode), mode, factors, {})
            factors[mode] = shards.assemble(mode, pieces)[0]
    if modes == 2 and (bases := singular_bases(plain, factors)):
        factors = [factor.turned(basis) for factor, basis in zip(factors, bases, strict=True)]
    norms = np.sqrt([factor.sums.gram.diagonal()[:rank].clip(0) for factor in factors])
    density = (_counted_cells(objective, survey, shards.shape) or 1) / math.prod(shards.shape)
    sizes = norms.prod(axis=0) / density * (1 if shards.shared else _CAUTION)
    scales = _signs(shards, objective, factors) * sizes ** (1 / modes) / np.where(norms > 0, norms, 1)
    return [
        factor.turned(embedded(np.diag(each), plain)) for factor, each in zip(factors, scales, strict=True)
    ]


def _product(scratch: Scratch, plain: Objective, mode: int, block: RowBlock) -> Piece:
    rows, rank = np.zeros_like(block.rows), plain.columns.rank
    if block.linear is not None:
        rows[:, :rank] = block.linear[:, :rank]
    elif block.terms and block.tables:
        rows[:, :rank] = product(block.terms, block.tables.rows, block.tables.bases)[:, :rank]
    return Piece(scratch.put(rows), row_sums(rows, plain.row_penalties[mode], block.counts, {}))


def _orthonormal(factor: Factor, plain: Objective) -> Factor:
    """The nearest orthonormal columns, which keeps each column with its partners in the other modes."""
    gram = factor.sums.gram[: plain.columns.rank, : plain.columns.rank]
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    roots = np.sqrt(values.clip(np.finfo(plain.dtype).eps * len(gram)))
    basis = vectors / roots @ vectors.T / lengths[:, None]
    return factor.turned(embedded(basis, plain))


def _signs(shards: Shards, objective: Objective, factors: Sequence[Factor]) -> np.ndarray:
    """NNDSVD: turn each component so that clipping it at zero keeps the most of it."""
    rank = objective.columns.rank
    if all(penalty.lower < 0 for penalty in objective.penalties):
        return np.ones((len(factors), rank))
    squares = [sum(shards.runner.map(_signed_squares, zip(each.blocks().parts))) for each in factors]
    parts = np.array(squares)[:, :, :rank]
    if len(factors) == 2:
        parts = np.broadcast_to(parts.prod(axis=0), parts.shape)
    return np.where(parts[:, 0] >= parts[:, 1], 1.0, -1.0)


def _signed_squares(rows: Callable[[], np.ndarray]) -> np.ndarray:
    array = rows()
    return np.square([array.clip(0), array.clip(max=0)]).sum(axis=1, dtype=float)
