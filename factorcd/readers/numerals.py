"""Numbers as people write them, and ids that are plainly written integers."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .options import ReadOptions, spell

_MISSING = ("", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "<na>", "nat", "null", "none", "\\n", "?", ".",
            "-", "--", "–", "—")  # fmt: skip
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "infinity": math.inf}
_DRESS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
                       | dict.fromkeys("$€£¥₹")
                       | {chr(code + 0xFEE0): chr(code) for code in b"0123456789+-.,%"})  # fmt: skip
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GRAMMARS = {
    mark: re.compile(
        rf"(?=[{mark}]?\d)(?P<whole>\d*+|[1-9]\d{{0,2}}(?P<group>[{other} '])(?:\d{{2,3}}(?P=group))*\d{{3}})"
        rf"(?:[{mark}](?P<fraction>\d*+))?(?:[ed](?P<power>[+-]?\d++))?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Numerals:
    """How a table writes its numbers."""

    name: str
    decimal: str | None  # None until a number has shown it
    missing: tuple[str, ...]
    sep: str = ""  # of delimited text
    comma_likely: bool = False  # so 1.234 may be over a thousand

    @classmethod
    def of(cls, name: str, options: ReadOptions, sep: str = "") -> "Numerals":
        missing = tuple(text.lower() for text in options.missing or ())
        return cls(name, options.decimal, missing, sep, sep == ";")

    def settled(self, texts: pa.Array) -> "Numerals":
        """With the decimal mark that these cells show, if they do."""
        if self.decimal:
            return self
        texts = pc.unique(texts)
        marked = texts.filter(pc.match_substring_regex(texts, r"\d[.,]|[.,]\d"))
        decimal, doubtful = _vote(marked[:2000].to_pylist())
        likely = self.comma_likely or bool(self.sep and not decimal and _stop_at_1000(texts, len(doubtful)))
        unclear = next((text for text in doubtful if likely or "," in text), None)
        if decimal is None and unclear:
            raise InputError(
                f"{self.name} has numbers such as {unclear}, whose mark may be a decimal one or group "
                f"thousands. Name the decimal mark: {spell('decimal', ',')} or {spell('decimal', '.')}."
            )
        return replace(self, decimal=decimal or ("." if doubtful else None), comma_likely=likely)

    def parse(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray | None]:
        """The cells as floats with NaN for missing ones, and a mask of any that are not numbers."""
        values, bad = self._from_text(cells) if pa.types.is_string(cells.type) else (_floats(cells), None)
        codes = [code for text in self.missing if (code := read_number(text, ".")) is not None]
        if codes:
            values = np.where(np.isin(values, np.array(codes, values.dtype)), np.nan, values)
        return values, bad

    def _from_text(self, texts: pa.Array) -> tuple[np.ndarray, np.ndarray | None]:
        if self.decimal is None and (contains(texts, b",") or (self.comma_likely and contains(texts, b"."))):
            decimal = self.settled(texts).decimal or "."
        else:
            decimal = self.decimal or "."
        if decimal == "." or not contains(texts, b"."):
            pointed = texts if decimal == "." else pc.replace_substring(texts, ",", ".")
            with suppress(pa.ArrowInvalid):
                return _floats(pointed), None
            with suppress(pa.ArrowInvalid):
                return _floats(pc.if_else(self.absent(texts), None, pointed)), None
        coded = pc.if_else(self.absent(texts), "nan", texts).dictionary_encode()
        numbers = [math.nan if t == "nan" else read_number(t, decimal) for t in coded.dictionary.to_pylist()]
        at = coded.indices.to_numpy()
        bad = np.array([number is None for number in numbers], bool)[at]
        return np.array(numbers, float)[at], bad if bad.any() else None

    def absent(self, texts: pa.Array) -> pa.Array:
        folded = pc.ascii_lower(pc.utf8_trim_whitespace(texts))
        return pc.or_(pc.is_in(folded, pa.array(_MISSING + self.missing)), texts.is_null())


def read_number(text: str, decimal: str) -> float | None:
    """A number with any sign, currency, percent sign, grouping and exponent, or None for other text."""
    digits, scale = _undress(text)
    if digits in _WORDS:
        return scale * _WORDS[digits]
    match = _GRAMMARS[decimal].fullmatch(digits)
    if not match:
        return None
    whole = match["whole"].replace(match["group"] or " ", "")
    return float(f"{whole}.{match['fraction'] or 0}e{match['power'] or 0}") / scale


def as_number(text: str) -> float:
    """With either decimal mark, and 0 for other text: good for a look at a sample, not for data."""
    return read_number(text, ".") or read_number(text, ",") or 0.0


def is_number(text: str) -> bool:
    if text.isascii() and text.replace(".", "", 1).isdigit():
        return True
    return read_number(text, ".") is not None or read_number(text, ",") is not None


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def contains(texts: pa.Array, mark: bytes) -> bool:
    offsets, data = _buffers(texts)
    return mark in data[offsets[0] : offsets[-1]].tobytes()


def plain_integers(texts: pa.Array) -> pa.Array | None:
    """The texts as int64, if writing those out again gives exactly the same texts."""
    offsets, data = _buffers(texts)
    if not len(texts) or offsets[-1] == offsets[-2] or texts.null_count:
        return None
    leads = data.take(offsets[:-1])
    if leads.max() > ord("9"):
        return None
    try:
        integers = texts.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    # Whatever Arrow parses and starts with 1 to 9 is plain; 0, 007, -0 and 0x1F need a closer look.
    doubtful = np.flatnonzero(leads < ord("1"))
    if len(doubtful) and not integers.take(doubtful).cast(pa.string()).equals(texts.take(doubtful)):
        return None
    return integers


def _buffers(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    _, offsets, data = texts.buffers()
    bounds = (
        np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset) if len(texts) else np.zeros(1, int)
    )
    return bounds, np.frombuffer(data or b"", np.uint8)


def _floats(cells: pa.Array) -> np.ndarray:
    kept = cells if pa.types.is_float32(cells.type) else cells.cast(pa.float64(), safe=False)
    return kept.to_numpy(zero_copy_only=False)


def _undress(text: str) -> tuple[str, int]:
    """A number's digits and marks, and the signed divisor that the rest stands for."""
    text, scale = text.translate(_DRESS).strip().lower(), 1
    if text.startswith("(") and text.endswith(")"):
        text, scale = text[1:-1].strip(), -1
    elif text.startswith(("-", "+")):
        text, scale = text[1:].strip(), -1 if text[0] == "-" else 1
    if text.endswith("%"):
        text, scale = text[:-1].strip(), 100 * scale
    return text, scale


def _stop_at_1000(texts: pa.Array, marked: int) -> bool:
    """Whether the whole numbers end where a mark for thousands would begin, as 950 does beside 8.178."""
    longest = pc.max(pc.binary_length(texts.filter(pc.match_substring_regex(texts, r"^[1-9]\d*$")))).as_py()
    return longest == 3 or (longest in (1, 2) and marked >= 10)


def _vote(texts: Iterable[str]) -> tuple[str | None, list[str]]:
    """The decimal mark that most clear numbers have, and the numbers that could have either."""
    votes: Counter[str] = Counter()
    doubtful = []
    for text in texts:
        digits = _undress(text)[0]
        if _EITHER.fullmatch(digits):
            doubtful.append(digits)
        else:
            votes.update(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(digits))
    return (max(".,", key=votes.__getitem__) if votes else None), doubtful
