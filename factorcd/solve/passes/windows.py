"""The pass over a smooth mode, whose rows are tied across its shards.

Each shard writes its rows' problems to scratch. Tasks then solve windows: runs of neighbours by label, with a
margin on either side that is solved too and not kept. A short mode is one window, and so is solved exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...runtime.scratch import Scratch, ScratchArray
from ...storage.arrays import Loader
from ..factors import Factor, Piece
from ..objective.losses import Loss
from ..objective.walks import Walk
from ..rows import poisson
from ..rows.chain import Chain, chain_covariances, minimize_chain
from ..rows.posterior import expected_quadratics, unpacked
from ..rows.problem import Quadratics, RowPrior, RowProblem, ShardRows, column_sums, diagonals, quadratics
from .base import Nodes, Pass
from .budget import window_rows
from .jobs import extrapolated, reweighted, row_sums

# Of a Newton step under the Poisson loss. No mean then falls below half of what it was, and within that the
# curvature grows too little for the loss to rise.
_POISSON_SHARE = 0.5


class _Selection(NamedTuple):
    """Some rows of an array that is in pieces."""

    length: int
    sources: list[tuple[int, slice, Any, Any]]  # a piece, a run of its rows, those wanted, and where they go

    @classmethod
    def of(cls, positions: np.ndarray, cuts: np.ndarray) -> "_Selection":
        order = np.argsort(positions, kind="stable")
        ranked, sources = positions[order], []
        edges = ranked.searchsorted(cuts)
        for number in np.flatnonzero(np.diff(edges)).tolist():
            span = slice(*edges[number : number + 2])
            rows = ranked[span] - cuts[number]
            run = slice(int(rows[0]), int(rows[-1]) + 1)
            sources.append((number, run, _compact(rows - rows[0]), _compact(order[span])))
        return cls(len(positions), sources)

    def loader(self, pieces: Sequence[ScratchArray]) -> Loader:
        parts = [(pieces[n].rows(run.start, run.stop), wanted, to) for n, run, wanted, to in self.sources]
        return partial(_gathered, self.length, parts)


def _compact(index: np.ndarray) -> slice | np.ndarray:
    """Labels are mostly in order, and a slice is less to send."""
    return slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index.astype(np.int32)


def _gathered(count: int, parts: Sequence[tuple[ScratchArray, Any, Any]]) -> np.ndarray:
    out = np.empty((count, parts[0][0].shape[1]), parts[0][0].dtype)
    for piece, wanted, places in parts:
        out[places] = piece()[wanted]
    return out


class _Window(NamedTuple):
    ties: np.ndarray  # or one for all
    kept: slice  # of its rows
    is_open: tuple[bool, bool]  # whether the mode goes on before its first row, and after its last


class _Uncertainty(NamedTuple):
    """Under a learned prior: sums over the covariances of some rows."""

    covariance: Any = 0.0
    steps: Any = 0.0
    entropy: float = 0.0
    variance_term: float = 0.0  # what they add to the expected loss

    def plus(self, other: "_Uncertainty") -> "_Uncertainty":
        return _Uncertainty(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Solved(NamedTuple):
    ahead: Factor
    solved: Factor
    variance_term: float  # of this mode's own covariances
    nodes: Nodes


class Windows:
    def __init__(self, data: Pass, mode: int, walk: Walk, width: int) -> None:
        self._data, self._mode, self._walk, count = data, mode, walk, len(walk.order)
        kept, self._margin = window_rows(width)
        number = 1 if count <= kept + 2 * self._margin else -(-count // kept)
        self._cuts = np.arange(number + 1) * count // number

    @property
    def is_whole(self) -> bool:
        return len(self._cuts) == 2

    def solve(
        self,
        loss: Loss,
        problem: RowProblem,
        factors: Sequence[Factor],
        nodes: Nodes,
        beta: float,
        rounds: int,
        wants_loss: bool,
    ) -> Solved:
        """As in `Update`, the rows as solved outlast their extrapolation only if their loss is wanted."""
        data, mode, scratch = self._data, self._mode, self._data.scratch
        written, nodes = data.map(_Write(loss, problem, scratch), mode, factors, nodes)
        tasks = ((problem, rounds, scratch, window, rows.loader(written)) for window, rows in self._windows)
        results, parts = zip(*data.runner.map(_solve_window, tasks, evenly=True), strict=True)
        loaders = (rows.loader(results) for rows in self._shards)
        keeps_both = bool(beta) and wants_loss
        pieces = data.map_rows(_Finish(loss, problem.prior, scratch, beta, keeps_both), mode, loaders)
        if scratch.folder:
            scratch.discard([*written, *results])
        doubt = reduce(_Uncertainty.plus, parts)

        def factor(pieces: Sequence[Piece]) -> Factor:
            made = self.with_steps(data.assemble(mode, pieces))
            steps = made.sums.steps + doubt.steps
            sums = made.sums._replace(steps=steps, covariance=doubt.covariance, entropy=doubt.entropy)
            return replace(made, sums=sums)

        ahead = factor([each for each, _ in pieces])
        solved = factor([each for _, each in pieces]) if keeps_both else ahead
        return Solved(ahead, solved, doubt.variance_term, nodes)

    def violation(self, loss: Loss, problem: RowProblem, factors: Sequence[Factor], nodes: Nodes) -> float:
        """The squared distance of the negative gradient to the penalty's subdifferential."""
        data = self._data
        written = data.map(_Write(loss, problem, data.scratch), self._mode, factors, nodes)[0]
        tasks = ((problem, window, rows.loader(written)) for window, rows in self._windows)
        total = sum(data.runner.map(_window_violation, tasks, evenly=True))
        if data.scratch.folder:
            data.scratch.discard(written)
        return total

    def with_steps(self, factor: Factor) -> Factor:
        """With the `steps` of its rows among its sums."""
        assert factor.basis is None
        tasks = ((window, rows.loader(factor.pieces)) for window, rows in self._windows)
        steps = sum(self._data.runner.map(_steps_gram, tasks, evenly=True))
        return replace(factor, sums=factor.sums._replace(steps=steps))

    @cached_property
    def _windows(self) -> list[tuple[_Window, _Selection]]:
        (order, ties), windows = (self._walk.order, self._walk.ties), []
        for first, last in pairwise(self._cuts.tolist()):
            low, high = max(first - self._margin, 0), min(last + self._margin, len(order))
            own = ties[low : high - 1]
            own = own[:1] if (own == own[:1]).all() else own
            window = _Window(own, slice(first - low, last - low), (low > 0, high < len(order)))
            windows.append((window, _Selection.of(order[low:high], self._data.cuts[self._mode])))
        return windows

    @cached_property
    def _shards(self) -> list[_Selection]:
        """Where each shard's rows are among those that the windows keep."""
        ranks = np.argsort(self._walk.order)
        return [
            _Selection.of(ranks[slice(*span)], self._cuts) for span in pairwise(self._data.cuts[self._mode])
        ]


@dataclass(frozen=True)
class _Write:
    """The job that gives a line for each row: itself, its negative gradient, its λ, and any H of its own."""

    loss: Loss
    problem: RowProblem
    scratch: Scratch

    def __call__(self, shard: ShardRows) -> ScratchArray:
        problem, (count, width) = self.problem, shard.rows.shape
        shard = problem.prior.applied_to(reweighted(self.loss, shard))
        is_shared = shard.terms is None and shard.ridges is None
        lines = np.empty(
            (count, 2 * width + 1 + (0 if is_shared else width * (width + 1) // 2)), shard.rows.dtype
        )
        dampings = problem.dampings(shard)
        # A row with no cell has only its ties, which in a long gap are far weaker than any λ.
        has_cells = (shard.counts > 0) | bool(problem.background)
        lines[:, :width] = shard.rows
        lines[:, 2 * width] = has_cells * (problem.prox if dampings is None else dampings[:, 0])
        problem, (first, second) = problem._replace(prox=0.0), np.tril_indices(width)
        if problem.counts:
            problem, shard = poisson.quadratic_model(problem, shard)
        for span, batch in (expected_quadratics if problem.prior.covariance_form else quadratics)(
            problem, shard
        ):
            lines[span, width : 2 * width] = batch.negative_gradients
            if not is_shared:
                lines[span, 2 * width + 1 :] = batch.hessians[:, first, second]
        return self.scratch.put(lines)


def _ties(window: _Window, count: int) -> np.ndarray:
    return np.broadcast_to(window.ties, count - 1)


def _chain(problem: RowProblem, window: _Window, lines: np.ndarray) -> tuple[Chain, np.ndarray]:
    """With no proximal term; and each row's λ."""
    count, width = len(lines), len(problem.gram)
    rows, downhill, dampings, packed = np.split(lines, [width, 2 * width, 2 * width + 1], axis=1)
    hessians = unpacked(packed, width) if packed.size else np.tile(problem.hessian(1.0), (count, 1, 1))
    moving = np.ones(count, bool)
    moving[0], moving[-1] = not window.is_open[0], not window.is_open[1]
    own = Quadratics(hessians, downhill.astype(float), rows.astype(float))
    return Chain(own, _ties(window, count), problem.prior, moving, float(np.finfo(lines.dtype).eps)), dampings


def _solve_window(
    problem: RowProblem, rounds: int, scratch: Scratch, window: _Window, load: Loader
) -> tuple[ScratchArray, _Uncertainty]:
    """A line for each row that is kept: as it was, as it is solved, and any covariance."""
    (chain, dampings), prior, kept = _chain(problem, window, load()), problem.prior, window.kept
    old, spread, doubt = chain.own.rows, [], _Uncertainty()
    if prior.covariance_form:
        covariances, doubt = _uncertainty(chain, kept)
        spread = [covariances]
    diagonals(chain.own.hessians)[:] += dampings
    new = minimize_chain(chain, rounds)
    if problem.counts:
        new = old + _POISSON_SHARE * (new - old)
    return scratch.put(np.hstack([old[kept], new[kept], *spread], dtype=dampings.dtype)), doubt


def _uncertainty(chain: Chain, kept: slice) -> tuple[np.ndarray, _Uncertainty]:
    prior, width = chain.prior, len(chain.prior.free)
    blocks, of_steps, logarithm = chain_covariances(chain, kept)
    blocks *= prior.temperature
    entropy = logarithm + len(blocks) * prior.free.sum() * np.log(prior.temperature)
    total = blocks.sum(axis=0)
    added = (np.vdot(blocks, chain.own.hessians[kept]) - np.vdot(total, prior.precision)) / 2
    first, second = np.tril_indices(width) if prior.covariance_form == "full" else np.diag_indices(width)
    return blocks[:, first, second], _Uncertainty(total, prior.temperature * of_steps, entropy, float(added))


def _window_violation(problem: RowProblem, window: _Window, load: Loader) -> float:
    return float(np.square(_chain(problem, window, load())[0].violations()[window.kept]).sum())


def _steps_gram(window: _Window, load: Loader) -> np.ndarray:
    rows = load().astype(float)
    steps = np.diff(rows, axis=0)[window.kept]
    return steps.T @ (steps * _ties(window, len(rows))[window.kept, None])


@dataclass(frozen=True)
class _Finish:
    """The job that makes a shard's pieces from the windows' lines: the extrapolated one, and the solved."""

    loss: Loss
    prior: RowPrior
    scratch: Scratch
    beta: float
    keeps_both: bool

    def __call__(self, shard: ShardRows) -> tuple[Piece, Piece]:
        width = len(self.prior.free)
        old, new, spread = map(np.ascontiguousarray, np.split(shard.rows, [width, 2 * width], axis=1))
        covariances = self.scratch.put(spread) if self.prior.covariance_form else None

        def piece(rows: np.ndarray) -> Piece:
            sums = row_sums(rows, self.prior, shard.counts, self.loss)
            return Piece(self.scratch.put(rows), sums._replace(total=column_sums(rows)), covariances)

        ahead = piece(extrapolated(old, new, self.beta, self.prior, self.loss) if self.beta else new)
        return ahead, piece(new) if self.keeps_both else ahead
