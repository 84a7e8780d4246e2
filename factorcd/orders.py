"""In which order blocks are visited: the coordinates of a row, the modes, or a linear model's features."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Integral, Real

import numpy as np

from .checks import one_of
from .errors import InputError

RULES = ("cyclic", "symmetric", "shuffled", "random", "importance", "greedy", "max_improvement")


@dataclass(frozen=True)
class Importance:
    """An `order` that draws blocks at random, with probability ∝ their Lipschitz constant to a power.

    Parameters
    ----------
    gamma : float, default 1.0
        The power. 0 draws all blocks alike, and 1 is the same as order="importance".

    Examples
    --------
    >>> import factorcd as fcd
    >>> order = fcd.Importance(gamma=0.5)
    >>> model = fcd.linear.LeastSquares(order=order, random_state=0)
    >>> model.fit([[1, 0], [0, 10], [1, 10], [0, 0]], [2, 30, 32, 0]).coef_.round(3)
    array([2., 3.])
    """

    gamma: float = 1.0


@dataclass(frozen=True)
class Order:
    """A checked order: one of `RULES`, or "given" with its `sequence`."""

    rule: str = "cyclic"
    gamma: float = 1.0
    sequence: tuple[int, ...] = ()

    @property
    def adaptive(self) -> bool:
        """Whether each choice depends on the current point, so that no sweep can be drawn ahead."""
        return self.rule in ("greedy", "max_improvement")

    def draw(
        self, blocks: np.ndarray, rng: np.random.Generator, lipschitz: np.ndarray | None = None
    ) -> np.ndarray:
        """One sweep over `blocks`. Importance sampling needs `lipschitz`, a constant for each of them."""
        match self.rule:
            case "symmetric":
                return np.concatenate([blocks, blocks[-2::-1]])
            case "shuffled":
                return rng.permutation(blocks)
            case "random":
                return rng.choice(blocks, len(blocks))
            case "importance":
                assert lipschitz is not None
                return rng.choice(blocks, len(blocks), p=self.chances(lipschitz))
            case "given":
                sequence = np.array(self.sequence, blocks.dtype)
                return sequence[np.isin(sequence, blocks)]
        return blocks

    def chances(self, lipschitz: np.ndarray) -> np.ndarray:
        """Probabilities ∝ Lᵢ^γ. A flat block counts as the flattest curved one, so it is still visited."""
        curved = lipschitz[lipschitz > 0]
        logs = self.gamma * np.log(np.maximum(lipschitz, curved.min() if curved.size else 1), dtype=float)
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()


def parse_order(name: str, value: object, size: int, optional: Sequence[int] = ()) -> Order:
    """Check a user's order over `size` blocks. A sequence must name them all, but for the `optional`."""
    if isinstance(value, Importance):
        if not (isinstance(value.gamma, Real) and isfinite(value.gamma)):
            raise InputError(f"{name} has gamma {value.gamma!r}. Give a finite number, such as 1.")
        return Order("importance", float(value.gamma))
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
        return Order(one_of(name, value, RULES))
    if strays := [block for block in value if not (isinstance(block, Integral) and 0 <= int(block) < size)]:
        raise InputError(f"{name} holds {strays[0]!r}. Give whole numbers from 0 to {size - 1}.")
    if left_out := sorted(set(range(size)) - set(value) - set(optional)):
        raise InputError(
            f"{name} never visits {left_out[:10]}, which would keep their starting values. "
            f"Name each of 0 to {size - 1} at least once."
        )
    return Order("given", sequence=tuple(map(int, value)))
