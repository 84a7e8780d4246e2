"""The fixed factors as the kernels gather from them: one padded table, whole or cut down to a shard."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...kernels.covariances import second_moments
from ...kernels.dense import multiply
from ...kernels.jit import frozen
from ...kernels.vectors import aligned, padded_width, widened
from ...runners.threads import Threads
from ..factors import Factor
from ..rows.problem import Tables, Terms

_WORTH_THREADS = 2**20  # numbers in a table


class FixedFactors(NamedTuple):
    """The factors that stand still. A task that gets these, not `Tables`, reads the rows that it needs."""

    factors: Sequence[Factor]
    bias: int | None = None  # a column to keep beside the table, which then holds the components alone
    certain: bool = False  # whether to give the rows' own aaᵀ as their moments, whatever their covariances

    def for_shard(self, terms: Terms) -> tuple[Tables, Terms]:
        wanted, places = zip(*(np.unique(index, return_inverse=True) for index in terms.others), strict=True)
        return self.tables(1, wanted), terms._replace(others=frozen(np.array(places, np.int32)))

    def tables(self, threads: int, wanted: Sequence[np.ndarray] | None = None) -> Tables:
        """All rows of each factor, or those at the sorted positions `wanted`."""
        first, firsts = self.factors[0], np.cumsum([0, *map(len, wanted or self.factors)])
        width, dtype, count = first.width, first.pieces[0].dtype, int(firsts[-1])
        rows = _blank(count, width if self.bias is None else width - 2, dtype)
        moments, biases = None, None if self.bias is None else np.empty(count, dtype)
        if first.covariances or self.certain:
            size = None if self.certain else first.covariances[0].shape[1]
            moments = _blank(count, moment_columns(width, size), dtype)
        tables, tasks = Tables(rows, firsts[:-1], moments, biases), []
        for mode, factor in enumerate(self.factors):
            cuts = factor.cuts if wanted is None else np.searchsorted(wanted[mode], factor.cuts)
            for number in np.flatnonzero(np.diff(cuts)):
                low, high = cuts[number : number + 2]
                chosen = slice(None) if wanted is None else wanted[mode][low:high] - factor.cuts[number]
                tasks.append((factor, number, chosen, tables, slice(firsts[mode] + low, firsts[mode] + high)))
        with contextlib.closing(Threads(threads if rows.size > _WORTH_THREADS else 1)) as pool:
            list(pool.map(self._fill, tasks))
        arrays = (None if array is None else frozen(array) for array in tables[:4])
        return Tables(*arrays, self.bias)  # type: ignore[arg-type,call-arg]

    def _fill(self, factor: Factor, number: int, chosen: Any, tables: Tables, span: slice) -> None:
        piece, out = factor.pieces[number]()[chosen], tables.rows[span]
        columns = factor.width if tables.biases is None else factor.width - 2
        if factor.basis is None:
            out[:, :columns] = piece[:, :columns]
        else:
            multiply(piece, widened(factor.basis[:, :columns], piece.dtype), out)
        if tables.biases is not None:
            tables.biases[span] = piece[:, self.bias]  # which no basis of a fit moves
        if tables.moments is not None:
            means = piece if factor.basis is None else np.hstack([out[:, :columns], piece[:, columns:]])
            moments_of(
                means, None if self.certain else factor.covariances[number]()[chosen], tables.moments[span]
            )


def moment_columns(width: int, size: int | None) -> int:
    """For covariances that take `size` numbers a row, or for none."""
    return 2 * width if size == width else width * (width + 1) // 2


def moments_of(
    means: np.ndarray, covariances: np.ndarray | None, out: np.ndarray | None = None
) -> np.ndarray:
    """E[aaᵀ], packed, for full covariances or none; for diagonal ones, E[a²] beside E[a]².

    The modes are independent, so the elementwise product of these over the fixed modes is the same of z.
    """
    (count, width), size = means.shape, None if covariances is None else covariances.shape[1]
    out = np.empty((count, moment_columns(width, size)), means.dtype) if out is None else out
    if covariances is None:
        covariances = np.zeros((count, moment_columns(width, None)), means.dtype)
    if size == width:
        np.add(np.square(means, out=out[:, width : 2 * width]), covariances, out=out[:, :width])
    else:
        second_moments(frozen(means), frozen(covariances), out)
    return out


def _blank(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    table = aligned((rows, padded_width(columns, dtype)), dtype)
    table[:, columns:] = 0
    return table
