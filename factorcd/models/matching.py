"""Which of a model's rows the rows of other data stand for. Every method that takes data asks here.

Rows go by their labels. They go by their places only where one side has no labels to go by.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.alignment import align, in_order_of
from ..data.cells import Cells, Dense
from ..data.ids import FROM_TABLE, POSITIONS, Ids
from ..data.reshaping import observed_entries
from ..errors import InputError, log, warn
from ..runtime.workspace import Workspace
from .fitted import Fitted
from .formulation import Formulation


def relabelled(
    formulation: Formulation[Any], own: Sequence[Ids], cells: Cells, work: Workspace, but: int | None = None
) -> Cells:
    """The cells with their modes in the model's order, and with its ids in those that go by place."""
    cells = in_order_of(own, cells, work)
    ids = list(cells.ids)
    for mode, ours in enumerate(own):
        if mode != but and goes_by_place(formulation, ours, cells, mode):
            ids[mode] = ours
    return replace(cells, ids=tuple(ids))


def goes_by_place(formulation: Formulation[Any], own: Ids, cells: Cells, mode: int) -> bool:
    """Whether the cells' rows in one mode are those of `own` in their order, whatever their labels."""
    is_array = isinstance(cells, Dense) or cells.from_dense or formulation.layout == "wide"
    return _goes_by_place(own, cells.ids[mode], is_array, formulation.has_users and mode == 0)


def axis_rows(formulation: Formulation[Any], own: Sequence[Ids], given: Ids, mode: int) -> np.ndarray:
    """The model's row for each of an array's in one mode, or −1."""
    _check_length(formulation, own, given, mode)
    ours = own[mode]
    return np.arange(len(ours)) if _goes_by_place(ours, given, True, False) else ours.rows_for(given)


def _goes_by_place(own: Ids, given: Ids, is_array: bool, are_users: bool) -> bool:
    if len(own) != len(given) or given.origin == FROM_TABLE:
        return False
    if given.origin == POSITIONS:  # the coordinates of a sparse array are ids, where ids are whole numbers
        return is_array or not own.are_integers
    has_no_labels = given.only_count or (own.only_count and not are_users)
    return has_no_labels and own.positions(given).min() < 0


def _check_length(formulation: Formulation[Any], own: Sequence[Ids], given: Ids, mode: int) -> None:
    """An axis with no labels cannot say which of the model's rows it lacks."""
    ours = own[mode]
    unlabelled = given.origin == POSITIONS or (given.only_count and ours.origin != FROM_TABLE)
    if unlabelled and len(given) != len(ours):
        what = "features" if len(own) == 2 and mode == 1 else f"rows in mode {mode}"
        raise InputError(
            f"X has {len(given)} {what}, but {type(formulation.parameters).__name__} is "
            f"expecting {len(ours)} {what} as input. Give it the same ones as in the fit."
        )


def known_rows(formulation: Formulation[Any], own: Ids, given: Ids, is_dense: bool) -> np.ndarray:
    """The fitted row of mode 0 that serves for each given one, or −1 for those to be solved anew.

    A row that is solved anew loses little if it was known, so any doubt counts as new.
    """
    if formulation.layout == "wide":
        are_known = False
    elif given.origin == FROM_TABLE:
        are_known = True
    elif given.only_count and len(given) != len(own):
        are_known = False
    elif given.origin == POSITIONS:
        are_known = own.positional and (formulation.has_users or not is_dense)
    else:
        are_known = formulation.has_users or not own.only_count
    if not are_known:
        return np.full(len(given), -1)
    if own == given:
        return np.arange(len(own))
    return np.full(len(given), -1) if own.repeats else own.positions(given)


def match(
    formulation: Formulation[Any], fitted: Fitted, cells: Cells, work: Workspace, but: int | None = None
) -> tuple[Fitted, Cells]:
    """The model and the cells on the same ids, in every mode `but` one."""
    cells = relabelled(formulation, fitted.ids, cells, work, but)
    modes = [mode for mode in range(len(cells.ids)) if mode != but]
    for mode in modes:
        if isinstance(cells, Dense) or formulation.layout == "wide":
            _check_length(formulation, fitted.ids, cells.ids[mode], mode)
        if not isinstance(cells, Dense) and formulation.loss(cells).absent_is_zero:
            fitted = _without_lacking(fitted, cells.ids[mode], mode)
    if isinstance(cells, Dense) and all(fitted.ids[mode] == cells.ids[mode] for mode in modes):
        return fitted, cells
    entries = observed_entries(cells, work) if isinstance(cells, Dense) else cells
    wanted = [None if mode == but else ids for mode, ids in enumerate(fitted.ids)]
    aligned, unknown = align(entries, wanted, work)
    if unknown and not aligned.nnz and not (formulation.has_users and but is not None):
        raise InputError("No cell of X has ids that the model has met. Check its labels, and their order.")
    if unknown:
        warn_of_unknown(unknown, entries.nnz)
    return fitted, aligned


def warn_of_unknown(unknown: int, entries: int) -> None:
    warn(f"{unknown:,} of {entries:,} entries have an id that the model has not met, and are left out.")


def _without_lacking(fitted: Fitted, given: Ids, mode: int) -> Fitted:
    """Rows that a labelled sparse array lacks were not measured, so they must not count as zeros."""
    own = fitted.ids[mode]
    if given.origin in (FROM_TABLE, POSITIONS) or own == given:
        return fitted
    rows = own.rows_for(given)
    kept = np.sort(rows[rows >= 0])
    if len(kept) in (0, len(own)):
        return fitted
    log.info(f"X lacks {len(own) - len(kept):,} of the model's ids in mode {mode}, which are left out.")
    bias = fitted.biases[mode][kept] if fitted.biases else None
    lessened = fitted.with_mode(mode, own.subset(kept), fitted.factors[mode][kept], bias)
    if learned := fitted.learned:
        covariances = list(learned.covariances)
        covariances[mode] = covariances[mode][kept]
        return replace(lessened, learned=learned._replace(covariances=tuple(covariances)))
    return lessened
