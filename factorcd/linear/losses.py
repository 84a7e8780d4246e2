"""The f of f(Ax): weighted sums over samples. Targets, margins and slopes are K × n arrays."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import entr, expit, softmax

from ..kernels.linear import Curvature

_NOTHING = np.empty((0, 0))
_FLATTEST = 1e-10  # the least curvature of a sample, so that Newton steps stay finite


@dataclass(frozen=True)
class Loss:
    targets: np.ndarray
    weights: np.ndarray  # positive
    quadratic: ClassVar[bool] = False

    def value(self, margins: np.ndarray) -> float:
        raise NotImplementedError

    def expand(self, margins: np.ndarray) -> tuple[np.ndarray, Curvature]:
        """The gradient and the Hessian in the margins."""
        raise NotImplementedError

    def conjugate(self, slopes: np.ndarray) -> float:
        """The convex conjugate f*."""
        raise NotImplementedError


class Squares(Loss):
    """½ w (z − y)²"""

    quadratic = True

    def value(self, margins: np.ndarray) -> float:
        return float(np.sum(self.weights * (margins - self.targets) ** 2)) / 2

    def expand(self, margins: np.ndarray) -> tuple[np.ndarray, Curvature]:
        diagonal = _NOTHING if (self.weights == 1).all() else np.tile(self.weights, (len(margins), 1))
        return self.weights * (margins - self.targets), Curvature(diagonal, _NOTHING)

    def conjugate(self, slopes: np.ndarray) -> float:
        return float(np.sum(slopes * (slopes / self.weights / 2 + self.targets)))


class Logistic(Loss):
    """w (log(1 + eᶻ) − yz), for y of 0 or 1."""

    def value(self, margins: np.ndarray) -> float:
        wrong = (1 - 2 * self.targets) * margins
        return float(np.sum(self.weights * (np.maximum(wrong, 0) + np.log1p(np.exp(-abs(wrong))))))

    def expand(self, margins: np.ndarray) -> tuple[np.ndarray, Curvature]:
        chances = expit(margins)
        diagonal = self.weights * (chances * (1 - chances) + _FLATTEST)
        return self.weights * (chances - self.targets), Curvature(diagonal, _NOTHING)

    def conjugate(self, slopes: np.ndarray) -> float:
        chances = self.targets + slopes / self.weights
        return _negentropy(np.vstack([chances, 1 - chances]), self.weights)


class Softmax(Loss):
    """w (log Σ eᶻ − y·z), for a one-hot y."""

    def value(self, margins: np.ndarray) -> float:
        shifted = margins - margins.max(axis=0)
        losses = np.log(np.exp(shifted).sum(axis=0)) - (self.targets * shifted).sum(axis=0)
        return float(np.sum(self.weights * losses))

    def expand(self, margins: np.ndarray) -> tuple[np.ndarray, Curvature]:
        chances = softmax(margins, axis=0)
        curvature = Curvature(self.weights * (chances + _FLATTEST), np.sqrt(self.weights) * chances)
        return self.weights * (chances - self.targets), curvature

    def conjugate(self, slopes: np.ndarray) -> float:
        return _negentropy(self.targets + slopes / self.weights, self.weights)


def bend(curvature: Curvature, change: np.ndarray) -> np.ndarray:
    """The Hessian times a change of the margins."""
    diagonal, coupling = curvature
    product = diagonal * change if diagonal.size else change
    return product - coupling * (coupling * change).sum(axis=0) if coupling.size else product


def balance(slopes: np.ndarray, curvature: Curvature) -> np.ndarray:
    """The slopes after a Newton step on the intercepts. They sum to zero, as a dual point must."""
    diagonal, coupling = curvature
    totals = diagonal.sum(axis=1) if diagonal.size else np.full(len(slopes), slopes.shape[1])
    if coupling.size:
        step = np.linalg.solve(np.diag(totals) - coupling @ coupling.T, slopes.sum(axis=1))
    else:
        step = slopes.sum(axis=1) / totals
    return slopes - bend(curvature, step[:, None])


def _negentropy(chances: np.ndarray, weights: np.ndarray) -> float:
    if chances.min() < -_FLATTEST:
        return np.inf
    return -float(np.sum(weights * entr(np.maximum(chances, 0))))
