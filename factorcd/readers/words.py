"""A column of words, such as kinds of events, as the numbers that a `value_map` gives them."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .columns import spelled
from .failures import excerpt, listing
from .numerals import Numerals
from .tables import Rows


def holds_words(cells: pa.Array, words: Mapping[str, float]) -> bool:
    return any(_number(cell, words) is not None for cell in pc.unique(cells).drop_null()[:1000].to_pylist())


def mapped(
    cells: pa.Array, words: Mapping[str, float], numerals: Numerals
) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers, with NaN for missing cells; and a mask of any other words."""
    coded = (cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells).dictionary_encode()
    distinct = coded.dictionary.to_pylist()
    numbers = [_number(cell, words) for cell in distinct]
    absent = numerals.absent(pa.array(map(spelled, distinct), pa.string())).to_pylist()
    strange = [number is None and not blank for number, blank in zip(numbers, absent, strict=True)]
    places = coded.indices.fill_null(len(distinct)).to_numpy()
    bad = np.array([*strange, False])[places]
    return np.array([*numbers, None], float)[places], bad if bad.any() else None


def refuse_word(rows: Rows, bad: np.ndarray, cells: pa.Array, words: Mapping[str, float]) -> InputError:
    """Also where broken rows are skipped, since a new kind of event is no broken row."""
    lacking = (f"'{excerpt(spelled(cell))}'" for cell in pc.unique(cells.filter(bad)).to_pylist())
    return InputError(
        f"{rows.locate(int(bad.argmax()))}: value_map has no number for {listing(lacking, 8)}, only for "
        f"{listing(words, 8)}. Add each word to it, or name it in missing= to leave its rows out."
    )


def _number(cell: object, words: Mapping[str, float]) -> float | None:
    return words.get(spelled(cell).strip())
