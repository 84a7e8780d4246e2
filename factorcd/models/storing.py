"""A model in a store. See docs/format.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import __version__
from ..data.cells import Sparse
from ..data.features import read_blocks, stored_blocks
from ..data.ids import Ids
from ..data.stored import from_stored, stored_form
from ..runners.base import Runner
from ..serving.recency import Recency
from ..solve.objective.priors import Hyperparameters
from ..storage.stores import Snapshot
from ..storage.writer import Writer
from .fitted import Facts, Fitted, Learned, UserMeans

_OPTIONAL = "fold_in/item_degrees", "fold_in/own_means", "fold_in/item_means"


def commit_model(
    writer: Writer, fitted: Fitted, about: Mapping[str, Any], more: Mapping[str, Any], runner: Runner
) -> Snapshot:
    """`about` names the estimator and its settings; `more` are further arrays to keep."""
    arrays, ids = dict(more), []
    dims: dict[str, tuple[str, ...]] = {}
    for mode, each in enumerate(fitted.ids):
        meta, arrays[f"ids_{mode}"] = each.stored()
        arrays[f"factor_{mode}"], dims[f"factor_{mode}"] = fitted.factors[mode], (f"ids_{mode}", "component")
        dims[f"ids_{mode}"] = dims[f"bias_{mode}"] = (f"ids_{mode}",)
        ids.append(meta)
    arrays |= {f"bias_{mode}": bias for mode, bias in enumerate(fitted.biases)}
    arrays |= {f"cold/rows_{mode}": rows for mode, rows in enumerate(fitted.cold) if len(rows)}
    if fitted.cold_items is not None and len(fitted.cold_items):
        arrays["cold/items"] = fitted.cold_items
    meta = {**about, "version": __version__, "ids": ids, "offset": fitted.offset, "clip": fitted.clip}
    meta |= {"facts": fitted.facts.stored(), "history": fitted.history, "entries": None, "learned": None}
    if fitted.entries:
        meta["entries"], entries = stored_form(fitted.entries, "entries", [0], with_ids=False)
        arrays |= entries
    if fitted.learned:
        prior, covariances, restore = fitted.learned
        meta["learned"] = {"noise": prior.noise, "trust": prior.trust}
        arrays |= {
            "learned/means": prior.means,
            "learned/covariances": prior.covariances,
            "learned/restore": restore,
        }
        arrays |= {} if prior.walks is None else {"learned/walks": prior.walks}
        arrays |= {f"learned/spread_{mode}": each for mode, each in enumerate(covariances)}
    if fitted.features:
        meta["features"], features = stored_blocks(fitted.features)
        arrays |= features
    arrays |= {f"cold/inferred_{mode}": rows for mode, rows in enumerate(fitted.inferred) if len(rows)}
    optional = zip(_OPTIONAL, (fitted.item_degrees, *(fitted.user_means or (None, None))), strict=True)
    arrays |= {name: array for name, array in optional if array is not None}
    if recency := fitted.recency:
        meta["recency"] = {"now": recency.now, "users": recency.users}
        arrays |= {"recency/counts": recency.counts, "recency/decayed": recency.decayed}
    dims = {name: dims[name] for name in dims.keys() & arrays}
    return writer.commit(meta, arrays, runner, dims=dims, final=True)


def read_model(snapshot: Snapshot) -> Fitted:
    """Nothing large is read until it is used."""
    meta, arrays, learned = snapshot.meta, snapshot.arrays, None
    ids = tuple(Ids.from_stored(each, arrays[f"ids_{mode}"]) for mode, each in enumerate(meta["ids"]))

    def by_mode(name: str) -> tuple[Any, ...]:
        return tuple(arrays[key] for mode in range(len(ids)) if (key := f"{name}_{mode}") in arrays)

    if meta["learned"]:
        names = "means", "covariances", "restore"
        means, covariances, restore = (np.asarray(arrays[f"learned/{name}"]) for name in names)
        prior = Hyperparameters(means, covariances, meta["learned"]["noise"], meta["learned"]["trust"])
        prior = prior._replace(
            walks=np.asarray(arrays["learned/walks"]) if "learned/walks" in arrays else None
        )
        learned = Learned(prior, by_mode("learned/spread"), restore)
    entries = meta["entries"] and from_stored(meta["entries"], arrays, "entries", ids)
    assert entries is None or isinstance(entries, Sparse)
    clip, history = meta["clip"] and tuple(meta["clip"]), tuple(meta["history"])
    cold, inferred = (
        tuple(np.asarray(arrays.get(f"cold/{name}_{mode}", ()), np.int32) for mode in range(len(ids)))
        for name in ("rows", "inferred")
    )
    factors, biases, facts = by_mode("factor"), by_mode("bias"), Facts.from_stored(meta["facts"])
    items = np.asarray(arrays["cold/items"]) if "cold/items" in arrays else None
    degrees, *of_users = map(arrays.get, _OPTIONAL)
    recency = None
    if mix := facts.chosen.mix:
        counts: dict[str, Any] = {name: arrays[f"recency/{name}"] for name in ("counts", "decayed")}
        recency = Recency(mix, **meta["recency"], **counts)
    return Fitted(
        *(ids, factors, biases, meta["offset"], cold, facts, history, learned, clip, entries, items),
        item_degrees=degrees,
        features=read_blocks(meta.get("features", ()), arrays),
        inferred=inferred,
        user_means=None if all(each is None for each in of_users) else UserMeans(*of_users),
        recency=recency,
    )
