"""What every row solver does, and what it is told."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...orders import Order
from ...penalties import Penalty
from .problem import Quadratics, RowProblem, ShardRows, quadratics


@dataclass(frozen=True)
class Method:
    """How the user asked for the objective to be minimized."""

    update: str = "auto"
    order: Order = field(default_factory=Order)  # of a row's coordinates
    inner: int | None = None  # steps or passes for each row; None leaves it to the solver
    prox: float | None = None  # None: by the schedule in `Scales.prox`
    extrapolate: bool = True


class Structure(NamedTuple):
    """What the data makes of one mode's row problems."""

    shared_hessian: bool  # whether the loss gives all rows the same H
    cells_per_row: float
    costly: bool = False  # whether it is a matrix on which writing out each H would take most of the time
    alone: bool = False  # whether no other mode moves
    typical: np.ndarray | None = None  # the mean zzᵀ, of a sparse matrix whose rows each have their own H
    entries_add: bool = True  # whether no entry weighs less than w₀, so that H ⪰ w₀ G + r P


class RowSolver(ABC):
    """Improves the rows of any shard of one mode. It is made on the client, and goes to every task."""

    basis: np.ndarray | None = None  # a rotation in which it wants all factors, and returns its rows
    bias_column: int | None = None  # a column of the fixed factor that it wants beside the table

    def __init__(
        self, problem: RowProblem, structure: Structure, method: Method, seed: Sequence[int]
    ) -> None:
        self.problem, self.order, self.seed = problem, method.order, seed
        self.inner = method.inner or self.default_inner(structure)

    @staticmethod
    def refusal(penalty: Penalty) -> str | None:
        """Why it cannot minimize under this penalty, in words that follow update="…"; else None."""
        return None

    @staticmethod
    def suits(problem: RowProblem, structure: Structure, method: Method) -> bool:
        """False if it is a shortcut that this problem does not allow."""
        return True

    @property
    def passes(self) -> int | None:
        """Over the entries, where each row has its own H; None if it needs that written out."""
        return None

    def default_inner(self, structure: Structure) -> int:
        return 1

    @property
    def is_random(self) -> bool:
        return self.order.rule in ("shuffled", "random", "importance")

    def generator(self, shard: ShardRows) -> Any:
        """Seeded by the shard, never by the worker. Seeding takes time, so it is None unless `is_random`."""
        return np.random.default_rng([*self.seed, shard.number]) if self.is_random else None

    @abstractmethod
    def solve(self, shard: ShardRows) -> tuple[np.ndarray, float | None]:
        """The shard's new rows and, if it came for free, the loss on its terms."""


class ExplicitSolver(RowSolver):
    """Works on each row's H, written out. That suits any data, loss and prior."""

    def solve(self, shard: ShardRows) -> tuple[np.ndarray, float | None]:
        rows, rng = np.empty_like(shard.rows), self.generator(shard)
        for span, batch in quadratics(self.problem, shard):
            rows[span] = self.minimize(batch, rng)
        return rows, None

    @abstractmethod
    def minimize(self, batch: Quadratics, rng: np.random.Generator) -> np.ndarray:
        """New rows for a batch, each no worse than the old one."""
