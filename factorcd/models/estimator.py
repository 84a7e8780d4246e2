"""The public methods that all five models have. What differs in a fit is in their `Formulation`."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from .. import checks
from ..data.cells import Cells
from ..data.moving import fetched
from ..errors import InputError
from ..parameters import Parameters
from ..runners.threads import Threads
from ..runtime.forecast import leading_to
from ..runtime.workspace import workspace
from ..storage.arrays import StoredArray, as_dask
from ..storage.stores import Path
from ..storage.writer import Writer
from .features import check_features, with_features
from .finishing import own_entries
from .fitted import Fitted
from .folding import fold_in
from .formulation import Formulation
from .imputing import Imputer
from .labels import as_dataset, as_frame, in_container
from .storing import commit_model, read_model
from .summary import summary
from .training import Training
from .validation import as_validation


class _Unfitted(InputError, NotFittedError):
    pass


class Estimator(Parameters, BaseEstimator):
    _Formulation: ClassVar[type[Formulation[Any]]]

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        weights: Any = None,
        features: Any = None,
        validation: Any = None,
        validation_by: str = "entry",
        validation_mode: int | str | None = None,
        memory: str | float | None = None,
        client: Any = None,
        store: Path | None = None,
        callback: Callable[[dict[str, float]], object] | None = None,
    ) -> Self:
        """Fit the factors to the data.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            The data. A path may also be a URL or a glob. NaN and masked cells are missing.
        y : array, optional
            For `Completion`, the values of a table of ids. The other models do not use it.
        weights : array, optional
            A weight for each cell or entry; 0 leaves it out.
        features : dict, optional
            For `Completion` and `ImplicitMF`: from a mode to what is known about its ids. That is a table or
            file of ids with numbers, categories or tags, or a matrix with a row for each id.
        validation : data like X, or float, optional
            Held-out data, or a share of X to hold out. The fit stops when its metric there stalls.
        validation_by : {"entry", "fiber", "slice"}, default "entry"
            How a share is held out, as in `split`.
        validation_mode : int or str, optional
            The mode of those fibers or slices; the last by default.
        memory : str or float, optional
            A bound on each process's peak resident memory, such as "2GB", or in bytes.
        client : distributed.Client, optional
            A Dask client whose workers hold the data and do the work. By default threads do it.
        store : path or URL, optional
            Where the factors are committed during the fit. The same call again resumes.
        callback : callable, optional
            Gets each sweep's row of `history_` as a dict, and may return True to stop.

        Returns
        -------
        self
        """
        formulation = self._formulation
        formulation.check()
        check_features(formulation, features)
        validation = as_validation(validation, validation_by, validation_mode)
        if not (callback is None or callable(callback)):
            raise InputError(f"callback is {callback!r}. Give a function of one argument, or None.")
        with contextlib.ExitStack() as stack:
            writer = None if store is None else stack.enter_context(Writer(store, "model"))
            scratch_root = writer.scratch if writer else None
            work = stack.enter_context(workspace(self.n_jobs, memory, client, scratch_root))
            stack.enter_context(leading_to(partial(formulation.need, returned=writer is None)))
            cells = formulation.read(X, work, weights, self.dtype, y)
            cells, blocks = with_features(formulation, cells, features, work)
            training = Training(
                formulation,
                cells,
                work,
                validation=validation,
                writer=writer,
                callback=callback,
                could_store=True,
                features=blocks,
                advises=True,
            )
            self._result = training.run()
        return self

    def impute(self, X: Any) -> Any:
        """Fill the missing cells of X with the model's values.

        Parameters
        ----------
        X : dense array or table
            Data with NaN or masked cells. Rows that the model does not know are solved as by `transform`.

        Returns
        -------
        array or table
            A copy of X with the gaps filled, and the other cells as they were.

        Examples
        --------
        >>> import numpy as np
        >>> import factorcd as fcd
        >>> X = np.array([[1, 2, 3], [2, 4, 6], [3, 6, np.nan]])
        >>> fcd.MF(rank=1, random_state=0).fit(X).impute(X)[2].round(1)
        array([3., 6., 9.])
        """
        return Imputer(self._formulation, self._fitted, lambda rows: self._folded(rows)[0]).impute(X)

    def save(self, path: Path, overwrite: bool = False, *, entries: bool = True) -> None:
        """Write the model to a Zarr store, which `factorcd.load` opens.

        Parameters
        ----------
        path : path or URL
            The folder of the store.
        overwrite : bool, default False
            Replace a model that is there already.
        entries : bool, default True
            False leaves out a recommender's training entries.
        """
        fitted, entries = self._fitted, checks.flag("entries", entries)
        with (
            Writer(path, "model", checks.flag("overwrite", overwrite)) as writer,
            workspace(self.n_jobs) as work,
        ):
            if writer.last:
                raise InputError(
                    f"{writer.location} holds a model already. "
                    "Give overwrite=True to replace it, or another path."
                )
            fitted = fitted if entries else fitted.without_entries(work)
            saved = commit_model(writer, fitted, self._formulation.about(fitted.modes), {}, work.runner)
            if writer.holds(fitted.factors[0]):  # later commits sweep what the model has read from so far
                unsaved = None if entries else self._fitted.entries
                self._result = read_model(saved)
                if unsaved:
                    self._result = replace(self._result, entries=own_entries(unsaved, work.runner))

    def to_tensorly(self) -> Any:
        """Convert the model for TensorLy, which must be installed.

        Returns
        -------
        tensorly.cp_tensor.CPTensor
            The factors, with weights of 1. Any offset and biases become further components.
        """
        from tensorly.cp_tensor import CPTensor

        factors = [np.array(factor) for factor in self._fitted.scorer.as_product().factors]
        return CPTensor((np.ones(factors[0].shape[1], factors[0].dtype), factors))

    def to_pandas(self, mode: int | str = 0) -> pd.DataFrame:
        """Give one mode's factor as a table.

        Parameters
        ----------
        mode : int or str, default 0
            The mode's number or name.

        Returns
        -------
        pandas.DataFrame
            Indexed by the mode's labels, with the columns component_0, component_1 and so on.

        Examples
        --------
        >>> import pandas as pd
        >>> import factorcd as fcd
        >>> X = pd.DataFrame([[1, 2], [3, 6]], columns=pd.Index(["red", "blue"], name="colour"))
        >>> fcd.NMF(rank=1).fit(X).to_pandas("colour").index.tolist()
        ['red', 'blue']
        """
        return as_frame(self._fitted, self._fitted.mode(mode))

    def to_xarray(self) -> Any:
        """Give all factors with their labels. This needs xarray.

        Returns
        -------
        xarray.Dataset
            factor_0, factor_1 and so on, each over its mode's labels and "component"; and any biases and
            offset, or a centred model's `mean`. Unnamed modes are called mode_0 and so on.

        Examples
        --------
        >>> import numpy as np
        >>> import factorcd as fcd
        >>> fcd.CP(rank=1, random_state=0).fit(np.ones((4, 3, 2))).to_xarray().factor_2.dims
        ('mode_2', 'component')
        """
        return as_dataset(self._fitted)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` and any `fit_transform` return.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            An array, or a table of that library. A pandas table is indexed by the labels of the rows.
            None leaves the choice as it is.

        Returns
        -------
        self
        """
        if transform is not None:
            container = checks.one_of("transform", transform, ("default", "pandas", "polars"))
            self._sklearn_output_config = {"transform": container}
        return self

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` gives.

        Parameters
        ----------
        input_features : optional
            Ignored; scikit-learn passes it.

        Returns
        -------
        ndarray of str
            The class's name in lower case, with each component's number: cp0, cp1 and so on.
        """
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{number}" for number in range(self._fitted.facts.rank)], object)

    def _output(self, fitted: Fitted, mode: int = 0) -> Any:
        """A mode's factor, in the container that `set_output` asked for."""
        container = getattr(self, "_sklearn_output_config", {}).get("transform", "default")
        factor = fitted.factors[mode]
        rows = np.array(factor) if fitted is self._fitted else factor
        return in_container(container, rows, fitted.ids[mode], self.get_feature_names_out())

    def to_dask(self, mode: int | str) -> Any:
        """Give one mode's factor as a lazy Dask array.

        Parameters
        ----------
        mode : int or str
            The mode's number or name.

        Returns
        -------
        dask.array.Array of shape (size, rank)
            If the model is in a store, each task reads its own rows there.

        Examples
        --------
        >>> import numpy as np
        >>> import factorcd as fcd
        >>> fcd.MF(rank=1).fit(np.ones((3, 2))).to_dask(0).shape
        (3, 1)
        """
        return as_dask(self._fitted.factors[self._fitted.mode(mode)])

    @property
    def factors_(self) -> list[Any]:
        """A list with a (size, rank) array for each mode; read on demand, if the model is in a store."""
        return list(self._fitted.factors)

    @property
    def ids_(self) -> list[np.ndarray]:
        """A list with an array for each mode: the labels of its factor's rows."""
        return [ids.labels for ids in self._fitted.ids]

    @property
    def history_(self) -> pd.DataFrame:
        """A DataFrame with each sweep's objective, relative error, any validation metric, and seconds."""
        return pd.DataFrame(list(self._fitted.history))

    @property
    def n_iter_(self) -> int:
        """The number of sweeps in `history_`."""
        return len(self._fitted.history)

    @property
    def converged_(self) -> bool:
        """Whether the fit met `tol`."""
        return self._fitted.facts.converged

    @property
    def _fitted(self) -> Fitted:
        if not self.__sklearn_is_fitted__():
            raise _Unfitted(
                f"This {type(self).__name__} is not fitted yet. Call fit first, or use factorcd.load."
            )
        return self._result

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def __sklearn_clone__(self) -> Self:
        """A fitted model given as `init` is data: scikit-learn's own clone would make it an unfitted one."""
        given = self.get_params(deep=False)
        kept = {"init": given.pop("init")} if isinstance(self.init, Estimator) else {}
        twin = type(self)(**kept, **{name: clone(value, safe=False) for name, value in given.items()})
        if output := getattr(self, "_sklearn_output_config", None):
            twin._sklearn_output_config = dict(output)
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Entries in temporary files would not outlive this process, so a pickle carries them."""
        state = dict(super().__getstate__())
        fitted = state.get("_result")
        stored = fitted and isinstance(fitted.factors[0], StoredArray)
        if fitted and fitted.entries and not (stored or fitted.entries.layouts[0].resident):
            state["_result"] = replace(fitted, entries=own_entries(fitted.entries, Threads()))
        return state

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """Notebooks show a summary of a fitted model, and scikit-learn's diagram of any other."""
        if not self.__sklearn_is_fitted__():
            return super()._repr_html_
        return lambda: summary(" ".join(repr(self).split()), self._fitted)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    @property
    def _formulation(self) -> Formulation[Any]:
        return self._Formulation(self)

    def _folded(
        self,
        X: Any,
        mode: int = 0,
        memory: Any = None,
        client: Any = None,
        weights: Any = None,
        keep_cells: bool = False,
    ) -> tuple[Fitted, Cells]:
        """Cells that were on workers are gone afterwards, unless they are to be kept."""
        fitted, formulation = self._fitted, self._formulation
        with workspace(self.n_jobs, memory, client) as work, leading_to(formulation.need):
            cells = formulation.read_later(X, fitted.facts.chosen, work, weights)
            folded, cells = fold_in(formulation, fitted, cells, mode, work)
            return folded, fetched(cells, work) if keep_cells else cells


class EstimatorWithLoss(Estimator):
    """One that takes `loss`."""

    @property
    def threshold_(self) -> float:
        """Under loss="huber": the size of residual beyond which a cell is discounted."""
        if not (threshold := self._fitted.facts.chosen.threshold):
            raise AttributeError('Only a model with loss="huber" has a threshold_.')
        return threshold


def fitted_of(model: Any) -> Fitted:
    if not isinstance(model, Estimator):
        raise InputError(f"model is a {type(model).__name__}. Give a fitted factor model, or `load(path)`.")
    return model._fitted
