"""The fold-in of one short history of clicks, in microseconds.

It is the row problem of `folding.py` in closed form. With A = G + l2 I, the entries' rows Z, and their extra
confidences C, Woodbury's identity gives the row A⁻¹Zᵀt, where (I + C ZA⁻¹Zᵀ) t = 1 + C. Whatever is not
plainly such a case is left to `fold_in`, which also has the words for any mistake.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dgesv

from ..data.alignment import mode_order
from ..data.cells import Entries
from ..data.degrees import discounts
from ..data.reshaping import resolve_repeats
from ..measures.components import gram
from ..readers.names import meaning
from ..serving.requests import Resident, one_user
from ..serving.users import Users
from .confidence import confidence_loss, for_later_counts
from .fitted import Fitted
from .formulation import Formulation
from .matching import warn_of_unknown

_LONGEST = 256  # entries


class _Columns(NamedTuple):
    user: Any
    item: Any
    value: Any = None
    words: Any = None  # in the place of a value
    weight: Any = None


class _Prepared(NamedTuple):
    """What all of a model's sessions share. Its server keeps this, so it must not refer to the model."""

    items: np.ndarray
    item_discounts: np.ndarray | None
    spectrum: np.ndarray  # of G
    axes: np.ndarray
    l2: float
    coding: tuple[str, ...]  # the names of any columns of words and of weights

    @classmethod
    def of(cls, formulation: Formulation[Any], fitted: Fitted) -> "_Prepared | None":
        chosen = fitted.facts.chosen
        penalty = formulation.penalties(fitted.modes, chosen.l2)[0]
        if not (chosen.is_implicit and penalty.is_quadratic and penalty.l2) or fitted.user_means:
            return None
        items, scales = np.asarray(fitted.factors[1]), None
        spectrum, axes = np.linalg.eigh(gram(items))
        if chosen.discount:
            scales = discounts(np.asarray(fitted.item_degrees), chosen.discount[1], np.dtype(float))
        coding = tuple((chosen.coding or {}).get(role, "").casefold() for role in ("value", "weight"))
        return cls(items, scales, spectrum.clip(0), axes, penalty.l2, coding)


class Sessions(NamedTuple):
    formulation: Formulation[Any]
    fitted: Fitted
    prepared: _Prepared
    resident: Resident

    @classmethod
    def of(cls, formulation: Formulation[Any], fitted: Fitted) -> "Sessions | None":
        """None for a model whose rows have no such closed form, or that is too large to stay in memory."""
        if not (resident := fitted.server.resident(False)):
            return None
        given = formulation.parameters
        penalties = repr((given.l2, given.l1, given.group, given.bounds))
        prepared = fitted.server.kept(penalties, functools.partial(_Prepared.of, formulation, fitted))
        return prepared and cls(formulation, fitted, prepared, resident)

    def folded(self, history: Any, user: Any, exclude_seen: bool) -> tuple[Any, Users] | None:
        """The user's label and row, if `history` is a short table of one user with plainly named columns.

        Any `user` who is asked for must be that one.
        """
        if not (found := self._read(history)) or (user is not None and user != found[0]):
            return None
        label, entries, unknown = found
        if unknown:
            warn_of_unknown(unknown, unknown + len(entries.values))
        if not len(entries.values):
            return label, self.resident.user(-1)
        if len(set(entries.others[0].tolist())) < len(entries.values):
            entries = resolve_repeats(entries, "sum")
        items, extra = entries.others[0], self._extra_confidences(entries)
        factor, _, spectrum, axes, l2, _ = self.prepared
        rows, by_count = factor.take(items, axis=0) @ axes, self.formulation.parameters.l2_scale == "count"
        scaled = rows / (spectrum + l2 * (len(items) if by_count else 1))
        system = extra[:, None] * (scaled @ rows.T)
        system.flat[:: len(items) + 1] += 1
        row = axes @ (dgesv(system, 1 + extra)[2] @ scaled)
        return label, one_user(row.astype(factor.dtype), 0.0, items if exclude_seen else items[:0])

    def _extra_confidences(self, entries: Entries) -> np.ndarray:
        count, values = len(entries.values), entries.values.tolist()
        chosen, given = self.fitted.facts.chosen, self.formulation.parameters.confidence
        chosen = for_later_counts(chosen, given, chosen.count, min(values), max(values))
        weights = chosen.weight if entries.weights is None else entries.weights
        if chosen.discount and (scales := self.prepared.item_discounts) is not None:
            weights = weights * count ** -chosen.discount[0] * scales.take(entries.others[0])
        loss = confidence_loss(chosen)
        return loss.strengths(entries.values) * (loss.alpha * weights)

    def _read(self, history: Any) -> tuple[Any, Entries, int] | None:
        """The user, the entries of known items, and the number of the others."""
        table = _as_dict(history)
        names, column = tuple(table), lambda name: _as_list(table[name])
        ids = self.fitted.ids
        if not (roles := _roles(names, (ids[0].name, ids[1].name), self.prepared.coding)):
            return None
        users, labels = column(roles.user), column(roles.item)
        if not (0 < len(users) == len(labels) <= _LONGEST and _are_ids(users) and _are_ids(labels)):
            return None
        values: list[Any] = [1.0] * len(users)
        weights = None if roles.weight is None else column(roles.weight)
        if roles.words is not None:
            words = (self.fitted.facts.chosen.coding or {})["value_map"]
            values = [words.get(word) if type(word) is str else None for word in column(roles.words)]
        elif roles.value is not None:
            values = column(roles.value)
        are_fit = (_are_positive(each, len(users)) for each in (values, weights) if each is not None)
        if users.count(users[0]) < len(users) or not all(are_fit):
            return None
        places = ids[1].positions(labels)
        order = places.argsort(kind="stable")[places.tolist().count(-1) :]
        numbers = (None if each is None else np.array(each, float)[order] for each in (values, weights))
        entries = Entries(0, np.array([0, len(order)]), places[order].astype(np.int32)[None], *numbers)  # type: ignore[arg-type]
        return users[0], entries, len(places) - len(order)


def _as_dict(history: Any) -> dict[Any, Any]:
    """Its columns by name; none if it is no short table in memory."""
    if type(history) is not pd.DataFrame:
        return history if type(history) is dict else {}
    if len(history) > _LONGEST or history.index.nlevels > 1 or history.index.name is not None:
        return {}
    names = _as_list(history.columns.array)
    # A Series for each column would cost as much as the fold-in.
    arrays = getattr(history, "_iter_column_arrays", lambda: (each.array for _, each in history.items()))
    return dict(zip(names, arrays(), strict=True)) if len(set(names)) == history.shape[1] else {}


def _as_list(cells: Any) -> list[Any]:
    """Empty, unless the cells are few and plain."""
    if type(cells) is list:
        return cells
    if isinstance(cells, pd.arrays.ArrowStringArray):
        return cells.__arrow_array__().to_pylist()
    is_plain = isinstance(cells, np.ndarray | pd.arrays.NumpyExtensionArray) and cells.dtype.kind in "iufUO"
    return cells.tolist() if is_plain and cells.ndim == 1 and len(cells) <= _LONGEST else []


def _are_ids(cells: list[Any]) -> bool:
    kinds = set(map(type, cells))
    return kinds <= {int, np.int64, np.int32} or (kinds == {str} and all(cells))


def _are_positive(cells: list[Any], count: int) -> bool:
    return len(cells) == count and all(type(each) in (int, float) and 1e-15 < each < 1e15 for each in cells)


@functools.lru_cache(maxsize=64)
def _roles(names: tuple[Any, ...], modes: tuple[str | None, ...], coding: tuple[str, ...]) -> _Columns | None:
    """Only where the names alone tell a reader what each column is."""
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        return None
    if len(names) == 2 and set(names) == set(modes):
        return _Columns(*modes)
    found: dict[str, list[str]] = {}
    for name in names:
        role = dict(zip(coding, ("words", "weight"), strict=True)).get(name.casefold()) or meaning(name)[0]
        found.setdefault("value" if role == "rating" else str(role), []).append(name)
    roles = {role: each[0] for role, each in found.items() if len(each) == 1 and role != "time"}
    if len(roles) + len(found.get("time", ())[:1]) < len(names) or not {"user", "item"} <= set(roles):
        return None
    if set(roles) - set(_Columns._fields) or mode_order(modes, [roles["user"], roles["item"]]) != [0, 1]:
        return None
    return None if roles["user"].lower().startswith(("row", "doc")) else _Columns(**roles)
