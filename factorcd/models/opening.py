"""A stored model, as far as scores and lists need it.

Commands start from here, so this imports neither the estimators, which bring scikit-learn, nor the solvers.
"""

from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Sparse
from ..data.features import read_blocks
from ..data.ids import Ids
from ..data.stored import from_stored
from ..errors import StoreError
from ..orders import Importance
from ..serving.recency import Recency
from ..storage.stores import Path, Snapshot, open_store
from .fitted import Facts, Fitted, UserMeans

FOLD_IN_ARRAYS = "fold_in/item_degrees", "fold_in/own_means", "fold_in/item_means"


class StoredModel(NamedTuple):
    kind: str
    settings: dict[str, Any]
    fitted: Fitted  # without any learned prior, so it serves for neither fold-in nor deviations


def open_model(path: Path) -> StoredModel:
    snapshot = open_finished(path)
    return StoredModel(snapshot.meta["model"], settings_of(snapshot), read_without_prior(snapshot))


def open_finished(path: Path) -> Snapshot:
    snapshot = open_store(path, "model")
    if not snapshot.final:
        sweeps = len(snapshot.meta["descent"]["progress"]["history"])
        raise StoreError(
            f"{snapshot.location} holds a fit that has not finished, at sweep {sweeps}. "
            "Run the same fit again to resume it."
        )
    return snapshot


def settings_of(snapshot: Snapshot) -> dict[str, Any]:
    stored = snapshot.meta["settings"]
    return stored | {name: Importance(**value) for name, value in stored.items() if isinstance(value, dict)}


def by_mode(snapshot: Snapshot, name: str) -> tuple[Any, ...]:
    keys = (f"{name}_{mode}" for mode in range(len(snapshot.meta["ids"])))
    return tuple(snapshot.arrays[key] for key in keys if key in snapshot.arrays)


def read_without_prior(snapshot: Snapshot) -> Fitted:
    """Nothing large is read until it is used."""
    meta, arrays = snapshot.meta, snapshot.arrays
    ids = tuple(Ids.from_stored(each, arrays[f"ids_{mode}"]) for mode, each in enumerate(meta["ids"]))
    entries = meta["entries"] and from_stored(meta["entries"], arrays, "entries", ids)
    assert entries is None or isinstance(entries, Sparse)
    cold, inferred = (
        tuple(np.asarray(arrays.get(f"cold/{name}_{mode}", ()), np.int32) for mode in range(len(ids)))
        for name in ("rows", "inferred")
    )
    degrees, *of_users = map(arrays.get, FOLD_IN_ARRAYS)
    facts, recency = Facts.from_stored(meta["facts"]), None
    if mix := facts.chosen.mix:
        counts: dict[str, Any] = {name: arrays[f"recency/{name}"] for name in ("counts", "decayed")}
        recency = Recency(mix, **meta["recency"], **counts)
    return Fitted(
        ids=ids,
        factors=by_mode(snapshot, "factor"),
        biases=by_mode(snapshot, "bias"),
        offset=meta["offset"],
        cold=cold,
        facts=facts,
        history=tuple(meta["history"]),
        clip=meta["clip"] and tuple(meta["clip"]),
        entries=entries,
        cold_items=np.asarray(arrays["cold/items"]) if "cold/items" in arrays else None,
        item_degrees=degrees,
        features=read_blocks(meta.get("features", ()), arrays),
        inferred=inferred,
        user_means=None if all(each is None for each in of_users) else UserMeans(*of_users),
        recency=recency,
    )
