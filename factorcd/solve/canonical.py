"""The form in which a finished model is returned, so that equal models look equal."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..runners.base import Runner
from .balance import component_scales, embedded, singular_bases
from .factorization import State
from .factors import Factor
from .objective import Objective
from .priors import Priors


def canonical_bases(objective: Objective, state: State, runner: Runner) -> tuple[list[np.ndarray], float]:
    """A basis for each mode, and what the change adds to the offset. No prediction changes.

    Components come largest first and balanced; those of a plain matrix model are its singular vectors.
    """
    factors, (rank, modes, biases, _) = state.model, objective.columns
    bases, shift = [np.eye(objective.columns.width)] * modes, 0.0
    if objective.fixed:
        return bases, shift

    def turned() -> list[Factor]:
        return [factor.turned(basis) for factor, basis in zip(factors, bases, strict=True)]

    if state.priors and modes == 2 and objective.smooth:
        bases, shift = _centred(objective, state.priors) if biases else (bases, shift)
        if rotations := singular_bases(objective, [_thickened(each, rank) for each in turned()], whole=True):
            bases = [basis @ rotation for basis, rotation in zip(bases, rotations, strict=True)]
    elif objective.rotatable:
        bases = singular_bases(objective, factors) or bases
    elif objective.rescalable:
        bases = [embedded(np.diag(each), objective) for each in component_scales(objective, factors)]
    sizes = np.prod([factor.sums.gram.diagonal()[:rank] for factor in turned()], axis=0)
    order = embedded(np.eye(rank)[:, np.argsort(-sizes, kind="stable")], objective)
    bases = [basis @ order for basis in bases]
    signs = _signs(objective, turned(), runner)
    return [
        basis @ embedded(np.diag(each), objective) for basis, each in zip(bases, signs, strict=True)
    ], shift


def _centred(objective: Objective, priors: Priors) -> tuple[list[np.ndarray], float]:
    """Move the priors' means into the biases and the offset, so that a row of zeros is the average row."""
    rank, pin, bases = objective.columns.rank, objective.columns.pin, []
    for mode, (own, other) in enumerate((priors.means, priors.means[::-1])):
        bias, pinned, basis = rank + mode, rank + 1 - mode, np.eye(rank + 2)
        basis[pinned, :rank] = -own[:rank] / pin
        basis[:rank, bias] = other[:rank] / pin
        basis[pinned, bias] = -(own[bias] + own[:rank] @ other[:rank] / pin) / pin
        bases.append(basis)
    return bases, float(priors.means[0] @ priors.means[1])


def _thickened(factor: Factor, rank: int) -> Factor:
    """With no direction empty, so that the basis can be undone: the covariances stay in the old one."""
    gram = factor.sums.gram
    return replace(
        factor,
        sums=factor.sums._replace(gram=gram + 1e-3 * gram.diagonal()[:rank].mean() * np.eye(len(gram))),
    )


def _signs(objective: Objective, factors: Sequence[Factor], runner: Runner) -> np.ndarray:
    """Each column's largest entry is made positive. The longest mode that may change sign makes up for it."""
    signs, rank = np.ones((len(factors), objective.columns.rank)), objective.columns.rank
    symmetric = [mode for mode, penalty in enumerate(objective.penalties) if penalty.lower == -penalty.upper]
    symmetric.sort(key=lambda mode: (len(factors[mode]), -mode))
    for mode in symmetric[:-1]:
        ends = np.array(list(runner.map(_ends, zip(factors[mode].blocks().parts))))[:, :, :rank]
        signs[mode] = np.where(ends[:, 0].min(axis=0) + ends[:, 1].max(axis=0) < 0, -1, 1)
        signs[symmetric[-1]] *= signs[mode]
    return signs


def _ends(rows: Callable[[], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return (array := rows()).min(axis=0), array.max(axis=0)
