"""Holding data out. A seeded hash of the cell decides, so no runner, order or format changes a split."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import draw_seed, flag, one_of
from ..errors import InputError, warn
from ..modes import Modes
from ..parameters import SHAPED, SPLITS
from ..runtime.workspace import Workspace, workspace
from ..storage.addresses import locate
from ..storage.arrays import Loader
from ..storage.stores import Path
from ..storage.writer import Writer
from .cells import Cells, Dense, Entries, LoadEntries, Loose, Sparse
from .dataset import Dataset, save_dataset
from .dense import slab_cells, with_statistics
from .ingestion import as_cells
from .moving import fetched
from .reshaping import chosen_cells, new_cells, observed_entries, part_size
from .sorting import reserve_sorting, sort
from .times import Timeline, checked_moment

Choice = Callable[[Entries], np.ndarray]  # which of the entries of a shard of mode 0 are held out
_CACHED_LOTS = 1 << 15  # few enough to be mixed in the cache
_SIDES = ("train", "test")


def split(
    data: Any,
    test: float = 0.2,
    *,
    by: str = "entry",
    at: Any = None,
    mode: int | str | None = None,
    random_state: Any = None,
    memory: str | float | None = None,
    client: Any = None,
    out: Path | None = None,
    overwrite: bool = False,
) -> tuple[Dataset, Dataset]:
    """Divide data into a training set and a test set over the same ids.

    Parameters
    ----------
    data : Dataset, or anything that `ingest` reads without options
        The data to divide.
    test : float, default 0.2
        The share to hold out.
    by : {"entry", "user", "time", "fiber", "slice"}, default "entry"
        "entry" holds each cell out with that probability. "user" holds out that share of the cells in
        each row of the first mode, and leaves every row at least one. "time" holds out the latest entries.
        "fiber" holds out, with that probability, all the cells that differ only in `mode`, such as a
        station's whole day. "slice" holds out that share of the rows of `mode`, with all their cells.
    at : date, number or str, optional
        Split by time, and hold out the entries from this time on, whatever `test`. It is a date (in UTC
        unless it has a zone), a number in the time column's units, or a duration before the latest entry,
        such as "-1d".
    mode : int or str, optional
        The number or name of the mode, for fibers and slices; the last by default.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same split of the same data.
    memory, client : optional
        As in `ingest`.
    out : path or URL, optional
        A folder in which to keep the two sets, as train.zarr and test.zarr.
    overwrite : bool, default False
        Replace another split that `out` holds.

    Returns
    -------
    train, test : Dataset

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> train, test = fcd.split(np.ones((100, 10)), 0.2, by="user", random_state=0)
    >>> train.nnz, test.nnz
    (800, 200)
    """
    test, seed = checks.share("test", test), draw_seed(random_state)
    by = split_by(by, at)
    check_split(by, mode)
    with contextlib.ExitStack() as stack:
        paths = [] if out is None else [locate(out) / f"{side}.zarr" for side in _SIDES]
        writers = [
            stack.enter_context(Writer(path, "dataset", flag("overwrite", overwrite))) for path in paths
        ]
        work = stack.enter_context(workspace(None, memory, client, writers[0].scratch if writers else None))
        cells = as_cells(data, work, layout="long")
        sides = split_cells(cells, test, by, seed, work, mode, at)
        along = f" of mode {split_mode(cells, mode)}" if by in SHAPED else ""
        size = f"test={test:g}" if at is None else f"at={at if isinstance(at, Real) else str(at)!r}"
        how = f"side of a split by {by}{along} with {size}" + ("" if by == "time" else f" and seed {seed}")
        both = [Dataset(cells, f"the {side} {how}") for cells, side in zip(sides, _SIDES, strict=True)]
        if not (sides[0].nnz and sides[1].nnz):
            raise InputError(
                f"A split by {by} with {size} leaves {sides[0].nnz:,} entries to train on and "
                f"{sides[1].nnz:,} to test on. "
                + ("Give more data, another share or another by=." if at is None else "Give another time.")
            )
        if writers:
            both = [save_dataset(side, writer, work) for side, writer in zip(both, writers, strict=True)]
        train, held_out = (replace(side, _cells=fetched(side._cells, work)) for side in both)
        return train, held_out


def split_by(by: str, at: Any) -> str:
    if at is None:
        return by
    checked_moment("at", at)
    if by not in ("entry", "time"):
        raise InputError(f'at is the time at which to split, and by is {by!r}. Give by="time".')
    return "time"


def check_split(by: object, mode: object, choices: Sequence[str] = SPLITS, prefix: str = "") -> None:
    """`prefix` is that of the two arguments' names."""
    if one_of(f"{prefix}by", by, choices) not in SHAPED and mode is not None:
        raise InputError(
            f'{prefix}mode says which fibers or slices to hold out. Give {prefix}by="fiber" or '
            f'{prefix}by="slice", or leave it out.'
        )


def split_mode(cells: Cells, mode: int | str | None) -> int:
    return Modes.of(cells.ids).number(-1 if mode is None else mode)


def split_cells(
    cells: Cells,
    share: float,
    by: str,
    seed: int,
    work: Workspace,
    mode: int | str | None = None,
    at: Any = None,
) -> tuple[Cells, Sparse]:
    """The training side, which is dense if the data is, and the test side. Either may be empty."""
    if by == "time" and not (isinstance(cells, Sparse) and cells.timed):
        raise InputError(
            "The data has no times to split by. Name their column with time= in ingest, "
            "or give by='entry' or by='user'."
        )
    keys = np.random.SeedSequence(seed).generate_state(len(cells.ids) + 1, np.uint64) | np.uint64(1)
    limit = int(share * 2**32)
    if by in SHAPED:  # cells that differ only in modes whose key is 0 draw the same lot
        along = split_mode(cells, mode)
        keys[:-1] *= (np.arange(len(cells.ids)) == along) == (by == "slice")
        if by == "slice":
            limit = _slice_limit(cells.shape[along], share, keys[[along, -1]])
    if isinstance(cells, Dense):
        return _split_dense(cells, share, limit if by != "user" else None, keys, work)
    if by == "time":
        return split_at(cells, _first_test_time(cells, share, at, work), work)
    held = partial(_held_by_user, share, keys) if by == "user" else partial(_held_by_lot, limit, keys)
    return _sides(cells, held, work)


def split_at(cells: Sparse, time: float, work: Workspace) -> tuple[Sparse, Sparse]:
    """The entries before that time or with none, and the others."""
    return _sides(cells, partial(_held_by_time, time), work)


def _sides(cells: Sparse, held: Choice, work: Workspace) -> tuple[Sparse, Sparse]:
    largest = int(cells.layouts[0].sizes.max())
    reserve_sorting(cells, largest, work)
    train, test = (
        sort([partial(_side, shard, held, side) for shard in cells.layouts[0].shards], cells, work, largest)
        for side in (False, True)
    )
    return train, test


def fold_of(test: Sparse, number: int, count: int) -> Sparse:
    """Every so manyth cell, for mode 0 alone."""
    layout = test.layouts[0]
    shards = tuple(partial(_every_nth, shard, number, count) for shard in layout.shards)
    return replace(test, layouts=(replace(layout, shards=shards, sizes=-(-layout.sizes // count)),))


def _every_nth(shard: LoadEntries, number: int, count: int) -> Entries:
    entries = shard()
    kept = np.flatnonzero((np.cumsum(new_cells(entries)) + entries.first) % count == number)
    weights = None if entries.weights is None else entries.weights[kept]
    others = entries.others.take(kept, axis=1)
    return Entries(entries.first, kept.searchsorted(entries.starts), others, entries.values[kept], weights)


def _side(shard: LoadEntries, held: Choice, side: bool) -> Loose:
    entries = shard()
    return entries.loose(0).select(np.flatnonzero(held(entries) == side))


def _lots(coords: tuple[np.ndarray, ...], keys: np.ndarray) -> np.ndarray:
    """A number below 2³² for each cell: SplitMix64's mixing of a random sum of its positions."""
    lots = keys[-1:]
    for index, key in zip(coords, keys, strict=False):
        lots = lots + index.astype(np.uint64) * key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        lots ^= lots >> shift
        lots *= np.uint64(factor)
    lots >>= 32
    return lots.view(np.int64)


def _held_by_lot(limit: int, keys: np.ndarray, entries: Entries) -> np.ndarray:
    return _lots(entries.loose(0).coords, keys) < limit


def _slice_limit(size: int, share: float, keys: np.ndarray) -> int:
    """Slices are too few to leave their number to chance: at least one is held out, and one is not."""
    held = min(max(round(share * size), 1), size - 1)
    return int(np.partition(_lots((np.arange(size),), keys), held)[held])


def _held_by_user(share: float, keys: np.ndarray, entries: Entries) -> np.ndarray:
    coords = entries.loose(0).coords
    lots = _lots(coords, keys)
    return lots < _limits(entries, lots, share)[coords[0] - entries.first]


def _limits(entries: Entries, lots: np.ndarray, share: float) -> np.ndarray:
    """For each row, the lot below which lies `share` of its distinct cells, though never all of them."""
    rows = np.repeat(np.arange(len(entries.starts) - 1), np.diff(entries.starts))
    heads = np.flatnonzero(new_cells(entries))
    ranked = np.append(np.sort(rows[heads] << 32 | lots[heads]), 0)
    starts = heads.searchsorted(entries.starts)
    counts = np.diff(starts)
    held = np.minimum(np.floor(share * counts + 0.5).astype(np.int64), np.maximum(counts - 1, 0))
    return ranked[starts[:-1] + held] & 0xFFFFFFFF


def _held_by_time(first: float, entries: Entries) -> np.ndarray:
    assert entries.times is not None
    return entries.times >= first


def _first_test_time(cells: Sparse, share: float, at: Any, work: Workspace) -> float:
    """That of `at`, or else the time from which on lies the nearest thing to `share`."""
    timeline = Timeline.of(cells, work)
    times, counts = np.unique(timeline.sample, return_counts=True)
    if timeline.unknown:
        warn(f"{timeline.unknown:,} entries have no time, and stay on the training side.")
    if at is not None and len(times):
        return timeline.moment("at", at)
    if len(times) < 2:
        return np.inf
    earlier = np.cumsum(counts)
    return float(times[1 + np.abs(earlier[:-1] - (1 - share) * earlier[-1]).argmin()])


def _split_dense(
    cells: Dense, share: float, limit: int | None, keys: np.ndarray, work: Workspace
) -> tuple[Dense, Sparse]:
    """With no `limit` for all lots, each row of mode 0 gets its own."""
    if limit is None:
        tasks = ((shard, share, keys) for shard in observed_entries(cells, work).layouts[0].shards)
        limits = np.concatenate(list(work.runner.map(_row_limits, tasks)))
    masks = []
    for low, high in pairwise(cells.cuts.tolist()):
        rows = slice(low, high) if cells.lead == 0 else slice(None)
        masks.append(_Mask(cells.lead, low, keys, limits[rows] if limit is None else np.array([limit])))
    pairs = list(zip(cells.slabs, masks, strict=True))
    parts = [partial(_test_cells, *pair) for pair in pairs]
    most = slab_cells(cells) * (share if keys.all() else 1)  # a slice may be a whole slab
    test = sort(parts, cells.blank(), work, part_size(cells, most))
    slabs = tuple(partial(_training_slab, *pair) for pair in pairs)
    return with_statistics(replace(cells, slabs=slabs, resident=False), work), test


def _row_limits(shard: LoadEntries, share: float, keys: np.ndarray) -> np.ndarray:
    entries = shard()
    return _limits(entries, _lots(entries.loose(0).coords, keys), share)


class _Mask(NamedTuple):
    """What is held out of one slab: the cells whose lots are below the limit of their row of mode 0."""

    lead: int
    low: int
    keys: np.ndarray
    limits: np.ndarray  # for each of those rows that the slab has, or one for all

    def of(self, slab: np.ndarray) -> np.ndarray:
        held = np.empty(slab.shape, bool)
        step = max(1, _CACHED_LOTS * len(slab) // slab.size)
        for start in range(0, len(slab), step):
            block = held[start : start + step]
            coords: list[np.ndarray] = list(np.indices(block.shape, sparse=True))
            coords.insert(self.lead, coords.pop(0) + start)
            limits = self.limits.take(coords[0], mode="clip")
            coords[self.lead] += self.low
            np.less(_lots(tuple(coords), self.keys), limits, out=block)
        return held


def _training_slab(load: Loader, mask: _Mask) -> np.ndarray:
    slab = load()
    return np.where(mask.of(slab), np.nan, slab)


def _test_cells(load: Loader, mask: _Mask) -> Loose:
    slab = load()
    return chosen_cells(slab, mask.of(slab) & ~np.isnan(slab), mask.lead, mask.low)
