"""Long tables as parts: each is read once, and its labels become positions among the sorted ids."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..bars import tracked
from ..errors import InputError
from ..kernels.jit import frozen
from ..kernels.sorting import gather, tally
from ..readers.sources import Batch, TableSource
from ..runtime.forecast import ID_COPIES, ID_GROWTH, DataSize
from ..runtime.scratch import Scratch, ScratchArray
from ..runtime.workspace import Workspace
from .bad_cells import check_length
from .cells import Loose, Part, Sparse
from .counting import table_size
from .ids import FROM_TABLE, Ids
from .keys import (
    PLAIN,
    Keys,
    as_integers,
    as_whole_floats,
    firsts,
    from_buffers,
    is_text,
    joined,
    text_buffers,
    to_keys,
    unify,
)
from .merging import SortedKeys
from .precision import cast
from .sorting import SHARD_COST

_ROW_BYTES = 32  # that a column of a run needs while it is read and coded
_RUN_BYTES = 9 << 20  # of one id column, so that long text makes short runs
_TEXT_COPIES = 4  # of a run's text at once: as read, as it waits, joined, and its distinct ids
_KEYS_SHARE = 1 / 16  # of the room, for the runs' keys


class _Coded(NamedTuple):
    """An id column of a run: its distinct keys in order, and each row's place among them."""

    keys: list[ScratchArray]  # the numbers, or the offsets and bytes of text
    kind: str
    codes: ScratchArray
    fullest: int  # the most rows that have one key

    @property
    def key_bytes(self) -> int:
        return sum(array.nbytes for array in self.keys)

    @property
    def is_text(self) -> bool:
        return len(self.keys) == 2

    def load_keys(self) -> Keys:
        arrays = [load() for load in self.keys]
        return from_buffers(*arrays) if self.is_text else arrays[0]


class _Run(NamedTuple):
    columns: list[_Coded]
    values: ScratchArray | None
    times: ScratchArray | None
    weights: ScratchArray | None


class Table(NamedTuple):
    blank: Sparse
    parts: list[Part]
    sizes: list[int]
    left_out: Counter[str]
    release: Callable[[], None]  # frees the parts, once they are sorted


class _PartScratch:
    """Where a part's runs go. The bytes of their keys are not known ahead, so those may overflow to files."""

    def __init__(self, scratch: Scratch, overflow: Scratch, allowance: float) -> None:
        self.put, self._overflow, self._allowance = scratch.put, overflow, allowance

    def put_keys(self, array: np.ndarray) -> ScratchArray:
        self._allowance -= array.nbytes
        return self.put(array) if self._allowance >= 0 else self._overflow.put(array)


def read_table(source: TableSource, dtype: np.dtype, work: Workspace) -> Table:
    modes = len(source.names)
    text_bytes = _TEXT_COPIES * min(int(source.rows * source.id_letters), modes * _RUN_BYTES)
    task_bytes = max(min(source.rows, SHARD_COST) * _ROW_BYTES * (modes + 1), text_bytes)

    def reserve(shared_bytes: float) -> None:
        if task_bytes + shared_bytes > work.room:  # the refusal is to name a budget for the whole table
            work.expect(table_size(source, dtype.itemsize, work.runner))
        work.reserve(task_bytes, int(shared_bytes))

    reserve(0)
    room, for_scratch = work.room, work.scratch_room()
    row_bytes = 8 * modes + dtype.itemsize * (1 + source.weighted) + 8
    scratch, overflow = work.scratch(source.rows * row_bytes), work.overflow()
    # Keys in memory count towards the scratch's share of the room. If it is in files, so are they all.
    for_keys = max(0, min(_KEYS_SHARE * room, for_scratch - scratch.claim)) if scratch.claim else 0
    reserve(for_keys)
    allowance = for_keys * work.processes / len(source.parts)
    runs: list[_Run] = []
    left_out: Counter[str] = Counter()
    tasks = ((part, dtype, _PartScratch(scratch, overflow, allowance)) for part in source.parts)
    read = work.runner.map(_read_part, tasks)
    for found, skipped in tracked(read, "Reading", len(source.parts), "parts"):
        runs += found
        left_out.update(skipped)
    if not runs:
        raise InputError(f"The table has no rows to fit: {source.describe((), left_out)}. Give one that has.")
    ids: list[Ids] = []
    maps = []
    keys_held = min(for_keys, sum(column.key_bytes for run in runs for column in run.columns))
    for mode, name in enumerate(source.names):
        columns, held = [run.columns[mode] for run in runs], keys_held + sum(each.nbytes for each in ids)
        growth = ID_COPIES if work.runner.remote and columns[0].is_text else ID_GROWTH
        gathered, most = SortedKeys(), (work.room - task_bytes) / growth
        groups = ((columns[run.start : run.stop], most) for run in work.runner.runs(len(columns)))
        for keys in work.runner.map(_keys_of, groups):
            if keys is None:
                reserve(work.room)  # which refuses, since a task needs some room too
            gathered.add(keys)
            reserve(held + growth * gathered.nbytes)
        ids.append(_as_ids(gathered.result(), columns, name, source.text_ids))
        known = work.runner.share(_indexed, ids[-1])
        maps.append(list(work.runner.map(_positions, ((column, known, scratch) for column in columns))))
        scratch.discard(array for column in columns for array in column.keys)
    valued, timed = runs[0].values is not None, all(run.times is not None for run in runs)
    parts: list[Part] = [
        partial(_decode, [column.codes for column in run.columns], places, run[1:], dtype)
        for run, *places in zip(runs, *maps, strict=True)
    ]
    blank = Sparse(tuple(ids), dtype, (), left_out=left_out["without a value"], valued=valued, timed=timed)
    blank = replace(blank, weighted=source.weighted, dated=source.dated, coding=source.coding)
    sizes = [run.columns[0].codes.shape[0] for run in runs]
    fullest = max(sum(run.columns[mode].fullest for run in runs) for mode in range(modes))
    largest, id_bytes = min(sum(sizes), max(SHARD_COST, fullest)), sum(each.nbytes for each in ids)
    work.expect(DataSize(blank.shape, sum(sizes), largest, id_bytes, dtype.itemsize))
    return Table(blank, parts, sizes, left_out, partial(_release, runs, maps, scratch))


def _release(runs: list[_Run], maps: list[list[ScratchArray]], scratch: Scratch) -> None:
    for run, *places in zip(runs, *maps, strict=True):
        codes = [column.codes for column in run.columns]
        scratch.discard(filter(None, [*codes, *places, *run[1:]]))
    scratch.claim = 0


def _read_part(
    part: Callable[[], Iterator[Batch]], dtype: np.dtype, scratch: _PartScratch
) -> tuple[list[_Run], Counter[str]]:
    runs: list[_Run] = []
    waiting: list[Batch] = []
    filled = 0.0  # the share of a run that waits
    left_out: Counter[str] = Counter()
    for batch in part():
        left_out.update(batch.left_out)
        rows, widest = len(batch.ids[0]), max(column.nbytes for column in batch.ids)
        most = max(1, min(SHARD_COST, _RUN_BYTES * rows // max(widest, 1)))
        for low in range(0, rows, most):
            span, share = slice(low, low + most), min(most, rows - low) / most
            if filled + share > 1:
                runs.append(_run(waiting, dtype, scratch))
                waiting, filled = [], 0.0
            numbers = batch.values, batch.times, batch.weights
            values, times, weights = (None if column is None else column[span] for column in numbers)
            waiting.append(Batch(tuple(column[span] for column in batch.ids), values, times, {}, weights))
            filled += share
    return [*runs, _run(waiting, dtype, scratch)] if waiting else runs, left_out


def _run(batches: Sequence[Batch], dtype: np.dtype, scratch: _PartScratch) -> _Run:
    ids, values, times, _, weights = zip(*batches, strict=True)
    return _Run(
        [_code(column, scratch) for column in zip(*ids, strict=True)],
        None if values[0] is None else scratch.put(cast(np.concatenate(values), dtype)),
        None if times[0] is None else scratch.put(np.concatenate(times)),
        None if weights[0] is None else scratch.put(cast(np.concatenate(weights), dtype)),
    )


def _code(pieces: Sequence[pa.Array], scratch: _PartScratch) -> _Coded:
    sets, kinds = zip(*map(to_keys, pieces), strict=True)
    keys, codes = _distinct(joined(unify(sets)))
    if not is_text(keys) and keys[-1] != keys[-1]:
        raise InputError("An id column holds NaN, which names no row. Remove those rows or give them ids.")
    arrays = text_buffers(keys) if is_text(keys) else (keys,)
    counts = np.zeros(len(keys), np.int64)
    tally(frozen(codes), 0, counts)
    return _Coded(
        list(map(scratch.put_keys, arrays)), _one_kind(kinds), scratch.put(codes), int(counts.max())
    )


def _distinct(keys: Keys) -> tuple[Keys, np.ndarray]:
    """What `np.unique` gives with its inverse, sooner for text and for integers that lie close together."""
    if is_text(keys):
        coded = keys.dictionary_encode()
        order = firsts(coded.dictionary)
        ranks = np.empty(len(order), np.int32)
        ranks[order] = np.arange(len(order), dtype=np.int32)
        return coded.dictionary.take(order), _look_up(ranks, coded.indices.to_numpy())
    if keys.dtype == np.int64 and (span := int(keys.max()) - (least := int(keys.min()))) < 2 * len(keys):
        offsets, counts = np.empty(len(keys), np.int32), np.zeros(span + 1, np.int64)
        np.subtract(keys, least, out=offsets, casting="unsafe")
        tally(frozen(offsets), 0, counts)
        return np.flatnonzero(counts) + least, _look_up(np.cumsum(counts > 0, dtype=np.int32) - 1, offsets)
    keys, codes = np.unique(keys, return_inverse=True)
    return keys, codes.astype(np.int32)


def _look_up(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
    found = np.empty(len(indices), np.int32)
    gather(frozen(table), frozen(indices), found)
    return found


def _one_kind(kinds: Sequence[str]) -> str:
    return kinds[0] if len(set(kinds)) == 1 else PLAIN


def _as_ids(keys: Keys, columns: Sequence[_Coded], name: str, text_ids: bool) -> Ids:
    for as_numbers in (as_integers, as_whole_floats):
        if text_ids and is_text(keys) and (whole := as_numbers(keys)) is not None:
            keys = np.sort(whole)
    check_length(len(keys))
    return Ids(keys, name, _one_kind([column.kind for column in columns]), FROM_TABLE)


def _keys_of(columns: Sequence[_Coded], most: float) -> Keys | None:
    """The runs' distinct keys, or None if they take more than `most` bytes."""
    if len(columns) == 1:
        return columns[0].load_keys()
    gathered = SortedKeys()
    for column in columns:
        gathered.add(column.load_keys())
        if gathered.nbytes > most:
            return None
    return gathered.result()


def _indexed(ids: Ids) -> Ids:
    """Ready for look-ups from several threads at once."""
    ids.positions(ids.take([0]))
    return ids


def _positions(column: _Coded, ids: Ids, scratch: Scratch) -> ScratchArray:
    return scratch.put(ids.positions(Ids(column.load_keys(), kind=column.kind)).astype(np.int32))


def _decode(
    codes: Sequence[ScratchArray],
    places: Sequence[ScratchArray],
    columns: Sequence[ScratchArray | None],
    dtype: np.dtype,
) -> Loose:
    values, times, weights = columns
    coords = tuple(_look_up(positions(), column()) for column, positions in zip(codes, places, strict=True))
    numbers = values() if values else np.ones(len(coords[0]), dtype)
    return Loose(coords, numbers, weights() if weights else None, times() if times else None)
