"""What the columns of a factor stand for during a fit."""

from typing import NamedTuple

import numpy as np


class Columns(NamedTuple):
    """A factor has `rank` columns for the components and then, with biases, one for each mode.

    Mode n's bias column faces a pinned column in every other mode. Pinning at the size of a typical
    entry of a factor, rather than at 1, keeps all columns in the same units.
    """

    rank: int
    modes: int
    biases: bool = False
    pin: float = 1.0

    @property
    def width(self) -> int:
        return self.rank + self.modes * self.biases

    @property
    def bias_unit(self) -> float:
        """What 1 in a bias column adds to the model."""
        return self.pin ** (self.modes - 1)

    def free(self, mode: int) -> np.ndarray:
        columns = np.arange(self.width)
        return (columns < self.rank) | (columns == self.rank + mode)

    def embedded(self, matrix: np.ndarray) -> np.ndarray:
        """A basis for the components' columns, extended to leave the biases as they are."""
        whole = np.eye(self.width)
        whole[: self.rank, : self.rank] = matrix
        return whole

    def scalings(self, scales: np.ndarray) -> list[np.ndarray]:
        """For each mode, the basis that multiplies its components by that row of `scales`."""
        return [self.embedded(np.diag(each)) for each in scales]

    def joined(self, mode: int, rows: np.ndarray, bias: np.ndarray | None) -> np.ndarray:
        """Rows of a finished factor, with their bias and pinned columns put back."""
        if not self.biases:
            return rows
        extra = np.full((len(rows), self.modes), self.pin, rows.dtype)
        extra[:, mode] = 0 if bias is None else bias / self.bias_unit
        return np.hstack([rows, extra])
