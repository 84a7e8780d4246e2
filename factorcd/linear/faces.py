"""The way out when coordinate steps crawl, as they do on nearly collinear columns.

Hold every coefficient that is at a kink of the penalty, and the signs of the others. On that face the
model is smooth, and conjugate gradients solve it in about the square root of the passes.
"""

import numpy as np

from .losses import bend
from .model import Model

_STRIDE = 10  # iterations between two looks at whether the solution has left the face
_DAMPING = 1e-13  # of the diagonal, since a face may be flat


def descend_faces(model: Model, products: int, reduction: float = 1e-4) -> None:
    """Take Newton steps on ever smaller faces, until one stays inside or the Hessian `products` are spent.

    Each solve cuts the squared residual by `reduction`.
    """
    while products > 0:
        face = _Face(model)
        direction, spent = face.newton(products, reduction)
        products -= spent
        if not face.search(direction):
            return


class _Face:
    def __init__(self, model: Model) -> None:
        self.model, self.x = model, model.position()
        x, terms = self.x, model.terms
        self.starts = np.flatnonzero(terms["first"][:, 0] == model.columns)
        self.sizes = np.diff(self.starts, append=len(x))
        self.low = np.where((terms["l1"] > 0) & (x >= 0), np.maximum(terms["low"], 0), terms["low"])
        self.high = np.where((terms["l1"] > 0) & (x <= 0), np.minimum(terms["high"], 0), terms["high"])
        norms = np.sqrt(self._block_sums(x * x))
        self.free = (self.low < x) & (x < self.high) & ((norms > 0) | (terms["group"] == 0))
        self.blocks = model.blocks[self._block_sums(self.free)[self.starts, 0] > 0]
        norms[norms == 0] = 1
        self.radial, self.tension = x / norms, terms["group"] / norms
        diagonal = np.repeat(model.lipschitz[model.blocks], self.sizes)[:, None] + terms["l2"] + self.tension
        self.diagonal = np.where(diagonal > 0, diagonal, 1)
        self.stiffness = terms["l2"] + self.tension + _DAMPING * self.diagonal
        of_penalty = terms["l1"] * np.sign(x) + (terms["l2"] + self.tension) * x - terms["tilt"]
        of_loss = model.correlate(model.slopes, self.blocks)[model.columns]
        self.gradient = np.where(self.free, of_loss + of_penalty, 0)

    def newton(self, most: int, reduction: float) -> tuple[np.ndarray, int]:
        """The Newton direction by preconditioned conjugate gradients, and how many iterations it took."""
        solution, residual = np.zeros_like(self.x), -self.gradient
        direction = residual / self.diagonal
        coupled = self.tension.any() or self.model.curvature.coupling.size
        axis = None if coupled else 0  # independent targets each get their own step lengths
        size = first = (residual * direction).sum(axis)
        for count in range(1, most + 1):
            product = self._hessian_times(direction)
            length = _ratio(size, (direction * product).sum(axis))
            solution += length * direction
            residual -= length * product
            scaled = residual / self.diagonal
            last, size = size, (residual * scaled).sum(axis)
            size *= size > reduction * first
            if not size.any() or (count % _STRIDE == 0 and self._reach(solution) < 1):
                break
            direction = scaled + _ratio(size, last) * direction
        return solution, count

    def _hessian_times(self, direction: np.ndarray) -> np.ndarray:
        model = self.model
        bent = bend(model.curvature, model.design.times(model.columns, direction))
        product = model.correlate(bent, self.blocks).take(model.columns, axis=0) + self.stiffness * direction
        if self.tension.any():  # a norm does not curve along its own vector
            product -= self.tension * self.radial * self._block_sums(self.radial * direction)
        return np.where(self.free, product, 0)

    def _reach(self, direction: np.ndarray) -> float:
        """The multiple of the direction at which the first coefficient meets its edge, rounded up."""
        edges, moving = np.where(direction > 0, self.high, self.low), direction != 0
        return np.min((edges - self.x)[moving] / direction[moving], initial=np.inf) * (1 + 1e-12)

    def search(self, direction: np.ndarray) -> bool:
        """Move along the direction, projected on the face. Returns whether a coefficient met its edge."""
        reach, lengths = self._reach(direction), 0.25 ** np.arange(8)
        for length in lengths if reach > 1 else [*lengths[lengths > reach], reach]:
            if self.model.try_move((self.x + length * direction).clip(self.low, self.high)):
                return reach <= length
        return False

    def _block_sums(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(np.add.reduceat(values.sum(axis=1), self.starts), self.sizes)[:, None]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
