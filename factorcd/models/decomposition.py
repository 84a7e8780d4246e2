"""What `MF`, `NMF` and `CP` have in common: no biases to fit, and a choice of what an absent cell means."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..checks import one_of
from ..data.cells import Cells, Dense, Sparse
from ..data.ids import FROM_TABLE
from ..data.ingestion import as_cells
from ..data.reshaping import nonzero_entries, observed_entries
from ..errors import InputError
from ..modes import Modes
from ..parameters import DecompositionParameters
from ..penalties import Penalty
from ..readers.objects import as_array
from ..runtime.workspace import Workspace, workspace
from ..solve.objective.huber import HuberLoss
from ..solve.objective.statistics import DataStatistics
from ..solve.passes.contraction import khatri_rao
from .fitted import Fitted
from .formulation import Formulation
from .losses import refuse_negative, with_nonnegative_bounds
from .residuals import error_sums, explained

_MOSTLY_ZEROS = 1 / 8  # of the cells: so few counts, sorted for each mode, take half the room of the array


class Decomposition(Formulation[DecompositionParameters]):
    def check(self, modes: Modes | None = None) -> None:
        one_of("absent", self.parameters.absent, ("zero", "missing"))
        super().check(modes)

    def penalties(self, modes: Modes | None, chosen_l2: float | list[float] = 0.0) -> tuple[Penalty, ...]:
        penalties = super().penalties(modes, chosen_l2)
        return with_nonnegative_bounds(penalties, is_poisson=True) if self.loss_type.is_poisson else penalties

    def read(self, X: Any, work: Workspace, weights: Any = None, dtype: Any = None, y: Any = None) -> Cells:
        zeros = self.parameters.absent == "zero"
        cells = as_cells(X, work, layout=self.layout, dtype=dtype, weights=weights, keep_missing=zeros)
        if zeros and isinstance(cells, Sparse) and not cells.from_dense and np.ndim(weights) > 1:
            raise InputError(
                "The weights cover all cells, but those absent from sparse data are zeros of weight 1. "
                'Give a flat array with a weight for each entry, absent="missing", or dense data.'
            )
        if self.loss_type.is_poisson:
            refuse_negative(cells, work)
        if self.layout == "long" and cells.ids[0].origin == FROM_TABLE:  # beside an array, y is a pipeline's
            self.warn_if_given(y)
        return cells

    def arranged(self, cells: Cells, work: Workspace) -> Cells:
        """A few missing cells are taken off the dense products. With more, entries are cheaper."""
        self._refuse_absent_zeros(cells)
        if not isinstance(cells, Dense):
            return cells
        given, loss = self.parameters, self.loss_type
        # Slabs as entries would count a missing cell among its row's entries.
        miscounts = cells.missing and given.l2_scale == "count" and not loss.is_quadratic
        is_learned = (
            cells.missing and self.learns_prior and self.affords_full_covariances(cells.shape, cells.nnz)
        )
        if 3 * cells.missing > cells.nnz or cells.thinnest < 0.5 or miscounts or is_learned:
            return observed_entries(cells, work)
        if loss.is_poisson and given.absent == "zero" and given.l2_scale == "none" and not cells.missing:
            return nonzero_entries(cells, _MOSTLY_ZEROS / (len(cells.shape) - 1) ** 2, work) or cells
        return cells

    def background(self, cells: Cells) -> float:
        if isinstance(cells, Dense):
            loss = self.loss_type
            return float(loss.is_quadratic or (loss.is_poisson and not cells.missing))
        return float(self.parameters.absent == "zero" and not cells.from_dense)

    def check_values(self, cells: Cells, found: DataStatistics, work: Workspace) -> None:
        if isinstance(cells, Sparse) and cells.left_out and not cells.weighted and self.background(cells):
            raise InputError(
                f"{cells.left_out:,} NaN entries were left out when this data set was ingested, "
                'so they would now count as zeros. Fit on the source itself, or give absent="missing".'
            )

    def _refuse_absent_zeros(self, cells: Cells) -> None:
        if self.loss_type is HuberLoss and self.background(cells):
            raise InputError(
                "The absent cells of this sparse data count as zeros. Huber's loss would need a pass over "
                'them all, and take the entries for outliers. Give absent="missing" if only the entries '
                'count, or loss="poisson" for counts in NMF or CP.'
            )

    def score(self, fitted: Fitted, cells: Cells) -> float:
        self._refuse_absent_zeros(cells)
        with workspace(self.parameters.n_jobs) as work:
            loss = self.judging_loss(cells, fitted.facts.chosen)
            if not fitted.facts.chosen.centred:
                return explained(fitted.scorer, cells, loss, work)
            nothing = tuple(np.zeros((len(factor), 1), factor.dtype) for factor in fitted.factors)
            scorers = fitted.scorer, fitted.scorer._replace(factors=nothing)
            own, of_means = (error_sums(scorer, cells, loss, work).loss for scorer in scorers)
            return float(1 - own / of_means) if of_means else float(not own)


def expand(fitted: Fitted, rows: Any, mode: int) -> np.ndarray:
    """The dense array that these rows of `mode` make with the other factors."""
    factors = [np.asarray(factor) for factor in fitted.factors]
    rows = rows.toarray() if sp.issparse(rows) else as_array(rows)
    if rows.ndim != 2 or rows.shape[1] != factors[0].shape[1]:
        raise InputError(
            f"X has shape {rows.shape}. Give (rows, {factors[0].shape[1]}), as transform returns."
        )
    others = factors[:mode] + factors[mode + 1 :]
    cells = np.moveaxis((rows @ khatri_rao(others).T).reshape(len(rows), *map(len, others)), 0, mode)
    return cells + np.asarray(fitted.biases[1]) if fitted.facts.chosen.centred else cells
