"""What is known about the rows of one mode beside their entries: numbers, and words such as tags."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads scipy.sparse at its first use

from .ids import Ids
from .keys import as_text, text_buffers

_FARTHEST = 5.0  # standard deviations: a number beyond counts as that far, so that no outlier sets the scale
_PARTS = "values", "places", "starts"


class Block(NamedTuple):
    """Features of one kind, as given, with a row for each id. Pickles hold these by position.

    Numbers are dense, with NaN where one is missing. Words are the parts of a compressed sparse matrix.
    """

    name: str  # of the column that held the words; empty for numbers
    columns: Ids  # the names of the numbers, or the words
    values: Any
    places: Any = None
    starts: Any = None

    @classmethod
    def of(cls, name: str, columns: Ids, matrix: Any) -> "Block":
        if not scipy.sparse.issparse(matrix):
            return cls(name, columns, matrix)
        return cls(
            name, columns, matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int64)
        )

    @property
    def is_words(self) -> bool:
        return self.starts is not None

    @property
    def arrays(self) -> dict[str, Any]:
        return {part: each for part, each in zip(_PARTS, self[2:], strict=True) if each is not None}

    def matrix(self) -> Any:
        if not self.is_words:
            return np.asarray(self.values)
        return scipy.sparse.csr_array(
            tuple(map(np.asarray, self[2:])), (len(self.starts) - 1, len(self.columns))
        )

    def moved(self, rows: np.ndarray, size: int, columns: Ids | None = None) -> "Block":
        """With row i at rows[i] of so many, or left out if that is −1; and on wider `columns`."""
        matrix, kept, columns = self.matrix(), rows >= 0, columns or self.columns
        places = columns.positions(self.columns)
        if not self.is_words:
            whole = np.full((size, len(columns)), np.nan)
            whole[np.ix_(rows[kept], places)] = matrix[kept]
            return Block.of(self.name, columns, whole)
        cells = matrix[np.flatnonzero(kept)].tocoo()
        moved = cells.data, (rows[kept][cells.row], places[cells.col])
        return Block.of(self.name, columns, scipy.sparse.csr_array(moved, (size, len(columns))))


Blocks = tuple[Block, ...]


class Features(NamedTuple):
    """As they were read, on ids of their own."""

    ids: Ids
    blocks: Blocks


def updated(old: Blocks, new: Features | None, size: int, ids: Ids) -> Blocks:
    """Features on `ids`, of which the first `size` have `old` ones. What is given anew takes their place."""
    earlier, blocks = {block.name: block for block in old}, []
    for block in new.blocks if new else ():
        assert new is not None
        rows, before = ids.positions(new.ids), earlier.pop(block.name, None)
        if before is None:
            blocks.append(block.moved(rows, len(ids)))
            continue
        columns, stays = before.columns.union(block.columns), np.arange(size)
        given = block.moved(rows, len(ids), columns).matrix()
        if block.is_words:
            stays[rows[rows < size]] = -1
        kept = before.moved(stays, len(ids), columns).matrix()
        joined = kept + given if block.is_words else np.where(np.isnan(given), kept, given)
        blocks.append(Block.of(block.name, columns, joined))
    blocks += [block.moved(np.arange(size), len(ids)) for block in earlier.values()]
    return tuple(sorted(blocks, key=lambda block: block.name))


def digest(features: Sequence[Blocks]) -> str:
    found = hashlib.sha256()
    for mode, blocks in enumerate(features):
        for block in blocks:
            found.update(f"{mode} {block.name!r} {np.shape(block.values)}".encode())
            for array in (*text_buffers(as_text(block.columns.keys)), *block.arrays.values()):
                found.update(np.ascontiguousarray(array).tobytes())
    return found.hexdigest()[:32]


def stored_blocks(features: Sequence[Blocks]) -> tuple[list[list[Any]], dict[str, Any]]:
    """Plain JSON and arrays, from which `read_blocks` makes them again."""
    meta: list[list[Any]] = [[] for _ in features]
    arrays: dict[str, Any] = {}
    for mode, blocks in enumerate(features):
        for number, block in enumerate(blocks):
            about, columns = block.columns.stored()
            meta[mode].append({"name": block.name, "columns": about})
            parts = block.arrays | {"columns": columns}
            arrays |= {f"features/{part}_{mode}_{number}": each for part, each in parts.items()}
    return meta, arrays


def read_blocks(meta: Sequence[Sequence[Any]], arrays: Mapping[str, Any]) -> tuple[Blocks, ...]:
    def block(mode: int, number: int) -> Block:
        columns, *parts = (arrays.get(f"features/{part}_{mode}_{number}") for part in ("columns", *_PARTS))
        about = meta[mode][number]
        return Block(about["name"], Ids.from_stored(about["columns"], columns), *parts)

    return tuple(tuple(block(mode, n) for n in range(len(blocks))) for mode, blocks in enumerate(meta))


class Scaled(NamedTuple):
    """Features as a regression takes them. A row has a length of about 1 in each group."""

    dense: np.ndarray
    sparse: Any  # the most frequent words first
    groups: np.ndarray  # of each dense column, and then of each sparse one

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + 2 * self.sparse.data.nbytes + 8 * len(self.dense)

    @property
    def described(self) -> np.ndarray:
        """Whether each row has any."""
        return self.dense.any(axis=1) | (np.diff(self.sparse.indptr) > 0)


def scaled(blocks: Blocks, observed: np.ndarray, dtype: np.dtype) -> Scaled:
    """Those that can tell anything, given which rows have an entry."""
    numbers = [_standardized(block.matrix(), observed) for block in blocks if not block.is_words]
    words = [_tf_idf(block.matrix(), observed) for block in blocks if block.is_words]
    widths = [matrix.shape[1] for matrix in (*numbers, *words) if matrix.shape[1]]
    dense = np.hstack([np.zeros((len(observed), 0)), *numbers]).astype(dtype)
    sparse = scipy.sparse.hstack([scipy.sparse.csr_array((len(observed), 0)), *words], "csr", dtype)
    order = np.argsort(-np.bincount(sparse.indices, minlength=sparse.shape[1]), kind="stable")
    groups, split = np.repeat(np.arange(len(widths)), widths), dense.shape[1]
    return Scaled(
        dense, scipy.sparse.csr_array(sparse[:, order]), np.append(groups[:split], groups[split:][order])
    )


def _standardized(numbers: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """A missing number counts as the mean. Columns that do not vary are left out."""
    known = ~np.isnan(numbers) & observed[:, None]
    low, high = numbers.min(0, where=known, initial=np.inf), numbers.max(0, where=known, initial=-np.inf)
    varies = low < high
    numbers, known = numbers[:, varies] / np.maximum(-low, high)[varies], known[:, varies]
    for _ in range(2):  # the second time, without what outliers added to the deviation
        numbers = (numbers - numbers.mean(0, where=known)) / numbers.std(0, where=known)
        numbers = numbers.clip(-_FARTHEST, _FARTHEST)
    return np.nan_to_num(numbers) / np.sqrt(max(varies.sum(), 1))


def _tf_idf(words: Any, observed: np.ndarray) -> Any:
    """A word is left out unless two ids have it, and one of those an entry."""
    counts = np.bincount(words.indices, minlength=words.shape[1])
    is_seen = np.bincount(words[np.flatnonzero(observed)].indices, minlength=words.shape[1]) > 0
    kept = np.flatnonzero((counts > 1) & is_seen)
    words = words[:, kept].astype(float)
    rarity = 1 + np.log(words.shape[0] / counts[kept])
    words.data = np.sign(words.data) * np.sqrt(np.abs(words.data)) * rarity[words.indices]
    rows = np.repeat(np.arange(words.shape[0]), np.diff(words.indptr))
    words.data /= np.sqrt(np.bincount(rows, words.data**2))[rows]
    return words
