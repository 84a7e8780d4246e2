"""The form in which a finished model is returned, so that equal models look equal."""

from collections.abc import Sequence

import numpy as np

from ..measures.components import gram
from ..runners.base import Runner
from .factors import Factor, in_bases
from .objective.balance import orthonormalizer
from .objective.priors import Prior
from .state import State


def canonical_bases(state: State, runner: Runner) -> tuple[list[np.ndarray], float]:
    """A basis for each mode, and what the change adds to the offset. No prediction changes.

    Components come largest first and balanced; those of a plain matrix model are its singular vectors.
    """
    prior, columns, rank = state.prior, state.prior.columns, state.prior.columns.rank
    unchanged = [np.eye(columns.width)] * columns.modes
    if prior.pins_basis:
        return unchanged, 0.0
    bases, shift = prior.canonical_bases(state.model)
    bases = bases or unchanged
    model, flips = in_bases(state.model, bases), np.ones((columns.modes, columns.width))
    flips[:, :rank] = _signs(prior, model, runner)
    sizes = np.prod([each.sums.gram.diagonal()[:rank] for each in model], axis=0)
    order = np.append(np.argsort(-sizes, kind="stable"), np.arange(rank, columns.width))
    return [(basis * flip).take(order, axis=1) for basis, flip in zip(bases, flips, strict=True)], shift


def principal_bases(state: State, bases: list[np.ndarray], runner: Runner) -> list[np.ndarray]:
    """From a matrix's canonical bases to those of PCA: UΣ and V, with each largest entry of V positive.

    Sparse components are not rotated, so they have unit length but need not be orthogonal.
    """
    prior = state.prior
    if prior.is_quadratic and not prior.rotatable:
        left, right = (factor.sums.gram for factor in in_bases(state.model, bases))
        inverse = np.linalg.inv(basis := orthonormalizer(right, prior.dtype)).T
        axes = np.linalg.eigh(inverse.T @ left @ inverse)[1][:, ::-1]
        bases = [bases[0] @ inverse @ axes, bases[1] @ basis @ axes]
    components = state.model[1].in_basis(bases[1])
    lengths = np.sqrt(gram(components.lazy(), runner).diagonal())
    scales = np.where(lengths > 0, lengths, 1) * _largest_signs(components, runner)
    return [bases[0] * scales, bases[1] / scales]


def _largest_signs(factor: Factor, runner: Runner) -> np.ndarray:
    ends = np.array(list(factor.lazy().map(_ends, runner)))
    return np.where(ends[:, 0].min(axis=0) + ends[:, 1].max(axis=0) < 0, -1, 1)


def _signs(prior: Prior, factors: Sequence[Factor], runner: Runner) -> np.ndarray:
    """Each column's largest entry is made positive. The longest mode that may change sign makes up for it."""
    signs, rank = np.ones((len(factors), prior.columns.rank)), prior.columns.rank
    symmetric = [mode for mode, penalty in enumerate(prior.penalties) if penalty.lower == -penalty.upper]
    symmetric.sort(key=lambda mode: (len(factors[mode]), -mode))
    for mode in symmetric[:-1]:
        signs[mode] = _largest_signs(factors[mode], runner)[:rank]
        signs[symmetric[-1]] *= signs[mode]
    return signs


def _ends(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.min(axis=0), rows.max(axis=0)
