"""A model in a store. See docs/format.md."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import __version__
from ..data.features import stored_blocks
from ..data.stored import stored_form
from ..runners.base import Runner
from ..solve.objective.priors import Hyperparameters
from ..storage.stores import Snapshot
from ..storage.writer import Writer
from .fitted import Fitted, Learned
from .opening import FOLD_IN_ARRAYS, by_mode, read_without_prior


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
        meta["learned"] = {"noise": prior.noise, "trust": prior.trust, "updated": prior.updated}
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
    optional = zip(FOLD_IN_ARRAYS, (fitted.item_degrees, *(fitted.user_means or (None, None))), strict=True)
    arrays |= {name: array for name, array in optional if array is not None}
    if recency := fitted.recency:
        meta["recency"] = {"now": recency.now, "users": recency.users}
        arrays |= {"recency/counts": recency.counts, "recency/decayed": recency.decayed}
    dims = {name: dims[name] for name in dims.keys() & arrays}
    return writer.commit(meta, arrays, runner, dims=dims, final=True)


def read_model(snapshot: Snapshot) -> Fitted:
    """With any learned prior. Nothing large is read until it is used."""
    fitted, meta, arrays = read_without_prior(snapshot), snapshot.meta["learned"], snapshot.arrays
    if not meta:
        return fitted
    names = "means", "covariances", "restore"
    means, covariances, restore = (np.asarray(arrays[f"learned/{name}"]) for name in names)
    walks = np.asarray(arrays["learned/walks"]) if "learned/walks" in arrays else None
    prior = Hyperparameters(
        means, covariances, meta["noise"], meta["trust"], meta.get("updated", True), walks
    )
    return replace(fitted, learned=Learned(prior, by_mode(snapshot, "learned/spread"), restore))
