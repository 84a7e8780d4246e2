"""The conjugate gradients of `kernels/conjugate.py` for many rows at once, a step at a time.

Between two steps the caller sums Σⱼ c (z·p) z over the entries, wherever those are, for each direction p.
"""

from typing import NamedTuple

import numpy as np

from .explicit import dots, ratio


class Search(NamedTuple):
    rows: np.ndarray
    losses: np.ndarray  # of each row's entries
    downhill: np.ndarray  # the negative gradient of those
    diagonals: np.ndarray  # the rest of H
    scaling: np.ndarray  # the preconditioner's inverse
    residuals: np.ndarray  # b − Ha
    directions: np.ndarray
    sizes: np.ndarray  # of the residuals, in the preconditioner's norm
    negligible: np.ndarray  # a size at which a row has arrived

    @classmethod
    def at(
        cls,
        rows: np.ndarray,
        losses: np.ndarray,
        downhill: np.ndarray,
        diagonals: np.ndarray,
        scaling: np.ndarray,
        residuals: np.ndarray,
    ) -> "Search":
        directions = scaling * residuals
        sizes = dots(directions, residuals)
        negligible = sizes * np.finfo(rows.dtype).eps ** 2
        return cls(rows, losses, downhill, diagonals, scaling, residuals, directions, sizes, negligible)

    def step(self, images: np.ndarray) -> "Search":
        """`images` are −Σⱼ c (z·p) z."""
        moved, lengths = self._moved(-dots(self.directions, images))
        residuals = self.residuals + lengths * (images - self.diagonals * self.directions)
        directions = self.scaling * residuals
        sizes = dots(directions, residuals)
        directions += ratio(sizes, self.sizes) * self.directions
        downhill = self.downhill + lengths * images
        return moved._replace(downhill=downhill, residuals=residuals, directions=directions, sizes=sizes)

    def last_step(self, curvatures: np.ndarray) -> "Search":
        """`curvatures` are Σⱼ c (z·p)²."""
        return self._moved(curvatures[:, None].astype(self.rows.dtype))[0]

    def _moved(self, curvatures: np.ndarray) -> tuple["Search", np.ndarray]:
        whole = curvatures + dots(self.directions, self.diagonals * self.directions)
        lengths = ratio(self.sizes * (self.sizes > self.negligible), whole)
        change = lengths * (lengths * curvatures / 2 - dots(self.directions, self.downhill))
        return self._replace(
            rows=self.rows + lengths * self.directions, losses=self.losses + change[:, 0]
        ), lengths
