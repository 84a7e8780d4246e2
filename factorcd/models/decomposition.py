"""What `MF`, `NMF` and `CP` share: no biases, and a choice of what an absent cell means."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..checks import one_of
from ..data.cells import Cells, Sparse
from ..errors import InputError
from ..runtime.workspace import Workspace, workspace
from ..solve.contraction import khatri_rao
from ..solve.survey import Survey, survey
from .estimator import Estimator
from .fitted import Fitted
from .predicting import squared_errors


@dataclass(eq=False, repr=False)
class Decomposition(Estimator):
    _: KW_ONLY
    absent: str = "zero"

    def _check_settings(self, modes: int | None = None) -> None:
        one_of("absent", self.absent, ("zero", "missing"))
        super()._check_settings(modes)

    def _check_values(self, cells: Cells, found: Survey, work: Workspace) -> None:
        if isinstance(cells, Sparse) and cells.left_out and not cells.weighted and self._background(cells):
            raise InputError(
                f"{cells.left_out:,} NaN entries were left out when this data set was ingested, "
                'so they would now count as zeros. Fit on the source itself, or give absent="missing".'
            )

    def _expand(self, rows: Any, mode: int) -> np.ndarray:
        """The dense array that these rows of `mode` make with the other factors."""
        factors = [np.asarray(factor) for factor in self._fitted.factors]
        rows = np.asarray(rows)
        if rows.ndim != 2 or rows.shape[1] != factors[0].shape[1]:
            raise InputError(
                f"X has shape {rows.shape}. Give (rows, {factors[0].shape[1]}), as transform returns."
            )
        others = factors[:mode] + factors[mode + 1 :]
        return np.moveaxis((rows @ khatri_rao(others).T).reshape(len(rows), *map(len, others)), 0, mode)

    def _explained(self, fitted: Fitted, cells: Cells) -> float:
        """The share of the sum of squares that the model explains, over the cells that count."""
        with workspace(self.n_jobs) as work:
            errors, modelled, *_ = squared_errors(fitted, cells, work)
            squares = survey(cells, self._weighting(cells, {}), work.runner).squares
        if isinstance(cells, Sparse) and self._background(cells):
            grams = (np.asarray(factor, float).T @ np.asarray(factor, float) for factor in fitted.factors)
            errors += np.sum(math.prod(grams)) - modelled
        return 1 - errors / squares if squares else float(not errors)
