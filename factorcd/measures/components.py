"""What the Gram matrices of a model's factors say about its components."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_DEAD = 1e-5  # of the largest component's norm
_PARALLEL = 0.999  # a cosine
_CANCELLING = -0.85  # a product of cosines over the modes


class Flaws(NamedTuple):
    dead: list[int]  # components that add nothing
    duplicate: list[tuple[int, int]]  # pairs that are parallel in all modes but one, so that one would do
    degenerate: list[tuple[int, int]]  # pairs that are each larger than the model, and cancel


def find_flaws(grams: Sequence[np.ndarray]) -> Flaws:
    lengths = np.sqrt([gram.diagonal().clip(0) for gram in grams])
    norms = lengths.prod(axis=0)
    alive = norms > _DEAD * norms.max()
    lengths[:, ~alive] = np.inf
    cosines = np.array(grams) / lengths[:, :, None] / lengths[:, None]
    whole = np.sqrt(np.prod(grams, axis=0).sum().clip(0))
    degenerate = (cosines.prod(axis=0) < _CANCELLING) & (np.minimum.outer(norms, norms) > whole)
    duplicate = ((np.abs(cosines) > _PARALLEL).sum(axis=0) >= len(grams) - 1) & ~degenerate
    return Flaws(np.flatnonzero(~alive).tolist(), _pairs(duplicate), _pairs(degenerate))


def _pairs(related: np.ndarray) -> list[tuple[int, int]]:
    return [(first, second) for first, second in np.argwhere(np.triu(related, 1)).tolist()]


def describe_flaws(flaws: Flaws, penalized: bool) -> list[str]:
    """Each flaw in plain words, with its remedy."""
    messages = []
    if flaws.dead:
        remedy = (
            "Lower the penalties, or the rank."
            if penalized
            else "The rank is higher than the data needs: lower it."
        )
        named = (
            f"Component {flaws.dead[0]} is" if len(flaws.dead) == 1 else f"Components {_some(flaws.dead)} are"
        )
        messages.append(f"{named} empty, and so spare. {remedy}")
    if flaws.duplicate:
        messages.append(
            f"The pairs of components {_some(flaws.duplicate)} are duplicates, so one of each is spare. "
            "Lower the rank, or try other starts with n_init."
        )
    if flaws.degenerate:
        messages.append(
            f"The fit is degenerate: the pairs of components {_some(flaws.degenerate)} grow and cancel each "
            "other, and mean nothing alone. Add a little l2, or bounds such as (0, None), or lower the rank."
        )
    return messages


def _some(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:12])) + (f" and {len(items) - 12} more" if len(items) > 12 else "")
