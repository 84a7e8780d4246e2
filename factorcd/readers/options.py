"""Overrides for every guess that a reader makes. The command line imports this, so it stays light."""

# ruff: noqa: RUF009

import codecs
import math
import operator
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ..errors import InputError

Column = str | int  # a name in any letter case, or a position from 0

FORMATS = ("csv", "jsonl", "xlsx", "parquet", "arrow", "npy", "npz", "mtx", "tns", "mat", "hdf5", "netcdf",
           "h5ad", "zarr", "10x", "libsvm")  # fmt: skip
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
_TRUTH = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}


def _option(help: str, *choices: str) -> Any:
    return field(default=None, metadata={"help": help, "choices": choices or None})


@dataclass(frozen=True)
class ReadOptions:
    """How to read a source. None leaves a choice to the reader; every field also takes a flag's text."""

    ids: tuple[Column, ...] | None = _option("id columns, one per mode, by name or position from 0: a,b")
    value: Column | None = _option("the value column, or 'none' to count each row as 1")
    time: Column | None = _option("the time column, or 'none'")
    weight: Column | None = _option("a column of weights, which is never guessed")
    value_map: tuple[tuple[str, float], ...] | None = _option(
        'a number for each word of the value column, such as "view=1,buy=5"'
    )
    layout: str | None = _option("long has a row per cell; wide is the matrix itself", "long", "wide")
    row_labels: Column | None = _option("the column that labels a wide table's rows, or 'none'")
    skip_columns: tuple[Column, ...] | None = _option("columns to leave out, or 'none': a,b")
    format: str | None = _option("the file's format, where its name and first bytes mislead", *FORMATS)
    array: str | None = _option("the array, variable, layer, feature type, sheet or zip member to read")
    sep: str | None = _option("the separator: its characters, or comma, semicolon, tab, bar or space")
    decimal: str | None = _option("the decimal mark; the other one then groups thousands", ".", ",")
    encoding: str | None = _option("the text encoding, such as utf-8, cp1252 or shift_jis")
    header: bool | None = _option("whether the table's first row names its columns: yes or no")
    skip_rows: int | None = _option("the number of lines above the table and its header")
    comment: str | None = _option("what starts a comment line, or 'none'")
    quote: str | None = _option("the quote character, or 'none'")
    missing: tuple[str, ...] | None = _option("more spellings of a missing value: -999,absent")
    date_order: str | None = _option("the order of day, month and year in dates", "dmy", "mdy", "ymd")
    bad_rows: str | None = _option(
        "refuse broken rows (the default), or skip and count them", "error", "skip"
    )
    index_base: int | None = _option("the first index in a .tns or LIBSVM file: 0 or 1")

    def __post_init__(self) -> None:
        for option in _FIELDS:
            given = getattr(self, option.name)
            if given is None:
                continue
            choices = option.metadata["choices"]
            try:
                if choices and given not in choices:
                    raise ValueError
                object.__setattr__(self, option.name, _PARSERS.get(option.name, _text)(given))
            except (TypeError, ValueError, LookupError):
                remedy = f"one of {', '.join(map(repr, choices))}" if choices else option.metadata["help"]
                raise InputError(f"{option.name} is {given!r}. Give {remedy}.") from None
        if self.layout == "wide" and (self.ids or self.value is not None or self.time is not None):
            raise InputError(
                "ids, value and time name the columns of a long table, but layout is 'wide'. "
                "Leave them out; row_labels names a wide table's column of labels."
            )
        if self.layout == "wide" and (self.weight is not None or self.value_map):
            raise InputError(
                "weight and value_map are for the columns of a long table, but layout is 'wide'. "
                "Leave them out."
            )
        if self.value_map and self.value == "none":
            raise InputError("value_map gives numbers to a value column, and value is 'none'. Leave one out.")

    def for_columns(self, names: Collection[str]) -> "ReadOptions":
        """As they apply to a long table with these columns."""
        return self

    @property
    def stated_layout(self) -> str | None:
        """The layout that the user asked for, outright or by naming columns."""
        if self.layout:
            return self.layout
        if self.ids or self.value is not None or self.weight is not None or self.value_map:
            return "long"
        return None if self.row_labels is None else "wide"


@dataclass(frozen=True)
class LaterOptions(ReadOptions):
    """For a table that follows a model's training data. `coding` is that of its `Sparse`."""

    coding: Mapping[str, Any] = field(default_factory=dict)

    def for_columns(self, names: Collection[str]) -> ReadOptions:
        """Columns that are named like those of the words and the weights are read as those were."""
        usual, folded = dict[str, Any](), {name.casefold() for name in names}
        if self.value is None and not self.value_map and self.coding.get("value", "\0").casefold() in folded:
            usual |= {"value": self.coding["value"], "value_map": dict(self.coding["value_map"])}
        if self.weight is None and self.coding.get("weight", "\0").casefold() in folded:
            usual["weight"] = self.coding["weight"]
        return replace(self, **usual)


def spell(option: str, value: object) -> str:
    """An option in a message, in the form that commands and jobs know how to respell."""
    return f"{option}={value!r}"


@contextmanager
def pointing_to_ingest(layout: str) -> Iterator[None]:
    """Round the reading of data by a call that has no reading options, and expects that `layout`."""
    try:
        yield
    except InputError as error:
        names = "|".join([*(option.name for option in _FIELDS), "dtype"])
        if advised := re.findall(rf" ({names})=", str(error)):
            advice = f"Such options go to ingest: pass factorcd.ingest(data, {advised[0]}=...) as the data"
            if layout == "wide" and "layout" not in advised:
                advice += f", with {spell('layout', 'wide')} if it is a table that is the matrix itself"
            error.args = (f"{error} {advice}.",)
        raise


def _text(given: object) -> str:
    if not isinstance(given, str) or not given:
        raise ValueError
    return given


def _column(given: Any) -> Column:
    if given is False:
        return "none"
    if given is True:
        raise ValueError
    return given if isinstance(given, str) else operator.index(given)


def _several(given: Any) -> list[Any]:
    if isinstance(given, str):
        return [part.strip() for part in given.split(",")]
    return list(given) if hasattr(given, "__iter__") else [given]


def _ids(given: object) -> tuple[Column, ...]:
    columns = tuple(map(_column, _several(given)))
    if len(columns) < 2:
        raise ValueError
    return columns


def _value_map(given: Any) -> tuple[tuple[str, float], ...]:
    if isinstance(given, str):
        given = [part.rpartition("=")[::2] for part in given.split(",")]
    pairs = given.items() if hasattr(given, "items") else given
    found = [(str(word).strip(), float(number)) for word, number in pairs]
    if not found or len(dict(found)) < len(found) or not all(w and math.isfinite(n) for w, n in found):
        raise ValueError
    return tuple(found)


def _separator(given: str) -> str:
    sep = SEPARATORS.get(_text(given), given).replace("\\t", "\t")
    if set(sep) & set('\r\n"\0'):
        raise ValueError
    return sep


def _quote(given: Any) -> str:
    if given is False or given == "none":
        return "none"
    if len(_text(given)) > 1 or not given.isascii() or given.isalnum() or given.isspace():
        raise ValueError
    return given


def _encoding(given: str) -> str:
    "".encode(given)  # refuses codecs that are not text encodings
    return codecs.lookup(given).name


def _count(given: Any) -> int:
    count = int(given) if isinstance(given, str) else operator.index(given)
    if count < 0:
        raise ValueError
    return count


_FIELDS = fields(ReadOptions)
_PARSERS: dict[str, Any] = {
    "ids": _ids,
    "value": _column,
    "time": _column,
    "weight": _column,
    "value_map": _value_map,
    "row_labels": _column,
    "skip_columns": lambda given: () if given in ("none", False) else tuple(map(_column, _several(given))),
    "sep": _separator,
    "encoding": _encoding,
    "header": lambda given: _TRUTH[str(given).lower()],
    "skip_rows": _count,
    "comment": lambda given: "none" if given is False else _text(given),
    "quote": _quote,
    "missing": lambda given: tuple(map(str, _several(given))),
    "index_base": lambda given: (0, 1)[_count(given)],
}
