"""How far blocks are extrapolated: further while progress is slow, less far after a restart."""

import math
from typing import NamedTuple

_MOST = 0.95


class Momentum(NamedTuple):
    """A block moves on by `beta` × (new − old). `gain` is what the last sweep took off the objective."""

    beta: float = 0.5
    gain: float = math.inf

    def after(self, gain: float) -> "Momentum":
        """This is over-relaxation, so the gains can shrink by no more than β² a sweep.

        When they shrink about that fast, β itself is what holds the descent back.
        """
        if gain < 0:
            return Momentum(self.beta / 1.5)
        held_back = math.isfinite(self.gain) and gain < self.gain * self.beta**1.5
        return Momentum(self.beta / 1.05 if held_back else min(self.beta * 1.1, _MOST), gain)
