"""What a fit leaves: plain factors, their ids, and the facts needed to use them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..data.cells import Sparse
from ..data.ids import Ids
from ..solve.objective import Columns
from ..solve.posterior import unpacked
from ..solve.priors import Priors

Rows = Any  # a NumPy array, or a StoredArray that reads the rows that it is asked for

_AT_ONCE = 2**20  # numbers gathered from a factor


class Learned(NamedTuple):
    """What learned priors add to a model. All of it is in the engine's columns."""

    priors: Priors
    spreads: tuple[Rows, ...]  # each row's covariance: its diagonal, or its packed triangle
    restore: np.ndarray  # (modes, width, width): from the finished columns back to the engine's


@dataclass(frozen=True, eq=False)
class Fitted:
    """The score of a cell is offset + Σ biases + Σₖ Π factors."""

    ids: tuple[Ids, ...]
    factors: tuple[Rows, ...]
    biases: tuple[Rows, ...] = ()
    offset: float = 0.0
    clip: tuple[float, float] | None = None
    entries: Sparse | None = None  # of a recommender: the shards of mode 0, with any repeats
    facts: dict[str, Any] = field(default_factory=dict)
    history: tuple[dict[str, float], ...] = ()
    learned: Learned | None = None
    cold: tuple[np.ndarray, ...] = ()  # for each mode, sorted rows that had no entry and so count as unknown

    @property
    def columns(self) -> Columns:
        pin = self.facts["chosen"].get("pin", 1.0)
        return Columns(self.factors[0].shape[1], len(self.factors), bool(self.biases), pin)

    def mode(self, mode: int | str) -> int:
        """The number of a mode that a user gives by its number or its name."""
        names = [ids.name for ids in self.ids]
        if isinstance(mode, str) and any(names):
            return names.index(checks.one_of("mode", mode, [name for name in names if name]))
        return checks.whole("mode", mode, -len(names), len(names) - 1) % len(names)

    def with_arrays(self, change: Callable[[Rows], Rows]) -> "Fitted":
        """The same model, with `change` applied to each array that has a row for every id."""
        learned = self.learned and self.learned._replace(spreads=tuple(map(change, self.learned.spreads)))
        factors, biases = (tuple(map(change, arrays)) for arrays in (self.factors, self.biases))
        return replace(self, factors=factors, biases=biases, learned=learned)

    def scores(self, positions: Sequence[np.ndarray], clip: bool = True) -> np.ndarray:
        """For cells given by position. At −1, an unknown id, or in a cold row, a cell gets the baseline."""
        scores = np.empty(len(positions[0]), self.factors[0].dtype)
        step = _AT_ONCE // max(self.factors[0].shape[1], 1)
        for low in range(0, len(scores), step):
            places = [np.asarray(each[low : low + step]) for each in positions]
            known = np.logical_and.reduce([each >= 0 for each in places])
            for cold, each in zip(self.cold, places, strict=False):
                if len(cold):
                    known &= cold.take(cold.searchsorted(each), mode="clip") != each
            rows = (factor[each.clip(0)] for factor, each in zip(self.factors, places, strict=True))
            part = np.where(
                known, np.sum(math.prod(rows), axis=1, dtype=float), self.facts.get("fallback", 0.0)
            )
            for bias, each in zip(self.biases, places, strict=False):
                part += bias[each.clip(0)] * (each >= 0)
            scores[low : low + step] = part + self.offset
        return scores.clip(*self.clip) if clip and self.clip else scores

    def deviations(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The standard deviation of a new observation: the noise, and the doubt about each of its rows."""
        assert self.learned is not None
        variances, step = np.empty(len(positions[0])), max(1, _AT_ONCE // self.columns.width**2)
        for low in range(0, len(variances), step):
            means, covariances = zip(
                *(self._posterior(mode, each[low : low + step]) for mode, each in enumerate(positions)),
                strict=True,
            )
            outers = [mean[:, :, None] * mean[:, None] for mean in means]
            excess = math.prod(map(np.add, outers, covariances)) - math.prod(outers)
            variances[low : low + step] = np.sum(excess, axis=(1, 2)).clip(0)
        return np.sqrt(variances + self.learned.priors.noise).astype(self.factors[0].dtype)

    def _posterior(self, mode: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and covariances in the engine's columns. An unknown id has its mode's prior."""
        assert self.learned is not None
        (priors, spreads, restore), known = self.learned, places.clip(0)
        bias = self.biases[mode][known] if self.biases else None
        means = engine_rows(self.columns, mode, self.factors[mode][known], bias) @ restore[mode]
        covariances = unpacked(spreads[mode][known], means.shape[1])
        means[places < 0], covariances[places < 0] = priors.means[mode], priors.covariances[mode]
        return means, covariances


def engine_rows(columns: Columns, mode: int, rows: np.ndarray, bias: np.ndarray | None) -> np.ndarray:
    """Rows of a factor, with their bias and pinned columns put back."""
    if not columns.biases:
        return rows
    extra = np.full((len(rows), columns.modes), columns.pin, rows.dtype)
    extra[:, mode] = 0 if bias is None else bias / columns.bias_unit
    return np.hstack([rows, extra])
