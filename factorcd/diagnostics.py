"""Whether a fitted model's components can be trusted. See docs/diagnostics.md.

Where a function takes X, that is the data of the fit, with its `weights`; `memory` and `client` are as in
`fit`. A recommender that has kept its entries needs no X.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from . import checks
from .analysis import core
from .analysis.outliers import outlying_cells
from .data.cells import Cells
from .data.sorting import complete
from .errors import InputError
from .measures import components, matching
from .measures.matching import Match
from .models.estimator import Estimator, fitted_of
from .models.fitted import Fitted
from .models.initial import Init, as_start
from .models.labels import index_of
from .models.matching import match
from .models.residuals import error_sums
from .runtime.workspace import Workspace, workspace
from .solve.starts import begin

__all__ = [
    "core_consistency",
    "leverage",
    "match_score",
    "outliers",
    "problems",
    "residuals",
    "shares",
    "stationarity",
]


def match_score(first: Any, second: Any, *, sizes: bool = False) -> Match:
    """The factor match score of two models, under the best pairing of their components.

    Each is a fitted model, a TensorLy `CPTensor` or a list of (size, rank) arrays; their ranks may differ.
    The result has `score`, `permutation` and each component's `scores`. With `sizes`, a pair also
    loses by the difference of its norms.

    Examples
    --------
    >>> A, B = np.eye(3)[:, :2], np.array([[1.0, 0], [1, 1]])
    >>> match_score([A, B], [-2 * A[:, ::-1], B[:, ::-1]]).permutation
    array([1, 0])
    """
    ours, theirs = _factors(first), _factors(second)
    if (shapes := [[len(factor) for factor in each] for each in (ours, theirs)])[0] != shapes[1]:
        raise InputError(f"The models have shapes {shapes[0]} and {shapes[1]}. Give two of the same data.")
    if isinstance(first, Estimator) and isinstance(second, Estimator):
        for mode, (own, other) in enumerate(zip(first._fitted.ids, second._fitted.ids, strict=True)):
            if own != other and not (own.positional or other.positional):
                if (places := other.positions(own)).min() < 0:
                    raise InputError(
                        f"The models have different ids in mode {mode}. Give two of the same data."
                    )
                theirs[mode] = theirs[mode][places]
    return matching.match(ours, theirs, checks.flag("sizes", sizes))


def shares(model: Estimator) -> np.ndarray:
    """Each component's squared norm, as a share of the sum over all components."""
    return components.component_shares(list(map(components.gram, fitted_of(model).factors)))


def leverage(model: Estimator, mode: int | str = 0) -> pd.Series:
    """By id, how much each row of `mode` steers the model: from 0 to 1, and the rank in all."""
    fitted = fitted_of(model)
    mode = fitted.mode(mode)
    return _by_id(fitted, mode, components.leverages(fitted.factors[mode]), "leverage")


def residuals(
    model: Estimator,
    X: Any = None,
    mode: int | str = 0,
    *,
    weights: Any = None,
    memory: Any = None,
    client: Any = None,
) -> pd.Series:
    """By id, the root mean square residual of each row of `mode`; NaN if it has no observed cell.

    Under the Poisson loss these are deviance residuals, which are near 1 where counts vary as it assumes.
    """
    mode = fitted_of(model).mode(mode)
    with _reading(model, X, weights, memory, client) as (fitted, cells, work):
        loss = model._formulation.loss(cells, fitted.facts.chosen)
        squares, _, counts, own = error_sums(fitted.scorer._replace(clip=None), cells, loss, work, mode)
    squares = 2 * own if loss.is_poisson else squares
    return _by_id(fitted, mode, np.sqrt(squares / np.where(counts > 0, counts, np.nan)), "residual")


def outliers(
    model: Estimator,
    X: Any = None,
    n: int | None = None,
    *,
    weights: Any = None,
    memory: Any = None,
    client: Any = None,
) -> pd.DataFrame:
    """The cells that a model with loss="huber" discounts: those whose residual is beyond its `threshold_`.

    The table is indexed by their ids, with the worst first. Its columns are the `value`, the model's `fitted`
    one, the `residual`, and the share of its `weight` that the cell keeps. `attrs["count"]` counts them all.

    Parameters
    ----------
    n : the most cells to list; all by default

    Examples
    --------
    >>> from factorcd import MF
    >>> X = np.outer(np.arange(1.0, 21), np.arange(1.0, 11))
    >>> X[4, 7] = 5000
    >>> outliers(MF(1, loss="huber", random_state=0).fit(X), X, n=1)["fitted"].round().to_dict()
    {(4, 7): 40.0}
    """
    if not (threshold := fitted_of(model).facts.chosen.threshold):
        raise InputError('This model discounts no cell. Fit it with loss="huber".')
    n = None if n is None else checks.whole("n", n, 1)
    with _reading(model, X, weights, memory, client) as (fitted, cells, work):
        return outlying_cells(fitted, cells, model._formulation.loss(cells), threshold, n, work)


def core_consistency(
    model: Estimator, X: Any, *, weights: Any = None, memory: Any = None, client: Any = None
) -> float:
    """CORCONDIA (Bro and Kiers, 2003): near 100 if the data supports the rank, and far less above it."""
    fitted = fitted_of(model)
    rank, modes = fitted.factors[0].shape[1], len(fitted.factors)
    if not model._formulation.identifiable or modes < 3:
        raise InputError(
            "Core consistency judges a CP model of three or more modes. For others, use select_rank."
        )
    if rank**modes > core.MOST_CORE:
        raise InputError(
            f"The core of rank {rank} in {modes} modes has over {core.MOST_CORE:,} cells. "
            "Judge this model by its held-out error, with select_rank."
        )
    with _reading(model, X, weights, memory, client) as (fitted, cells, work):
        return core.core_consistency(
            fitted.scorer, cells, model._formulation.loss(cells, fitted.facts.chosen), work
        )


def stationarity(
    model: Estimator, X: Any = None, *, weights: Any = None, memory: Any = None, client: Any = None
) -> float:
    """The distance from a stationary point, in no units: the largest over the modes of ‖g‖ ‖F‖ / ‖X‖².

    g is the least subgradient of the objective in the factor F, given the penalties and bounds.
    Under the Poisson loss, the sum of X stands for ‖X‖².
    """
    chosen, formulation = fitted_of(model).facts.chosen, model._formulation
    with _reading(model, X, weights, memory, client) as (fitted, cells, work):
        cells = complete(cells, work) if X is None else cells  # type: ignore[arg-type]
        cells, found = formulation.prepared(cells, work, chosen)
        problem = formulation.applied(fitted, cells, found, _fixed_modes(model), work)
        state = begin(problem, as_start(Init.of(fitted), cells.ids, problem.prior))
        norms = [math.sqrt(factor.sums.gram.trace()) for factor in state.factors]
        distances = (problem.violation(state, mode) * norms[mode] for mode in problem.blocks.tolist())
        found = problem.statistics
        return max(distances) / ((found.total if problem.loss.is_poisson else found.squares) or 1)


def problems(model: Estimator) -> list[str]:
    """Dead or duplicate components, degeneracy, too few sweeps and swamps, each in words with its remedy."""
    fitted = fitted_of(model)
    said = list(fitted.facts.warnings)
    is_settled, rank_is_fixed = fitted.facts.converged or fitted.learned, bool(_fixed_modes(model))
    swamp = "" if is_settled else components.describe_swamp(fitted.history, rank_is_fixed)
    return said if not swamp or any(swamp in message for message in said) else [*said, swamp]


def _fixed_modes(model: Estimator) -> tuple[int, ...]:
    return model._fitted.modes.numbers(model.fixed_modes, "fixed_modes")


def _by_id(fitted: Fitted, mode: int, values: np.ndarray, name: str) -> pd.Series:
    return pd.Series(values, index_of(fitted.ids[mode]), name=name)


def _factors(model: Any) -> list[Any]:
    if isinstance(model, Estimator):
        return model.factors_
    weights, given = (model.weights, model.factors) if hasattr(model, "factors") else (None, model)
    with contextlib.suppress(TypeError, ValueError):
        factors = [np.asarray(factor, float) for factor in given]
        ranks = {factor.shape[1] if factor.ndim == 2 else 0 for factor in factors}
        if len(ranks) == 1 and min(ranks) and all(np.isfinite(factor).all() for factor in factors):
            return factors if weights is None else [factors[0] * np.asarray(weights), *factors[1:]]
    raise InputError(
        f"This {type(model).__name__} holds no factors. Give a fitted model, a CPTensor, "
        "or a list of finite (size, rank) arrays of one rank."
    )


@contextlib.contextmanager
def _reading(
    model: Estimator, X: Any, weights: Any, memory: Any, client: Any
) -> Iterator[tuple[Fitted, Cells, Workspace]]:
    """The model and X on the same ids; or the model with the entries that it has kept."""
    fitted = model._fitted
    if X is None and fitted.entries is None:
        raise InputError("This model does not hold its data. Give X, the data that it was fitted to.")
    with workspace(model.n_jobs, memory, client) as work:
        if X is None and fitted.entries:
            yield fitted, fitted.entries, work
        else:
            cells = model._formulation.read(X, work, weights, fitted.facts.chosen.dtype)
            yield *match(model._formulation, fitted, cells, work), work
