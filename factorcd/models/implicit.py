"""Clicks, plays and purchases."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..checks import is_auto, nonnegative, one_of
from ..data.bad_cells import describe_negative
from ..data.cells import Cells, Layout, LoadEntries, Sparse, load_column
from ..errors import InputError, log
from ..modes import Modes
from ..parameters import ImplicitParameters, documented
from ..runtime.workspace import Workspace, workspace
from ..serving.quality import ndcg
from ..solve.objective.losses import ConfidenceLoss, Loss
from ..solve.objective.statistics import DataStatistics
from .fitted import Chosen
from .matching import match
from .predicting import predict
from .recommender import Recommender, UsersAndItems

_EXTRA_WEIGHT = 4.0  # the mean of alpha × f(r): an entry counts as five empty cells
_WEIGHT_POWER = 0.6  # how l2 grows with the mean weight of an entry
_ALIKE = 1e-6  # counts that differ by less do so by the rounding of their sums


class Clicks(UsersAndItems[ImplicitParameters]):
    name = "implicit"
    matrix_only = (
        "{model} needs users and items, and the data has {modes} modes. Name two columns with ids= in ingest."
    )

    @property
    def loss_type(self) -> type[Loss]:
        return ConfidenceLoss

    @property
    def learns_prior(self) -> bool:
        return False

    def check(self, modes: Modes | None = None) -> None:
        one_of("confidence", self.parameters.confidence, ("auto", "linear", "log", "binary"))
        if not is_auto(self.parameters.alpha):
            nonnegative("alpha", self.parameters.alpha)
        super().check(modes)

    def read(self, X: Any, work: Workspace, weights: Any = None, dtype: Any = None, y: Any = None) -> Sparse:
        self.warn_if_given(y)
        return super().read(X, work, weights, dtype)

    def check_values(self, cells: Cells, found: DataStatistics, work: Workspace) -> None:
        if found.negative:
            raise InputError(
                f"{describe_negative(cells, work)}. ImplicitMF reads values as counts: "
                "remove those entries, or use Completion for ratings."
            )

    def background(self, cells: Cells) -> float:
        return 1.0

    def loss(self, cells: Cells, chosen: Chosen | None = None) -> Loss:
        if chosen is None:
            return ConfidenceLoss()
        return ConfidenceLoss(
            confidence=str(chosen.confidence),
            alpha=chosen.alpha,
            unit=chosen.unit,
            usual_weight=chosen.weight,
        )

    def choose(self, cells: Cells, found: DataStatistics, work: Workspace) -> Chosen:
        """The given confidence, alpha and l2, and by rule those that are "auto".

        l2 is a threshold on the singular values of the fit. It is set at the size of those of pure noise:
        √(entries a user) + √(entries an item), growing more slowly than the entries' weight.
        """
        assert isinstance(cells, Sparse)
        if found.high <= 0:
            raise InputError(
                "The data has no positive value, and so no preference to learn. Give counts above 0."
            )
        given = self.parameters
        confidence, alpha, l2 = (
            given.confidence,
            given.alpha,
            self.stored_parameters(Modes.of(cells.ids))["l2"],
        )
        weight = found.mean_weight if is_auto(alpha) else 1.0
        unit = found.low if is_auto(confidence) and is_auto(alpha) else 1.0
        if is_auto(confidence):
            confidence = "binary" if _are_alike(found.low, found.high) else "log"
        if is_auto(alpha) or is_auto(l2):
            loss = ConfidenceLoss(confidence=confidence, unit=unit)
            strength = loss.total_strength(cells, work.runner) / found.count
            alpha = _EXTRA_WEIGHT / strength if is_auto(alpha) else alpha
        if is_auto(l2):
            counts = np.array([found.count / _occupied(layout, work) for layout in cells.layouts])
            l2 = float(np.sqrt(counts).sum() * (1 + alpha * strength) ** _WEIGHT_POWER)
            l2 = (l2 / counts).tolist() if given.l2_scale == "count" else l2
        if any(map(is_auto, (given.confidence, given.alpha, given.l2))):
            log.info("Chose confidence=%r, alpha=%.4g and l2=%s.", confidence, alpha, np.round(l2, 4))
        return Chosen(
            confidence=confidence, alpha=float(alpha), l2=l2, unit=unit, weight=weight, count=found.high
        )

    def revise(self, chosen: Chosen, found: DataStatistics, old: Sparse | None, work: Workspace) -> Chosen:
        """If counts were all alike and later ones differ, a logarithm takes over that is 1 at the old one."""
        if not (is_auto(self.parameters.confidence) and chosen.confidence == "binary" and found.count):
            return chosen
        count = chosen.count or (old and self.statistics(old, work).high)  # format 1 did not keep it
        if not count or _are_alike(min(found.low, count), max(found.high, count)):
            return chosen
        return chosen.changed(confidence="log", unit=count / (math.e - 1))


@documented
@dataclass(eq=False, repr=False)
class ImplicitMF(Recommender, ImplicitParameters):
    """Minimizes ½ Σ c (p − u·v)² over all cells (Hu, Koren and Volinsky, 2008).

    Where the count r is positive, p = 1 and c = 1 + alpha × f(r); elsewhere p = 0 and c = 1.
    `confidence` names f: "linear" is r, "log" is log(1 + r), and "binary" is 1. Whichever of
    `confidence`, `alpha` and `l2` is "auto" is chosen from the data. If the first two both are, the
    logarithm takes r in units of the smallest positive count, so that the counts' scale does not matter.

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

    _Formulation = Clicks

    def predict(self, *ids: Any, unknown: str = "baseline") -> np.ndarray:
        """Preferences, roughly from 0 to 1, at cells given as one id array for each mode, or as a table.

        A cell with an unknown id gets 0, or with `unknown` "nan" or "error", that.
        """
        return predict(self._fitted, ids, unknown)

    def score(self, X: Any, y: Any = None) -> float:
        """NDCG@10 on the held-out entries X, with training entries left out of the lists."""
        fitted, formulation = self._fitted, Clicks(self)
        with workspace(self.n_jobs) as work:
            cells = formulation.read(X, work, dtype=fitted.facts.chosen.dtype, y=y)
            test = formulation.arranged(match(formulation, fitted, cells, work)[1], work)
            return ndcg(fitted.server, test, work.runner, warns=True)

    @property
    def confidence_(self) -> str:
        return str(self._fitted.facts.chosen.confidence)

    @property
    def alpha_(self) -> float:
        return self._fitted.facts.chosen.alpha

    @property
    def l2_(self) -> Any:
        return self._fitted.facts.chosen.l2


def _are_alike(low: float, high: float) -> bool:
    return math.isclose(low, high, rel_tol=_ALIKE)


def _occupied(layout: Layout, work: Workspace) -> int:
    """How many rows have an entry."""
    return sum(work.runner.map(_count_occupied, zip(layout.shards)))


def _count_occupied(shard: LoadEntries) -> int:
    return int(np.count_nonzero(np.diff(load_column(shard, "starts"))))
