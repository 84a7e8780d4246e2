"""The best items for each user, without scoring most of them.

A float32 screen scores four users against a panel of items in registers. Only an item that may
beat a user's worst pick is scored again, in float64, and offered to that user's heap. A user
leaves as soon as the Cauchy–Schwarz bound on all later panels falls below that worst pick.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .jit import helper, intrinsic, kernel
from .vectors import VECTOR_BYTES, at, lanes, load, put, store, zeros

PANEL = 3 * VECTOR_BYTES // 4  # items screened together: three vectors
GROUP = 64  # users who share each panel while it is in cache; one bit of a mark each


@intrinsic
def _at_least(typer: Any, left: Any, right: Any) -> Any:
    """An integer whose bit k says that lane k of `left` is at least that of `right`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(left.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def _lowest_bit(typer: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@helper
def _screen(probes: Any, active: Any, quad: int, panels: Any, panel: int, tile: Any) -> None:
    """tile[r] = probes[active[quad + r]] @ panels[panel], for r = 0 to 3."""
    depth, step = probes.shape[1], lanes(panels)
    a, b = at(active, quad) * depth, at(active, quad + 1) * depth
    c, d = at(active, quad + 2) * depth, at(active, quad + 3) * depth
    a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = zeros(panels)
    for k in range(depth):
        line = (panel * depth + k) * PANEL
        v0, v1, v2 = load(panels, line), load(panels, line + step), load(panels, line + 2 * step)
        u = at(probes, a + k)
        a0, a1, a2 = a0 + u * v0, a1 + u * v1, a2 + u * v2
        u = at(probes, b + k)
        b0, b1, b2 = b0 + u * v0, b1 + u * v1, b2 + u * v2
        u = at(probes, c + k)
        c0, c1, c2 = c0 + u * v0, c1 + u * v1, c2 + u * v2
        u = at(probes, d + k)
        d0, d1, d2 = d0 + u * v0, d1 + u * v1, d2 + u * v2
    sums = (a0, a1, a2, b0, b1, b2, c0, c1, c2, d0, d1, d2)
    for place in range(12):
        store(tile, place * step, sums[place])


@helper
def _is_worse(score: float, item: int, other_score: float, other_item: int) -> bool:
    return (score < other_score) | ((score == other_score) & (item > other_item))


@helper
def _sift(scores: Any, items: Any, root: int, size: int, score: float, item: int) -> None:
    """Replace the worst pick of the heap of `size` that starts at the flat offset `root`."""
    hole, end = root, root + size
    while 2 * hole - root + 1 < end:
        child = 2 * hole - root + 1
        twin = min(child + 1, end - 1)
        child += _is_worse(at(scores, twin), at(items, twin), at(scores, child), at(items, child))
        if not _is_worse(at(scores, child), at(items, child), score, item):
            break
        put(scores, hole, at(scores, child))
        put(items, hole, at(items, child))
        hole = child
    put(scores, hole, score)
    put(items, hole, item)


@helper
def _dot(users: Any, user: int, factor: Any, row: int) -> float:
    rank, product = factor.shape[1], 0.0
    for k in range(rank):
        product += at(users, user * rank + k) * at(factor, row * rank + k)
    return product


@helper
def _offer(users: Any, user: int, catalog: Any, row: int, scores: Any, items: Any) -> None:
    """A positive score is scaled by the item's freshness. The screen scales every score, and so errs high."""
    factor, bias, freshness, first = catalog[:4]
    n, score = scores.shape[1], _dot(users, user, factor, row) + at(bias, row)
    if score > 0 and len(freshness):
        score *= at(freshness, row)
    if _is_worse(at(scores, user * n), at(items, user * n), score, first + row):
        _sift(scores, items, user * n, n, score, first + row)


@helper
def _gauge(users: Any, longest: float, largest_bias: float, probes: Any, gauges: Any) -> None:
    """`probes` get the users, scaled so that screened scores lie within ±1; `gauges` (norm, scale)."""
    rank = users.shape[1]
    for user in range(len(users)):
        norm = np.sqrt(_dot(users, user, users, user))
        span = norm * longest + largest_bias
        scale = 1 / span if span > 0 else 1.0
        for k in range(rank):
            put(probes, user * (rank + 1) + k, at(users, user * rank + k) * (scale * longest))
        put(probes, user * (rank + 1) + rank, scale * largest_bias)
        put(gauges, 2 * user, norm)
        put(gauges, 2 * user + 1, scale)


@helper
def _mark(marks: Any, starts: Any, seen: Any, first: int, low: int, high: int, bit: int) -> None:
    """Set each user's bit on the items that the user has seen; with `bit` 0, wipe those marks."""
    for user in range(low, high):
        for entry in range(at(starts, user), at(starts, user + 1)):
            row = at(seen, entry) - first
            if 0 <= row < marks.size:
                put(marks, row, (at(marks, row) | (bit << (user - low))) if bit else 0)


@kernel
def offer_items(
    users: np.ndarray,
    starts: np.ndarray,
    seen: np.ndarray,
    catalog: Any,
    scores: np.ndarray,
    items: np.ndarray,
    marks: np.ndarray,
    probes: np.ndarray,
    gauges: np.ndarray,
    active: np.ndarray,
    tile: np.ndarray,
) -> None:
    """Offer every unseen item of a `Catalog` to the heaps (scores, items), a row for each user.

    `marks` is zero for each item, and is left so. The arrays after it are to work in.
    """
    n, step = scores.shape[1], lanes(tile)
    first, order, panels, reach, largest_bias = catalog[3:]
    _gauge(users, at(reach, 0), largest_bias, probes, gauges)
    slack = (probes.shape[1] + 4) * 2.0**-23  # more than the screen's rounding error
    for low in range(0, len(users), GROUP):
        count = min(GROUP, len(users) - low)
        high = low + count
        _mark(marks, starts, seen, first, low, high, 1)
        for slot in range(count):
            put(active, slot, low + slot)
        for panel in range(len(panels)):
            kept = 0
            for slot in range(count):
                user = at(active, slot)
                put(active, kept, user)
                bound = at(gauges, 2 * user) * at(reach, 2 * panel) + at(reach, 2 * panel + 1)
                kept += (at(scores, user * n) - bound) * at(gauges, 2 * user + 1) <= slack
            count = kept
            if count == 0:
                break
            real = (1 << min(PANEL, len(order) - panel * PANEL)) - 1
            for slot in range(count):
                if slot % 4 == 0:
                    _screen(probes, active, slot, panels, panel, tile)
                user, line = at(active, slot), slot % 4 * PANEL
                bar = zeros(tile) + (at(scores, user * n) * at(gauges, 2 * user + 1) - slack)
                hits = 0
                for part in range(0, PANEL, step):
                    hits |= _at_least(load(tile, line + part), bar) << part
                hits &= real
                while hits:
                    row = at(order, panel * PANEL + _lowest_bit(hits))
                    hits &= hits - 1
                    if not at(marks, row) >> (user - low) & 1:
                        _offer(users, user, catalog, row, scores, items)
        _mark(marks, starts, seen, first, low, high, 0)


@kernel
def offer_candidates(
    users: np.ndarray,
    starts: np.ndarray,
    seen: np.ndarray,
    catalog: Any,
    scores: np.ndarray,
    items: np.ndarray,
    marks: np.ndarray,
    candidates: np.ndarray,
) -> None:
    """The same for those of the `candidates` that the catalog has, with no screen. Each is offered once."""
    first = catalog[3]
    for user in range(len(users)):
        _mark(marks, starts, seen, first, user, user + 1, 1)
        for place in range(len(candidates)):
            row = at(candidates, place) - first
            if 0 <= row < marks.size and not at(marks, row):
                put(marks, row, 1)
                _offer(users, user, catalog, row, scores, items)
        for place in range(len(candidates)):
            row = at(candidates, place) - first
            if 0 <= row < marks.size:
                put(marks, row, 0)
        _mark(marks, starts, seen, first, user, user + 1, 0)


@kernel
def sort_heaps(scores: np.ndarray, items: np.ndarray) -> None:
    """Turn each row from a heap into a list, best first."""
    n = scores.shape[1]
    for root in range(0, scores.size, n):
        for size in range(n - 1, 0, -1):
            score, item = at(scores, root + size), at(items, root + size)
            put(scores, root + size, at(scores, root))
            put(items, root + size, at(items, root))
            _sift(scores, items, root, size, score, item)
