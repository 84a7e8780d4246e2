"""Which columns of a long table are its ids, its value and its time: by name, else by what they hold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from . import limits
from .names import is_unnamed, meaning
from .numerals import read_number
from .options import Column, ReadOptions, spell
from .tables import Table

_MOST_GUESSED_MODES = 8
_EPOCH = (3e8, 4.2e9)  # seconds from 1979 to 2103


class LooksWideError(InputError):
    """A table that was to be read as long, but seems to be the matrix itself."""


@dataclass(frozen=True)
class Roles:
    ids: tuple[int, ...]
    value: int | None
    time: int | None


def find_roles(table: Table, options: ReadOptions) -> Roles:
    ids = [table.find(column, "ids") for column in options.ids or ()]
    value, time = _stated(table, options.value, "value"), _stated(table, options.time, "time")
    if len(set(ids)) < len(ids) or value in ids or (value is not None and value == time):
        raise InputError(
            f"ids and value name one column of {table.name} twice. Give each a column of its own."
        )
    if len(ids) > limits.MODES:
        raise InputError(f"ids names {len(ids)} columns, and the limit is {limits.MODES} modes.")
    free = _Free(table, [column for column in range(table.width) if column not in {*ids, value, time}])
    ids = ids or free.take_pair()
    free.holds_ids = not ids
    if not ids and table.width > limits.MODES + 2:
        raise _looks_wide(table, f"has {table.width:,} columns")
    if value is None and options.value is None:
        value = free.take_value(free.named("rating"))
        value = free.take_value(free.named("value")) if value is None else value
    if time is None:
        times = free.take_times(value_known=value is not None)
        time = free.only(times, "time") if options.time is None else None
    wants_value = value is None and options.value is None
    if wants_value:
        value = free.take_lone_number() if ids else free.take_last_number()
        if value is not None and time is None and options.time is None:
            _check_not_time(table, value)
    ids = ids or free.take_ids(check_wide=options.stated_layout != "long", value_named=not wants_value)
    return Roles(tuple(ids), value, time)


def _stated(table: Table, column: Column | None, option: str) -> int | None:
    return None if column is None or column == "none" else table.find(column, option)


class _Free:
    """The columns that have no role yet."""

    def __init__(self, table: Table, columns: list[int]) -> None:
        self.table = table
        self.columns = [column for column in columns if not self._is_row_number(column)]
        self.holds_ids = True  # whether the ids are still among them

    def role(self, column: int) -> str | None:
        return meaning(self.table.columns[column])[0] if self.table.columns else None

    def named(self, role: str) -> list[int]:
        """The columns whose names claim the role most strongly."""
        claims = {at: meaning(self.table.columns[at])[1] for at in self.columns if self.role(at) == role}
        return [column for column, claim in claims.items() if claim == max(claims.values())]

    def take(self, column: int) -> int:
        self.columns.remove(column)
        return column

    def only(self, found: list[int], option: str) -> int | None:
        if len(found) > 1:
            raise self._unclear(found, option)
        return found[0] if found else None

    def take_value(self, found: list[int]) -> int | None:
        value = self.only(found, "value")
        return None if value is None else self.take(value)

    def take_pair(self) -> list[int]:
        """The user and the item, if both are named, and any tag or context."""
        users = self._strongest("user", ("session", "row", "doc"))
        items = self._strongest("item", ("al", "ar"))
        if not users or not items or self.table.columns[users[0]].lower().startswith(("row", "doc")):
            return []  # beside a row and a column, other columns are further modes
        if len(users) > 1 or len(items) > 1:
            example = [self.table.columns[users[0]], self.table.columns[items[0]]]
            rivals, role = (users, "user") if len(users) > 1 else (items, "item")
            raise InputError(
                f"{self.table.name} has several columns that may be the {role}: "
                f"{', '.join(map(self.table.label, rivals))}. Name the ids, as in {spell('ids', example)}."
            )
        return [self.take(column) for column in (users[0], items[0], *self.named("context"))]

    def take_times(self, value_known: bool) -> list[int]:
        """The columns that may be the time: named ones, else dates, else epoch numbers after the ids."""
        table, spare = self.table, 2 if self.holds_ids else 0
        if found := self.named("time"):
            exact = [column for column in found if "stamp" in table.columns[column].lower()]
            usable = [at for at in exact or found if table.kind(at) in ("number", "date")]
            self.columns = [column for column in self.columns if self.role(column) != "time"]
            return usable
        unknown = [each for each in self.columns[: limits.MODES] if self.role(each) in (None, "calendar")]
        found = [column for column in unknown if table.kind(column) == "date"]
        if not (found or (value_known and not spare)):
            later = self.columns[spare:]
            found = [column for column in unknown if column in later and _time_like(table, column) == "yes"]
        return [self.take(column) for column in found]

    def take_lone_number(self) -> int | None:
        found = [at for at in self.columns if self.role(at) is None and self.table.kind(at) == "number"]
        return self.take_value(found)

    def take_last_number(self) -> int | None:
        """The value that follows the ids."""
        self.columns = [each for each in self.columns if self.table.kind(each) not in ("empty", "other")]
        later = [column for column in self.columns[2:] if self.role(column) is None]
        numbers = [column for column in later if self.table.kind(column) == "number"]
        if numbers and numbers[-1] != later[-1]:
            raise InputError(
                f"{self.table.name} has text after its last number, so its ids and value are unclear. Its "
                f"columns are {self.table.listed()}. Name them, as in {spell('ids', self.columns[:2])} and "
                f"{spell('value', numbers[-1])}."
            )
        return self.take(numbers[-1]) if numbers else None

    def take_ids(self, check_wide: bool, value_named: bool) -> list[int]:
        table = self.table
        ids = [column for column in self.columns if table.kind(column) not in ("empty", "other")]
        if len(ids) > 2 and self.role(ids[0]) == "label" and _counts_rows(table, ids[0]):
            if not any(self.role(column) for column in ids[1:]) and check_wide and len(ids) > 3:
                raise _looks_wide(table, "has one row for each label")
            ids = ids[1:]
        if len(ids) < 2:
            raise InputError(
                f"{table.name} needs two id columns beside its value and time. Its columns are "
                f"{table.listed()}. Name the ids, as in {spell('ids', [0, 1])}, or give "
                f"{spell('layout', 'wide')} if the table is the matrix itself."
            )
        if check_wide:
            self._check_long(ids, value_named)
        if len(ids) == 2 and (self.role(ids[0]) == "item" or self.role(ids[1]) == "user"):
            return ids[::-1]
        return ids

    def _check_long(self, ids: list[int], value_named: bool) -> None:
        table = self.table
        if len(ids) > _MOST_GUESSED_MODES:
            raise _looks_wide(table, f"has {table.width:,} columns")
        numbered = table.columns and all(read_number(table.columns[at], ".") is not None for at in ids[1:])
        if numbered and (table.index is not None or table.columns[ids[0]] != "0"):
            raise _looks_wide(table, "has numbers as its columns' names")
        for column in ids:
            numbers = _numbers(table, column) if table.kind(column) == "number" else np.zeros(0)
            levels = value_named and 2 * len(table.sample[column].unique()) <= len(table.sample[column])
            if (numbers != np.floor(numbers)).any() and not levels:
                raise _looks_wide(table, f"has fractions in {table.label(column)}, which would be an id")
        first = table.sample[0 if table.index is None else table.index]
        numeric = len(ids) > 2 and all(table.kind(column) == "number" for column in ids[1:])
        if numeric and not value_named and len(first) > 3 and len(first.unique()) == len(first):
            raise _looks_wide(table, "has one row for each label")

    def _strongest(self, role: str, weaker: tuple[str, ...]) -> list[int]:
        """A user beats a session, and a track its album or artist."""
        found = self.named(role)
        names = {column: self.table.columns[column].lower() for column in found}
        return [at for at in found if not names[at].startswith(weaker) or "article" in names[at]] or found

    def _is_row_number(self, column: int) -> bool:
        table = self.table
        if not table.columns or not is_unnamed(table.columns[column]) or table.width < 3:
            return False
        return column == table.index or table.kind(column) in ("number", "empty")

    def _unclear(self, found: list[int], option: str) -> InputError:
        table = self.table
        names: Sequence[Column] = table.columns or range(table.width)
        message = (
            f"{table.name} has several columns that may be the {option}: "
            f"{', '.join(map(table.label, found[:20]))}. Choose one, as in {spell(option, names[found[0]])}, "
            f"or none of them with {spell(option, 'none')}."
        )
        others = [names[column] for column in self.columns if column not in found]
        if self.holds_ids and len(others) > 1:
            message += f" So that the rest are not taken for ids, also give {spell('ids', others[:2])}."
        return InputError(message)


def _numbers(table: Table, column: int) -> np.ndarray:
    texts = map(str, table.values(column))
    numbers = np.array([read_number(text, ".") or read_number(text, ",") or 0 for text in texts], float)
    return numbers[np.isfinite(numbers)]


def _counts_rows(table: Table, column: int) -> bool:
    firsts = [str(cell) for cell in table.sample[column][:100].to_pylist()]
    return any(firsts == [str(start + row) for row in range(len(firsts))] for start in (0, 1))


def _time_like(table: Table, column: int) -> str:
    """Whether a column's numbers are times: "yes", "no" or "perhaps"."""
    numbers = _numbers(table, column) if table.kind(column) == "number" else np.zeros(0)
    if not len(numbers):
        return "no"
    units = 1, 1e3, 1e6, 1e9
    shares = [((numbers >= _EPOCH[0] * unit) & (numbers <= _EPOCH[1] * unit)).mean() for unit in units]
    month, day = numbers // 100 % 100, numbers % 100
    compact = (numbers > 19e6) & (numbers < 21e6) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    if (max(shares) == 1 and numbers.max() < 4 * numbers.min()) or compact.all():
        return "yes"
    whole = bool((numbers == np.floor(numbers)).all())
    years = numbers.min() >= 1900 and numbers.max() <= 2100
    return "perhaps" if whole and (max(shares) > 0.5 or years or numbers.min() >= 1e7) else "no"


def _check_not_time(table: Table, value: int) -> None:
    if _time_like(table, value) == "perhaps":
        column = table.columns[value] if table.columns else value
        raise InputError(
            f"In {table.name}, {table.label(value)} may be a value or a time. The columns are "
            f"{table.listed()}. Give {spell('value', column)} or {spell('time', column)}."
        )


def _looks_wide(table: Table, sign: str) -> InputError:
    return LooksWideError(
        f"{table.name} {sign}, so it does not look like a long table with a row per cell. If it is the "
        f"matrix itself, ingest it with {spell('layout', 'wide')}. Otherwise name its id columns, as in "
        f"{spell('ids', [0, 1])}. Its columns are {table.listed()}."
    )
