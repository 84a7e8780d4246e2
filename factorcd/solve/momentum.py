"""How far blocks are extrapolated: further after each gain, less far after a restart."""

from typing import NamedTuple


class Momentum(NamedTuple):
    """A block moves on by `beta` × (new − old). `ceiling` remembers the last value that overshot."""

    beta: float = 0.5
    ceiling: float = 1.0

    def after_gain(self) -> "Momentum":
        return Momentum(min(self.beta * 1.05, self.ceiling), min(self.ceiling * 1.01, 1.0))

    def after_rise(self) -> "Momentum":
        return Momentum(self.beta / 1.5, self.beta)
