"""Matrix factorization, X ≈ UVᵀ, as scikit-learn transformers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from ..data.bad_cells import describe_negative
from ..data.cells import Cells
from ..errors import warn
from ..parameters import DecompositionParameters, documented
from ..penalties import Penalty
from ..runtime.workspace import Workspace
from ..solve.objective.statistics import DataStatistics
from .decomposition import Decomposition, expand
from .estimator import EstimatorWithLoss
from .losses import nonnegative


class Matrix(Decomposition):
    name, layout = "mf", "wide"
    matrix_only = "{model} factorizes a matrix, and the data has {modes} modes. Use CP."


class NonnegativeMatrix(Matrix):
    name, identifiable = "nmf", True

    def penalties(self, modes: int, chosen_l2: float | list[float] = 0.0) -> tuple[Penalty, ...]:
        return nonnegative(super().penalties(modes, chosen_l2), self.loss_type.is_poisson)

    def check_values(self, cells: Cells, found: DataStatistics, work: Workspace) -> None:
        super().check_values(cells, found, work)
        if found.negative:
            warn(
                f"{describe_negative(cells, work)}. NMF cannot go below zero there, and fits the rest. "
                "If they are more than noise, use MF."
            )


@documented
class MF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, EstimatorWithLoss, DecompositionParameters):
    """Minimizes ½ Σ w (x − u·v)² over the cells that count, plus any penalties.

    With no penalty and no missing cell, the result is the truncated SVD. loss="huber" discounts outliers.

    Examples
    --------
    >>> X = np.outer([1.0, 2, 3], [1, 0, 2])
    >>> model = MF(rank=1).fit(X)
    >>> np.allclose(model.inverse_transform(model.transform(X)), X)
    True
    """

    _Formulation = Matrix

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> np.ndarray:
        """`fit`, with any of its options, and then U."""
        return np.array(self.fit(X, y, **options).factors_[0])

    def transform(self, X: Any, *, weights: Any = None, memory: Any = None, client: Any = None) -> np.ndarray:
        """The best U for the rows of X, with V as it was fitted."""
        return self._folded(X, 0, memory, client, weights)[0].factors[0]

    def inverse_transform(self, X: Any) -> np.ndarray:
        """UVᵀ, for the given U."""
        return expand(self._fitted, X, 0)

    def score(self, X: Any, y: Any = None) -> float:
        """The share of the sum of squares of X that is explained, once its rows are transformed.

        Under another loss it is the share of that, and under Poisson's of the deviance about the mean.
        """
        return Matrix(self).score(*self._folded(X))

    @property
    def components_(self) -> np.ndarray:
        """Vᵀ, of shape (rank, features)."""
        return np.asarray(self._fitted.factors[1]).T

    @property
    def n_features_in_(self) -> int:
        return len(self._fitted.ids[1])

    @property
    def feature_names_in_(self) -> np.ndarray:
        labels = self._fitted.ids[1].labels
        if labels.dtype.kind not in "OTU":
            raise AttributeError("The columns of the data had no names.")
        return labels.astype(object)

    @property
    def _n_features_out(self) -> int:
        return self._fitted.facts.rank


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class NMF(MF):
    """The same as `MF`, with U and V nonnegative. `bounds` may narrow that.

    For counts, loss="poisson" minimizes the generalized Kullback–Leibler divergence instead.

    Examples
    --------
    >>> X = np.array([[1.0, 1, 0], [2, 2, 0], [0, 0, 3]])
    >>> bool(NMF(rank=2, random_state=0).fit(X).score(X) > 0.999)
    True
    """

    tol: float = 1e-5

    _Formulation = NonnegativeMatrix
