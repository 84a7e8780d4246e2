"""What a model's factors, their Gram matrices and its history say about its components."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..runners.base import Runner
from ..storage.arrays import LazyArray
from .scorer import AT_ONCE

_DEAD = 1e-5  # of the largest component's norm
_PARALLEL = 0.999  # a cosine
_CANCELLING = -0.85  # a product of cosines over the modes
_DEGENERATE = "The fit is degenerate"  # stored searches hold their trials' warnings, so these words must stay
_SWAMP_SWEEPS = 40  # fewer tell nothing of the pace
_CRAWL = 1e-7, 1e-3  # relative gains per sweep, between rounding and good progress


class Flaws(NamedTuple):
    dead: list[int]  # components that add nothing
    duplicate: list[tuple[int, int]]  # pairs that are parallel in all modes but one, so that one would do
    degenerate: list[tuple[int, int]]  # pairs that are each larger than the model, and cancel
    rank_is_fixed: bool  # by given factors, so that no remedy may change it


def runs(factor: Any) -> Iterator[tuple[int, np.ndarray]]:
    """A factor in memory or in a store, a run of rows at a time, each after the position of its first."""
    step = max(1, AT_ONCE // factor.shape[1])
    for low in range(0, len(factor), step):
        yield low, np.asarray(factor[low : low + step], float)


def gram(factor: Any, runner: Runner | None = None, dtype: Any = float) -> np.ndarray:
    """FᵀF of a tall array. Each run of rows is multiplied in `dtype`, and the runs are added in float64."""
    return sum(LazyArray.of(factor).map(partial(_gram, dtype), runner), np.zeros((factor.shape[1],) * 2))


def _gram(dtype: Any, rows: np.ndarray) -> np.ndarray:
    rows = np.asarray(rows, dtype)
    return rows.T @ rows


def component_shares(grams: Sequence[np.ndarray]) -> np.ndarray:
    squares = np.prod([each.diagonal() for each in grams], axis=0)
    return squares / (squares.sum() or 1)


def whitener(gram: np.ndarray) -> np.ndarray:
    """W such that the columns of F W are an orthonormal basis for those of F, whatever their scales."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > 1e-12 * values.max()
    return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]


def leverages(factor: Any) -> np.ndarray:
    """The diagonal of the hat matrix F (FᵀF)⁺ Fᵀ."""
    basis = whitener(gram(factor))
    return np.concatenate([np.square(rows @ basis).sum(axis=1) for _, rows in runs(factor)])


def top_rows(factor: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and values of each column's n largest entries by magnitude, as (rank, n), largest first."""
    places, values = np.zeros((factor.shape[1], 0), np.int64), np.zeros((factor.shape[1], 0))
    for low, rows in runs(factor):
        floor = np.abs(values[:, -1]) if values.shape[1] == n else -1.0
        rising = np.flatnonzero((np.abs(rows) > floor).any(axis=1))
        places = np.hstack([places, np.broadcast_to(low + rising, (len(places), len(rising)))])
        values = np.hstack([values, rows[rising].T])
        order = np.argsort(-np.abs(values), axis=1, kind="stable")[:, :n]
        places, values = (np.take_along_axis(each, order, axis=1) for each in (places, values))
    return places, values


def is_smooth(factor: Any) -> bool:
    """Whether neighbouring rows are alike in most components, as along a spectrum or through time."""
    rows = np.asarray(factor[max(0, len(factor) // 2 - 2048) : len(factor) // 2 + 2048], float)
    rows = rows[:, rows.any(axis=0)]
    if len(rows) < 8 or not rows.size:
        return False
    return bool(np.mean(np.square(np.diff(rows, axis=0)).mean(axis=0) < 0.7 * rows.var(axis=0)) >= 0.5)


def find_flaws(grams: Sequence[np.ndarray], fixed_modes: Sequence[int] = ()) -> Flaws:
    """Against fixed factors, data may well lack a component, or hold two in one proportion."""
    lengths = np.sqrt([gram.diagonal().clip(0) for gram in grams])
    norms = lengths.prod(axis=0)
    alive = norms > _DEAD * norms.max()
    lengths[:, ~alive] = np.inf
    cosines = np.array(grams) / lengths[:, :, None] / lengths[:, None]
    whole = np.sqrt(np.prod(grams, axis=0).sum().clip(0))
    degenerate = (cosines.prod(axis=0) < _CANCELLING) & (np.minimum.outer(norms, norms) > whole)
    parallel = np.abs(cosines) > _PARALLEL
    duplicate = (parallel.sum(axis=0) >= len(grams) - 1) & parallel[list(fixed_modes)].all(axis=0)
    dead = [] if fixed_modes else np.flatnonzero(~alive).tolist()
    return Flaws(dead, _pairs(duplicate & ~degenerate), _pairs(degenerate), bool(fixed_modes))


def _pairs(related: np.ndarray) -> list[tuple[int, int]]:
    return [(first, second) for first, second in np.argwhere(np.triu(related, 1)).tolist()]


def describe_flaws(flaws: Flaws, penalized: bool) -> list[str]:
    """Each flaw in plain words, with its remedy."""
    messages = []
    if flaws.dead:
        remedy = "The rank is higher than the data needs: lower it."
        if penalized:
            remedy = "Lower the penalties, or the rank."
        dead = _some(flaws.dead)
        named = f"Component {dead} is" if len(flaws.dead) == 1 else f"Components {dead} are"
        messages.append(f"{named} empty, and so spare. {remedy}")
    if flaws.duplicate:
        remedy = "Lower the rank, or try other starts with n_init."
        if flaws.rank_is_fixed:
            remedy = "The fixed factors do not tell them apart, so read only the sum of each pair."
        messages.append(
            f"The pairs of components {_some(flaws.duplicate)} are duplicates, so one of each is spare. "
            + remedy
        )
    if flaws.degenerate:
        remedy = "Add a little l2, or bounds such as (0, None)"
        remedy += "." if flaws.rank_is_fixed else ", or lower the rank."
        messages.append(
            f"{_DEGENERATE}: the pairs of components {_some(flaws.degenerate)} grow and cancel each "
            f"other, and mean nothing alone. {remedy}"
        )
    return messages


def says_degenerate(warnings: Sequence[str]) -> bool:
    return any(message.startswith(_DEGENERATE) for message in warnings)


def describe_swamp(history: Sequence[Mapping[str, float]], rank_is_fixed: bool = False) -> str:
    """For a fit that has not converged: a sentence if its gains are small but are not dying out, else ""."""
    if (span := len(history) // 4) < _SWAMP_SWEEPS // 4:
        return ""
    first, middle, last = (history[-1 - back]["objective"] for back in (2 * span, span, 0))
    pace = (middle - last) / span / last if last > 0 else 0.0
    if not (_CRAWL[0] < pace < _CRAWL[1] and 3 * (middle - last) > first - middle):
        return ""
    return (
        f"The fit is in a swamp: each sweep gains only {pace:.1e} of the objective, and that is not "
        "dying out, so the components may still change much. "
        + (
            "Add a little l2."
            if rank_is_fixed
            else "Add a little l2, try other starts with n_init, or lower the rank."
        )
    )


def _some(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:12])) + (f" and {len(items) - 12} more" if len(items) > 12 else "")
