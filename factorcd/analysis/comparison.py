"""A new model beside the one that it would replace, on the entries that neither was trained on."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Sparse
from ..runtime.workspace import Workspace
from .evaluation import Judging

_FOLDS = 16
_CHANCE = 2.0  # standard errors


class Difference(NamedTuple):
    new: float
    old: float
    noise: float  # the most of a difference that is put down to chance


def compare(
    new: Any, old: Any, test: Sparse, names: Collection[str], work: Workspace, **how: Any
) -> dict[str, Difference]:
    """Each of these metrics. What makes some users or cells harder than others cancels in the noise."""
    judged = [Judging(model, test, work, is_strict=False, **how).by_fold(_FOLDS) for model in (new, old)]
    found = {}
    for name in names:
        (ours, our_folds), (theirs, their_folds) = (each[name] for each in judged)
        gaps = our_folds - their_folds
        error = np.std(gaps, ddof=1) / math.sqrt(len(gaps)) if len(gaps) > 1 else math.inf
        found[name] = Difference(ours, theirs, _CHANCE * float(error))
    return found
