"""Ratings and other partly observed values."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ..checks import flag, is_auto
from ..data.cells import Cells, Sparse
from ..data.degrees import degrees
from ..errors import InputError, log
from ..modes import Modes
from ..parameters import CompletionParameters, documented
from ..readers.frames import with_values
from ..runtime.workspace import Workspace, workspace
from ..solve.objective.statistics import DataStatistics
from .estimator import EstimatorWithLoss
from .fitted import Chosen, Fitted
from .matching import match
from .predicting import predict
from .recommender import Recommender, UsersAndItems
from .residuals import explained

# Where cells are missing by chance, the variance of the rows' counts is no more than their mean.
_UNEVEN = 2.0
_LEAST_ROWS = 32  # of each mode, for its pattern to show anything


class Ratings(UsersAndItems[CompletionParameters]):
    name, repeat_rule, default_tol = "completion", "last", 1e-4
    takes_y = True

    def check(self, modes: Modes | None = None) -> None:
        given = self.parameters
        flag("biases", given.biases)
        flag("clip", given.clip)
        super().check(modes)
        if (
            not is_auto(given.pattern)
            and flag("pattern", given.pattern)
            and (reason := self._bars_pattern(modes))
        ):
            raise InputError(f'pattern=True {reason}. Give pattern="auto".')

    def _bars_pattern(self, modes: Modes | None) -> str | None:
        if not is_auto(self.parameters.l2):
            return 'needs l2="auto", under which the weight of the pattern is learned'
        if modes and len(modes) != 2:
            return f"is for a matrix, and the data has {len(modes)} modes"
        if any(penalty.is_walk for penalty in self.penalties(modes)):
            return "gives rows their prior means, which smooth takes from their neighbours"
        return "informs both modes, and fixed_modes holds one" if modes and self.fixed_modes(modes) else None

    def _uses_pattern(self, cells: Cells, work: Workspace) -> bool:
        """Unasked, only where the counts show that cells were chosen, and are not missing by chance."""
        assert isinstance(cells, Sparse)
        if not is_auto(self.parameters.pattern):
            return bool(self.parameters.pattern)
        if self._bars_pattern(Modes.of(cells.ids)) or min(cells.shape) < _LEAST_ROWS:
            return False
        counts = (each[each > 0] for each in (degrees(cells, mode, work) for mode in (0, 1)))
        return any(each.var() > _UNEVEN * each.mean() for each in counts)

    def read(self, X: Any, work: Workspace, weights: Any = None, dtype: Any = None, y: Any = None) -> Sparse:
        cells = super().read(X if y is None else with_values(X, y), work, weights, dtype)
        if not cells.valued:
            raise InputError(
                "The table has ids but no column of values, so there is nothing to complete. "
                "Name the column with value= in ingest, or use ImplicitMF for clicks."
            )
        return cells

    def width(self, shape: Sequence[int]) -> int:
        return self.parameters.rank + len(shape) * self.parameters.biases

    def check_values(self, cells: Cells, found: DataStatistics, work: Workspace) -> None:
        assert isinstance(cells, Sparse)
        if cells.repeats:
            remedy = "duplicates= in ingest changes that"
            log.info(f"{cells.repeats:,} entries repeat a cell; the last of each stands. {remedy}.")

    def choose(self, cells: Cells, found: DataStatistics, work: Workspace) -> Chosen:
        given, modes, learned = self.parameters, len(cells.shape), None
        robust, found = self._huber_choices(cells, found, work, centred=given.biases)
        about_mean = found.standard_deviation if given.biases else 0
        scale = about_mean or math.sqrt(found.squares / found.weight) or 1.0
        if self.learns_prior:
            learned = "full" if self.affords_full_covariances(cells.shape, found.count) else "diagonal"
        offset, pin = found.mean * given.biases, scale ** (1 / modes)
        weight = found.mean_weight if learned else 1.0
        chosen = Chosen(
            biases=bool(given.biases), offset=offset, pin=pin, learned=learned, weight=weight, **robust
        )
        return chosen.changed(pattern=True) if self._uses_pattern(cells, work) else chosen

    def complete(self, fitted: Fitted, cells: Cells, found: DataStatistics, work: Workspace) -> Fitted:
        clip = (found.low, found.high) if self.parameters.clip else None
        return replace(super().complete(fitted, cells, found, work), clip=clip)


@documented
@dataclass(eq=False, repr=False)
class Completion(Recommender, EstimatorWithLoss, CompletionParameters):
    """Matrix completion, for ratings and other partly observed values.

    The model is mean + biases + UVᵀ, fitted to the observed cells alone. A table is read as one row for each
    cell; with more than two id columns, a CP model takes the place of UVᵀ. By default the regularization is
    learned, by variational Bayes, so too high a rank costs only time.

    Examples
    --------
    >>> import factorcd as fcd
    >>> ratings = {"user": list("aabbc"), "item": [1, 2, 1, 3, 2], "rating": [5, 3, 4, 1, 2]}
    >>> model = fcd.Completion(rank=2, random_state=0).fit(ratings)
    >>> model.recommend("c")["item"].tolist()
    [1, 3]
    >>> first, third = model.predict("c", [1, 3])
    >>> bool(first > third)
    True
    """

    rank: int = 16
    _: KW_ONLY
    l2: Any = "auto"
    max_iter: int = 300
    tol: float = Ratings.default_tol

    _Formulation = Ratings

    def predict(self, *ids: Any, unknown: str = "baseline", return_std: bool = False) -> Any:
        """Predict the values of some cells.

        Parameters
        ----------
        *ids : arrays, or one table
            An array of ids for each mode, where a single id serves all cells; or a table of id columns.
        unknown : {"baseline", "nan", "error"}, default "baseline"
            A cell with an unknown id gets the offset and the known biases, or NaN, with a warning;
            or it is refused. Under "baseline", a new label in a smooth mode is interpolated instead.
        return_std : bool, default False
            Also return how uncertain each value is. This needs l2="auto".

        Returns
        -------
        values : ndarray of shape (cells,)
        std : ndarray of shape (cells,)
            Only with `return_std`: the standard deviation of a new observation of each cell.
        """
        return predict(self._fitted, ids, unknown, flag("return_std", return_std))

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how well the model predicts the entries of X whose ids it knows.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            The entries, usually held-out ones.
        y : array, optional
            Their values, if X is a table of ids.

        Returns
        -------
        float
            R²; with loss="huber", the explained share of that loss.
        """
        fitted, formulation = self._fitted, self._formulation
        with workspace(self.n_jobs) as work:
            cells = formulation.read_later(X, fitted.facts.chosen, work, y=y)
            fitted, cells = match(formulation, fitted, cells, work)
            loss = formulation.judging_loss(cells, fitted.facts.chosen)
            return explained(fitted.scorer, cells, loss, work, about_mean=True)

    @property
    def pattern_(self) -> bool:
        """Whether the pattern of observed cells informed the priors."""
        return self._fitted.facts.chosen.pattern

    @property
    def offset_(self) -> float:
        """The constant in every prediction; 0 with `biases=False`."""
        return self._fitted.offset

    @property
    def biases_(self) -> list[Any]:
        """A list with an array for each mode: the bias of each id, or zeros with `biases=False`."""
        fitted = self._fitted
        return list(fitted.biases or (np.zeros(len(factor), factor.dtype) for factor in fitted.factors))
