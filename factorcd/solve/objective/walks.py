"""A smooth mode's rows as a random walk: their order and gaps, and how much smoothness they show."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..rows.chain import degrees

_STRONGEST_TIE = 1e6  # of two labels that are next to equal
# The ratios θ of a step's precision to a row's that a fit may learn, besides 0.
_LEAST_RATIO, _MOST_RATIO, _KNOTS, _CHOICES = 1e-4, 1e8, 49, 4096


class Ties(NamedTuple):
    """What given weights of smoothness put on each column of each mode, as (modes, width) arrays."""

    steps: np.ndarray  # on the squares of its steps
    ridges: np.ndarray  # on its own squares, which multiply another mode's steps


@dataclass(frozen=True, eq=False)
class Walk:
    order: np.ndarray  # the rows' positions, by ascending label
    ties: np.ndarray  # c: the usual gap over each gap between neighbours in that order

    @classmethod
    def along(cls, places: np.ndarray, unit: float | None = None) -> "Walk":
        """`unit` is the gap that has a tie of 1, by default the usual one."""
        order = np.argsort(places, kind="stable")
        gaps = np.diff(places[order]).astype(float)
        return cls(order, ((unit or usual_gap(places)) / gaps).clip(max=_STRONGEST_TIE))

    def volume(self, ratios: np.ndarray) -> np.ndarray:
        """log det (I + θ L) for each ratio θ, where aᵀLa = Σ c (step of a)²."""
        inside = ratios.clip(_LEAST_RATIO, _MOST_RATIO)
        return np.exp(self._log_volume(np.log(inside))) * (ratios / _LEAST_RATIO).clip(0, 1)

    def best_ratio(self, roughness: np.ndarray, weights: np.ndarray, rows: float) -> float:
        """The likeliest θ for so many rows, given Σ c step² over Σ a² in each of their directions."""
        ratios = np.append(0, np.geomspace(_LEAST_RATIO, _MOST_RATIO, _CHOICES))
        costs = rows * np.average(np.log1p(np.outer(roughness, ratios)), 0, weights) - self.volume(ratios)
        return float(ratios[costs.argmin()])

    @cached_property
    def _log_volume(self) -> Any:
        """A spline, since each exact value takes a pass over the ties."""
        from scipy.interpolate import CubicSpline
        from scipy.linalg.lapack import dpttrf

        if not len(self.ties):
            return _of_one_row
        ratios = np.geomspace(_LEAST_RATIO, _MOST_RATIO, _KNOTS)
        diagonal = degrees(self.ties)
        volumes = [np.log(dpttrf(1 + ratio * diagonal, -ratio * self.ties)[0]).sum() for ratio in ratios]
        return CubicSpline(np.log(ratios), np.log(volumes))


def usual_gap(places: np.ndarray) -> float:
    return float(np.median(np.diff(np.sort(places)))) if len(places) > 1 else 1.0


def _of_one_row(logarithms: np.ndarray) -> np.ndarray:
    return np.full_like(logarithms, -np.inf)
