"""Rows under learned priors: the same row problem, with a covariance kept for each row.

zzᵀ becomes its expectation, and a row's covariance is the noise variance times H⁻¹.
"""

from typing import NamedTuple

import numpy as np

from .exact import solve_systems
from .rows import Quadratics, RowBlock, RowProblem, batches, diagonals, entries_loss, product
from .updates import UPDATES, generator, update_rows


class Posterior(NamedTuple):
    rows: np.ndarray
    spread: np.ndarray  # each row's covariance, or its diagonal
    entropy: float  # Σ log det covariance
    loss: float  # of the means
    blur: float  # what the covariances of all modes add to the expected loss


def update_diagonal(problem: RowProblem, block: RowBlock, noise: float) -> Posterior:
    assert block.terms is not None and block.tables is not None and block.tables.moments is not None
    width, free, dtype = block.rows.shape[1], problem.penalty.free, block.rows.dtype
    sums = product(block.terms.with_unit_targets(), block.tables.moments, block.tables.bases)
    expected, squared = sums[:, :width], sums[:, width : 2 * width]
    blur = (expected - squared).clip(0)
    rows, loss = update_rows(problem, block._replace(blur=blur))
    loss = entries_loss(0, block, rows) if loss is None else loss
    spread = dtype.type(noise) / (
        expected + np.where(free, problem.penalty.precision.diagonal(), 1).astype(dtype)
    )
    entropy = float(np.log(spread).sum(axis=0, dtype=float) @ free)
    spread *= free
    added = np.einsum("ik,ik,ik->i", blur, rows, rows) + np.einsum("ik,ik->i", expected, spread)
    return Posterior(rows, spread, entropy, loss, float(added.sum(dtype=float)) / 2)


def update_full(problem: RowProblem, block: RowBlock, noise: float) -> Posterior:
    assert block.terms is not None and block.tables is not None and block.tables.moments is not None
    (count, width), dtype, penalty = block.rows.shape, block.rows.dtype, problem.penalty
    (table, bases, moments), unit_terms = block.tables, block.terms.with_unit_targets()
    linear, rng = product(block.terms, table, bases)[:, :width], generator(problem, block)
    rows, spread, unpack = (
        np.empty_like(block.rows),
        np.empty((count, width, width), dtype),
        _unpacking(width),
    )
    entropy, expected_loss = count * penalty.free.sum() * np.log(noise), 0.0
    for span in batches(block):
        expected = product(unit_terms.rows(span), moments, bases).take(unpack, axis=1)
        hessians = expected + penalty.precision.astype(dtype)
        identity = np.broadcast_to(np.eye(width, dtype=dtype) * dtype.type(noise), hessians.shape)
        found = Quadratics(
            hessians, linear[span] + penalty.pull.astype(dtype), np.zeros_like(block.rows[span])
        )
        found = found.moved(block.rows[span])
        diagonals(hessians)[:] *= 1 + width * np.finfo(dtype).eps  # rounding must not leave H indefinite
        spread[span], pivots = solve_systems(hessians, penalty.free, identity)
        diagonals(hessians)[:] += problem.prox
        rows[span] = new = UPDATES[problem.update](problem, found, rng)
        entropy -= np.log(pivots.clip(np.finfo(dtype).tiny)).sum(dtype=float)
        images = found._replace(hessians=expected).times(new)
        each = (
            np.einsum("ik,ik->i", images / 2 - linear[span], new)
            + np.einsum("ijk,ijk->i", expected, spread[span]) / 2
        )
        expected_loss += each.sum(dtype=float)
    expected_loss += entries_loss(0, block, np.zeros_like(rows))
    loss = entries_loss(0, block, rows)
    return Posterior(rows, spread, float(entropy), loss, max(float(expected_loss) - loss, 0.0))


def _unpacking(width: int) -> np.ndarray:
    """For each cell of a symmetric matrix, its place in the packed upper triangle."""
    places, (first, second) = np.empty((width, width), np.intp), np.triu_indices(width)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places
