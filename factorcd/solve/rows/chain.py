"""The row problem of a smooth mode. Each row has its own, as in `problem.py`, and a tie to the next:

    ½ Σᵢ cᵢ (aᵢ₊₁ − aᵢ)ᵀ Q (aᵢ₊₁ − aᵢ)

Row by row, a gap of g rows would take about g² sweeps. So a run of rows is solved as one system, in float64.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...kernels import chains
from ...kernels.jit import frozen
from .exact import minimize_separable, violations
from .problem import Quadratics, RowPrior, diagonals, times
from .simplex import levelled, minimize_on_simplex, onto_simplex

_REFITS = 6  # of a Newton step, each with the coordinates held that the last one took out of bounds


@dataclass(frozen=True)
class Chain:
    """Neighbouring rows, in the order of their labels."""

    own: Quadratics  # each row's problem without the ties, with an H for each
    ties: np.ndarray  # c
    prior: RowPrior  # with Q, as its `steps`
    moving: np.ndarray  # false for a row at either end that stands for the rest of a longer mode
    eps: float  # the rounding in `own`

    @property
    def limits(self) -> np.ndarray:
        return self.prior.limits.astype(float)

    def pulls(self, rows: np.ndarray) -> np.ndarray:
        """The negative gradient of the ties."""
        tensions = self.ties[:, None] * np.diff(rows, axis=0) @ self.prior.steps
        return np.diff(tensions, axis=0, prepend=0, append=0)

    def negative_gradients(self) -> np.ndarray:
        downhill = self.own.negative_gradients + self.pulls(self.own.rows)
        return levelled(downhill, self.own.rows, self.limits) if self.prior.penalty.simplex else downhill

    def violations(self) -> np.ndarray:
        limits = self.limits
        limits[0] *= not self.prior.penalty.simplex
        whole = self.own._replace(negative_gradients=self.negative_gradients())
        return violations(whole, limits) * self.moving[:, None]

    def moved(self, rows: np.ndarray) -> "Chain":
        return replace(self, own=self.own.moved(rows))

    def inverses(
        self, hessians: np.ndarray, free: np.ndarray, simplex: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The D of `kernels/chains.py`, and their log determinants."""
        out, logs, width = np.empty(hessians.shape), np.empty(len(hessians)), free.shape[1]
        hessians = hessians.copy()
        diagonals(hessians)[:] *= 1 + width * self.eps  # rounding may have left one indefinite
        given = map(frozen, (hessians, self.ties, self.prior.steps, free & self.moving[:, None]))
        chains.eliminate(*given, simplex, np.empty((2 + width, width)), out, logs)
        return out, logs

    def newton_steps(self, pressures: np.ndarray, free: np.ndarray) -> np.ndarray:
        inverses, _ = self.inverses(self.own.hessians, free, self.prior.penalty.simplex)
        steps = pressures.copy()
        chains.substitute(
            *map(frozen, (inverses, self.ties, self.prior.steps)), np.empty(free.shape[1]), steps
        )
        return steps


def minimize_chain(chain: Chain, rounds: int) -> np.ndarray:
    """Exact in one step without bounds and l1. With them, rounds go on until no row can gain, or run out."""
    if chain.prior.penalty.is_quadratic:
        free = np.broadcast_to(chain.prior.free, chain.own.rows.shape)
        return chain.own.rows + chain.newton_steps(chain.negative_gradients(), free)
    for _ in range(rounds):
        chain = _on_face(chain)
        if _is_solved(chain):
            break
        chain = _row_by_row(_row_by_row(chain, 0), 1)
    return chain.own.rows


def _is_solved(chain: Chain) -> bool:
    sizes = np.abs(chain.own.rows)
    of_ties = degrees(chain.ties)[:, None] * sizes @ np.abs(chain.prior.steps) * np.finfo(float).eps
    of_own = (times(np.abs(chain.own.hessians), sizes) + chain.limits[0]) * chain.eps
    return bool((chain.violations() <= 16 * (of_own + of_ties).max(axis=1, keepdims=True)).all())


def degrees(ties: np.ndarray) -> np.ndarray:
    """The sum of each row's ties."""
    return np.append(ties, 0) + np.append(0, ties)


def _row_by_row(chain: Chain, parity: int) -> Chain:
    """Every other row, solved exactly between its neighbours. That frees coordinates from their kinks."""
    own, rows = chain.own, chain.own.rows.copy()
    chosen = np.flatnonzero(chain.moving & (np.arange(len(rows)) % 2 == parity))
    if len(chosen):
        hessians = own.hessians[chosen] + np.multiply.outer(degrees(chain.ties)[chosen], chain.prior.steps)
        batch = Quadratics(hessians, (own.negative_gradients + chain.pulls(rows))[chosen], rows[chosen])
        minimize = minimize_on_simplex if chain.prior.penalty.simplex else minimize_separable
        rows[chosen] = minimize(batch, chain.limits)
    return chain.moved(rows)


def _on_face(chain: Chain) -> Chain:
    """A projected Newton step, on the coordinates that are not pressed against a bound or a kink of l1."""
    (l1, lower, upper), start, simplex = chain.limits, chain.own.rows, chain.prior.penalty.simplex
    l1, downhill = l1 * (not simplex), chain.negative_gradients()
    rises = np.where(start == 0, (downhill >= 0) & (upper > 0) | (lower >= 0), start > 0)
    floor = np.where((l1 > 0) & rises, lower.clip(0), lower)
    ceiling = np.where((l1 > 0) & ~rises, upper.clip(max=0), upper)
    pressures = downhill - np.where(rises, l1, -l1)
    free = chain.prior.free & ~((start <= floor) & (pressures < 0) | (start >= ceiling) & (pressures > 0))
    best, most, rows, slopes = start, 0.0, start, pressures
    for _ in range(_REFITS):
        aims = rows + chain.newton_steps(slopes, free)
        is_out = free & ((aims < floor) | (aims > ceiling))
        rows = aims.clip(floor, ceiling)
        if simplex:
            spoilt = is_out.any(axis=1)
            rows[spoilt] = onto_simplex(aims[spoilt], chain.limits)
        steps = rows - start
        images = times(chain.own.hessians, steps) - chain.pulls(steps)
        slope, curvature = np.sum(pressures * steps), np.sum(images * steps)
        length = 1.0 if slope >= curvature * (1 - chain.eps**0.5) else max(slope / curvature, 0.0)
        if (gain := length * (slope - length * curvature / 2)) > most:
            best, most = rows if length == 1 else start + length * steps, gain
        if not is_out.any():
            break
        free, slopes = free & ~is_out, pressures - images
    return chain.moved(best)


def chain_covariances(chain: Chain, kept: slice) -> tuple[np.ndarray, np.ndarray, float]:
    """Of the system's inverse: the `kept` rows' blocks, Σ c × those of their steps, and its log det.

    As in a mode that is not smooth, bounds are not counted, and diagonal covariances see only H's diagonal.
    """
    hessians, width = chain.own.hessians, len(chain.prior.free)
    if chain.prior.covariance_form == "diagonal":
        hessians = hessians * np.eye(width)
    inverses, logs = chain.inverses(hessians, np.broadcast_to(chain.prior.free, chain.own.rows.shape), False)
    of_steps, work, span = np.zeros((width, width)), np.empty((3, width, width)), (kept.start, kept.stop)
    chains.marginals(frozen(chain.ties), frozen(chain.prior.steps), span, work, inverses, of_steps)
    return inverses[kept], of_steps, float(logs[kept].sum())
