"""Whether a fitted model's components can be trusted. See docs/diagnostics.md."""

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
from .data.sorting import sorted_for_all_modes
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
    """Measure how alike two models' components are, whatever their order, scale and sign.

    Parameters
    ----------
    first, second : fitted model, TensorLy CPTensor, or list of (size, rank) arrays
        Models of the same data. Their ranks may differ.
    sizes : bool, default False
        Also multiply a pair's score by the ratio of its smaller norm to its larger.

    Returns
    -------
    Match
        Component k of `first` goes with component `permutation[k]` of `second`, or with none at −1.
        `scores[k]` is the product over the modes of that pair's absolute cosines, from 0 to 1.
        `score`, the factor match score, is their mean over the pairs.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> A, B = np.eye(3)[:, :2], np.array([[1.0, 0], [1, 1]])
    >>> match = fcd.diagnostics.match_score([A, B], [-2 * A[:, ::-1], B[:, ::-1]])
    >>> round(match.score, 3), match.permutation.tolist()
    (1.0, [1, 0])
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
    """Give each component's squared norm, as a share of the sum over all components.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.

    Returns
    -------
    ndarray of shape (rank,)

    Examples
    --------
    >>> import factorcd as fcd
    >>> fcd.diagnostics.shares(fcd.MF(rank=2).fit([[3.0, 0], [0, 1]])).round(2)
    array([0.9, 0.1])
    """
    return components.component_shares(list(map(components.gram, fitted_of(model).factors)))


def leverage(model: Estimator, mode: int | str = 0) -> pd.Series:
    """Measure how much each row of one mode steers the model.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    mode : int or str, default 0
        The mode's number or name.

    Returns
    -------
    pandas.Series
        By id, values from 0 to 1 that add up to the rank of the mode's factor.

    Examples
    --------
    >>> import factorcd as fcd
    >>> model = fcd.MF(rank=1).fit([[1.0, 1], [1, 1], [4, 4]])
    >>> fcd.diagnostics.leverage(model).round(2).tolist()
    [0.06, 0.06, 0.89]
    """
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
    """Give the root mean square residual of each row of one mode.

    Under the Poisson loss these are deviance residuals, which are near 1 where counts vary as it assumes.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    X : array, sparse array, table, path or Dataset, optional
        The data of the fit. A recommender that has kept its entries needs none.
    mode : int or str, default 0
        The mode's number or name.
    weights, memory, client : optional
        As in `fit`.

    Returns
    -------
    pandas.Series
        By id; NaN for a row with no observed cell.

    Examples
    --------
    >>> import factorcd as fcd
    >>> X = [[3.0, 3], [4, 4], [1, -1]]
    >>> fcd.diagnostics.residuals(fcd.MF(rank=1).fit(X), X).round(2).tolist()
    [0.0, 0.0, 1.0]
    """
    mode = fitted_of(model).mode(mode)
    with _reading(model, X, weights, memory, client) as (fitted, cells, work):
        loss = model._formulation.loss(cells, fitted.facts.chosen)
        squares, counts, own = error_sums(fitted.scorer._replace(clip=None), cells, loss, work, mode)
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
    """List the cells that Huber's loss discounts: those whose residual is beyond the model's `threshold_`.

    Parameters
    ----------
    model : MF, NMF, CP or Completion
        A model that was fitted with loss="huber".
    X : array, sparse array, table, path or Dataset, optional
        The data of the fit. A recommender that has kept its entries needs none.
    n : int, optional
        The most cells to list; all by default.
    weights, memory, client : optional
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        Indexed by the cells' ids, with the worst first. The columns are the `value`, the `fitted` value, the
        `residual`, and the share of its `weight` that the cell keeps. `attrs["count"]` counts all outliers.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.outer(np.arange(1.0, 21), np.arange(1.0, 11))
    >>> X[4, 7] = 5000
    >>> model = fcd.MF(rank=1, loss="huber", random_state=0).fit(X)
    >>> fcd.diagnostics.outliers(model, X, n=1)["fitted"].round().to_dict()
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
    """Judge the rank of a CP model by its core consistency, CORCONDIA (Bro and Kiers, 2003).

    Parameters
    ----------
    model : CP
        A fitted model of three or more modes.
    X : array, sparse array, table, path or Dataset
        The data of the fit.
    weights, memory, client : optional
        As in `fit`.

    Returns
    -------
    float
        Near 100 if the data supports the rank. Too high a rank gives far less, even below 0.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).normal(size=(3, 6, 2)))
    >>> round(fcd.diagnostics.core_consistency(fcd.CP(rank=2, random_state=0).fit(X), X))
    100
    """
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
    """Measure how far a fit ended from a stationary point of its objective.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.
    X : array, sparse array, table, path or Dataset, optional
        The data of the fit. A recommender that has kept its entries needs none.
    weights, memory, client : optional
        As in `fit`.

    Returns
    -------
    float
        The largest over the modes of ‖g‖ ‖F‖ / ‖X‖², which has no units and is 0 at a stationary point.
        g is the least subgradient of the objective in the factor F, given the penalties and bounds.
        Under the Poisson loss, the sum of X stands for ‖X‖².

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.random.default_rng(0).random((8, 6))
    >>> round(fcd.diagnostics.stationarity(fcd.MF(rank=2).fit(X), X), 3)
    0.0
    """
    chosen, formulation = fitted_of(model).facts.chosen, model._formulation
    with _reading(model, X, weights, memory, client) as (fitted, cells, work):
        cells = sorted_for_all_modes(cells, work) if X is None else cells  # type: ignore[arg-type]
        cells, found = formulation.prepared(cells, work, chosen)
        problem = formulation.applied(fitted, cells, found, _fixed_modes(model), work)
        state = begin(problem, as_start(Init.of(fitted), cells.ids, problem.prior))
        norms = [math.sqrt(factor.sums.gram.trace()) for factor in state.factors]
        distances = (problem.violation(state, mode) * norms[mode] for mode in problem.blocks.tolist())
        found = problem.statistics
        return max(distances) / ((found.total if problem.loss.is_poisson else found.squares) or 1)


def problems(model: Estimator) -> list[str]:
    """Say what went wrong in a fit: empty or duplicate components, degeneracy, too few sweeps, or a swamp.

    Parameters
    ----------
    model : MF, NMF, CP, Completion or ImplicitMF
        A fitted model.

    Returns
    -------
    list of str
        Each problem in words, with its remedy; empty if none was found.

    Examples
    --------
    >>> import warnings
    >>> import factorcd as fcd
    >>> with warnings.catch_warnings(action="ignore"):
    ...     model = fcd.MF(rank=2, random_state=0).fit([[1.0, 0, 0], [2, 0, 0], [3, 0, 0]])
    >>> fcd.diagnostics.problems(model)
    ['Component 1 is empty, and so spare. The rank is higher than the data needs: lower it.']
    """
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
            cells = model._formulation.read_later(X, fitted.facts.chosen, work, weights)
            yield *match(model._formulation, fitted, cells, work), work
