"""Opening a stored model."""

from ..errors import StoreError
from ..storage.stores import open_store
from .completion import Completion
from .cp import CP
from .estimator import Estimator, Path
from .implicit import ImplicitMF
from .matrix import MF, NMF
from .settings import restored
from .storing import read_model

MODELS: dict[str, type[Estimator]] = {each._kind: each for each in (Completion, ImplicitMF, MF, NMF, CP)}


def load(path: Path) -> Estimator:
    """The model that `save`, or a fit with `store=`, left at a path or URL.

    Its arrays are read, and verified, as they are used. No training file is needed, and no code is run.
    """
    snapshot = open_store(path, "model")
    if not snapshot.final:
        sweeps = len(snapshot.meta["descent"]["progress"]["history"])
        raise StoreError(
            f"{snapshot.location} holds a fit that has not finished, at sweep {sweeps}. "
            "Run the same fit again to resume it."
        )
    model = MODELS[snapshot.meta["model"]](**restored(snapshot.meta["settings"]))
    model._result = read_model(snapshot)
    return model
