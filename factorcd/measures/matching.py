"""How alike two sets of factors are, once order, scale and sign are set aside."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .components import gram, runs, whitener

Factors = Sequence[Any]
SKETCH_ROWS = 2048


class Match(NamedTuple):
    """Component k of one model goes with component `permutation[k]` of the other, or with none at −1."""

    score: float  # the mean of `scores` over the matched components
    permutation: np.ndarray
    scores: np.ndarray  # from 0 to 1: the product over the modes of the pair's absolute cosines


def match(first: Factors, second: Factors, sizes: bool = False) -> Match:
    """The pairing with the highest score. `sizes` scales a pair by the ratio of its norms."""
    lengths = [np.sqrt([gram(factor).diagonal() for factor in each]) for each in (first, second)]
    ours, theirs = (each.prod(axis=0) for each in lengths)
    products = np.abs(math.prod(map(_cross, first, second)))
    scale = np.square(np.maximum.outer(ours, theirs)) if sizes else np.outer(ours, theirs)
    congruences = (products / np.where(scale > 0, scale, 1)).clip(max=1)
    rows, columns = linear_sum_assignment(congruences, maximize=True)
    permutation, scores = np.full(len(ours), -1), np.zeros(len(ours))
    permutation[rows], scores[rows] = columns, congruences[rows, columns]
    return Match(float(scores[rows].mean()), permutation, scores)


def overlap(first: Factors, second: Factors) -> float:
    """For factors that may be rotated: the product over the modes of their principal angles' mean cosine."""
    score = 1.0
    for ours, theirs in zip(first, second, strict=True):
        cosines = whitener(gram(ours)).T @ _cross(ours, theirs) @ whitener(gram(theirs))
        score *= np.linalg.svd(cosines, compute_uv=False).sum() / max(*cosines.shape, 1)
    return min(float(score), 1.0)


def stability(starts: Sequence[Factors], rotates: bool) -> float:
    """The mean agreement of all pairs of starts; NaN for a single one."""
    scores = [overlap(*pair) if rotates else match(*pair).score for pair in combinations(starts, 2)]
    return float(np.mean(scores)) if scores else math.nan


def medians(starts: Sequence[Sequence[np.ndarray]]) -> tuple[list[np.ndarray], np.ndarray]:
    """Factors from the medians of the matched components, and each component's mean score between starts.

    Components are matched to those of the most central start.
    """
    agreement = np.zeros(len(starts))
    for one, other in combinations(range(len(starts)), 2):
        agreement[[one, other]] += match(starts[one], starts[other]).score
    centre = starts[int(agreement.argmax())]
    orders = [match(centre, start).permutation for start in starts]
    factors, congruences = [], np.ones((len(orders[0]), len(starts), len(starts)))
    for mode, guide in enumerate(centre):
        columns = np.array([start[mode].T[order] for start, order in zip(starts, orders, strict=True)])
        lengths = np.linalg.norm(columns, axis=2, keepdims=True)
        signs = np.where(np.einsum("ski,ik->sk", columns, guide) < 0, -1, 1)[:, :, None]
        columns *= signs / np.where(lengths > 0, lengths, 1)
        congruences *= np.abs(columns.transpose(1, 0, 2) @ columns.transpose(1, 2, 0))
        factors.append((np.median(columns, axis=0) * np.median(lengths, axis=0)).T)
    return factors, congruences[:, *np.triu_indices(len(starts), 1)].mean(axis=1).clip(max=1)


def sketch(factor: Any) -> np.ndarray:
    """At most `SKETCH_ROWS` rows whose columns have about the same inner products (a count sketch)."""
    if len(factor) <= SKETCH_ROWS:
        return np.asarray(factor, np.float32)
    folded = np.zeros((SKETCH_ROWS, factor.shape[1]))
    for low, rows in runs(factor):
        rng = np.random.default_rng(low)
        signs = rng.choice([-1.0, 1.0], (len(rows), 1))
        np.add.at(folded, rng.integers(SKETCH_ROWS, size=len(rows)), signs * rows)
    return folded.astype(np.float32)


def _cross(first: Any, second: Any) -> np.ndarray:
    """firstᵀ second."""
    products = (rows.T @ second[low : low + len(rows)] for low, rows in runs(first))
    return sum(products, np.zeros((first.shape[1], second.shape[1])))
