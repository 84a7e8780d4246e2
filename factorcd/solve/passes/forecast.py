"""The most that a fit's `Plan` will reserve, from the size of data that is yet to be sorted."""

import math

from ...data.dense import cut_slabs
from ...data.slab_entries import SHARD_ROWS
from ...data.sorting import most_shard_rows
from ...runtime.forecast import DataSize, Need
from . import bands, budget
from .tables import moment_columns


def fit_need(size: DataSize, width: int, covariance: int, returned: bool, is_quadratic: bool = True) -> Need:
    """For rows of `width` numbers and `covariance` more. `returned` factors have no store to stay in."""
    row = size.itemsize * (width + covariance)
    # Weights, the model or the loss may make entries of a dense array.
    need = _sparse_need(size, width, covariance, is_quadratic)
    if size.dense:
        lead, cuts = cut_slabs(size.shape)
        longest = max(size.shape[:lead] + size.shape[lead + 1 :] + (int(cuts[1]) + 1,))
        slabs = budget.slab_bytes(size.shape, lead, int(cuts[1]) + 1, width, size.itemsize)
        need = max(need, budget.rows_task(longest, width, covariance, size.itemsize) + sum(slabs))
        if not is_quadratic:
            need = max(need, _slab_entries_need(size, lead, int(cuts[1]) + 1, width))
    return Need(need + size.id_bytes, 2 * row * sum(size.shape) * returned)


def walk_need(size: DataSize, width: int) -> int:
    """What smooth modes add to that, whichever they are."""
    shard = max(SHARD_ROWS, *(most_shard_rows(rows, size.entries) for rows in size.shape))
    if size.dense:
        shard = max(shard, int(cut_slabs(size.shape)[1][1]) + 1)
    return budget.window_task(max(size.shape), shard, width, size.itemsize) + budget.WALK_BYTES * sum(
        size.shape
    )


def _slab_entries_need(size: DataSize, lead: int, rows: int, width: int) -> int:
    item, others = size.itemsize, size.shape[:lead] + size.shape[lead + 1 :]
    shard = min(max(others), SHARD_ROWS)
    task = budget.rows_task(max(rows, shard), width, 0, item)
    task += budget.entry_task(len(size.shape), item, False, False) * rows * math.prod(others)
    table = budget.table_row(width, 0, item) * sum(others) * (2 if size.remote else 1)
    numbers = width + (width * (width + 1) // 2 if width <= bands.WIDEST else 0)
    sums = max(shard * budget.sums_row(numbers, item), max(others) * budget.sums_row(width, item))
    return task + int(table / budget.WHOLE_SHARE) + budget.SUMS_AT_ONCE * sums


def _sparse_need(size: DataSize, width: int, covariance: int, is_quadratic: bool) -> int:
    shape, item = size.shape, size.itemsize
    shard_rows = [most_shard_rows(rows, size.entries) for rows in shape]
    task = budget.rows_task(max(shard_rows), width, covariance, item)
    task += budget.entry_task(len(shape), item, True, is_quadratic) * size.task_entries
    moments = moment_columns(width, covariance) if covariance else 0
    row = budget.table_row(width, moments, item) * (2 if size.remote else 1)
    fixed = sorted(shape)[1:]
    gathered = budget.gathered_table(fixed, size.task_entries, row)
    # Either no mode streams, or one does while another may keep a smaller table whole.
    none_streams = int(row * sum(fixed) / budget.WHOLE_SHARE)
    table = min(none_streams, gathered + min(gathered, row * (sum(shape) - max(shape))))
    tall = item * (width + moments) * max(shape)
    if tall < bands.LEAST_BYTES:
        return task + table
    numbers = width + moments + (width * (width + 1) // 2 if width <= bands.WIDEST else 0)
    block = min(sorted(shard_rows)[-2] * budget.sums_row(numbers, item), tall // bands.SAVING)
    return task + table + budget.SUMS_AT_ONCE * block
