"""What a column's first rows show of its role, where its name does not settle that."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .tables import Table

ENOUGH = 8  # rows; among fewer, any pattern may be chance
_ROWS = 20_000


def codes(table: Table, column: int) -> np.ndarray:
    """The first cells, with a number for each distinct one, and −1 for a blank."""
    cells = table.sample[column][:_ROWS]
    cells = getattr(cells, "storage", cells)
    cells = pc.if_else(pc.equal(cells, ""), None, cells) if pa.types.is_string(cells.type) else cells
    try:
        return cells.dictionary_encode().indices.fill_null(-1).to_numpy().astype(np.int64)
    except pa.ArrowNotImplementedError:  # as for pandas' intervals
        return np.zeros(len(cells), np.int64)


def distinct_share(table: Table, column: int) -> float:
    found = codes(table, column)
    return int(found.max() + 1) / max(1, int((found >= 0).sum()))


def are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.floor(numbers)).all())


def counts_rows(table: Table, column: int) -> bool:
    """Whether it counts from 0 or 1, or rises as what is left of such a count does."""
    firsts = [str(cell) for cell in table.sample[column][:100].to_pylist()]
    if any(firsts == [str(start + row) for row in range(len(firsts))] for start in (0, 1)):
        return True
    numbers = table.numbers(column)
    rises = len(numbers) >= ENOUGH and (np.diff(numbers) > 0).all()
    return bool(rises) and are_whole(numbers) and distinct_share(table, column) == 1


def determined_by(table: Table, column: int, others: list[int]) -> list[str]:
    """The other columns whose every id has one value of this one, as an item has one price."""
    own, found = codes(table, column) + 1, []
    varied = 1 - np.bincount(own).max() / len(own)
    for other in others:
        ids = codes(table, other) + 1
        last = np.zeros(ids.max() + 1, np.int64)
        last[ids] = own
        if (len(ids) - ids.max()) * varied >= ENOUGH and (last[ids] == own).all():
            found.append(f"depends on {table.label(other)} alone")
    return found[:1]


def tells_apart(table: Table, column: int, others: list[int]) -> bool:
    """Whether many rows would be repeats of one cell without it, while its own ids recur, as a mode's do."""
    rows = np.column_stack([codes(table, at) for at in (*others, column)])
    without, within = (len(np.unique(cells, axis=0)) for cells in (rows[:, :-1], rows))
    return without < 0.75 * within and distinct_share(table, column) <= 0.5
