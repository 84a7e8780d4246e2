"""Clicks, plays and purchases."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..checks import is_auto, nonnegative, one_of
from ..data.bad_cells import describe_negative
from ..data.cells import Cells, Entries, Layout, Sparse, load_column
from ..errors import InputError, log
from ..runtime.workspace import Workspace, workspace
from ..solve.survey import Survey, survey
from ..solve.terms import Weighting
from ..solve.validation import ndcg
from ..storage.arrays import LazyArray, StoredArray
from .folding import match
from .predicting import predict
from .recommender import EntryModel

_EXTRA_WEIGHT = 4.0  # the mean of alpha × f(r): an entry counts as five empty cells
_WEIGHT_POWER = 0.6


@dataclass(eq=False, repr=False)
class ImplicitMF(EntryModel):
    """Minimizes ½ Σ c (p − u·v)² over all cells (Hu, Koren and Volinsky, 2008).

    Where the count r is positive, p = 1 and c = 1 + alpha × f(r); elsewhere p = 0 and c = 1.
    `confidence` names f: "linear" is r, "log" is log(1 + r), and "binary" is 1. Whichever of
    `confidence`, `alpha` and `l2` is "auto" is chosen from the data. See docs/models.md for the rest.

    Examples
    --------
    >>> clicks = {"user": list("aabbbc"), "item": list("xyxyzx")}
    >>> ImplicitMF(rank=1, random_state=0).fit(clicks).recommend("c", n=1)["item"].tolist()
    ['y']
    """

    rank: int = 64
    _: KW_ONLY
    l2: Any = "auto"
    max_iter: int = 100
    tol: float = 1e-4
    alpha: Any = "auto"
    confidence: str = "auto"

    _kind = "implicit"

    def predict(self, *ids: Any, unknown: str = "baseline") -> np.ndarray:
        """Preferences, roughly from 0 to 1, at cells given as one id array for each mode, or as a table.

        A cell with an unknown id gets 0, or with `unknown` "nan" or "error", that.
        """
        return predict(self._fitted, ids, unknown)

    def score(self, X: Any, y: Any = None) -> float:
        """NDCG@10 on the held-out entries X, with training entries left out of the lists."""
        fitted = self._fitted
        users, items = map(_as_blocks, fitted.factors)
        with workspace(self.n_jobs) as work:
            test = self._arranged(match(self, self._read(X, work), work), work)
            return ndcg(users, items, fitted.entries, test, work.runner)

    @property
    def confidence_(self) -> str:
        return self._fitted.facts["chosen"]["confidence"]

    @property
    def alpha_(self) -> float:
        return self._fitted.facts["chosen"]["alpha"]

    @property
    def l2_(self) -> Any:
        return self._fitted.facts["chosen"]["l2"]

    def _check_settings(self, modes: int | None = None) -> None:
        one_of("confidence", self.confidence, ("auto", "linear", "log", "binary"))
        if not is_auto(self.alpha):
            nonnegative("alpha", self.alpha)
        super()._check_settings(modes)

    def _check_modes(self, modes: int) -> None:
        if modes != 2:
            raise InputError(
                f"ImplicitMF needs users and items, and the data has {modes} modes. "
                "Name two columns with ids=."
            )

    def _check_values(self, cells: Cells, found: Survey, work: Workspace) -> None:
        if found.negative:
            raise InputError(
                f"{describe_negative(cells, work)}. ImplicitMF reads values as counts: "
                "remove those entries, or use Completion for ratings."
            )

    def _background(self, cells: Cells) -> float:
        return 1.0

    def _weighting(self, cells: Cells, chosen: dict[str, Any]) -> Weighting:
        return Weighting(1.0, "sum", 0.0, chosen.get("confidence"), chosen.get("alpha", 1.0))

    def _choose(self, cells: Cells, found: Survey, seed: int, work: Workspace) -> dict[str, Any]:
        assert isinstance(cells, Sparse)
        if found.high <= 0:
            raise InputError(
                "The data has no positive value, and so no preference to learn. Give counts above 0."
            )
        return super()._choose(cells, found, seed, work) | self._settings_for(cells, found, work)

    def _settings_for(self, cells: Sparse, found: Survey, work: Workspace) -> dict[str, Any]:
        """The given confidence, alpha and l2, and by rule those that are "auto".

        l2 is a threshold on the singular values of the fit. It is set at the size of those of pure noise:
        √(entries a user) + √(entries an item), growing more slowly than the entries' weight.
        """
        confidence, alpha, l2 = self.confidence, self.alpha, self._stored_settings()["l2"]
        if is_auto(confidence):
            confidence = "binary" if found.low == found.high else "log"
        if is_auto(alpha) or is_auto(l2):
            unit = survey(cells, Weighting(1.0, confidence=confidence), work.runner)
            strength = (unit.weight - unit.count) / unit.count
            alpha = _EXTRA_WEIGHT / strength if is_auto(alpha) else alpha
        if is_auto(l2):
            counts = np.array([found.count / _occupied(layout, work) for layout in cells.layouts])
            l2 = float(np.sqrt(counts).sum() * (1 + alpha * strength) ** _WEIGHT_POWER)
            l2 = (l2 / counts).tolist() if self.l2_scale == "count" else l2
        chosen = {"confidence": confidence, "alpha": float(alpha), "l2": l2}
        if any(map(is_auto, (self.confidence, self.alpha, self.l2))):
            log.info("Chose confidence=%r, alpha=%.4g and l2=%s.", confidence, alpha, np.round(l2, 4))
        return chosen


def _as_blocks(factor: np.ndarray | StoredArray) -> LazyArray:
    if isinstance(factor, StoredArray):
        return factor.blocks()
    return LazyArray(np.array([0, len(factor)]), [factor.view], factor.shape, factor.dtype)


def _occupied(layout: Layout, work: Workspace) -> int:
    """How many rows have an entry."""
    return sum(work.runner.map(_count_occupied, zip(layout.shards)))


def _count_occupied(shard: Callable[[], Entries]) -> int:
    return int(np.count_nonzero(np.diff(load_column(shard, "starts"))))
