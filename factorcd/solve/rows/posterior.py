"""Rows under a learned prior: the same row problem, with a covariance kept for each row.

zzᵀ becomes its expectation, and a row's covariance is the temperature times H⁻¹. All ridges are 1.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import covariances as packed
from ...kernels.jit import frozen
from ...kernels.vectors import aligned
from .problem import (
    Quadratics,
    ShardRows,
    batches,
    column_sums,
    diagonals,
    entries_loss,
    product,
    some,
    times,
)
from .solver import ExplicitSolver, RowSolver


class Posterior(NamedTuple):
    rows: np.ndarray
    covariances: np.ndarray  # each row's: its diagonal, or its packed triangle
    covariance: np.ndarray  # their sum, over the observed rows
    entropy: float  # Σ log det covariance, over the same
    loss: float  # of the means
    variance_term: float  # what the covariances of all modes add to the expected loss


def solve_posterior(solver: RowSolver, shard: ShardRows) -> Posterior:
    assert shard.ridges is None
    return (_full if solver.problem.prior.covariance_form == "full" else _diagonal)(solver, shard)


def observed(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Those with an entry. The others only echo the prior, which must not learn from itself."""
    return rows if counts.all() else rows[counts > 0]


def with_variances(shard: ShardRows) -> ShardRows:
    """Under diagonal covariances, which add to the diagonal of H."""
    return shard._replace(
        variances=_variances(_moments(shard, slice(0, len(shard.rows))), shard.rows.shape[1])
    )


def _variances(moments: np.ndarray, width: int) -> np.ndarray:
    return (moments[:, :width] - moments[:, width : 2 * width]).clip(0)


def _moments(shard: ShardRows, span: slice) -> np.ndarray:
    """Σⱼ w E[zzᵀ] for these rows, in the form of `Tables.moments`."""
    if shard.sums is not None:
        return frozen(shard.sums.moments[span])
    assert shard.terms is not None and shard.tables is not None and shard.tables.moments is not None
    return frozen(
        product(shard.terms.with_unit_targets().rows(span), shard.tables.moments, shard.tables.first_rows)
    )


def _linear(shard: ShardRows) -> np.ndarray:
    """Σⱼ w y z for each row."""
    if shard.sums is None:
        assert shard.terms is not None and shard.tables is not None
        return product(shard.terms, shard.tables.rows, shard.tables.first_rows)[:, : shard.rows.shape[1]]
    linear, nothing = (
        shard.sums.negative_gradients.copy(),
        np.zeros((shard.rows.shape[1],) * 2, shard.rows.dtype),
    )
    for span in batches(shard.rows):
        linear[span] += times(shard.sums.whole_hessians(span, nothing), shard.rows[span])
    return linear


def _diagonal(solver: RowSolver, shard: ShardRows) -> Posterior:
    prior, width, dtype = solver.problem.prior, shard.rows.shape[1], shard.rows.dtype
    moments = _moments(shard, slice(0, len(shard.rows)))
    expected, variances = moments[:, :width], _variances(moments, width)
    rows, loss = solver.solve(shard._replace(variances=variances))
    loss = entries_loss(0, shard, rows) if loss is None else loss
    curvatures = expected + np.where(prior.free, prior.precision.diagonal(), 1).astype(dtype)
    covariances = dtype.type(prior.temperature) / curvatures
    entropy = float(column_sums(np.log(observed(covariances, shard.counts))) @ prior.free)
    covariances *= prior.free
    added = np.einsum("ik,ik,ik->i", variances, rows, rows) + np.einsum("ik,ik->i", expected, covariances)
    variance_term = float(added.sum(dtype=float)) / 2
    covariance = np.diag(column_sums(observed(covariances, shard.counts)))
    return Posterior(rows, covariances, covariance, entropy, loss, variance_term)


def _full(solver: RowSolver, shard: ShardRows) -> Posterior:
    assert isinstance(solver, ExplicitSolver)
    problem, prior, rng = solver.problem, solver.problem.prior, solver.generator(shard)
    (count, width), dtype, temperature = shard.rows.shape, shard.rows.dtype, prior.temperature
    linear, prior_sides, scale = _linear(shard), problem.prior_sides(shard), dtype.type(temperature)
    damped, free = frozen(problem.hessian(1.0, damped=True).astype(dtype)), frozen(prior.free.astype(dtype))
    precision = frozen(prior.precision[np.tril_indices(width)].astype(dtype))
    rows, pivots, images = (np.empty((count, width), dtype) for _ in range(3))
    covariances = np.empty((count, len(precision)), dtype)
    work = aligned((16 * (len(precision) + 2 * width),), dtype)
    for span in batches(shard.rows):
        expected, old = _moments(shard, span), shard.rows[span]
        packed.invert(expected, precision, free, scale, work, covariances[span], pivots[span])
        packed.unpack(expected, damped, hessians := np.empty((len(old), width, width), dtype))
        prox = dtype.type(problem.prox) if shard.dampings is None else shard.dampings[span]
        if shard.dampings is not None:
            diagonals(hessians)[:] += prox
        sides = linear[span] + some(prior_sides, span) + prox * old
        rows[span] = solver.minimize(Quadratics(hessians, sides, np.zeros_like(old)).moved(old), rng)
        images[span] = times(hessians, rows[span])
    if shard.dampings is not None:
        images -= shard.dampings * rows
    pivots = observed(pivots, shard.counts).clip(np.finfo(dtype).tiny)
    covariance = unpacked(column_sums(observed(covariances, shard.counts)), width)
    freedoms = len(pivots) * prior.free.sum()
    entropy = freedoms * np.log(temperature) - np.log(pivots).sum(dtype=float)
    # Σ ⟨H − P, covariance⟩ needs no pass, since each covariance is the temperature times H⁻¹.
    expected_loss = (freedoms * temperature - np.sum(prior.precision * covariance)) / 2
    expected_loss += np.einsum("ik,ik->i", (images - rows @ damped) / 2 - linear, rows).sum(dtype=float)
    expected_loss += entries_loss(0, shard, np.zeros_like(rows))
    loss = entries_loss(0, shard, rows)
    variance_term = max(float(expected_loss) - loss, 0.0)
    return Posterior(rows, covariances, covariance, float(entropy), loss, variance_term)


def unpacked(covariances: np.ndarray, width: int) -> np.ndarray:
    """Whole matrices, from a last axis that holds their diagonals or their packed triangles."""
    whole = np.zeros((*covariances.shape[:-1], width, width))
    first, second = np.diag_indices(width) if covariances.shape[-1] == width else np.tril_indices(width)
    whole[..., first, second] = whole[..., second, first] = covariances
    return whole
