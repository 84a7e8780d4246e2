"""The CP (CANDECOMP/PARAFAC) decomposition of a tensor of any order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.alignment import in_order_of
from ..data.cells import Dense
from ..parameters import SimplexParameters, documented
from ..runtime.workspace import workspace
from .decomposition import Decomposition, expand
from .estimator import EstimatorWithLoss
from .folding import fold_in
from .matching import known_rows, match
from .predicting import predict


class Tensor(Decomposition):
    name, identifiable = "cp", True


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class CP(EstimatorWithLoss, SimplexParameters):
    """The CP (CANDECOMP/PARAFAC) decomposition: a tensor of any order as a sum of rank-one tensors.

    With a factor Fₙ for each mode, it minimizes ½ Σ w (x − Σₖ Πₙ Fₙ[iₙ, k])² over the cells that are not
    missing, plus any penalties. loss="poisson" makes the factors nonnegative.
    A table is read as one row for each cell: its ids, then its value.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.einsum("i,j,k->ijk", [1.0, 2], [1, 2, 3], [1, 4])
    >>> X[1, 2, 1] = np.nan
    >>> model = fcd.CP(rank=1, random_state=0).fit(X)
    >>> [factor.shape for factor in model.factors_]
    [(2, 1), (3, 1), (2, 1)]
    >>> model.predict(1, 2, 1).round(1)
    array([24.])
    """

    max_iter: int = 1000

    _Formulation = Tensor

    def predict(self, *ids: Any, unknown: str = "baseline") -> np.ndarray:
        """Give the model's values at some cells.

        Parameters
        ----------
        *ids : arrays, or one table
            An array of ids for each mode, where a single id serves all cells; or a table of id columns.
        unknown : {"baseline", "nan", "error"}, default "baseline"
            A cell with an unknown id gets the data's mean or NaN, with a warning, or is refused.
            Under "baseline", a new label in a smooth mode is interpolated from its neighbours instead.

        Returns
        -------
        ndarray of shape (cells,)
        """
        return predict(self._fitted, ids, unknown)

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> np.ndarray:
        """Fit the model, and return the factor of mode 0.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            The tensor, as in `fit`.
        y : optional
            Ignored.
        **options
            Any keywords of `fit`.

        Returns
        -------
        ndarray of shape (size, rank)
            Or a table, after `set_output`.
        """
        return self._output(self.fit(X, y, **options)._fitted)

    def transform(
        self, X: Any, mode: int | str = 0, *, weights: Any = None, memory: Any = None, client: Any = None
    ) -> np.ndarray:
        """Find the best rows of one mode for new slices, with the other factors as they were fitted.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            A tensor that matches the model in all the other modes.
        mode : int or str, default 0
            The number or name of the mode in which X is new.
        weights, memory, client : optional
            As in `fit`.

        Returns
        -------
        ndarray of shape (slices, rank)
            Or a table, after `set_output`.
        """
        mode = self._fitted.mode(mode)
        return self._output(self._folded(X, mode, memory, client, weights)[0], mode)

    def inverse_transform(self, X: Any, mode: int | str = 0) -> np.ndarray:
        """Rebuild the slices that some rows of one mode stand for.

        Parameters
        ----------
        X : array of shape (slices, rank)
            The rows, as `transform` returns them.
        mode : int or str, default 0
            The number or name of their mode.

        Returns
        -------
        ndarray
            A dense tensor, with a slice along `mode` for each row.
        """
        return expand(self._fitted, X, self._fitted.mode(mode))

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how much of X the model explains.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            It is transformed first, unless it is a table or a labelled array of slices that the model knows.
        y : optional
            Ignored.

        Returns
        -------
        float
            The explained share of the sum of squares, of the Huber loss, or of the Poisson deviance.
        """
        fitted, formulation = self._fitted, Tensor(self)
        with workspace(self.n_jobs) as work:
            cells = formulation.read_later(X, fitted.facts.chosen, work, y=y)
            cells = in_order_of(fitted.ids, cells, work)
            if known_rows(formulation, fitted.ids[0], cells.ids[0], isinstance(cells, Dense)).min() < 0:
                return formulation.score(*fold_in(formulation, fitted, cells, 0, work))
            return formulation.score(*match(formulation, fitted, cells, work))
