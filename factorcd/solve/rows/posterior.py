"""Rows under a learned prior: the same row problem, with a covariance kept for each row.

zzᵀ becomes its expectation, and a row's covariance is the temperature times H⁻¹. All ridges are 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels import covariances as packed
from ...kernels.jit import frozen
from ...kernels.vectors import aligned
from .problem import (
    Quadratics,
    RowProblem,
    ShardRows,
    batches,
    column_sums,
    diagonals,
    entries_loss,
    model_values,
    product,
    quadratics,
    some,
    times,
    whole_matrices,
)
from .solver import ExplicitSolver, RowSolver


class Posterior(NamedTuple):
    rows: np.ndarray
    covariances: np.ndarray  # each row's: its diagonal, or its packed triangle
    covariance: np.ndarray  # their sum, over the observed rows
    entropy: float  # Σ log det covariance, over the same
    loss: float  # of the means, on the terms
    variance_term: float  # what the covariances of all modes add to the expected loss


def solve_posterior(solver: RowSolver, shard: ShardRows) -> Posterior:
    assert shard.ridges is None
    return (_full if solver.problem.prior.covariance_form == "full" else _diagonal)(solver, shard)


def observed(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Those with an entry. The others only echo the prior, which must not learn from itself."""
    return rows if counts.all() else rows[counts > 0]


def with_variances(problem: RowProblem, shard: ShardRows) -> ShardRows:
    """Under diagonal covariances, which add to the diagonal of H."""
    if shard.terms is None and shard.sums is None:
        return shard
    return shard._replace(variances=_variances(problem, _moments(problem, shard, slice(0, len(shard.rows)))))


def expected_quadratics(problem: RowProblem, shard: ShardRows) -> Iterator[tuple[slice, Quadratics]]:
    """As `quadratics`, with the expectation of each H. The problem has no proximal term."""
    if problem.prior.covariance_form == "diagonal":
        yield from quadratics(problem, with_variances(problem, shard))
        return
    sides = _linear(shard) + _beside_terms(shard) + problem.prior_sides(shard)
    common = frozen(problem.hessian(1.0).astype(shard.rows.dtype))
    for span in batches(shard.rows):
        rows, hessians = shard.rows[span], whole_matrices(_moments(problem, shard, span), common)
        yield span, Quadratics(hessians, sides[span] - times(hessians, rows), rows)


def variance_of_others(problem: RowProblem, shard: ShardRows) -> float:
    """What the other modes' covariances add to the expected loss, where the rows stand."""
    rows, width = shard.rows, shard.rows.shape[1]
    total = _common_variance(problem, rows)
    if shard.terms is None or shard.tables is None:
        return total
    if problem.prior.covariance_form == "diagonal":
        return total + float(np.sum(with_variances(problem, shard).variances * rows**2, dtype=float)) / 2
    for span in batches(rows):
        images = times(
            whole_matrices(_moments(problem, shard, span), np.zeros((width, width), rows.dtype)), rows[span]
        )
        total += float(np.sum(images * rows[span], dtype=float)) / 2
    weights = shard.terms.excess(problem.background).columns()[1]
    squares = weights * np.square(model_values(shard.terms, shard.tables, rows))
    return total - float(squares[: shard.terms.starts[-1]].sum(dtype=float)) / 2


def _common_variance(problem: RowProblem, rows: np.ndarray) -> float:
    return float(np.sum(problem.gram_variance * (rows.T @ rows))) / 2 if problem.background else 0.0


def _variances(problem: RowProblem, moments: np.ndarray) -> np.ndarray:
    """With a background, entries of less weight take some of `gram_variance` off again."""
    width = len(problem.gram)
    variances = moments[:, :width] - moments[:, width : 2 * width]
    return variances if problem.background else variances.clip(0)


def _moments(problem: RowProblem, shard: ShardRows, span: slice) -> np.ndarray:
    """Σⱼ (w − w₀) E[zzᵀ] for these rows, in the form of `Tables.moments`."""
    if shard.sums is not None:
        return frozen(shard.sums.moments[span])
    if shard.terms is None or shard.tables is None:
        width = len(problem.gram)
        columns = width * (width + 1) // 2 if problem.prior.covariance_form == "full" else 2 * width
        return frozen(np.zeros((span.stop - span.start, columns), shard.rows.dtype))
    assert shard.tables.moments is not None
    terms = shard.terms.excess(problem.background).rows(span)
    return frozen(product(terms, shard.tables.moments, shard.tables.first_rows))


def _beside_terms(shard: ShardRows) -> np.ndarray:
    """Σ y z over the cells that are not among the terms: for each row, or zero for all."""
    width = shard.rows.shape[1]
    return np.zeros((1, width), shard.rows.dtype) if shard.linear is None else shard.linear[:, :width]


def _linear(shard: ShardRows) -> np.ndarray:
    """Σⱼ w y z for each row."""
    if shard.sums is None:
        if shard.terms is None or shard.tables is None:
            return np.zeros_like(shard.rows)
        return product(shard.terms, shard.tables.rows, shard.tables.first_rows)[:, : shard.rows.shape[1]]
    linear, nothing = (
        shard.sums.negative_gradients.copy(),
        np.zeros((shard.rows.shape[1],) * 2, shard.rows.dtype),
    )
    for span in batches(shard.rows):
        linear[span] += times(shard.sums.whole_hessians(span, nothing), shard.rows[span])
    return linear


def _diagonal(solver: RowSolver, shard: ShardRows) -> Posterior:
    problem, prior, width, dtype = solver.problem, solver.problem.prior, shard.rows.shape[1], shard.rows.dtype
    moments = _moments(problem, shard, slice(0, len(shard.rows)))
    expected, variances = moments[:, :width], _variances(problem, moments)
    if problem.background:
        expected = (expected + problem.hessian(0.0).diagonal().astype(dtype)).clip(0)
    rows, loss = solver.solve(shard._replace(variances=variances) if shard.terms or shard.sums else shard)
    loss = entries_loss(problem.background, shard, rows) if loss is None else loss
    curvatures = expected + np.where(prior.free, prior.precision.diagonal(), 1).astype(dtype)
    covariances = dtype.type(prior.temperature) / curvatures
    entropy = float(column_sums(np.log(observed(covariances, shard.counts))) @ prior.free)
    covariances *= prior.free
    added = np.einsum("ik,ik,ik->i", variances, rows, rows) + np.einsum("ik,ik->i", expected, covariances)
    variance_term = float(added.sum(dtype=float)) / 2 + _common_variance(problem, rows)
    covariance = np.diag(column_sums(observed(covariances, shard.counts)))
    return Posterior(rows, covariances, covariance, entropy, loss, variance_term)


def _full(solver: RowSolver, shard: ShardRows) -> Posterior:
    assert isinstance(solver, ExplicitSolver)
    problem, prior, rng = solver.problem, solver.problem.prior, solver.generator(shard)
    (count, width), dtype, temperature = shard.rows.shape, shard.rows.dtype, prior.temperature
    linear, scale = _linear(shard), dtype.type(temperature)
    other_sides = problem.prior_sides(shard) + _beside_terms(shard)
    damped, free = frozen(problem.hessian(1.0, damped=True).astype(dtype)), frozen(prior.free.astype(dtype))
    common = frozen(problem.hessian(1.0)[np.tril_indices(width)].astype(dtype))
    rows, pivots, images = (np.empty((count, width), dtype) for _ in range(3))
    covariances = np.empty((count, len(common)), dtype)
    work = aligned((16 * (len(common) + 2 * width),), dtype)
    for span in batches(shard.rows):
        expected, old = _moments(problem, shard, span), shard.rows[span]
        packed.invert(expected, common, free, scale, work, covariances[span], pivots[span])
        hessians = whole_matrices(expected, damped)
        prox = dtype.type(problem.prox) if shard.dampings is None else shard.dampings[span]
        if shard.dampings is not None:
            diagonals(hessians)[:] += prox
        sides = linear[span] + some(other_sides, span) + prox * old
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
    expected_loss += entries_loss(problem.background, shard, np.zeros_like(rows))
    expected_loss += _common_variance(problem, rows)
    loss = entries_loss(problem.background, shard, rows)
    variance_term = max(float(expected_loss) - loss, 0.0)
    return Posterior(rows, covariances, covariance, float(entropy), loss, variance_term)


def unpacked(covariances: np.ndarray, width: int) -> np.ndarray:
    """Whole matrices, from a last axis that holds their diagonals or their packed triangles."""
    whole = np.zeros((*covariances.shape[:-1], width, width))
    first, second = np.diag_indices(width) if covariances.shape[-1] == width else np.tril_indices(width)
    whole[..., first, second] = whole[..., second, first] = covariances
    return whole
