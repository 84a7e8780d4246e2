"""Clicks, plays and purchases."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..checks import OR_AUTO, is_auto, nonnegative, one_of
from ..data.bad_cells import describe_negative
from ..data.cells import Cells, Sparse
from ..data.degrees import degrees, discounted, typical_density
from ..errors import InputError, log
from ..modes import Modes, listed
from ..parameters import ImplicitParameters, documented
from ..runtime.workspace import Workspace, workspace
from ..serving.quality import ndcg
from ..serving.recency import Recency
from ..solve.objective.losses import ConfidenceLoss, Loss
from ..solve.objective.statistics import DataStatistics
from .confidence import are_alike, confidence_loss, for_later_counts
from .fitted import Chosen, Fitted
from .formulation import MOST_RANK, FitTrial
from .freshness import given_half_life, with_half_life
from .matching import match
from .predicting import predict
from .recommender import Recommender, UsersAndItems

# An entry's mean extra confidence is this times the typical density to that power, within these ends.
_EXTRA, _EXTRA_POWER, _EXTRA_ENDS = 0.5, -0.55, (1.0, 16.0)
_USER_DISCOUNT = 0.3
_ITEM_DISCOUNT, _MOST_ITEM_DISCOUNT = 0.08, 0.45  # the first for each factor of e by which the density falls
_WEIGHT_POWER = 0.6  # how l2 grows with the mean weight of an entry


class Clicks(UsersAndItems[ImplicitParameters]):
    name, default_tol = "implicit", 1e-4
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
            nonnegative("alpha", self.parameters.alpha, OR_AUTO)
        self._given_discount()
        given_half_life(self.parameters.half_life)
        super().check(modes)

    def _given_discount(self) -> list[float] | None:
        given = self.parameters
        if is_auto(given.discount):
            return None if is_auto(given.alpha) else [0.0, 0.0]
        powers = listed(given.discount)
        if len(powers) != 2 or not all(isinstance(each, Real) and 0 <= float(each) <= 2 for each in powers):
            raise InputError(
                f"discount is {given.discount!r}. Give a power from 0 to 2 for the users and one for the "
                'items, such as (0.3, 0.3), or "auto".'
            )
        return [float(each) for each in powers]  # type: ignore[arg-type]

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
        return ConfidenceLoss() if chosen is None else confidence_loss(chosen)

    def choose(self, cells: Cells, found: DataStatistics, work: Workspace) -> Chosen:
        """The given confidence, discount, alpha and l2, and by rule those that are "auto".

        The sparser the data, the more an entry must weigh to stand out from the empty cells, and the more
        the popular items must be held back.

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
            confidence = "binary" if are_alike(found.low, found.high) else "log"
        discount = self._given_discount()
        if is_auto(alpha) or is_auto(l2):
            counts = [degrees(cells, mode, work) for mode in (0, 1)]
            density = typical_density(counts)
            of_items = round(min(_ITEM_DISCOUNT * math.log(1 / density), _MOST_ITEM_DISCOUNT), 2)
            discount = discount or [_USER_DISCOUNT, of_items]
            weighed = discounted(cells, counts, discount, 1.0, work) if any(discount) else cells
            loss = ConfidenceLoss(confidence=confidence, unit=unit)
            strength = loss.total_strength(weighed, work.runner) / found.count
            if is_auto(alpha):
                alpha = float(np.clip(_EXTRA * density**_EXTRA_POWER, *_EXTRA_ENDS)) / strength
        if is_auto(l2):
            means = np.array([found.count / np.count_nonzero(each) for each in counts])
            l2 = float(np.sqrt(means).sum() * (1 + alpha * strength) ** _WEIGHT_POWER)
            l2 = (l2 / means).tolist() if given.l2_scale == "count" else l2
        assert discount is not None
        if any(map(is_auto, (given.confidence, given.alpha, given.l2))):
            said = f"confidence={confidence!r}, alpha={alpha:.4g}, discount={tuple(discount)}"
            log.info("Chose %s and l2=%s.", said, np.round(l2, 4))
        chosen = Chosen(
            confidence=confidence, alpha=float(alpha), l2=l2, unit=unit, weight=weight, count=found.high
        )
        return chosen.changed(discount=discount) if any(discount) else chosen

    def tried(self, chosen: Chosen, cells: Cells, trial: FitTrial, work: Workspace) -> Chosen:
        assert isinstance(cells, Sparse)
        given = self.parameters.half_life
        return chosen if given is None else with_half_life(chosen, given, cells, trial, work)

    def complete(self, fitted: Fitted, cells: Cells, found: DataStatistics, work: Workspace) -> Fitted:
        assert isinstance(cells, Sparse)
        fitted, mix = super().complete(fitted, cells, found, work), fitted.facts.chosen.mix
        return replace(fitted, recency=mix and Recency.of(cells, mix, work))

    def weighed(
        self, cells: Cells, chosen: Chosen, item_degrees: Any, work: Workspace
    ) -> tuple[Cells, np.ndarray | None]:
        if not chosen.discount:
            return cells, None
        assert isinstance(cells, Sparse)
        items = degrees(cells, 1, work) if item_degrees is None else np.asarray(item_degrees)
        counts = degrees(cells, 0, work), items
        return discounted(cells, counts, chosen.discount, chosen.weight, work), items

    def remarks(self, fitted: Fitted, sizes: Sequence[float]) -> None:
        """l2 takes the same off every singular value, so one that is still above l2 has others behind it."""
        rank, l2 = fitted.facts.rank, math.sqrt(np.prod(np.broadcast_to(fitted.facts.chosen.l2, 2)))
        is_plain = l2 and self.parameters.l2_scale == "none" and 4 * rank <= min(fitted.facts.shape)
        if is_plain and rank < MOST_RANK and min(sizes) > l2:
            log.info(
                f"Even the weakest of the {rank} components is strong, so the rank limits this fit. "
                "A higher one may recommend better: tune finds out on held-out entries."
            )

    def revise(self, chosen: Chosen, found: DataStatistics, old: Sparse | None, work: Workspace) -> Chosen:
        if not found.count:
            return chosen
        largest = chosen.count
        if largest is None and old:  # format 1 did not keep it
            largest = self.statistics(old, work).high
        return for_later_counts(chosen, self.parameters.confidence, largest, found.low, found.high)


@documented
@dataclass(eq=False, repr=False)
class ImplicitMF(Recommender, ImplicitParameters):
    """A recommender for clicks, plays and purchases (Hu, Koren and Volinsky, 2008).

    It minimizes ½ Σ c (p − u·v)² over all cells, plus the penalties. Where the count r is positive, p = 1
    and c = 1 + alpha × f(r) × d; elsewhere p = 0 and c = 1. `confidence` sets f, and `discount` sets d.
    A table is read as one row for each event: a user, an item, and any count and time.

    Whichever of `confidence`, `alpha`, `discount` and `l2` is "auto" is chosen from the data by a rule.
    If the first two both are, the logarithm takes r in units of the smallest positive count, so that the
    counts' scale does not matter.

    Examples
    --------
    >>> import factorcd as fcd
    >>> clicks = {"user": list("aabbbc"), "item": list("xyxyzx")}
    >>> model = fcd.ImplicitMF(rank=1, l2=0.1, random_state=0).fit(clicks)
    >>> model.recommend("c")["item"].tolist()
    ['y', 'z']
    """

    rank: int = 64
    _: KW_ONLY
    l2: Any = "auto"
    max_iter: int = 100
    tol: float = Clicks.default_tol

    _Formulation = Clicks

    def predict(self, *ids: Any, unknown: str = "baseline") -> np.ndarray:
        """Predict users' preferences for items.

        Parameters
        ----------
        *ids : arrays, or one table
            An array of users and one of items, where a single id serves all cells; or a table of the two.
        unknown : {"baseline", "nan", "error"}, default "baseline"
            A cell with an unknown id gets 0 or NaN, with a warning, or is refused.

        Returns
        -------
        ndarray of shape (cells,)
            Preferences, roughly from 0 to 1. Under a half-life these are the scores of `recommend`,
            and an unknown user's go by recent popularity.
        """
        return predict(self._fitted, ids, unknown)

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how high the model ranks held-out entries.

        Parameters
        ----------
        X : array, sparse array, table, path or Dataset
            The held-out entries.
        y : optional
            Ignored, with a warning.

        Returns
        -------
        float
            NDCG@10, with the training entries left out of the lists.
        """
        fitted, formulation = self._fitted, self._formulation
        with workspace(self.n_jobs) as work:
            cells = formulation.read_later(X, fitted.facts.chosen, work, y=y)
            test = formulation.arranged(match(formulation, fitted, cells, work)[1], work)
            assert isinstance(test, Sparse)
            return ndcg(fitted.server, test, work.runner, warns=True)

    @property
    def confidence_(self) -> str:
        """The `confidence` in use: "linear", "log" or "binary"."""
        return str(self._fitted.facts.chosen.confidence)

    @property
    def alpha_(self) -> float:
        """The `alpha` in use. To repeat a fit, give it together with `discount_`."""
        return self._fitted.facts.chosen.alpha

    @property
    def discount_(self) -> tuple[float, float]:
        """The `discount` in use: the power for the users, and that for the items."""
        users, items = self._fitted.facts.chosen.discount or (0.0, 0.0)
        return users, items

    @property
    def half_life_(self) -> pd.Timedelta | float | None:
        """The `half_life` in use: a Timedelta, a number where the times are plain numbers, or None."""
        chosen = self._fitted.facts.chosen
        if chosen.half_life is None or chosen.second is None:
            return chosen.half_life
        return pd.Timedelta(round(chosen.half_life / chosen.second * 1e6), "us")

    @property
    def l2_(self) -> Any:
        """The `l2` in use: a number, or one for each mode."""
        return self._fitted.facts.chosen.l2
