"""Counting sorts of positions, and binary searches. Positions are trusted to be in range."""

import numpy as np

from .jit import helper, kernel
from .vectors import at, put


@kernel
def tally(keys: np.ndarray, first: int, counts: np.ndarray) -> None:
    """Add to counts[k] the number of keys equal to first + k."""
    for j in range(len(keys)):
        k = at(keys, j) - first
        put(counts, k, at(counts, k) + 1)


@kernel
def scatter(
    keys: np.ndarray,
    first: int,
    cursors: np.ndarray,
    columns: tuple[np.ndarray, ...],
    targets: tuple[np.ndarray, ...],
) -> None:
    """Copy the entries whose key is first + k to cursors[k] and on, in each column's target."""
    for j in range(len(keys)):
        k = at(keys, j) - first
        slot = at(cursors, k)
        put(cursors, k, slot + 1)
        for c in range(len(columns)):
            put(targets[c], slot, at(columns[c], j))


@kernel
def gather(table: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """table[indices], which NumPy would do by way of a 64-bit copy of the indices."""
    for j in range(len(indices)):
        out[j] = at(table, at(indices, j))


@kernel
def copy_runs(
    source: np.ndarray, firsts: np.ndarray, counts: np.ndarray, places: np.ndarray, target: np.ndarray
) -> None:
    """Copy counts[i] numbers from source[firsts[i]] on to target[places[i]] on."""
    for i in range(len(counts)):
        first, place = at(firsts, i), at(places, i)
        for j in range(at(counts, i)):
            put(target, place + j, at(source, first + j))


@kernel
def find_shards(
    rows: np.ndarray, cuts: np.ndarray, hints: np.ndarray, shift: int, shards: np.ndarray
) -> None:
    """The shard of each row. hints[h] is the shard of row h << shift."""
    for j in range(len(rows)):
        row = at(rows, j)
        shard = at(hints, row >> shift)
        while row >= at(cuts, shard + 1):
            shard += 1
        shards[j] = shard


@kernel
def count_repeats(starts: np.ndarray, others: np.ndarray) -> int:
    """How many entries name the same cell as the one before, or −1 if some row is out of order."""
    modes, entries = others.shape
    repeats = 0
    for row in range(len(starts) - 1):
        for j in range(starts[row] + 1, starts[row + 1]):
            step, k = at(others, j) - at(others, j - 1), 1
            while step == 0 and k < modes:
                step = at(others, k * entries + j) - at(others, k * entries + j - 1)
                k += 1
            if step < 0:
                return -1
            repeats += step == 0
    return repeats


@helper
def _compare(left: np.ndarray, i: int, i_end: int, right: np.ndarray, j: int, j_end: int) -> int:
    """Negative, zero or positive as left[i:i_end] sorts before, with or after right[j:j_end]."""
    while i < i_end and j < j_end:
        if at(left, i) != at(right, j):
            return -1 if at(left, i) < at(right, j) else 1
        i, j = i + 1, j + 1
    return (i_end - i) - (j_end - j)


@kernel
def search_text(
    starts: np.ndarray, text: np.ndarray, wanted_starts: np.ndarray, wanted: np.ndarray, places: np.ndarray
) -> None:
    """The place p of each wanted string among sorted ones, or ~p if it is absent and belongs before p."""
    for j in range(len(places)):
        low, high = 0, len(starts) - 1
        places[j] = -1
        while low < high:
            k = (low + high) >> 1
            sign = _compare(text, starts[k], starts[k + 1], wanted, wanted_starts[j], wanted_starts[j + 1])
            if sign == 0:
                places[j] = k
                break
            if sign < 0:
                low = k + 1
                places[j] = ~low
            else:
                high = k


@kernel
def insert_text(
    starts: np.ndarray, text: np.ndarray, new_starts: np.ndarray, new: np.ndarray, places: np.ndarray
) -> None:
    """Insert new string j before old string places[j], in arrays that have room for them at their ends."""
    end = len(starts) - 1 - len(places)  # old strings from here on have moved
    for j in range(len(places) - 1, -1, -1):
        begin, shift = starts[places[j]], new_starts[j + 1]
        for i in range(starts[end] - 1, begin - 1, -1):
            put(text, i + shift, at(text, i))
        for k in range(end, places[j] - 1, -1):
            starts[k + j + 1] = starts[k] + shift
        for i in range(new_starts[j], shift):
            put(text, begin + i, at(new, i))
        end = places[j]


@helper
def _bisect(items: np.ndarray, low: int, high: int, wanted: int) -> int:
    """The first place from `low` up to `high` whose item is at least `wanted`; or `high`."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if at(items, middle) < wanted else (low, middle)
    return low


@kernel
def search_rows(
    starts: np.ndarray, items: np.ndarray, rows: np.ndarray, wanted: np.ndarray, spans: np.ndarray
) -> None:
    """Where the run of wanted[j] begins and ends among the ascending `items` of rows[j], as spans[:, j]."""
    for j in range(len(wanted)):
        end = at(starts, at(rows, j) + 1)
        spans[0, j] = _bisect(items, at(starts, at(rows, j)), end, at(wanted, j))
        spans[1, j] = _bisect(items, spans[0, j], end, at(wanted, j) + 1)


@kernel
def count_common(starts: np.ndarray, items: np.ndarray, bounds: np.ndarray, wanted: np.ndarray) -> int:
    """How many of each row's `wanted`, which `bounds` cuts into rows, are among its ascending `items`."""
    count = 0
    for i in range(len(bounds) - 1):
        for j in range(at(bounds, i), at(bounds, i + 1)):
            low = _bisect(items, at(starts, i), at(starts, i + 1), at(wanted, j))
            count += low < at(starts, i + 1) and at(items, low) == at(wanted, j)
    return count
