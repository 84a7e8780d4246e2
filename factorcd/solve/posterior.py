"""Rows under learned priors: the same row problem, with a covariance kept for each row.

zzᵀ becomes its expectation, and a row's covariance is the temperature times H⁻¹.
"""

from typing import NamedTuple

import numpy as np

from ..kernels import covariances
from ..kernels.jit import frozen
from ..kernels.vectors import aligned
from .rows import Quadratics, RowBlock, RowProblem, batches, column_sums, entries_loss, product, times
from .updates import UPDATES, generator, update_rows


class Posterior(NamedTuple):
    rows: np.ndarray
    spread: np.ndarray  # each row's covariance: its diagonal, or its packed triangle
    covariance: np.ndarray  # their sum
    entropy: float  # Σ log det covariance
    loss: float  # of the means
    blur: float  # what the covariances of all modes add to the expected loss


def update_diagonal(problem: RowProblem, block: RowBlock, temperature: float) -> Posterior:
    assert block.terms is not None and block.tables is not None and block.tables.moments is not None
    width, free, dtype = block.rows.shape[1], problem.penalty.free, block.rows.dtype
    sums = product(block.terms.with_unit_targets(), block.tables.moments, block.tables.bases)
    expected, squared = sums[:, :width], sums[:, width : 2 * width]
    blur = (expected - squared).clip(0)
    rows, loss = update_rows(problem, block._replace(blur=blur))
    loss = entries_loss(0, block, rows) if loss is None else loss
    spread = dtype.type(temperature) / (
        expected + np.where(free, problem.penalty.precision.diagonal(), 1).astype(dtype)
    )
    entropy = float(column_sums(np.log(spread)) @ free)
    spread *= free
    added = np.einsum("ik,ik,ik->i", blur, rows, rows) + np.einsum("ik,ik->i", expected, spread)
    return Posterior(
        rows, spread, np.diag(column_sums(spread)), entropy, loss, float(added.sum(dtype=float)) / 2
    )


def update_full(problem: RowProblem, block: RowBlock, temperature: float) -> Posterior:
    assert block.terms is not None and block.tables is not None and block.tables.moments is not None
    (count, width), dtype, penalty = block.rows.shape, block.rows.dtype, problem.penalty
    table, bases = block.tables[:2]
    moments, unit_terms = block.tables.moments, block.terms.with_unit_targets()
    linear, rng = product(block.terms, table, bases)[:, :width], generator(problem, block)
    damped, free = frozen(problem.damped.astype(dtype)), frozen(penalty.free.astype(dtype))
    prior = frozen(penalty.precision[np.tril_indices(width)].astype(dtype))
    rows, pivots, images = (np.empty((count, width), dtype) for _ in range(3))
    spread, work = np.empty((count, len(prior)), dtype), aligned((16 * (len(prior) + 2 * width),), dtype)
    for span in batches(block):
        expected, old = frozen(product(unit_terms.rows(span), moments, bases)), block.rows[span]
        covariances.invert(expected, prior, free, dtype.type(temperature), work, spread[span], pivots[span])
        covariances.unpack(expected, damped, hessians := np.empty((len(old), width, width), dtype))
        pulls = linear[span] + penalty.pull.astype(dtype) + dtype.type(problem.prox) * old
        found = Quadratics(hessians, pulls, np.zeros_like(old)).moved(old)
        rows[span] = UPDATES[problem.update](problem, found, rng)
        images[span] = times(hessians, rows[span])
    covariance, freedoms = unpacked(column_sums(spread), width), count * penalty.free.sum()
    entropy = freedoms * np.log(temperature) - np.log(pivots.clip(np.finfo(dtype).tiny)).sum(dtype=float)
    # Σ ⟨H − P, covariance⟩ needs no pass, since each covariance is the temperature times H⁻¹.
    expected_loss = (freedoms * temperature - np.sum(penalty.precision * covariance)) / 2
    expected_loss += np.einsum("ik,ik->i", (images - rows @ damped) / 2 - linear, rows).sum(dtype=float)
    expected_loss += entries_loss(0, block, np.zeros_like(rows))
    loss = entries_loss(0, block, rows)
    return Posterior(rows, spread, covariance, float(entropy), loss, max(float(expected_loss) - loss, 0.0))


def unpacked(spread: np.ndarray, width: int) -> np.ndarray:
    """Whole matrices, from a last axis that holds their diagonals or their packed triangles."""
    whole = np.zeros((*spread.shape[:-1], width, width))
    first, second = np.diag_indices(width) if spread.shape[-1] == width else np.tril_indices(width)
    whole[..., first, second] = whole[..., second, first] = spread
    return whole
