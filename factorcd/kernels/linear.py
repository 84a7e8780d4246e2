"""Coordinate steps for f(Ax) + g(x), where f is quadratic or stands in for a loss by its Taylor model.

    A   n × p, as `Columns`                 x, G   p × K: the coefficients, and the gradient of f in them
    D   K × n: the gradient of f in Ax      H      the Hessian of f in Ax, as a `Curvature`
    L   a Lipschitz constant per block      g      one `BLOCK` record per run of rows of x

A step reads one block's columns of A and keeps D up to date. For least squares, D is minus the residual.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .jit import helper, kernel
from .vectors import at, prefetch, put

# Rows first to stop − 1 of x pay l1 ‖·‖₁ + group ‖·‖₂ + ½ l2 ‖·‖₂² − tilt Σ·, within [low, high].
BLOCK = np.dtype(
    [(name, np.int64) for name in ("first", "stop")]
    + [(name, np.float64) for name in ("l1", "group", "l2", "tilt", "low", "high")],
    align=True,
)


class Columns(NamedTuple):
    """Compressed columns. `rows` is not read for a full column, so a dense matrix needs none."""

    values: np.ndarray
    rows: np.ndarray
    starts: np.ndarray
    height: int


class Curvature(NamedTuple):
    """Sample i has the Hessian diag(h) − q qᵀ, for the ith columns h of `diagonal` and q of `coupling`.

    An empty `diagonal` stands for ones, and an empty `coupling` for zeros.
    """

    diagonal: np.ndarray
    coupling: np.ndarray


@helper
def _dot(A: Any, j: int, D: Any, k: int) -> float:
    start, count, base, total = at(A.starts, j), at(A.starts, j + 1) - at(A.starts, j), k * A.height, 0.0
    if count == A.height:
        for i in range(count):
            total += at(A.values, start + i) * at(D, base + i)
    else:
        for e in range(start, start + count):
            total += at(A.values, e) * at(D, base + at(A.rows, e))
    return total


@helper
def _add(A: Any, j: int, step: float, D: Any, k: int) -> None:
    """D[k] += step · A[:, j]"""
    start, count, base = at(A.starts, j), at(A.starts, j + 1) - at(A.starts, j), k * A.height
    if count == A.height:
        for i in range(count):
            put(D, base + i, at(D, base + i) + step * at(A.values, start + i))
    else:
        for e in range(start, start + count):
            i = base + at(A.rows, e)
            put(D, i, at(D, i) + step * at(A.values, e))


@helper
def _add_weighted(A: Any, j: int, step: float, h: Any, D: Any, k: int) -> None:
    """D[k] += step · h[k] · A[:, j]"""
    start, count, base = at(A.starts, j), at(A.starts, j + 1) - at(A.starts, j), k * A.height
    if count == A.height:
        for i in range(count):
            put(D, base + i, at(D, base + i) + step * at(h, base + i) * at(A.values, start + i))
    else:
        for e in range(start, start + count):
            i = base + at(A.rows, e)
            put(D, i, at(D, i) + step * at(h, i) * at(A.values, e))


@helper
def _couple(A: Any, j: int, steps: Any, q: Any, D: Any) -> None:
    """D[:, i] −= A[i, j] · (q[:, i] · steps[j]) · q[:, i]"""
    start, count, n, K = at(A.starts, j), at(A.starts, j + 1) - at(A.starts, j), A.height, D.shape[0]
    for e in range(count):
        i, shared = e if count == n else at(A.rows, start + e), 0.0
        for k in range(K):
            shared += at(q, k * n + i) * at(steps, j * K + k)
        shared *= at(A.values, start + e)
        for k in range(K):
            put(D, k * n + i, at(D, k * n + i) - shared * at(q, k * n + i))


@helper
def _minimize(block: Any, L: float, x: Any, G: Any, new: Any) -> None:
    """new = argmin G·(new − x) + ½ L ‖new − x‖² + g(new). Along a flat direction that is a bound, or 0."""
    first, stop, squares = block.first * x.shape[1], block.stop * x.shape[1], 0.0
    for e in range(first, stop):
        aim = L * at(x, e) - at(G, e) + block.tilt
        aim -= min(max(aim, -block.l1), block.l1)
        squares += aim * aim
        put(new, e, aim)
    kept = max(1 - block.group / math.sqrt(squares), 0.0) if block.group > 0 and squares > 0 else 1.0
    for e in range(first, stop):
        aim = kept * at(new, e)
        put(new, e, min(max(aim / (L + block.l2) if aim != 0 else 0.0, block.low), block.high))


@helper
def _rise(block: Any, x: Any, new: Any) -> float:
    """g(new) − g(x), summed from differences so that a small change keeps its digits."""
    rise = before = after = growth = 0.0
    for e in range(block.first * x.shape[1], block.stop * x.shape[1]):
        a, b = at(x, e), at(new, e)
        rise += block.l1 * (abs(b) - abs(a)) + (b - a) * (block.l2 * (a + b) / 2 - block.tilt)
        before, after, growth = before + a * a, after + b * b, growth + (b - a) * (a + b)
    if block.group > 0 and growth != 0:
        rise += block.group * growth / (math.sqrt(before) + math.sqrt(after))
    return rise


@helper
def _fetch(A: Any, g: Any, L: Any, x: Any, later: int, sooner: int) -> None:
    """Ask for the record of a `later` block, and for the start of the first column of a `sooner` one."""
    prefetch(g, later)
    prefetch(L, later)
    prefetch(A.starts, later)
    prefetch(x, later * x.shape[1])
    start = at(A.starts, g[sooner].first)
    for e in range(start, min(start + 128, at(A.starts, g[sooner].stop)), 8):
        prefetch(A.values, e)
        if A.rows.size:
            prefetch(A.rows, e)


@kernel
def sweep(A: Any, H: Any, g: Any, L: Any, visits: Any, x: Any, D: Any, work: Any) -> float:
    """A proximal gradient step of size 1/L on each of `visits`. Returns Σ L ‖move‖²."""
    K, moved = x.shape[1], 0.0
    for place, b in enumerate(visits):
        if place + 4 < len(visits) and at(visits, place + 4) != b + 4:  # a random order defeats the cache
            _fetch(A, g, L, x, at(visits, place + 4), at(visits, place + 2))
        block = g[b]
        for j in range(block.first, block.stop):
            for k in range(K):
                put(work, j * K + k, _dot(A, j, D, k))
        _minimize(block, at(L, b), x, work, work)
        for j in range(block.first, block.stop):
            squares = 0.0
            for k in range(K):
                step = at(work, j * K + k) - at(x, j * K + k)
                put(x, j * K + k, at(work, j * K + k))
                put(work, j * K + k, step)
                squares += step * step
                if step != 0 and H.diagonal.size:
                    _add_weighted(A, j, step, H.diagonal, D, k)
                elif step != 0:
                    _add(A, j, step, D, k)
            if squares != 0 and H.coupling.size:
                _couple(A, j, work, H.coupling, D)
            moved += (at(L, b) + block.l2) * squares
    return moved


@kernel
def approx(A: Any, h: Any, g: Any, L: Any, visits: Any, theta: float, pair: Any, work: Any) -> float:
    """One pass of APPROX (Fercoq and Richtárik) over as many uniform `visits` as there are blocks.

    The gradient is taken at θ²u + z, which is never formed: `pair` holds z, u and their shares of D.
    Returns the next θ.
    """
    z, u, Dz, Du = pair
    K, m = z.shape[1], len(visits)
    for b in visits:
        block = g[b]
        for j in range(block.first, block.stop):
            for k in range(K):
                work[j, k] = _dot(A, j, Dz, k) + theta**2 * _dot(A, j, Du, k)
        _minimize(block, m * theta * L[b], z, work, work)
        for j in range(block.first, block.stop):
            for k in range(K):
                step = work[j, k] - z[j, k]
                if step != 0:
                    lag = step * (m * theta - 1) / theta**2
                    z[j, k], u[j, k] = work[j, k], u[j, k] + lag
                    _add_weighted(A, j, step, h, Dz, k)
                    _add_weighted(A, j, lag, h, Du, k)
        theta *= (math.sqrt(theta**2 + 4) - theta) / 2
    return theta


@kernel
def correlate(A: Any, g: Any, blocks: Any, D: Any, G: Any) -> None:
    """G = AᵀDᵀ, in the rows of `blocks`."""
    for b in blocks:
        for j in range(g[b].first, g[b].stop):
            for k in range(D.shape[0]):
                G[j, k] = _dot(A, j, D, k)


@kernel
def combine(A: Any, columns: Any, steps: Any, out: Any) -> None:
    """out += (A[:, columns] steps)ᵀ"""
    for place, j in enumerate(columns):
        for k in range(out.shape[0]):
            if steps[place, k] != 0:
                _add(A, j, steps[place, k], out, k)


@kernel
def squared_norms(A: Any, columns: Any, h: Any, out: Any) -> None:
    """out = the largest over k of Σᵢ h[k, i] A[i, j]², for each j of `columns`."""
    for j in columns:
        start, count, out[j] = A.starts[j], A.starts[j + 1] - A.starts[j], 0.0
        for base in range(0, h.size, A.height):
            total = 0.0
            if count == A.height:
                for i in range(count):
                    total += at(h, base + i) * at(A.values, start + i) ** 2
            else:
                for e in range(start, start + count):
                    total += at(h, base + at(A.rows, e)) * at(A.values, e) ** 2
            out[j] = max(out[j], total)


@kernel
def center(values: Any, starts: Any, shares: Any, means: Any) -> None:
    """Subtract its mean from each full column. A constant column becomes exactly zero."""
    for j in range(len(means)):
        if starts[j + 1] - starts[j] == len(shares):
            start, origin, mean = starts[j], values[starts[j]], 0.0
            for i in range(len(shares)):
                mean += at(shares, i) * (at(values, start + i) - origin)
            means[j] = mean = mean + origin
            for i in range(len(shares)):
                put(values, start + i, at(values, start + i) - mean)


@kernel
def rise(g: Any, blocks: Any, x: Any, new: Any) -> float:
    """g(new) − g(x), over `blocks`."""
    total = 0.0
    for b in blocks:
        total += _rise(g[b], x, new)
    return total


@kernel
def gains(g: Any, blocks: Any, L: Any, x: Any, G: Any, work: Any, out: Any) -> None:
    """How far each block's step lowers the model that it minimizes. From x = 0 with L = 0, that is g*(−G)."""
    for place, b in enumerate(blocks):
        _minimize(g[b], L[b], x, G, work)
        change = _rise(g[b], x, work)
        for e in range(g[b].first * x.shape[1], g[b].stop * x.shape[1]):
            step = at(work, e) - at(x, e)
            change += step * (at(G, e) + L[b] * step / 2)
        out[place] = -change


@kernel
def violations(g: Any, blocks: Any, x: Any, G: Any, out: Any, free: Any) -> None:
    """The distance of −G to ∂g(x) for each block, and whether any of its entries is off the kinks of g."""
    for place, b in enumerate(blocks):
        block, norm, squares, loose = g[b], 0.0, 0.0, False
        first, stop = block.first * x.shape[1], block.stop * x.shape[1]
        if block.group > 0:
            for e in range(first, stop):
                norm += at(x, e) ** 2
        stiffness = block.l2 + (block.group / math.sqrt(norm) if norm > 0 else 0.0)
        for e in range(first, stop):
            value = at(x, e)
            slope = at(G, e) + stiffness * value - block.tilt
            upward = slope + (block.l1 if value >= 0 else -block.l1) if value < block.high else 0.0
            downward = -slope + (block.l1 if value <= 0 else -block.l1) if value > block.low else 0.0
            squares += min(upward, downward, 0.0) ** 2
            loose |= block.low < value < block.high and (value != 0 or block.l1 + block.group == 0)
        out[place], free[place] = max(math.sqrt(squares) - (0.0 if norm > 0 else block.group), 0.0), loose
