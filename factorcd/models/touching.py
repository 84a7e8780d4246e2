"""`partial_fit(rows="touched")`: new items, and then the users with new entries, each by a fold-in."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..data.alignment import align, merged_form
from ..data.cells import Sparse
from ..data.degrees import degrees, discounted
from ..data.features import updated
from ..data.ids import FROM_TABLE, Ids
from ..data.moving import fetched
from ..data.rows import extended, neighbours, subset
from ..errors import InputError
from ..measures.components import gram
from ..measures.scorer import Rows
from ..runtime.workspace import Workspace
from ..storage.arrays import LazyArray, Loader, StoredArray
from .fitted import Fitted, UserMeans
from .folding import NewRows, new_rows, solve_rows
from .formulation import Formulation
from .training import check_room


def check_touched(formulation: Formulation[Any], fitted: Fitted, features: Any) -> None:
    reason = None
    if len(fitted.ids) != 2:
        reason = f"is for users and items, and this model has {len(fitted.ids)} modes"
    elif features:
        reason = "cannot take features, since what they say is learned from all rows"
    elif fitted.is_smooth(0) or fitted.is_smooth(1):
        reason = "solves rows apart from the others, and smooth ties them to their neighbours"
    elif fitted.modes.numbers(formulation.parameters.fixed_modes, "fixed_modes"):
        reason = "solves rows of both modes, and fixed_modes holds one"
    if reason:
        raise InputError(f'rows="touched" {reason}. Give rows="all".')


def take_in(
    formulation: Formulation[Any], fitted: Fitted, new: Sparse, stored: bool, work: Workspace
) -> Fitted:
    """The model with these entries too. If it is to be `stored`, its tall arrays may be lazy."""
    old, chosen = fitted.entries, fitted.facts.chosen
    assert old is not None
    blank = merged_form(old, new)
    if not stored:
        check_room(sum(blank.shape) * fitted.columns.width * fitted.factors[0].dtype.itemsize, True, work)
    new = align(new, [None, blank.ids[1]], work)[0]
    counted, found = formulation.prepared(new, work, chosen)
    assert isinstance(counted, Sparse)
    if not formulation.loss(new).is_plain:
        formulation.check_values(counted, found, work)
    entries = extended(old, new, blank, chosen.weight, not stored, work)
    places = blank.ids[0].rows_for(new.ids[0])
    users = np.sort(places[(degrees(new, 0, work) > 0) | (places >= old.shape[0])])
    if not len(users):
        return fitted
    needed = entries if fitted.recency else replace(entries, timed=False)
    after = subset(needed, users, blank.ids[0].subset(users), work)
    chosen = formulation.revise(chosen, formulation.statistics(after, work), old, work)

    is_cold = np.append(~fitted.server.warm_items(work), np.ones(blank.shape[1] - old.shape[1], bool))
    item_counts = degrees(counted, 1, work)
    items = np.flatnonzero(is_cold & ((item_counts > 0) | (np.arange(len(is_cold)) >= old.shape[1])))
    model = replace(fitted, facts=replace(fitted.facts, chosen=chosen))
    if len(items):
        raters = np.sort(places[neighbours(new.layouts[1], items, work)])
        raters = raters if len(raters) else users[:1]  # a mode needs a row
        theirs = subset(needed, raters, blank.ids[0].subset(raters), work)
        model = _with_items(formulation, model, theirs, raters, items, item_counts[items], work)
    solved = _solved(formulation, model, after, 0, work)
    model = _with_rows(model, 0, blank.ids[0], users, solved)

    recency = fitted.recency
    if recency:
        before = subset(replace(old, ids=blank.ids), users, after.ids[0], work)
        recency = recency.updated(before, after, entries, work)
    facts = replace(
        model.facts,
        shape=list(blank.shape),
        cells=fitted.facts.cells + (entries.nnz - entries.repeats) - (old.nnz - old.repeats),
        average=_average(fitted, model, users, solved.factor),
    )
    sides = zip(fitted.features, old.shape, blank.ids, strict=False)
    model = replace(
        model,
        facts=facts,
        entries=entries if stored else fetched(entries, work),
        clip=fitted.clip and (min(fitted.clip[0], found.low), max(fitted.clip[1], found.high)),
        cold_items=np.flatnonzero(is_cold & (item_counts == 0)),
        features=tuple(updated(blocks, None, size, ids) for blocks, size, ids in sides),
        recency=recency,
    )
    return model if stored else _in_memory(model, work)


def _solved(
    formulation: Formulation[Any], fitted: Fitted, cells: Sparse, mode: int, work: Workspace
) -> NewRows:
    return new_rows(solve_rows(formulation, fitted, cells, mode, work), mode, work)


def _with_items(
    formulation: Formulation[Any],
    fitted: Fitted,
    after: Sparse,
    users: np.ndarray,
    items: np.ndarray,
    counts: np.ndarray,
    work: Workspace,
) -> Fitted:
    """With rows for `items`, which had no entry and have `counts` now. `after` has all entries of `users`."""
    ids, chosen = after.ids[1], fitted.facts.chosen
    fitted = _with_rows(fitted, 1, ids, items[:0], None)
    if fitted.item_degrees is not None:
        fitted = replace(fitted, item_degrees=_patched(fitted.item_degrees, len(ids), items, counts))
    fitted = _in_memory(fitted, work, but=0)
    cells = align(after, [None, ids.subset(items)], work)[0]
    own_counts = degrees(cells, 0, work)
    raters = np.flatnonzero(own_counts)
    parts = _of_raters(formulation, fitted, after, raters, users[raters], work)
    few = Ids(range(len(parts[0])), after.ids[0].name, origin=FROM_TABLE)
    rows = np.append(raters, np.full(len(few) - len(raters), len(users)))
    cells = align(subset(cells, rows, few, work), [None, None], work)[0]
    if chosen.discount:  # which is to go by all of a user's entries, and not by those of the new items alone
        ratios = np.append(degrees(after, 0, work), 1)[rows] / np.append(own_counts, 1)[rows]
        cells = discounted(cells, (ratios, np.ones(len(items))), chosen.discount, chosen.weight, work)
    small = replace(_with_arrays(fitted, 0, few, parts), item_degrees=None)
    solved = _solved(formulation, small, cells, 1, work)
    return _in_memory(_with_rows(fitted, 1, ids, items, solved), work, but=0)


def _of_raters(
    formulation: Formulation[Any],
    fitted: Fitted,
    after: Sparse,
    raters: np.ndarray,
    users: np.ndarray,
    work: Workspace,
) -> list[Any]:
    """The `_arrays` against which new items are solved. `raters` are rows of `after`, and those `users`.

    Who has no row yet is folded in from the known items. Rows that have no entry may follow.
    """
    is_known = users < len(fitted.ids[0])
    places = np.where(is_known, users, 0)
    parts: list[Any] = [None if array is None else np.array(array[places]) for array in _arrays(fitted, 0)]
    if len(unknown := np.flatnonzero(~is_known | np.isin(users, fitted.cold[0]))):
        own = subset(after, raters[unknown], after.ids[0].subset(raters[unknown]), work)
        for part, rows in zip(parts, _solved(formulation, fitted, own, 0, work), strict=False):
            if part is not None:
                part[unknown] = rows
    if formulation.background(after):
        parts[0] = _with_the_rest(parts[0], fitted.factors[0], users[is_known], work)
    elif not len(raters):  # a mode needs a row
        parts = [None if part is None else np.zeros((1, *part.shape[1:]), part.dtype) for part in parts]
    return parts


def _with_the_rest(rows: Any, factor: Rows, among: np.ndarray, work: Workspace) -> np.ndarray:
    """And rows that stand for all users who are not `among` them, and who count by their Gram matrix."""
    own = np.asarray(factor[among], float)
    values, vectors = np.linalg.eigh(gram(factor, work.runner, factor.dtype) - own.T @ own)
    return np.vstack([rows, (vectors * np.sqrt(values.clip(0))).T.astype(rows.dtype)])


def _arrays(fitted: Fitted, mode: int) -> list[Rows | None]:
    """In the order of `NewRows`."""
    covariances = fitted.learned.covariances[mode] if fitted.learned else None
    return [fitted.factors[mode], fitted.biases[mode] if fitted.biases else None, covariances]


def _with_arrays(fitted: Fitted, mode: int, ids: Ids, arrays: list[Any]) -> Fitted:
    learned = fitted.learned
    if learned:
        covariances = (*learned.covariances[:mode], arrays[2], *learned.covariances[mode + 1 :])
        learned = learned._replace(covariances=covariances)
    return replace(fitted.with_mode(mode, ids, arrays[0], arrays[1], fitted.cold[mode]), learned=learned)


def _with_rows(fitted: Fitted, mode: int, ids: Ids, rows: np.ndarray, solved: NewRows | None) -> Fitted:
    """On longer `ids`, with zeros for those that are new, and then with these rows solved."""
    pairs = zip(_arrays(fitted, mode), solved or [None] * 3, strict=False)
    arrays = [None if array is None else _patched(array, len(ids), rows, values) for array, values in pairs]
    changed = _with_arrays(fitted, mode, ids, arrays)
    cold, inferred = list(fitted.cold), list(fitted.inferred)
    if solved:
        unsolved = partial(np.setdiff1d, ar2=rows, assume_unique=True)
        cold[mode] = np.union1d(unsolved(cold[mode]), rows[solved.cold]).astype(np.int32)
        inferred[mode : mode + 1] = map(unsolved, inferred[mode : mode + 1])
    if (means := fitted.user_means) and means[mode] is not None:  # which has the users', then the items'
        longer = _patched(means[mode], len(ids), rows[:0], None)
        means = UserMeans(means.own, longer) if mode else UserMeans(longer, means.of_items)
    return replace(changed, cold=tuple(cold), inferred=tuple(inferred), user_means=means)


def _patched(array: Rows, size: int, rows: np.ndarray, values: Any) -> Rows:
    """So many rows, with `values` in the ascending `rows`. The array may be in use, and is not changed."""
    if size == len(array) and not len(rows):
        return array
    lazy = LazyArray.of(array)
    cuts, parts = np.append(lazy.cuts[:-1], size), []
    for load, (low, high) in zip(lazy.parts, pairwise(cuts.tolist()), strict=True):
        own = slice(*rows.searchsorted([low, high]))
        parts.append(
            partial(_patch, load, high - low, rows[own] - low, None if values is None else values[own])
        )
    return LazyArray(cuts, parts, (size, *array.shape[1:]), array.dtype)


def _patch(load: Loader, size: int, rows: np.ndarray, values: Any) -> np.ndarray:
    part = load()
    if len(part) < size or len(rows):
        part = np.concatenate([part, np.zeros((size - len(part), *part.shape[1:]), part.dtype)])
    if len(rows):
        part[rows] = values
    return part


def _in_memory(fitted: Fitted, work: Workspace, but: int | None = None) -> Fitted:
    """With no part left in a store, which a later commit may sweep. One mode may stay as it is."""
    kept = [] if but is None else [*_arrays(fitted, but), fitted.user_means and fitted.user_means[but]]

    def gathered(array: Rows) -> Rows:
        is_wanted = isinstance(array, LazyArray | StoredArray) and not any(array is each for each in kept)
        return LazyArray.of(array).gather(work.runner) if is_wanted else array

    return replace(fitted.with_arrays(gathered), item_degrees=gathered(fitted.item_degrees))


def _average(old: Fitted, new: Fitted, users: np.ndarray, rows: np.ndarray) -> list[float] | None:
    if old.facts.average is None:
        return None
    before, after = (max(len(each.ids[0]) - len(each.cold[0]), 1) for each in (old, new))
    gone = np.sum(old.factors[0][users[users < len(old.ids[0])]], axis=0, dtype=float)
    return ((before * np.array(old.facts.average) - gone + rows.sum(axis=0, dtype=float)) / after).tolist()
