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
    """Minimizes ½ Σ w (x − Σₖ Πₙ Fₙ[iₙ, k])² over the cells that count, plus any penalties.

    loss="poisson" suits counts, and makes the factors nonnegative. loss="huber" discounts outliers.

    Examples
    --------
    >>> X = np.einsum("i,j,k->ijk", [1.0, 2], [1, 2, 3], [1, 4])
    >>> X[1, 2, 1] = np.nan
    >>> CP(rank=1, random_state=0).fit(X).predict(1, 2, 1).round(2)
    array([24.])
    """

    max_iter: int = 1000

    _Formulation = Tensor

    def predict(self, *ids: Any, unknown: str = "baseline") -> np.ndarray:
        """The model's value at cells given as one id array for each mode, or as a table.

        A cell with an unknown id gets the data's mean, or with `unknown` "nan" or "error", that.
        """
        return predict(self._fitted, ids, unknown)

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> np.ndarray:
        """`fit`, with any of its options, and then the factor of mode 0."""
        return self._output(self.fit(X, y, **options)._fitted)

    def transform(
        self, X: Any, mode: int | str = 0, *, weights: Any = None, memory: Any = None, client: Any = None
    ) -> np.ndarray:
        """The best rows of `mode` for new slices, with the other factors as they were fitted."""
        mode = self._fitted.mode(mode)
        return self._output(self._folded(X, mode, memory, client, weights)[0], mode)

    def inverse_transform(self, X: Any, mode: int | str = 0) -> np.ndarray:
        """The dense slices that these rows of `mode` stand for."""
        return expand(self._fitted, X, self._fitted.mode(mode))

    def score(self, X: Any, y: Any = None) -> float:
        """The share that is explained of the sum of squares of X, its Huber loss, or its Poisson deviance.

        X is transformed first, unless it is a table or a labelled array of samples that the model knows.
        """
        fitted, formulation = self._fitted, Tensor(self)
        with workspace(self.n_jobs) as work:
            cells = formulation.read(X, work, dtype=fitted.facts.chosen.dtype, y=y)
            cells = in_order_of(fitted.ids, cells, work)
            if known_rows(formulation, fitted.ids[0], cells.ids[0], isinstance(cells, Dense)).min() < 0:
                return formulation.score(*fold_in(formulation, fitted, cells, 0, work))
            return formulation.score(*match(formulation, fitted, cells, work))
