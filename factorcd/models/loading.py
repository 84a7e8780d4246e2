"""Opening a stored model."""

from ..storage.stores import Path
from .completion import Completion
from .cp import CP
from .estimator import Estimator
from .implicit import ImplicitMF
from .matrix import MF, NMF
from .opening import open_finished, settings_of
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
    snapshot = open_finished(path)
    model = MODELS[snapshot.meta["model"]](**settings_of(snapshot))
    model._result = read_model(snapshot)
    return model
