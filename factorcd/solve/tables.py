"""The fixed factors as the kernels gather from them: one padded table, whole or cut down to a shard."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.covariances import second_moments
from ..kernels.dense import multiply
from ..kernels.jit import frozen
from ..kernels.vectors import aligned, padded_width, widened
from .factors import Factor
from .terms import Terms


class Tables(NamedTuple):
    rows: np.ndarray
    bases: np.ndarray  # where each fixed factor begins
    moments: np.ndarray | None = None  # under learned priors: see `_moments`

    def for_shard(self, terms: Terms) -> tuple["Tables", Terms]:
        """A table that was built on a processor with narrower vectors needs more padding."""
        moments = None if self.moments is None else widened(self.moments, self.rows.dtype)
        return Tables(widened(self.rows, self.rows.dtype), frozen(self.bases), moments), terms


class Streamed(NamedTuple):
    """Fixed factors too large for memory. A task reads them piece by piece, and keeps the rows it needs."""

    factors: Sequence[Factor]

    def for_shard(self, terms: Terms) -> tuple[Tables, Terms]:
        wanted, places = zip(*(np.unique(index, return_inverse=True) for index in terms.others), strict=True)
        renumbered = terms._replace(others=frozen(np.array(places, np.int32)))
        return build_tables(self.factors, wanted).for_shard(renumbered)


def build_tables(factors: Sequence[Factor], wanted: Sequence[np.ndarray] | None = None) -> Tables:
    """All rows of each factor, or those at the sorted positions `wanted`."""
    bases = np.cumsum([0, *map(len, wanted or factors)])
    width, dtype = factors[0].width, factors[0].pieces[0].dtype
    rows, moments = _blank(bases[-1], width, dtype), None
    if factors[0].spreads:
        columns = moment_columns(width, factors[0].spreads[0].shape[1])
        moments = _blank(bases[-1], columns, dtype)
    for mode, factor in enumerate(factors):
        cuts = factor.cuts if wanted is None else np.searchsorted(wanted[mode], factor.cuts)
        basis = None if factor.basis is None else widened(factor.basis, dtype)
        for number in np.flatnonzero(np.diff(cuts)):
            low, high = cuts[number : number + 2]
            chosen = slice(None) if wanted is None else wanted[mode][low:high] - factor.cuts[number]
            span, piece = slice(bases[mode] + low, bases[mode] + high), factor.pieces[number]()[chosen]
            if basis is None:
                rows[span, :width] = piece
            else:
                multiply(piece, basis, rows[span])
            if moments is not None:
                _moments(rows[span, :width], factor.spreads[number]()[chosen], moments[span])
    return Tables(rows, bases[:-1], moments)


def moment_columns(width: int, spread: int) -> int:
    """For covariances that take `spread` numbers a row."""
    return 2 * width if spread == width else spread


def _moments(means: np.ndarray, spread: np.ndarray, out: np.ndarray) -> None:
    """E[aaᵀ], packed, for full covariances; for diagonal ones, E[a²] beside E[a]².

    The modes are independent, so the elementwise product of these over the fixed modes is the same of z.
    """
    if (width := means.shape[1]) == spread.shape[1]:
        np.add(np.square(means, out=out[:, width : 2 * width]), spread, out=out[:, :width])
    else:
        second_moments(frozen(means), frozen(spread), out)


def _blank(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    table = aligned((rows, padded_width(columns, dtype)), dtype)
    table[:, columns:] = 0
    return table
