"""The exact minimizer of each row's problem: by Cholesky if it is smooth, else by an active set."""

import contextlib
from typing import NamedTuple

import numpy as np

from ...kernels import cholesky, coordinates
from ...kernels.jit import frozen
from ...kernels.vectors import aligned
from .problem import Quadratics, RowPrior, diagonals, times


def solve_systems(hessians: np.ndarray, free: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """H⁻¹ times each row's sides, on its `free` coordinates; and the pivots."""
    count, height, width = sides.shape
    solved, pivots = np.array(sides, order="C"), np.empty((count, width), sides.dtype)
    work = aligned(cholesky.work_shape(width, height), sides.dtype)
    work[:] = 0
    cholesky.solve(frozen(hessians), frozen(np.atleast_2d(free).astype(sides.dtype)), work, solved, pivots)
    return solved, pivots


def minimize_smooth(batch: Quadratics, free: np.ndarray, damped: bool) -> np.ndarray:
    """Where H is singular: the minimizer of least norm or, if `damped`, the one nearest the old row."""
    dtype, width = batch.rows.dtype, batch.rows.shape[1]
    steps, pivots = solve_systems(batch.hessians, free, batch.negative_gradients[:, None])
    rows = batch.rows + steps[:, 0]
    doubt = np.finfo(dtype).eps * (2 if damped else 50 * width)
    if (singular := (~(pivots > doubt * diagonals(batch.hessians)) & free).any(axis=1)).any():
        part = batch.take(singular)
        inverse = Inverse.of(part.hessians, free, damped, dtype)
        rows[singular] = inverse.solve(part.rows, part.negative_gradients)
    return rows


class Inverse(NamedTuple):
    """The pseudo-inverse of each H, or of one for all, on the free coordinates."""

    matrices: np.ndarray
    flat: np.ndarray | None = None  # projections on the null spaces, if rows are to have least norm

    @classmethod
    def of(cls, hessians: np.ndarray, free: np.ndarray, damped: bool, dtype: np.dtype) -> "Inverse":
        if not np.isfinite(hessians).all():
            return cls(np.full(hessians.shape, np.nan, dtype))  # which the loop reports
        if len(hessians) == 1 and free.all():  # far from singular, a plain inverse is the same and quicker
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                inverse = np.linalg.inv(hessians)
                if np.abs(hessians).sum() * np.abs(inverse).sum() * np.finfo(dtype).eps * len(free) < 1:
                    return cls(inverse.astype(dtype))
        mask = np.outer(free, free).astype(float)
        values, vectors = np.linalg.eigh(hessians * mask)
        kept = values > np.finfo(dtype).eps * values[:, -1:] * (1 if damped else np.sqrt(len(free)))

        def with_values(values: np.ndarray) -> np.ndarray:
            return ((vectors * values[:, None]) @ vectors.transpose(0, 2, 1) * mask).astype(dtype)

        flat = None if damped or kept.all() else with_values(~kept)
        return cls(with_values(kept / np.where(kept, values, 1)), flat)

    def solve(self, rows: np.ndarray, downhill: np.ndarray) -> np.ndarray:
        solved = times(self.matrices, downhill)
        solved += rows
        return solved if self.flat is None else solved - times(self.flat, rows)


def violations(batch: Quadratics, limits: np.ndarray) -> np.ndarray:
    """Each coordinate's distance from its negative gradient to the subdifferential of l1 and bounds."""
    (l1, lower, upper), downhill, rows = limits, batch.negative_gradients, batch.rows
    rise = (downhill - np.where(rows >= 0, l1, -l1)) * (rows < upper)
    fall = (-downhill - np.where(rows <= 0, l1, -l1)) * (rows > lower)
    return np.maximum(np.maximum(rise, fall), 0)


def minimize_separable(batch: Quadratics, limits: np.ndarray) -> np.ndarray:
    """Under l1 and bounds. A coordinate pass finds a face, and Newton steps find the minimum on it.

    Each round ends at a lower minimum of a face, and there are finitely many.
    """
    width, eps = batch.rows.shape[1], np.finfo(batch.rows.dtype).eps
    result, left = np.empty_like(batch.rows), np.arange(len(batch.rows))
    batch = batch.moved(batch.rows.clip(*limits[1:]))
    limits, cyclic = frozen(limits), frozen(np.arange(width)[None])
    for _ in range(20 + 5 * width):
        hessians, downhill, rows = frozen(batch.hessians), batch.negative_gradients, batch.rows
        coordinates.one_by_one(hessians, limits, cyclic, coordinates.AS_LISTED, downhill, rows)
        batch, on_face = _minimize_on_face(batch, limits)
        result[left] = batch.rows
        rounding = 4 * eps * times(np.abs(batch.hessians), np.abs(batch.rows))
        unsettled = ((violations(batch, limits) > rounding + 4 * eps * limits[0]) & ~on_face).any(axis=1)
        if not unsettled.any():
            break
        batch, left = batch.take(unsettled), left[unsettled]
    return result


def _minimize_on_face(batch: Quadratics, limits: np.ndarray) -> tuple[Quadratics, np.ndarray]:
    """Newton steps on the coordinates that are off every kink.

    A step stops at the first kink that it meets.
    """
    l1, lower, upper = limits
    hessians = batch.hessians.copy()
    stiffening = 4 * np.finfo(l1.dtype).eps * np.sqrt(len(l1))  # so that a singular H gives a long step
    diagonals(hessians)[:] *= 1 + stiffening
    going, downhill, rows = np.arange(len(batch.rows)), batch.negative_gradients, batch.rows

    def inside(rows: np.ndarray) -> np.ndarray:
        return (rows > lower) & (rows < upper) & ((rows != 0) | (l1 == 0))

    while len(going):
        part, damped = batch.take(going), batch._replace(hessians=hessians).take(going).hessians
        pressures = part.negative_gradients - l1 * np.sign(part.rows)
        steps = solve_systems(damped, inside(part.rows), pressures[:, None])[0][:, 0]
        floor = np.where((l1 > 0) & (part.rows > 0), lower.clip(0), lower)
        ceiling = np.where((l1 > 0) & (part.rows < 0), upper.clip(max=0), upper)
        kinks = np.where(steps < 0, floor, ceiling)
        with np.errstate(over="ignore"):  # a step that small meets no kink
            reach = np.divide(kinks - part.rows, steps, out=np.full_like(steps, np.inf), where=steps != 0)
        length = reach.min(axis=1, keepdims=True).clip(max=1)
        part = part.moved(np.where(reach <= length, kinks, part.rows + length * steps).clip(floor, ceiling))
        downhill[going], rows[going], going = part.negative_gradients, part.rows, going[length[:, 0] < 1]
    return batch, inside(rows)


def minimize_grouped(batch: Quadratics, prior: RowPrior) -> np.ndarray:
    """Under the group penalty too.

    A row is zero, or solves the problem with the ridge τ for which τ ‖a‖ = group.
    """
    from scipy.optimize.elementwise import bracket_root, find_root

    rank, dtype = prior.rank, batch.rows.dtype
    least = prior.limits.copy()
    least[1:, :rank] = np.clip(0, *least[1:, :rank])
    batch = batch.moved(minimize_separable(batch, least))
    pressure = np.linalg.norm(violations(batch, prior.limits)[:, :rank], axis=1)
    alive = np.flatnonzero((pressure > prior.penalty.group) | least[1, :rank].any())

    def solve(ridge: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        ridges = np.outer(ridge, np.arange(len(prior.free)) < rank).astype(dtype)
        return minimize_separable(batch.take(chosen.astype(int)).plus(ridges), prior.limits)

    def excess(ridge: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return ridge * np.linalg.norm(solve(ridge, chosen)[:, :rank], axis=1) / prior.penalty.group - 1

    if len(alive):
        guess = diagonals(batch.take(alive).hessians).mean(axis=1, dtype=float) + np.finfo(dtype).tiny
        bracket = bracket_root(excess, 0.0, guess, xmin=0.0, args=(alive,), factor=8, maxiter=20)
        tolerances = {"fatol": 16 * np.finfo(dtype).eps}
        root = find_root(excess, bracket.bracket, args=(alive,), tolerances=tolerances)
        # With no root in reach, the row is within rounding of where it stands.
        if (solved := np.isfinite(root.x)).any():
            batch.rows[alive[solved]] = solve(root.x[solved], alive[solved])
    return batch.rows
