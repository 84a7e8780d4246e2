"""Where a factorization stands between two steps of the loop."""

import math
from collections.abc import Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .factors import Factor, in_bases
from .objective.priors import Prior
from .passes.base import Nodes


class State(NamedTuple):
    factors: tuple[Factor, ...]  # extrapolated; the next step starts from these
    model: tuple[Factor, ...]  # the same, but with the last mode to move as it was solved
    prior: Prior
    loss: float = math.inf  # of `model`
    variance_term: float = 0.0  # what the rows' covariances add to the expected loss
    nodes: Nodes = MappingProxyType({})
    threshold: float | None = None  # of Huber's loss, in this sweep
    next_threshold: float | None = None
    capped: float | None = None  # the loss, with no residual counted beyond the threshold
    is_solved: bool = False  # whether it began at the answer, which one sweep then only measures

    @property
    def usual_loss(self) -> float:
        """The loss as a measure of the noise, which no outlier inflates."""
        return self.loss if self.capped is None else self.capped

    @property
    def expected_loss(self) -> float:
        return self.usual_loss + self.variance_term if self.prior.covariance_form else self.loss

    def with_mode(self, mode: int, ahead: Factor, solved: Factor, nodes: Nodes) -> "State":
        before, after = self.factors[:mode], self.factors[mode + 1 :]
        return self._replace(factors=(*before, ahead, *after), model=(*before, solved, *after), nodes=nodes)

    def rescaled(self, bases: Sequence[np.ndarray]) -> "State":
        """The same model, with each mode in another basis."""
        model, nodes = in_bases(self.model, bases), {}
        factors = tuple(  # a factor that both have stays one object, which a checkpoint stores once
            new if own is old else own.in_basis(basis)
            for own, old, new, basis in zip(self.factors, self.model, model, bases, strict=True)
        )
        for group, node in self.nodes.items():
            outside = [basis for mode, basis in enumerate(bases) if mode not in group]
            nodes[group] = node.then(_times, np.prod(outside, axis=0))
        return self._replace(
            factors=factors, model=tuple(model), prior=self.prior.in_bases(bases), nodes=nodes
        )


def _times(node: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return node @ basis.astype(node.dtype)
