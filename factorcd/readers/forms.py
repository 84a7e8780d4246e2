"""Text whose lines are not the rows of one table. To skip the odd ones would read something else."""

import re
from itertools import pairwise, takewhile
from statistics import mode

from ..errors import InputError
from .failures import excerpt
from .names import names_pair
from .numerals import is_number
from .options import ReadOptions, spell
from .records import RARE_MARKS, Record


def refuse_other_forms(records: list[Record], name: str, options: ReadOptions) -> None:
    """Takes the first records that are not comments."""
    rows = [record.fields or [record.text.strip()] for record in records]
    later = [len(row) for row in rows[len(rows) // 2 :]]  # below any titles
    width, mark = mode(later), rows[0][0][:1]
    marked = [len(row) == width for row in takewhile(lambda row: row[0][:1] == mark, rows)]
    if options.comment is None and mark in RARE_MARKS and len(set(marked)) > 1 and len(marked) < len(rows):
        raise InputError(
            f"{name} starts with {len(marked):,} lines that begin with {mark}, some as wide as its rows. "
            f"Give {spell('comment', mark)} if they are notes, or else {spell('comment', 'none')}."
        )
    lone = (pair for pair in pairwise(rows) if re.fullmatch(r"[\w.-]+:", pair[0][0]) and not any(pair[0][1:]))
    heads = [row[0] for row, below in lone if len(below) == width and any(map(is_number, below[:9]))]
    if len(heads) > 1 or (heads and heads[0][:-1].isdigit()):
        raise InputError(
            f"In {name}, '{excerpt(heads[0])}' heads a block of rows, as in the Netflix Prize's files. Put "
            "that id on each row of its block, as one more column."
        )
    lengths = [len(row) for row in rows]
    if len(set(lengths)) < 3 or len(rows) < 6 or names_pair(rows[0]):
        return
    numeric = [len(row) for row in rows if all(map(is_number, row[:3] + row[-3:]))]
    most = len(set(later)) > 2 and all(2 * each.count(width) <= len(each) for each in (later, lengths))
    many = len(set(numeric)) > 3 and 4 * numeric.count(width) <= 3 * len(numeric)
    if most or many:
        raise InputError(
            f"{name} has lines of many lengths, from {min(lengths):,} to {max(lengths):,} cells, like a user "
            "followed by items (an adjacency list). Save it with one user and one item on each line."
        )
