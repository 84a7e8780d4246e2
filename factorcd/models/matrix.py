"""Matrix factorization, X ≈ UVᵀ, as scikit-learn transformers."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from ..checks import flag
from ..data.bad_cells import describe_negative
from ..data.cells import Cells
from ..errors import InputError, warn
from ..measures.components import gram, runs
from ..modes import Modes
from ..parameters import CentringParameters, SimplexParameters, documented
from ..penalties import Penalty
from ..runtime.workspace import Workspace
from ..solve.objective.losses import SquaredLoss
from ..solve.objective.statistics import DataStatistics
from . import centring
from .decomposition import Decomposition, expand
from .estimator import EstimatorWithLoss
from .fitted import Chosen, Fitted
from .labels import in_container
from .losses import with_nonnegative_bounds


class Matrix(Decomposition):
    layout = "wide"
    matrix_only = "{model} factorizes a matrix, and the data has {modes} modes. Use CP."


class SignedMatrix(Matrix):
    name = "mf"
    parameters: CentringParameters

    def check(self, modes: Modes | None = None) -> None:
        super().check(modes)
        if not flag("center", self.parameters.center):
            return
        if any(penalty.bounded for penalty in self.penalties(modes)):
            raise InputError(
                "center=True gives scores of both signs and components of unit length, which bounds would "
                "not allow. Leave bounds out, or give center=False."
            )
        if self.loss_type is not SquaredLoss:
            raise InputError(
                "center=True takes off the columns' means, which the outliers that this loss discounts would "
                "move. Use Completion, whose biases are fitted under the loss, or give center=False."
            )

    def uncentred(self, cells: Cells, found: DataStatistics, work: Workspace) -> centring.Uncentred | None:
        return centring.uncentred(cells, found, self.loss(cells), work) if self.parameters.center else None

    def choose(self, cells: Cells, found: DataStatistics, work: Workspace) -> Chosen:
        chosen = super().choose(cells, found, work)
        return chosen.changed(centred=True) if self.parameters.center else chosen

    def complete(self, fitted: Fitted, cells: Cells, found: DataStatistics, work: Workspace) -> Fitted:
        if self.loss_type is not SquaredLoss:
            return fitted
        is_centred = fitted.facts.chosen.centred
        found = found if is_centred else self.statistics(cells, work)  # with any validation cells
        variance = centring.total_variance(cells, found, self.loss(cells), work, is_centred)
        return replace(fitted, facts=replace(fitted.facts, variance=variance))


class NonnegativeMatrix(Matrix):
    name, identifiable, default_tol = "nmf", True, 1e-5

    def penalties(self, modes: Modes | None, chosen_l2: float | list[float] = 0.0) -> tuple[Penalty, ...]:
        return with_nonnegative_bounds(super().penalties(modes, chosen_l2), self.loss_type.is_poisson)

    def check_values(self, cells: Cells, found: DataStatistics, work: Workspace) -> None:
        super().check_values(cells, found, work)
        if found.negative:
            warn(
                f"{describe_negative(cells, work)}. NMF cannot go below zero there, and fits the rest. "
                "If they are more than noise, use MF."
            )


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class MF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, EstimatorWithLoss, CentringParameters):
    """Matrix factorization, X ≈ UVᵀ, of a dense or sparse matrix.

    It minimizes ½ Σ w (x − u·v)² over the cells that are not missing, plus any penalties. With no penalty
    and no missing cell, the result is the truncated SVD, and with center=True it is PCA.
    A table is read as the matrix itself.

    Examples
    --------
    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.outer([1.0, 2, 2], [3, 0, 4])
    >>> model = fcd.MF(rank=1).fit(X)
    >>> model.singular_values_.round(3)
    array([15.])
    >>> U = model.transform([[6.0, 0, 8]])
    >>> np.allclose(model.inverse_transform(U), [[6, 0, 8]])
    True
    """

    _Formulation: ClassVar[type[Matrix]] = SignedMatrix

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> np.ndarray:
        """Fit the model, and return U.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            The matrix, as in `fit`.
        y : optional
            Ignored.
        **options
            Any keywords of `fit`.

        Returns
        -------
        ndarray of shape (rows, rank)
            Or a table, after `set_output`.
        """
        return self._rows_for(X, self.fit(X, y, **options)._fitted)

    def transform(self, X: Any, *, weights: Any = None, memory: Any = None, client: Any = None) -> np.ndarray:
        """Find the best U for the rows of X, with V as it was fitted.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            Rows with the model's columns. They may have missing cells.
        weights, memory, client : optional
            As in `fit`.

        Returns
        -------
        ndarray of shape (rows, rank)
            Or a table, after `set_output`.
        """
        return self._rows_for(X, self._folded(X, 0, memory, client, weights)[0])

    def _rows_for(self, X: Any, fitted: Fitted) -> Any:
        """scikit-learn wraps these as `set_output` asked, but knows only a DataFrame's labels."""
        container = getattr(self, "_sklearn_output_config", {}).get(
            "transform", get_config()["transform_output"]
        )
        has_index = isinstance(X, pd.DataFrame | pd.Series) and len(X) == len(fitted.ids[0])
        rows = np.array(fitted.factors[0]) if fitted is self._fitted else fitted.factors[0]
        if container != "pandas" or has_index:
            return rows
        return in_container(container, rows, fitted.ids[0], self.get_feature_names_out())

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Rebuild the rows that a given U stands for.

        Parameters
        ----------
        X : array of shape (rows, rank)
            U, as `transform` returns it.

        Returns
        -------
        ndarray of shape (rows, features)
            UVᵀ, plus any `mean_`.
        """
        return expand(self._fitted, X, 0)

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how much of X the model explains, once its rows are transformed.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            Rows with the model's columns.
        y : optional
            Ignored.

        Returns
        -------
        float
            The explained share of the sum of squares, which is about `mean_` with center=True. Under
            Huber's loss it is the share of that loss, and under Poisson's of the deviance about the mean.
        """
        return self._Formulation(self).score(*self._folded(X))

    @property
    def components_(self) -> np.ndarray:
        """Vᵀ, of shape (rank, features)."""
        return np.asarray(self._fitted.factors[1]).T

    @property
    def n_components_(self) -> int:
        """The rank."""
        return self._fitted.facts.rank

    @property
    def reconstruction_err_(self) -> float:
        """√(2 × the loss): under the squared loss, the Frobenius norm of the residuals."""
        return math.sqrt(2 * max(self._fact("loss"), 0.0))

    @property
    def singular_values_(self) -> np.ndarray:
        """The norm of each component. Without bounds and l1, these are the singular values of UVᵀ."""
        left, right = (gram(factor).diagonal() for factor in self._fitted.factors)
        return np.sqrt(left * right).astype(self._fitted.factors[0].dtype)

    @property
    def explained_variance_(self) -> np.ndarray:
        """The variance of the rows' scores on each component: over n − 1 with center=True, else over n."""
        return self._component_variances() * self._correction

    @property
    def explained_variance_ratio_(self) -> np.ndarray:
        """For `MF` under the squared loss: each component's share of the sum of the columns' variances."""
        return self._component_variances() / (self._fact("variance") or 1)

    @property
    def mean_(self) -> np.ndarray:
        """For `MF` with center=True: the mean of each column."""
        self._require_centring("mean_")
        return np.asarray(self._fitted.biases[1])

    @property
    def noise_variance_(self) -> float:
        """For `MF` with center=True: the mean variance in the directions that no component takes."""
        self._require_centring("noise_variance_")
        left = self._fact("variance") * self._correction - float(self.explained_variance_.sum(dtype=float))
        directions = min(self._fitted.facts.shape) - self.n_components_
        return max(left, 0.0) / directions if directions > 0 else 0.0

    @property
    def n_samples_(self) -> int:
        """The number of rows of the fitted data."""
        return len(self._fitted.ids[0])

    def _component_variances(self) -> np.ndarray:
        left, right = self._fitted.factors
        means = sum(rows.sum(axis=0) for _, rows in runs(left)) / len(left)
        squares = sum(np.square(rows - means).sum(axis=0) for _, rows in runs(left))
        return (squares / len(left) * gram(right).diagonal()).astype(left.dtype)

    @property
    def _correction(self) -> float:
        """scikit-learn's PCA makes Bessel's, and its TruncatedSVD does not."""
        return self.n_samples_ / max(self.n_samples_ - 1, 1) if self._fitted.facts.chosen.centred else 1.0

    def _require_centring(self, name: str) -> None:
        if not self._fitted.facts.chosen.centred:
            raise AttributeError(f"Only a model with center=True has a {name}.")

    def _fact(self, name: str) -> float:
        if (value := getattr(self._fitted.facts, name)) is None:
            raise AttributeError(
                f"This model has no record of its data's {name}. Only MF under the squared loss keeps the "
                "variance, and models of format 1 keep neither that nor the loss."
            )
        return value

    @property
    def n_features_in_(self) -> int:
        """The number of columns of the fitted data."""
        return len(self._fitted.ids[1])

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns, if the fitted data had any."""
        labels = self._fitted.ids[1].labels
        if labels.dtype.kind not in "OTU":
            raise AttributeError("The columns of the data had no names.")
        return labels.astype(object)

    @property
    def _n_features_out(self) -> int:
        return self._fitted.facts.rank


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class NMF(MF, SimplexParameters):
    """Nonnegative matrix factorization: X ≈ UVᵀ, with no negative value in U or V.

    It minimizes the same objective as `MF`, and `bounds` may narrow the factors' range further.
    For counts, loss="poisson" minimizes the generalized Kullback–Leibler divergence instead.

    Examples
    --------
    The first two columns make one part, and the last column another.

    >>> import numpy as np
    >>> import factorcd as fcd
    >>> X = np.array([[2.0, 2, 0], [4, 4, 0], [0, 0, 3]])
    >>> parts = fcd.NMF(rank=2, random_state=0).fit(X).components_
    >>> (parts / parts.sum(axis=1, keepdims=True)).round(2)
    array([[0.5, 0.5, 0. ],
           [0. , 0. , 1. ]])
    """

    tol: float = NonnegativeMatrix.default_tol
    center: ClassVar[bool] = False  # type: ignore[misc]  # no parameter here

    _Formulation = NonnegativeMatrix
