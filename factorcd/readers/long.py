"""Long tables, with a row per cell, as batches of ids, values and times."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .dates import parse_times, settle_order
from .failures import EmptyError, listing, reading
from .names import is_count, is_unnamed
from .numerals import Numerals, is_number, plain_integers
from .options import ReadOptions, spell
from .roles import Roles, find_roles
from .sources import Batch, TableSource
from .tables import Part, Rows, Table, cut_by_bytes, is_text, missing_advice, plain, refuse_cell, title
from .words import mapped, refuse_word


@dataclass(frozen=True)
class _Plan:
    """All that a task needs to turn one table's rows into batches."""

    roles: Roles
    columns: dict[int, int]  # the first table's positions, and where this one has them
    text: bool
    numerals: Numerals
    date_order: str | None
    skip: bool
    numbered: list[int]  # the id columns of numbers, where a word that `missing` names is no id
    value_map: dict[str, float]
    weight_numerals: Numerals


def open_long(tables: Sequence[Table], options: ReadOptions) -> TableSource:
    first = tables[0]
    options = options.for_columns(first.columns)
    roles = find_roles(first, options)
    _check_types(first, roles)
    used = list(dict.fromkeys(at for at in roles.columns if at is not None))
    places = [dict(zip(used, table.matching(first, used), strict=True)) for table in tables]
    order = options.date_order
    if roles.time is not None and order is None and not pa.types.is_primitive(first.types[roles.time]):
        order = settle_order(_time_texts(tables, [place[roles.time] for place in places]), first.name)
    numbered = [at for at in roles.ids if options.missing and first.kind(at) in ("number", "empty")]
    styles: dict[str, list[Numerals]] = {}  # of the values and of the weights
    words, skip = dict(options.value_map or ()), options.bad_rows == "skip"
    parts = []
    for table, place in zip(tables, places, strict=True):
        if table.form not in styles:
            numbers = (
                None if at is None else place[at] for at in (None if words else roles.value, roles.weight)
            )
            styles[table.form] = [_numerals(table, column, options) for column in numbers]
        numerals, of_weights = (replace(style, name=table.name) for style in styles[table.form])
        plan = _Plan(roles, place, table.text, numerals, order, skip, numbered, words, of_weights)
        parts += [partial(_batches, part, plan) for part in table.parts]
    marks = ", decimal commas" * (styles[first.form][0].decimal == ",")
    line = f"{title(tables)}{marks}; {_show(first, roles, order, words)}"
    rows = sum(table.rows for table in tables)
    text = any(table.text for table in tables)
    names, letters = _mode_names(first, roles), _id_letters(first, roles)
    dated = roles.time is not None and _holds_dates(first, roles.time)
    coding, weighted = _coding(first, roles, words), roles.weight is not None
    return TableSource(names, parts, text, rows, line, letters, dated, coding, weighted)


def _holds_dates(table: Table, column: int) -> bool:
    if pa.types.is_temporal(dtype := table.types[column]):
        return bool(pa.types.is_date(dtype) or pa.types.is_timestamp(dtype))
    return table.kind(column) == "date"


def _coding(table: Table, roles: Roles, words: dict[str, float]) -> dict[str, Any] | None:
    coding: dict[str, Any] = {}
    if table.columns and words and roles.value is not None:
        coding |= {"value": table.columns[roles.value], "value_map": words}
    if table.columns and roles.weight is not None:
        coding["weight"] = table.columns[roles.weight]
    return coding or None


def _id_letters(table: Table, roles: Roles) -> float:
    try:
        samples = [table.sample[column] for column in roles.ids if is_text(table.types[column])]
    except EmptyError:  # the other tables of a glob may have rows
        return 0
    return sum(cells.nbytes / len(cells) for cells in samples)


def _numerals(table: Table, value: int | None, options: ReadOptions) -> Numerals:
    numerals = Numerals.of(table.name, options, table.sep)
    if value is None or not table.text or not table.rows:
        return numerals
    if table.sep and table.role(value) == "value" and is_count(table.label(value)):
        numerals = replace(numerals, comma_likely=True)  # 8.178 plays are no fraction
    return numerals.settled(table.sample[value])


def _time_texts(tables: Sequence[Table], columns: Sequence[int]) -> Iterator[pa.Array]:
    for table, column in zip(tables, columns, strict=True):
        for part in table.parts:
            for rows in part([column]):
                if len(rows.columns[0]):
                    yield plain(rows.columns[0]).cast(pa.string())


def _check_types(table: Table, roles: Roles) -> None:
    for column in (*roles.ids, roles.time):
        if column is not None and table.kind(column) == "other":
            raise InputError(
                f"In {table.name}, {table.label(column)} holds {table.types[column]}. Give a column of plain "
                "ids or times, with one row per cell."
            )
    if roles.value is not None and not table.text and table.kind(roles.value) in ("other", "date"):
        raise InputError(
            f"In {table.name}, the value {table.label(roles.value)} holds {table.types[roles.value]}, not "
            f"numbers. Name another column as the value, or count rows with {spell('value', 'none')}."
        )
    if roles.weight is not None and table.kind(roles.weight) in ("other", "date"):
        raise InputError(
            f"In {table.name}, the weight {table.label(roles.weight)} does not hold numbers. "
            "Name another column with weight=, or leave it out."
        )


def _mode_names(table: Table, roles: Roles) -> tuple[str, ...]:
    usual = ("user", "item") if len(roles.ids) == 2 else [f"mode_{mode}" for mode in range(len(roles.ids))]
    own = [table.columns[column] if table.columns else "" for column in roles.ids]
    usable = len(set(own)) == len(own) and not any(is_unnamed(name) or name.isdigit() for name in own)
    return tuple(own if usable else usual)


def _show(table: Table, roles: Roles, order: str | None, words: dict[str, float]) -> str:
    said = [f"ids: {', '.join(map(table.label, roles.ids))}"]
    said.append("each row counts 1" if roles.value is None else f"value: {table.label(roles.value)}")
    if words:
        said[-1] += f" ({listing((f'{word} = {number:g}' for word, number in words.items()), 8)})"
    if roles.weight is not None:
        said.append(f"weight: {table.label(roles.weight)}")
    if roles.time is not None:
        said.append(f"time: {table.label(roles.time)}" + (f" ({order})" if order else ""))
    if ignored := [at for at in range(table.width) if at not in roles.columns]:
        said.append(f"ignored: {listing(map(table.label, ignored), 8)}")
    return "; ".join(said)


def _batches(part: Part, plan: _Plan) -> Iterator[Batch]:
    with reading(plan.numerals.name):
        for rows in part(list(plan.columns.values())):
            for run in cut_by_bytes(rows):
                yield _batch(run, plan)


def _batch(rows: Rows, plan: _Plan) -> Batch:
    cells = dict(zip(plan.columns, map(plain, rows.columns), strict=True))
    roles, values, times, weights = plan.roles, None, None, None
    words = pa.array([word for word in plan.numerals.missing if not is_number(word)], pa.string())
    for at in (at for at in plan.numbered if pa.types.is_string(cells[at].type)):
        cells[at] = pc.if_else(pc.is_in(pc.utf8_lower(cells[at]), words), "", cells[at])
    ids = [_typed(cells[column], plan.text) for column in roles.ids]
    faults: list[tuple[str, np.ndarray | None]] = [("without an id", _absent(column)) for column in ids]
    if roles.value is not None and plan.value_map:
        values, bad = mapped(cells[roles.value], plan.value_map, plan.numerals)
        if bad is not None:
            raise refuse_word(rows, bad, cells[roles.value], plan.value_map)
        faults.append(("without a value", np.isnan(values)))
    elif roles.value is not None:
        values, bad = plan.numerals.parse(cells[roles.value])
        if bad is not None and not plan.skip:
            other = f"{missing_advice(cells[roles.value], bad)} To count rows, give {spell('value', 'none')}."
            other += " Words that stand for numbers need a value_map." * (2 * int(bad.sum()) > len(bad))
            raise refuse_cell(rows, bad, cells[roles.value], "is not a number", other)
        faults += [("broken", bad), ("without a value", np.isnan(values))]
    if roles.time is not None:
        times, bad = parse_times(cells[roles.time], plan.date_order, plan.numerals)
        if bad is not None and not plan.skip:
            other = f"To ignore the times, give {spell('time', 'none')}."
            raise refuse_cell(rows, bad, cells[roles.time], "is not a time", other)
        times = times.astype(np.float64, copy=False)
        faults.append(("broken", bad))
    if roles.weight is not None:
        weights = plan.weight_numerals.parse(cells[roles.weight])[0]
        bad = ~((weights >= 0) & (weights < np.inf))
        for _, mask in faults:  # a row that is left out needs no weight
            bad &= True if mask is None else ~mask
        if bad.any() and not plan.skip:
            raise refuse_cell(
                rows, bad, cells[roles.weight], "is not a weight, a finite number of at least 0"
            )
        faults += [("broken", bad), ("of weight 0", weights == 0)]
    left_out, keep = Counter(rows.left_out), None
    for reason, mask in faults:
        if mask is not None and mask.any():
            keep = np.ones(len(mask), bool) if keep is None else keep
            left_out[reason] += int((mask & keep).sum())
            keep &= ~mask
    if keep is not None:
        ids = [_typed(column.filter(keep), plan.text) for column in ids]
        values, times, weights = (None if each is None else each[keep] for each in (values, times, weights))
    return Batch(tuple(ids), values, times, +left_out, weights)


def _typed(ids: pa.Array, text: bool) -> pa.Array:
    if not text or not pa.types.is_string(ids.type):
        return ids
    integers = plain_integers(ids) if len(ids) else ids.cast(pa.int64())
    return ids if integers is None else integers


def _absent(ids: pa.Array) -> np.ndarray | None:
    if pa.types.is_string(ids.type):
        return pc.equal(ids, "").fill_null(True).to_numpy(zero_copy_only=False)
    if ids.null_count or pa.types.is_floating(ids.type):
        return ids.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    return None
