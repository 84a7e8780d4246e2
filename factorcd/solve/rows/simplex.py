"""Rows that sum to one within their bounds: the nearest such row, and the exact minimizer."""

import numpy as np

from .exact import solve_systems
from .problem import Quadratics, diagonals, times


def onto_simplex(rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Each row less the shift under which, clipped to its bounds, it sums to one.

    The sum is linear in the shift between kinks, at each of which a coordinate leaves or meets a bound.
    """
    wide, lower, upper = rows.astype(float), limits[1].astype(float), limits[2].astype(float).clip(max=1)
    wide -= wide.max(axis=1, keepdims=True)  # so that large values cost the others no digits
    kinks = np.hstack([wide - lower, wide - upper])
    order = np.argsort(-kinks, axis=1)
    kinks = np.take_along_axis(kinks, order, axis=1)
    slopes = np.where(order < len(lower), 1, -1).cumsum(axis=1)[:, :-1]
    gains = -np.diff(kinks, axis=1) * slopes
    missing = 1 - lower.sum() - (gains.cumsum(axis=1) - gains)  # at the start of each stretch
    shifts = kinks[:, 0] - np.sum(missing.clip(0, gains) / slopes.clip(1), axis=1)
    shifts -= np.sum(-np.diff(kinks, axis=1) * ((slopes <= 0) & (missing > 0)), axis=1)
    return (wide - shifts[:, None]).clip(lower, upper).astype(rows.dtype)


def minimize_on_simplex(batch: Quadratics, limits: np.ndarray) -> np.ndarray:
    """By a primal active set. l1 is the same all over the simplex, and so plays no part.

    A Newton step on the free coordinates keeps their sum. If it meets a bound, that coordinate is held there.
    If not, the row is at the minimum of its face, and the coordinate that presses most is set free.
    """
    dtype, width = batch.rows.dtype, batch.rows.shape[1]
    batch, limits = Quadratics(*(each.astype(float) for each in batch)), limits.astype(float)
    batch, (_, lower, upper) = batch.moved(onto_simplex(batch.rows, limits)), limits
    free = (batch.rows > lower) & (batch.rows < upper)
    free[np.arange(len(free)), batch.rows.argmax(axis=1)] = True  # a vertex keeps one, for its multiplier
    result, left = np.empty_like(batch.rows), np.arange(len(batch.rows))
    for _ in range(20 + 10 * width):
        steps, each = _newton_steps(batch, free, np.finfo(dtype).eps), np.arange(len(left))
        ends = np.where(steps < 0, lower, upper)
        with np.errstate(over="ignore"):  # a step that small meets no bound
            reach = np.divide(ends - batch.rows, steps, out=np.full_like(steps, np.inf), where=steps != 0)
        first = reach.argmin(axis=1)
        is_blocked, lengths = reach[each, first] < 1, reach[each, first].clip(max=1)
        rows = (batch.rows + lengths[:, None] * steps).clip(lower, upper)
        blocked = each[is_blocked], first[is_blocked]
        rows[blocked] = np.asarray(ends)[blocked]
        free[blocked] = False
        batch, result[left] = batch.moved(rows), rows
        pressures = _pressures(batch, free, lower, np.finfo(dtype).eps)
        is_pressed = ~is_blocked & (pressures.max(axis=1) > 0)
        free[each[is_pressed], pressures.argmax(axis=1)[is_pressed]] = True
        if not (going := is_blocked | is_pressed).any():
            break
        batch, free, left = batch.take(going), free[going], left[going]
    return result.astype(dtype)


def _newton_steps(batch: Quadratics, free: np.ndarray, eps: float) -> np.ndarray:
    """H⁻¹ (g − ν), with the multiplier ν under which the step adds up to zero."""
    sizes = diagonals(batch.hessians).mean(axis=1)
    sizes[sizes <= 0] = 1
    hessians = batch.hessians + sizes[:, None, None]  # which changes no such step, and may make H regular
    diagonals(hessians)[:] += 4 * eps * sizes[:, None]  # so that a singular H gives a long step
    sides = np.stack([batch.negative_gradients, np.ones(batch.rows.shape)], axis=1)
    downhill, even = solve_systems(hessians, free, sides)[0].transpose(1, 0, 2)
    steps = downhill - even * (downhill.sum(axis=1) / even.sum(axis=1))[:, None]
    return np.nan_to_num(steps) * (free.sum(axis=1) > 1)[:, None]


def _pressures(batch: Quadratics, free: np.ndarray, lower: np.ndarray, eps: float) -> np.ndarray:
    """How hard each held coordinate pulls away from its bound, beyond rounding."""
    downhill = batch.negative_gradients
    excess = downhill - downhill.mean(axis=1, where=free, keepdims=True)
    rounding = 4 * eps * times(np.abs(batch.hessians), batch.rows).max(axis=1, keepdims=True)
    return np.where(free, 0, np.where(batch.rows <= lower, excess, -excess) - rounding)


def levelled(downhill: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Negative gradients less each row's multiplier: the mean of the steepest rise and fall that are open."""
    rise = downhill.max(axis=1, where=rows < limits[2], initial=-np.inf)
    fall = downhill.min(axis=1, where=rows > limits[1], initial=np.inf)
    rise, fall = np.where(np.isfinite(rise), rise, fall), np.where(np.isfinite(fall), fall, rise)
    is_stuck = ~np.isfinite(rise)  # equal bounds leave no way open
    return downhill - (np.where(is_stuck, 0, rise) + np.where(is_stuck, 0, fall))[:, None] / 2
