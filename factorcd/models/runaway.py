"""A model that fits the observed cells, and runs far beyond the data in the missing ones."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..errors import warn
from ..runners.base import Runner
from ..solve.factorization import Factorization
from ..solve.state import State
from ..storage.arrays import LazyArray
from .fitted import Fitted

_ROUNDS = 2  # of the search for the farthest value, each through all modes
_LEAST_NOISE = 0.1  # the relative error that the advised l2 assumes, where the fit's own is smaller
_SHRINKAGE = 0.25
_RAISE = 4  # times an l2 that was given and proved too small
_COMPLETION = "use Completion, which keeps to the data's range"


def describe_runaway(problem: Factorization, state: State, fitted: Fitted) -> str | None:
    """A warning with its remedy, if the model has a value that is wild."""
    extent, prior = fitted.facts.extent, problem.prior
    if extent is None or fitted.clip or not problem.has_missing_cells:
        return None
    middle = sum(extent) / 2
    factors = [factor.lazy() for factor in state.model]
    value = middle + farthest_value(factors, problem.loss.offset - middle, problem.data.runner)
    if not _is_wild(value, extent):
        return None
    if prior.covariance_form and fitted.entries:
        return f"{_cause(value, extent)} Give clip=True, which keeps to the data's range."
    if prior.covariance_form:
        return f"{_cause(value, extent)} Lower the rank, or {_COMPLETION}."
    if not (problem.loss.is_poisson or prior.by_count):
        return f'{_cause(value, extent)} Give l2="auto", which learns a penalty from the data.'
    l2 = float(f"{_taming_l2(problem, fitted.facts.error):.2g}")  # where none can be learned
    return f"{_cause(value, extent)} Give l2={l2:g}, or {_COMPLETION}."


def _taming_l2(problem: Factorization, error: float) -> float:
    """One that shrinks a typical component by a share of the largest that noise alone would make."""
    found, prior, shape = problem.statistics, problem.prior, problem.data.shape
    density, weight = found.count / math.prod(shape), found.mean_weight
    typical = math.sqrt(found.squares / found.weight)
    of_noise = max(error, _LEAST_NOISE) * typical * sum(math.sqrt(density * size) for size in shape)
    component = typical * math.sqrt(math.prod(shape) / prior.columns.rank)
    l2 = _SHRINKAGE * weight * of_noise * component ** (1 - 2 / len(shape))
    l2 /= typical if problem.loss.is_poisson else 1  # that loss is about the squared one over the mean
    l2 /= found.count / max(shape) if prior.by_count else 1
    return max(l2, _RAISE * max(penalty.l2 for penalty in prior.penalties))


def warn_of_wild_fills(fitted: Fitted, fills: np.ndarray, given: np.ndarray, is_poisson: bool) -> None:
    """`given` are the values around the gaps, and NaN in them."""
    if fitted.facts.extent is None or not len(fills):
        return
    low, high = fitted.facts.extent
    change = "more l2" if is_poisson else "a given l2" if fitted.learned else 'l2="auto" or more l2'
    remedy = f"Fit it with {change}, or {_COMPLETION}."
    extent = np.fmin.reduce(given, None, float, initial=low), np.fmax.reduce(given, None, float, initial=high)
    for value in (fills.max(), fills.min()):
        if _is_wild(float(value), extent):
            warn(f"{_cause(float(value), extent)} {remedy}")
            return


def _is_wild(value: float, extent: Sequence[float]) -> bool:
    """Whether it lies beyond the data by more than the data's largest value."""
    low, high = extent
    reach = max(-low, high)
    return reach > 0 and not low - reach <= value <= high + reach


def _cause(value: float, extent: Sequence[float]) -> str:
    end = extent[1] if value > 0 else extent[0]
    return (
        f"The model is far larger in the missing cells than in the others: it reaches {value:,.5g}, "
        f"where the data ends at {end:,.5g}. Do not trust it there."
    )


def farthest_value(factors: Sequence[LazyArray], offset: float, runner: Runner) -> float:
    """The largest in size of offset + Σₖ Π factors that coordinate ascent finds, from each component's peak.

    A step moves to the best row of one mode, so it costs what a Gram matrix does, however many the cells.
    """

    def best_rows(mode: int, probes: np.ndarray, offset: float) -> np.ndarray:
        rows = np.array(list(factors[mode].map(partial(_best_rows, probes, offset), runner)))
        best = np.abs(np.sum(rows * probes, axis=2) + offset).argmax(axis=0)
        return rows[best, np.arange(len(probes))]

    modes, width = range(len(factors)), factors[0].shape[1]
    cells = [best_rows(mode, np.eye(width), 0.0) for mode in modes]
    for mode in [*modes] * _ROUNDS:
        others = math.prod(rows for other, rows in enumerate(cells) if other != mode)
        cells[mode] = best_rows(mode, others, offset)  # type: ignore[arg-type]
    values = np.sum(math.prod(cells), axis=1) + offset
    return float(values[np.abs(values).argmax()])


def _best_rows(probes: np.ndarray, offset: float, rows: np.ndarray) -> np.ndarray:
    """For each probe, the row whose product with it, plus the offset, is largest in size."""
    values = probes.astype(rows.dtype) @ rows.T
    values += offset
    return rows[np.abs(values, out=values).argmax(axis=1)].astype(float)
