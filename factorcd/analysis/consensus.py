"""`consensus`: which components come back from start after start."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .. import checks
from ..data.cells import Cells
from ..errors import InputError, log, warn
from ..measures.matching import medians
from ..models.estimator import Estimator
from ..models.training import Training
from ..models.trial_fits import hushed
from ..modes import Modes
from ..runtime.forecast import DataSize, Need, leading_to
from ..runtime.workspace import Resources
from ..solve.rows.simplex import onto_simplex
from .trials import check_template, fits_at_once, smooth_modes, unlabelled, variant

_STABLE = 0.9
_OUTLYING = 3  # times the better half's range of errors: how far above the median a poor start lies
_CONVERGED = 1e-4  # of an error: starts that differ by less have found the same minimum
_FAR_WORSE, _NEARLY_EXACT = 1.1, 0.01  # times the least error; and an error that is never far worse


@dataclass(frozen=True, eq=False)
class Consensus:
    """What `consensus` found.

    Attributes
    ----------
    model : the medians of the matched components, with the rows of mode 0 fitted to them
    stability : for each of its components, the mean match score between starts, from 0 to 1.
        Starts that fit clearly worse than the others count neither here nor in `model`.
    errors : the training error of each start, poor ones too
    """

    model: Estimator
    stability: np.ndarray
    errors: np.ndarray


def consensus(
    estimator: Estimator,
    X: Any,
    *,
    starts: int = 10,
    weights: Any = None,
    memory: str | float | None = None,
    client: Any = None,
) -> Consensus:
    """Fit a model from several starts, and find the components that come back each time.

    It warns of components whose stability is under 0.9.

    Parameters
    ----------
    estimator : NMF or CP
        The settings of every start. It is not changed.
    X : array, sparse array, table, path or Dataset
        The data, as in `fit`.
    starts : int, default 10
        The number of fits, at least 2.
    weights, memory, client : optional
        As in `fit`.

    Returns
    -------
    Consensus
        `model` is fitted, with the medians of the matched components. `stability` is each component's mean
        match score between starts, from 0 to 1. Starts that fit clearly worse count in neither.
        `errors` is the training error of every start.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.array([[2.0, 2, 0], [4, 4, 0], [0, 0, 3]])
    >>> fcd.consensus(fcd.NMF(rank=2, random_state=0), X, starts=4).stability.round(2)
    array([1., 1.])
    """
    check_template(estimator)
    if not estimator._formulation.identifiable:
        raise InputError(
            f"Any rotation of the components of {type(estimator).__name__} fits as well, so they cannot be "
            "matched one by one. Give an NMF or a CP, or read the stability column of select_rank."
        )
    estimator._formulation.check()
    starts, seed = checks.whole("starts", starts, 2), checks.draw_seed(estimator.random_state)
    models = [variant(estimator, estimator.rank, seed, start) for start in range(starts)]
    resources = Resources(estimator.n_jobs, memory, client)

    def kept_bytes(shape: tuple[int, ...], itemsize: int) -> int:
        """The starts' factors, and one mode's again while medians are taken."""
        return starts * estimator.rank * itemsize * (sum(shape) + 3 * max(shape))

    def need(size: DataSize) -> Need:
        return Need(
            *(each + kept_bytes(size.shape, size.itemsize) for each in estimator._formulation.need(size))
        )

    with resources.open() as work, leading_to(need, own_workspace=True):
        cells = estimator._formulation.read(X, work, weights, estimator.dtype)
        work.reserve(0, kept_bytes(cells.shape, cells.dtype.itemsize))
        with hushed():
            if fits_at_once(cells, estimator.rank, work):
                shared, alone = (
                    work.runner.share(unlabelled, cells, smooth_modes(estimator, cells)),
                    Resources(1, memory),
                )
                tasks = ((each, shared, alone, work.runner.remote) for each in models)
                fits = list(work.runner.map(_fit, tasks))
            else:
                fits = [_fit(each, cells, resources, False) for each in models]
        errors = np.array([error for _, error in fits])
        if len(sound := _sound_starts(errors)) < starts:
            log.info(
                "%d of %d starts fit worse than the others, and are left out.", starts - len(sound), starts
            )
        factors, stability = medians([fits[start][0] for start in sound])
        model = _model_of(estimator, factors, cells, seed, resources)
    if len(shaky := np.flatnonzero(stability < _STABLE)):
        warn(
            f"{len(shaky)} of {len(stability)} components, such as {shaky[0]}, differ from start to "
            "start, so do not interpret them. Lower the rank, or add a penalty or bounds."
        )
    return Consensus(model, stability, errors)


def _sound_starts(errors: np.ndarray) -> np.ndarray:
    """Those that did not end in a poorer minimum: the best two at least, so that there is a pair to match.

    On noisy data a poorer minimum is only a little worse, and shows as an outlier. On clean data it is far
    worse, and most starts may end in one.
    """
    least, second = np.sort(errors)[:2]
    median = np.quantile(errors, 0.5, method="lower")
    outlying = median + max(_OUTLYING * (median - least), _CONVERGED * median)
    far_worse = max(_FAR_WORSE * least, _NEARLY_EXACT)
    return np.flatnonzero(errors <= max(min(outlying, far_worse), second))


def _fit(
    model: Estimator, cells: Cells, resources: Resources, remote: bool
) -> tuple[tuple[np.ndarray, ...], float]:
    with hushed() if remote else contextlib.nullcontext(), resources.open() as work:
        fitted = Training(model._formulation, cells, work).run()
    return fitted.factors, fitted.facts.error


def _model_of(
    estimator: Estimator, factors: list[np.ndarray], cells: Cells, seed: int, resources: Resources
) -> Estimator:
    """Medians need not fit together, so mode 0 is solved against the others."""
    penalties = estimator._formulation.penalties(Modes.of(cells.ids))
    given = [factor.clip(each.lower, each.upper) for factor, each in zip(factors, penalties, strict=True)]
    for mode in (mode for mode, each in enumerate(penalties) if each.simplex):
        given[mode] = onto_simplex(
            given[mode],
            np.array([[0], [penalties[mode].lower], [penalties[mode].upper]]).repeat(estimator.rank, 1),
        )
    settings = {"init": given, "fixed_modes": list(range(1, len(given))), "mode_order": "cyclic", "n_init": 1}
    model, refit = clone(estimator), variant(estimator, estimator.rank, seed, 0).set_params(**settings)
    with resources.open() as work:
        model._result = Training(refit._formulation, cells, work).run()
    return model
