"""The row problem under the Poisson loss, whose logarithms stand in the place of H and b:

    s·a − Σⱼ wⱼ yⱼ log(zⱼ·a),    s = w₀ Σ_cells z + Σⱼ (wⱼ − w₀) zⱼ

The prior and the proximal term are as in `problem.py`. The exposure s needs no pass over absent zeros.
"""

import numpy as np

from ...kernels import poisson
from ...kernels.entries import LEAST_SHARE
from ...kernels.jit import frozen
from ...kernels.vectors import aligned, padded, widened
from .exact import minimize_separable
from .problem import RowProblem, ShardRows, diagonals, model_values, product, quadratics
from .simplex import minimize_on_simplex
from .solver import RowSolver, Structure

_STEPS = 4  # a row's later steps find its entries in cache, and cost little beside a sweep's other work
_HALVINGS = 12  # of a Newton step, before its row stays where it is


class Multiplicative(RowSolver):
    """Lee and Seung's update, with penalties and bounds: see `kernels/poisson.py`."""

    @property
    def passes(self) -> int | None:
        return self.inner

    def default_inner(self, structure: Structure) -> int:
        return _STEPS

    def solve(self, shard: ShardRows) -> tuple[np.ndarray, None]:
        if shard.sums is not None:
            return shard.sums.solved.copy(), None
        assert shard.terms is not None and shard.tables is not None
        table, firsts = shard.tables[:2]
        work, rows = aligned((poisson.WORK_ROWS, table.shape[1]), table.dtype), shard.rows.copy()
        poisson.improve(*shard.terms, table, firsts, self._rest(shard), self.inner, work, rows)
        return rows, None

    def step(self, shard: ShardRows, points: np.ndarray, number: int) -> np.ndarray:
        """One of the same steps, from `points`, for rows that have only sums of their entries there."""
        assert shard.sums is not None
        dtype, rank = points.dtype, points.shape[1]
        gains, old = (widened(each, dtype) for each in (shard.sums.negative_gradients, shard.rows))
        poisson.step_from_sums(self._rest(shard), rank, number == 0, gains, old, new := padded(points, dtype))
        return new[:, :rank]

    def _rest(self, shard: ShardRows) -> poisson.Rest:
        problem, dtype = self.problem, shard.rows.dtype
        assert problem.counts is not None
        arrays = widened(exposures(problem, shard), dtype), widened(_ridges(problem, shard), dtype)
        numbers = dtype.type(problem.prox), dtype.type(problem.counts.least)
        is_curved = bool(problem.prox or problem.prior.precision.any())
        return poisson.Rest(*arrays, widened(problem.prior.limits, dtype), *numbers, is_curved)


class Newton(Multiplicative):
    """Multiplicative steps to come near, then a projected Newton step, halved until its row gains by it.

    Multiplicative steps would leave the simplex, so rows on it take the Newton step alone.
    """

    @property
    def passes(self) -> None:
        return None

    def solve(self, shard: ShardRows) -> tuple[np.ndarray, None]:
        prior = self.problem.prior
        near = shard if prior.penalty.simplex else shard._replace(rows=super().solve(shard)[0])
        problem, model = quadratic_model(self.problem, near)
        assert model.linear is not None
        model = model._replace(linear=model.linear + problem.prox * (shard.rows - near.rows))
        aims = np.empty_like(near.rows)
        minimize = minimize_on_simplex if prior.penalty.simplex else minimize_separable
        for span, batch in quadratics(problem, model):
            curvatures = diagonals(batch.hessians)  # a coordinate that meets no count has none
            curvatures += (curvatures == 0) * np.finfo(aims.dtype).tiny ** 0.25
            aims[span] = minimize(batch, prior.limits)
        steps = np.nan_to_num(aims - near.rows, nan=0, posinf=0, neginf=0)
        return near.rows + self._lengths(near, shard.rows, steps).astype(steps.dtype)[:, None] * steps, None

    def _lengths(self, shard: ShardRows, old: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Changes of the objective are taken from the steps, so that small ones keep their digits."""
        assert shard.terms is not None and shard.tables is not None
        problem, terms, rows, penalty = self.problem, shard.terms, shard.rows, self.problem.prior.penalty
        (targets, weights), used = terms.columns(), slice(terms.starts[-1])
        means = least_means(targets, model_values(terms, shard.tables, rows))
        growths = (model_values(terms, shard.tables, steps) * (targets > 0))[used].astype(float) / means[used]
        counts = (weights * targets)[used]
        ridges = _ridges(problem, shard)
        gradients = exposures(problem, shard) + penalty.l1 + ridges * rows + problem.prox * (rows - old)
        slopes = np.sum(gradients * steps, axis=1, dtype=float)
        curvatures = np.sum((ridges + problem.prox) * steps**2, axis=1, dtype=float)
        lengths = np.zeros(len(rows))
        for length in 0.5 ** np.arange(_HALVINGS):
            with np.errstate(divide="ignore"):
                logarithms = np.log1p((length * growths).clip(-1))
            changes = length * (slopes + length * curvatures / 2) - terms.row_sums(counts * logarithms)
            lengths[(lengths == 0) & (changes <= 0)] = length
            if lengths.all():
                break
        return lengths


def _ridges(problem: RowProblem, shard: ShardRows) -> np.ndarray:
    """The diagonal of r P for each row, or one for all."""
    return np.outer(1 if shard.ridges is None else shard.ridges, problem.prior.precision.diagonal())


def least_means(targets: np.ndarray, means: np.ndarray) -> np.ndarray:
    """As the kernels take them: never so far below their counts that the loss is infinite."""
    return np.maximum(means, targets * LEAST_SHARE + np.finfo(means.dtype).tiny)


def own_exposures(problem: RowProblem, shard: ShardRows) -> np.ndarray | None:
    """Σⱼ (w − w₀) z for each row, or None if every cell has a weight of 1."""
    if shard.terms is None or shard.tables is None:
        return shard.sums and shard.sums.exposures
    if problem.counts and problem.counts.is_even:
        return None
    return product(shard.terms.excess(problem.background), *shard.tables[:2])[:, : shard.rows.shape[1]]


def exposures(problem: RowProblem, shard: ShardRows) -> np.ndarray:
    """s for each row, or one for all."""
    assert problem.counts is not None
    common, own = problem.background * problem.counts.totals[None], own_exposures(problem, shard)
    if own is None:
        return common.astype(shard.rows.dtype)
    lost = np.finfo(own.dtype).eps * common  # where entries of low weight take nearly all of it off again
    return np.maximum(common + own, lost).astype(own.dtype)


def quadratic_model(problem: RowProblem, shard: ShardRows) -> tuple[RowProblem, ShardRows]:
    """The problem of `problem.py` that has the same gradient and H where the rows stand."""
    linear = -np.broadcast_to(exposures(problem, shard), shard.rows.shape)
    problem, shard = problem._replace(background=0.0, counts=None), shard._replace(linear=linear)
    if shard.terms is None or shard.tables is None:
        return problem, shard
    targets, weights = shard.terms.columns()
    means = model_values(shard.terms, shard.tables, shard.rows)
    means = np.maximum(means, targets * np.finfo(means.dtype).tiny ** 0.3 + np.finfo(means.dtype).tiny)
    curvatures = weights * (targets / means) / means
    return problem, shard._replace(
        terms=shard.terms._replace(targets=frozen(2 * means), weights=frozen(curvatures))
    )
