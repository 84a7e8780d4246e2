"""Delimited text as records. Arrow splits the blocks that are regular; `split` is the rule for all."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from . import limits


@dataclass(frozen=True)
class Dialect:
    sep: str  # a space stands for any run of spaces and tabs
    quote: str = '"'  # or empty
    comment: str = ""  # what the user says starts a comment
    guess_comments: bool = True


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
            if fields is None and is_remark(text, dialect):
                fields = [text]
            text = block[start:end]
        elif sep == " ":
            fields = [field.strip() for field in text.replace("\t", " ").split(" ") if field]
        else:
            fields = [field.strip() for field in text.split(sep)]
        if text and not text.isspace():
            yield Record(line, text, fields)
        start, line = end + 1, line + 1 + text.count("\n")


def is_remark(text: str, dialect: Dialect) -> bool:
    """Whether a line starts as comments do. A guessed mark may also start an id, as in #python."""
    marks = (dialect.comment,) if dialect.comment else ("#", "%", "//") if dialect.guess_comments else ()
    return text.lstrip().startswith(marks)


def is_comment(record: Record, dialect: Dialect, width: int) -> bool:
    if not is_remark(record.text, dialect):
        return False
    fields = record.fields or []
    worded = re.match(r"\s*(?:#+|%+|//) ", record.text) is not None
    return bool(dialect.comment) or worded or len(fields) != width or sum(map(bool, fields)) < 2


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
