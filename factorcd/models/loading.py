"""Opening a stored model."""

from ..errors import StoreError
from ..orders import Importance
from ..storage.stores import Path, open_store
from .completion import Completion
from .cp import CP
from .estimator import Estimator
from .implicit import ImplicitMF
from .matrix import MF, NMF
from .storing import read_model

_ESTIMATORS: list[type[Estimator]] = [Completion, ImplicitMF, MF, NMF, CP]
MODELS = {each._Formulation.name: each for each in _ESTIMATORS}
FORMULATIONS = {name: each._Formulation for name, each in MODELS.items()}


def load(path: Path) -> Estimator:
    """Open a model that `save`, or a fit with `store=`, has written.

    Its arrays are read, and verified, as they are used. No training file is needed, and no code is run.

    Parameters
    ----------
    path : path or URL
        The folder of the store. A fit that has not finished is refused.

    Returns
    -------
    MF, NMF, CP, Completion or ImplicitMF
        The fitted model.

    Examples
    --------
    >>> import factorcd as fcd
    >>> fcd.NMF(rank=1).fit([[1.0, 2], [2, 4]]).save("model.zarr")
    >>> fcd.load("model.zarr")
    NMF(rank=1)
    """
    snapshot = open_store(path, "model")
    if not snapshot.final:
        sweeps = len(snapshot.meta["descent"]["progress"]["history"])
        raise StoreError(
            f"{snapshot.location} holds a fit that has not finished, at sweep {sweeps}. "
            "Run the same fit again to resume it."
        )
    stored = snapshot.meta["settings"]
    orders = {name: Importance(**value) for name, value in stored.items() if isinstance(value, dict)}
    model = MODELS[snapshot.meta["model"]](**stored | orders)
    model._result = read_model(snapshot)
    return model
