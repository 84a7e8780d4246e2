"""Which columns of a long table are its ids, its value and its time: by name, else by what they hold."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..errors import InputError, warn
from . import limits
from .dates import EPOCH, EPOCH_UNITS
from .failures import listing
from .names import is_attribute, is_unnamed, meaning
from .numerals import read_number
from .options import Column, ReadOptions, spell
from .signs import ENOUGH, are_whole, codes, counts_rows, determined_by, distinct_share, tells_apart
from .tables import Table
from .words import holds_words

_MOST_GUESSED_MODES = 8


class LooksWideError(InputError):
    """A table that was to be read as long, but seems to be the matrix itself."""


@dataclass(frozen=True)
class Roles:
    ids: tuple[int, ...]
    value: int | None
    time: int | None
    weight: int | None = None

    @property
    def columns(self) -> tuple[int | None, ...]:
        return *self.ids, self.value, self.time, self.weight


def find_roles(table: Table, options: ReadOptions) -> Roles:
    ids = [table.find(column, "ids") for column in options.ids or ()]
    value, time = _stated(table, options.value, "value"), _stated(table, options.time, "time")
    if (weight := _stated(table, options.weight, "weight")) is not None and weight in (*ids, value, time):
        raise InputError(
            f"weight names a column of {table.name} that has another role. Give each a column of its own."
        )
    if len(set(ids)) < len(ids) or value in ids or (value is not None and value == time):
        raise InputError(
            f"ids and value name one column of {table.name} twice. Give each a column of its own."
        )
    if len(ids) > limits.MODES:
        raise InputError(f"ids names {len(ids)} columns, and the limit is {limits.MODES} modes.")
    taken = {*ids, value, time, weight}
    taken |= {table.find(each, "skip_columns") for each in options.skip_columns or ()}
    free = _Free(table, [column for column in range(table.width) if column not in taken])
    if value is None and options.value_map:
        value = free.take_words(dict(options.value_map))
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
        value = free.take_lone_number(min(ids)) if ids else free.take_last_number()
        if value is not None and time is None and options.time is None:
            _check_not_time(table, value)
    if free.holds_ids:
        ids = free.take_ids(options.stated_layout != "long", not wants_value, value)
    if wants_value and value is not None:
        _doubt_value(table, value, ids)
    return Roles(tuple(ids), value, time, weight)


def _stated(table: Table, column: Column | None, option: str) -> int | None:
    return None if column is None or column == "none" else table.find(column, option)


class _Free:
    """The columns that have no role yet."""

    def __init__(self, table: Table, columns: list[int]) -> None:
        self.table, self.role = table, table.role
        self.columns = [column for column in columns if not self._is_row_number(column)]
        self.holds_ids = True  # whether the ids are still among them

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

    def take_words(self, words: Mapping[str, float]) -> int:
        """The column that holds the words of a `value_map`. One of the user or the item never does."""
        table = self.table
        plain = [at for at in self.columns if self.role(at) not in ("user", "item")]
        found = [at for at in plain if table.kind(at) != "other" and holds_words(table.sample[at], words)]
        if not found:
            raise InputError(
                f"No column of {table.name} holds the words of value_map. Its columns are {table.listed()}. "
                "Check their spelling, or name the column with value=."
            )
        named = [at for at in found if self.role(at) in ("rating", "value")]
        if len(named or found) > 1:
            raise InputError(
                f"Several columns of {table.name} hold words of value_map: "
                f"{listing(map(table.label, found))}. "
                f"Choose one, as in {spell('value', table.option(found[-1]))}."
            )
        return self.take((named or found)[0])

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

    def take_lone_number(self, first_id: int) -> int | None:
        """The value beside known ids. Row numbers stand before those."""
        table = self.table
        found = [at for at in self.columns if self.role(at) is None and table.kind(at) == "number"]
        counters = [
            at for at in found if at < first_id and len(table.sample[at]) > 2 and counts_rows(table, at)
        ]
        return self.take_value([column for column in found if column not in counters])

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

    def take_ids(self, check_wide: bool, value_named: bool, value: int | None) -> list[int]:
        table = self.table
        ids = [column for column in self.columns if table.kind(column) not in ("empty", "other")]
        if len(ids) > 2 and self.role(ids[0]) == "label" and counts_rows(table, ids[0]):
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
        ids = _true_modes(table, ids, value) if len(ids) > 2 and len(table.sample[0]) >= ENOUGH else ids
        if len(ids) == 2 and (self.role(ids[0]) == "item" or self.role(ids[1]) == "user"):
            return ids[::-1]
        return ids

    def _check_long(self, ids: list[int], value_named: bool) -> None:
        table = self.table
        if len(ids) > _MOST_GUESSED_MODES:
            raise _looks_wide(table, f"has {table.width:,} columns")
        numbered = table.columns and all(read_number(table.columns[at], ".") is not None for at in ids[1:])
        if numbered and (table.index or table.columns[ids[0]] != "0"):
            raise _looks_wide(table, "has numbers as its columns' names")
        for column in ids:
            if not are_whole(table.numbers(column)) and not (
                value_named and distinct_share(table, column) <= 0.5
            ):
                raise _looks_wide(table, f"has fractions in {table.label(column)}, which would be an id")
        first, numeric = (*table.index, 0)[0], len(ids) > 2 and table.kind(ids[-1]) == "number"
        if numeric and not value_named and len(table.sample[0]) > 3 and distinct_share(table, first) == 1:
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
        return (column,) == table.index or table.kind(column) in ("number", "empty")

    def _unclear(self, found: list[int], option: str) -> InputError:
        table = self.table
        message = (
            f"{table.name} has several columns that may be the {option}: {listing(map(table.label, found))}. "
            f"Choose one, as in {spell(option, table.option(found[0]))}, or none of them with "
            f"{spell(option, 'none')}."
        )
        others = [table.option(column) for column in self.columns if column not in found]
        if self.holds_ids and len(others) > 1:
            message += f" So that the rest are not taken for ids, also give {spell('ids', others[:2])}."
        return InputError(message)


def _true_modes(table: Table, ids: list[int], value: int | None) -> list[int]:
    """Beside two ids, a column with two signs of being a remark is none. One sign gets a warning."""
    modes, doubts = list(ids), dict[int, str]()
    blanks = [column for column in ids if codes(table, column).min() < 0]
    for column in dict.fromkeys([*blanks, *reversed(ids)]):
        others = [
            at for at in modes if at not in (column, *doubts) and table.role(at) not in ("rating", "value")
        ]
        if len(others) < 2 or table.role(column) in ("user", "item", "context"):
            continue
        tests = {
            "has blanks": column in blanks,
            "follows the value": value is not None and others[1] < value < column,
            "is named like a value": table.role(column) in ("rating", "value"),
            "counts the rows": value is not None and column < others[0] and counts_rows(table, column),
            "never repeats": distinct_share(table, column) == 1,
            "holds prose": 2 * sum(str(cell).count(" ") > 4 for cell in table.values(column)[:20]) > 20,
        }
        signs = [sign for sign, holds in tests.items() if holds] + determined_by(table, column, others)
        if signs and tells_apart(table, column, others):
            signs = signs[: column in blanks]
        if len(signs) > 1:
            modes.remove(column)
        elif signs:
            doubts[column] = signs[0]
    for column, sign in list(doubts.items())[:1]:
        without, kept = ([table.option(at) for at in modes if at not in drop] for drop in (doubts, ()))
        warn(
            f"In {table.name}, {table.label(column)} is read as a mode, though it {sign}. Name the ids: "
            f"{spell('ids', without)} leaves it out, and {spell('ids', kept)} keeps it."
        )
    return modes


def _doubt_value(table: Table, value: int, ids: list[int]) -> None:
    signs = determined_by(table, value, ids)
    if len(table.sample[value]) >= ENOUGH and are_whole(table.numbers(value)):
        shuffled = value < min(ids) and distinct_share(table, value) == 1
        signs += ["may number the rows"] * (shuffled or counts_rows(table, value))
    signs += ["is named like an attribute"] * is_attribute(table.label(value))
    if signs:
        warn(
            f"In {table.name}, {table.label(value)} is read as the value, though it {signs[0]}. Give "
            f"{spell('value', table.option(value))} if it is the value. To count each row as 1, give "
            f"{spell('value', 'none')} and {spell('ids', list(map(table.option, ids)))}."
        )


def _time_like(table: Table, column: int) -> str:
    """Whether a column's numbers are times: "yes", "no" or "perhaps"."""
    if not len(numbers := table.numbers(column)):
        return "no"
    shares = [((numbers >= EPOCH[0] * unit) & (numbers <= EPOCH[1] * unit)).mean() for unit in EPOCH_UNITS]
    month, day = numbers // 100 % 100, numbers % 100
    compact = (numbers > 19e6) & (numbers < 21e6) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    if (max(shares) == 1 and numbers.max() < 4 * numbers.min()) or compact.all():
        return "yes"
    years = numbers.min() >= 1900 and numbers.max() <= 2100
    return "perhaps" if are_whole(numbers) and (max(shares) > 0.5 or years or numbers.min() >= 1e7) else "no"


def _check_not_time(table: Table, value: int) -> None:
    if _time_like(table, value) == "perhaps":
        column = table.option(value)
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
