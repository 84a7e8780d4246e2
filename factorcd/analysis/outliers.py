"""The cells that a model of Huber's loss discounts."""

import numpy as np
import pandas as pd

from ..data.cells import Cells, Part
from ..measures.scorer import Scorer
from ..models.fitted import Fitted
from ..models.residuals import parts, reserve_pass
from ..runtime.workspace import Workspace
from ..solve.objective.losses import Loss

Columns = list[np.ndarray]  # the positions in each mode, then the values, and the model's


def outlying_cells(
    fitted: Fitted, cells: Cells, loss: Loss, threshold: float, most: int | None, work: Workspace
) -> pd.DataFrame:
    """Indexed by the cells' ids, with the largest residual first."""
    scorer = fitted.scorer._replace(clip=None)
    reserve_pass(scorer, cells, 0, work)
    model = work.runner.share(Scorer._make, scorer)
    tasks = ((model, part, threshold, most) for part in parts(cells, loss))
    counts, found = zip(*work.runner.map(_beyond, tasks), strict=True)
    *coords, values, scores = _worst(list(map(np.concatenate, zip(*found, strict=True))), most)
    labels = [ids.take(index) for ids, index in zip(fitted.ids, coords, strict=True)]
    names = [ids.name or f"mode_{mode}" for mode, ids in enumerate(fitted.ids)]
    table = pd.DataFrame({"value": values, "fitted": scores}, pd.MultiIndex.from_arrays(labels, names=names))
    table = table.assign(residual=values - scores, weight=threshold / np.abs(values - scores))
    table.attrs["count"] = sum(counts)
    return table


def _beyond(scorer: Scorer, part: Part, threshold: float, most: int | None) -> tuple[int, Columns]:
    cells = part()
    values, scores = cells.values.astype(float), scorer.scores(cells.coords).astype(float)
    is_far = np.abs(values - scores) > threshold
    if cells.weights is not None:
        is_far &= cells.weights > 0
    return int(is_far.sum()), _worst([column[is_far] for column in (*cells.coords, values, scores)], most)


def _worst(columns: Columns, most: int | None) -> Columns:
    order = np.argsort(-np.abs(columns[-2] - columns[-1]), kind="stable")[:most]
    return [column[order] for column in columns]
