"""Delimited text as records. Arrow splits the blocks that are regular; `split` is the rule for all."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from . import limits
from .numerals import is_missing, is_number

# How text starts that a spreadsheet would run. Our writer puts an apostrophe first, and we take it off.
FORMULA = r"'*(?:[\t\r\n]|[\s\x{feff}\x{a0}]*[=+\-@＝＋－＠])"
RARE_MARKS = tuple("!@*>^;&~")  # of comments, which we ask about but do not guess


@dataclass(frozen=True)
class Dialect:
    sep: str  # a space stands for any run of spaces and tabs
    quote: str = '"'  # or empty
    comment: str = ""  # what the user says starts a comment
    guess_comments: bool = True
    row_cells: int = 0  # if quotes may be strays: the width of the lines that one must not swallow

    @property
    def marks(self) -> tuple[str, ...]:
        return (self.comment,) if self.comment else ("#", "%", "//") if self.guess_comments else ()


class Record(NamedTuple):
    line: int  # in its block, from 0
    text: str
    fields: list[str] | None  # None where a quote is never closed


def split(block: str, dialect: Dialect) -> Iterator[Record]:
    """The records of a block whose lines all end in a line feed, without its blank lines."""
    sep, quote, start, line = dialect.sep, dialect.quote, 0, 0
    while start < len(block):
        end = block.index("\n", start)
        text = block[start:end]
        fields: list[str] | None
        if quote and quote in text:
            fields, end = _split_quoted(block, start, dialect)
            if swallows_rows(block[start:end], dialect):
                fields, end = None, start + len(text)
            if fields is None and is_remark(text, dialect):
                fields = [text]
            text = block[start:end]
        else:
            fields = _plain_fields(text, sep)
        if text and not text.isspace():
            yield Record(line, text, fields)
        start, line = end + 1, line + 1 + text.count("\n")


def is_remark(text: str, dialect: Dialect) -> bool:
    """Whether a line starts as comments do. A guessed mark may also start an id, as in #python."""
    return text.lstrip().startswith(dialect.marks)


def is_comment(record: Record, dialect: Dialect, width: int) -> bool:
    if not is_remark(record.text, dialect):
        return False
    fields = record.fields or []
    worded = re.match(r"\s*(?:#+|%+|//) ", record.text) is not None
    return bool(dialect.comment) or worded or len(fields) != width or sum(map(bool, fields)) < 2


def are_alike(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two rows have as many cells, and their numbers in the same places."""
    cells = (pair for pair in zip(one, other, strict=True) if not any(map(is_missing, pair)))
    return len(one) == len(other) > 1 and all(is_number(a) == is_number(b) for a, b in cells)


def swallows_rows(text: str, dialect: Dialect) -> bool:
    """Whether most lines of a record would be rows like its first, if its quotes were plain characters."""
    if "\n" not in text or not dialect.row_cells:
        return False
    first, *rest = (_plain_fields(line, dialect.sep) for line in text.split("\n") if line.strip())
    return len(first) == dialect.row_cells and 2 * sum(are_alike(first, row) for row in rest) > len(rest)


def _plain_fields(text: str, sep: str) -> list[str]:
    cells = filter(None, text.replace("\t", " ").split(" ")) if sep == " " else text.split(sep)
    return [cell.strip() for cell in cells]


def _split_quoted(block: str, start: int, dialect: Dialect) -> tuple[list[str] | None, int]:
    """The fields of the record at `start`, and where its last line ends."""
    pattern, quote = _field_pattern(dialect.sep, dialect.quote), dialect.quote
    line_end = block.index("\n", start)
    stop = line_end + 1 if is_remark(block[start:line_end], dialect) else line_end + limits.QUOTED_BYTES
    fields, at = [], start
    while match := pattern.match(block, at, stop):
        if match["quoted"] is not None:
            fields.append(match["quoted"].replace(2 * quote, quote))
        elif match["escaped"] is not None:
            fields.append(match["escaped"].replace("\\" + quote, quote))
        elif (bare := match["bare"].strip()).startswith(quote) and bare.count(quote) % 2:
            break
        else:
            fields.append(bare[2:-1] if bare.startswith('="') and bare.endswith('"') else bare)
        if match["last"]:
            return fields, match.end() - 1
        at = match.end()
    return None, line_end


@lru_cache
def _field_pattern(sep: str, quote: str) -> re.Pattern[str]:
    q, s = re.escape(quote), r"[ \t]++" if sep == " " else re.escape(sep)
    pad = r"[ \t]*+" if sep == " " else rf"(?:(?!{s})[^\S\n])*+"
    end = rf"(?:{pad}(?P<last>\n)|{'' if sep == ' ' else pad}{s})"
    quoted = rf"{q}(?P<quoted>(?:[^{q}]++|{q}{q})*+){q}"
    escaped = rf"{q}(?P<escaped>(?:[^{q}\\\n]++|\\.)*+){q}"
    return re.compile(rf"{pad}(?:{quoted}|{escaped}|(?P<bare>(?:(?!{s})[^\n])*+)){end}")
