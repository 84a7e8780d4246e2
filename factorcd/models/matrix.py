"""Matrix factorization, X ≈ UVᵀ, as scikit-learn transformers."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from ..data.bad_cells import describe_negative
from ..data.cells import Cells
from ..errors import InputError, warn
from ..penalties import Penalty
from ..runtime.workspace import Workspace
from ..solve.survey import Survey
from .decomposition import Decomposition


class MF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Decomposition):
    """Minimizes ½ Σ w (x − u·v)² over the cells that count, plus any penalties.

    With no penalty and no missing cell, the result is the truncated SVD.
    See docs/models.md for the parameters.

    Examples
    --------
    >>> X = np.outer([1.0, 2, 3], [1, 0, 2])
    >>> model = MF(rank=1).fit(X)
    >>> np.allclose(model.inverse_transform(model.transform(X)), X)
    True
    """

    _kind, _layout = "mf", "wide"

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> np.ndarray:
        """`fit`, with any of its options, and then U."""
        return np.array(self.fit(X, y, **options).factors_[0])

    def transform(self, X: Any, *, weights: Any = None, memory: Any = None, client: Any = None) -> np.ndarray:
        """The best U for the rows of X, with V as it was fitted."""
        return self._folded(X, 0, memory, client, weights)[0].factors[0]

    def inverse_transform(self, X: Any) -> np.ndarray:
        """UVᵀ, for the given U."""
        return self._expand(X, 0)

    def score(self, X: Any, y: Any = None) -> float:
        """The share of the sum of squares of X that is explained, once its rows are transformed."""
        return self._explained(*self._folded(X))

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
        return self._fitted.facts["rank"]

    def _check_modes(self, modes: int) -> None:
        if modes != 2:
            raise InputError(
                f"{type(self).__name__} factorizes a matrix, and the data has {modes} modes. Use CP."
            )


@dataclass(eq=False, repr=False)
class NMF(MF):
    """The same as `MF`, with U and V nonnegative. `bounds` may narrow that.

    Examples
    --------
    >>> X = np.array([[1.0, 1, 0], [2, 2, 0], [0, 0, 3]])
    >>> bool(NMF(rank=2, random_state=0).fit(X).score(X) > 0.999)
    True
    """

    _: KW_ONLY
    tol: float = 1e-5

    _kind = "nmf"

    def _penalties(self, modes: int, automatic: float | Sequence[float]) -> tuple[Penalty, ...]:
        penalties = super()._penalties(modes, automatic)
        for penalty in penalties:
            if -np.inf < penalty.lower < 0 or penalty.upper < 0:
                raise InputError(
                    f"bounds are ({penalty.lower:g}, {penalty.upper:g}), but NMF is nonnegative. "
                    "Give bounds from 0 up, or use MF."
                )
        return tuple(penalty._replace(lower=max(penalty.lower, 0.0)) for penalty in penalties)

    def _check_values(self, cells: Cells, found: Survey, work: Workspace) -> None:
        super()._check_values(cells, found, work)
        if found.negative:
            warn(
                f"{describe_negative(cells, work)}. NMF cannot go below zero there, and fits the rest. "
                "If they are more than noise, use MF."
            )
