"""When a descent ends. Every test is a ratio, so none depends on the data's units."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Assessment:
    """A problem's verdict on a sweep."""

    objective: float
    scale: float  # what `tol` is a share of, in the objective's units
    gap: float | None = None  # a bound on the distance to the optimum, where one is known
    held_out: float | None = None  # a validation loss; lower is better
    columns: Mapping[str, float] = field(default_factory=dict)  # more to keep in the history
    rounding: float = 0.0  # a change in the objective that could be rounding alone

    @property
    def merit(self) -> float:
        return self.objective if self.held_out is None else self.held_out


@dataclass(frozen=True)
class Stopping:
    """Stop on a small gap where one is known, else after `patience` stalled sweeps in a row."""

    max_iter: int
    tol: float
    patience: int = 2

    def stalls(self, verdict: Assessment, gain: float, best_merit: float) -> bool:
        if verdict.held_out is not None:
            return best_merit - verdict.held_out <= self.tol * abs(verdict.held_out)
        return abs(gain) <= self.tol * verdict.scale + verdict.rounding

    def is_met(self, verdict: Assessment, stalled: int) -> bool:
        if self.tol == 0:
            return False
        if verdict.gap is not None:
            return verdict.gap <= self.tol * verdict.scale
        return stalled >= self.patience
