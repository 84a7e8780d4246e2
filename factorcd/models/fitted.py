"""What a fit leaves: plain factors, their ids, and the facts needed to use them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..data.cells import Sparse
from ..data.features import Blocks
from ..data.ids import Ids
from ..errors import InputError
from ..measures.scorer import AT_ONCE, Rows, Scorer
from ..modes import Modes
from ..runtime.workspace import Workspace
from ..serving.lists import Server
from ..serving.recency import Mix, Recency
from ..solve.objective.columns import Columns

if TYPE_CHECKING:  # a command that only uses a model must not load the solvers
    from ..solve.objective.priors import Hyperparameters


class Chosen:
    """What a model derives from its data before the fit. It sets, and stores, those values that it has."""

    dtype: str
    biases: bool = False
    offset: float = 0.0
    pin: float = 1.0  # see `Columns`
    learned: str | None = None  # if the prior is: the form of the rows' covariances
    confidence: str | None = None
    alpha: float = 1.0
    l2: float | list[float] = 0.0
    unit: float = 1.0  # see `ConfidenceLoss`
    count: float | None = None  # of implicit feedback: the largest value, and not a number of entries
    weight: float = 1.0  # of an entry that is given none: the mean one, where no setting is in their units
    update: str | None = None  # in the place of "auto"
    usual: list[float] | None = None  # see `HuberLoss`
    threshold: float | None = None  # of Huber's loss: where a fit begins; in a finished model, where it ended
    working_dtype: str | None = None  # if the data's size needs a wider one than `dtype`

    sizes: Sequence[float] = ()  # under a learned prior: see `Init.sizes`, of the fixed modes
    gaps: Sequence[float | None] = ()  # see `usual_gaps`
    roughness: Sequence[float] = ()  # under a learned prior: each mode's mean squared step, over its variance
    ties: list[Any] | None = None  # of a finished model: its `Ties`
    centred: bool = False  # whether the biases of mode 1 are the columns' means
    restore: list[Any] | None = None  # of a centred model with a penalty: as in `Learned`
    discount: list[float] | None = None  # of implicit feedback: see `discounted`
    half_life: float | None = None  # see `Mix`, for this and the next two
    popularity: float = 0.0
    newness: float = 1.0
    second: float | None = None  # under a half-life: see `Timeline`
    coding: dict[str, Any] | None = None  # see `Sparse`
    pattern: bool = False  # whether it is among the features
    # With the pattern: the least count of a user, and then the prior mean's slope in the count's logarithm.
    activity: list[float] | None = None

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    @property
    def is_implicit(self) -> bool:
        return self.confidence is not None

    @property
    def mix(self) -> Mix | None:
        return None if self.half_life is None else Mix(self.half_life, self.popularity, self.newness)

    def changed(self, **values: Any) -> "Chosen":
        return Chosen(**vars(self) | values)


@dataclass(frozen=True)
class Facts:
    """About a fit and its data. Stores and pickles hold these by name."""

    shape: list[int]
    rank: int
    cells: int  # that were observed
    mean: float
    fallback: float  # see `Scorer`
    error: float  # see `DataStatistics.relative_error`
    baseline_error: float  # the same for the mean alone
    objective: float
    converged: bool
    chosen: Chosen
    warnings: list[str]
    average: list[float] | None = None  # see `Scorer`
    extent: list[float] | None = None  # the least and the greatest of 0 and the values that were fitted
    loss: float | None = None
    variance: float | None = None  # of a matrix: the sum of those of its columns

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Facts":
        return cls(**{**stored, "chosen": Chosen(**stored["chosen"])})

    def stored(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if value is not None}
        return values | {"chosen": vars(self.chosen)}


class Learned(NamedTuple):
    """What a learned prior adds to a model, in the columns of the fit. Pickles hold these by position."""

    hyperparameters: "Hyperparameters"
    covariances: tuple[Rows, ...]  # each row's: its diagonal, or its packed triangle
    restore: np.ndarray  # (modes, width, width): from the finished columns back to those of the fit


class UserMeans(NamedTuple):
    """What features add to the prior means of folded-in users. Pickles hold these by position."""

    own: Rows | None  # for each id, from those that were given
    of_items: (
        Rows | None
    )  # for each item, from the pattern: a user gets their sum over the root of their number


@dataclass(frozen=True, eq=False)
class Fitted:
    """The arrays are those of `Scorer`."""

    ids: tuple[Ids, ...]
    factors: tuple[Rows, ...]
    biases: tuple[Rows, ...]
    offset: float
    cold: tuple[np.ndarray, ...]
    facts: Facts
    history: tuple[dict[str, float], ...]
    learned: Learned | None = None
    clip: tuple[float, float] | None = None
    entries: Sparse | None = None  # of a recommender: the shards of mode 0, with any repeats
    cold_items: np.ndarray | None = (
        None  # of a recommender that was saved without them, or updated: see `Server`
    )
    item_degrees: Rows | None = None  # under a discount
    features: tuple[Blocks, ...] = ()  # of each mode as they were given, if any has some
    inferred: tuple[np.ndarray, ...] = ()  # for each mode, the rows that have features and no entry
    user_means: UserMeans | None = None
    recency: Recency | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"facts": self.facts.stored()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, facts=Facts.from_stored(state["facts"]))

    @property
    def columns(self) -> Columns:
        return Columns(self.facts.rank, len(self.factors), self.facts.chosen.biases, self.facts.chosen.pin)

    @property
    def scorer(self) -> Scorer:
        fallback, average = self.facts.fallback, self.facts.average
        return Scorer(self.factors, self.biases, self.offset, self.clip, self.cold, fallback, average)

    @cached_property
    def server(self) -> Server:
        """It lasts as long as the model, and so does what it prepares."""
        return Server(
            self.ids,
            self.scorer,
            self.entries,
            positive_only=self.facts.chosen.is_implicit,
            cold_items=self.cold_items,
            inferred_items=self.inferred[1] if self.inferred else None,
            recency=self.recency,
        )

    def server_for(self, method: str) -> Server:
        """The server, ready for a call that a user knows by that name."""
        if len(self.ids) != 2:
            raise InputError(
                f"{method} needs a model of users and items alone, and this one has {len(self.ids)} modes. "
                "Score the cells that you want with predict, or fit on two id columns."
            )
        self.server.read_ids()
        return self.server

    def without_entries(self, work: Workspace) -> "Fitted":
        """With a record of the items that had none, which the factors do not always show."""
        if self.entries is None or len(self.ids) != 2:
            return replace(self, entries=None)
        return replace(self, entries=None, cold_items=np.flatnonzero(~self.server.warm_items(work)))

    @property
    def modes(self) -> Modes:
        return Modes.of(self.ids)

    def mode(self, mode: int | str) -> int:
        """The number of a mode that a user gives by its number or its name."""
        return self.modes.number(mode)

    def is_smooth(self, mode: int) -> bool:
        gaps = self.facts.chosen.gaps
        return bool(gaps) and gaps[mode] is not None

    @property
    def restore(self) -> np.ndarray | None:
        """For each mode, the basis from the finished columns to any others in which the prior holds."""
        if self.learned:
            return self.learned.restore
        return None if self.facts.chosen.restore is None else np.array(self.facts.chosen.restore)

    def with_arrays(self, change: Callable[[Rows], Rows]) -> "Fitted":
        """The same model, with `change` applied to each array that has a row for every id."""
        if learned := self.learned:
            learned = learned._replace(covariances=tuple(map(change, learned.covariances)))
        factors, biases = (tuple(map(change, arrays)) for arrays in (self.factors, self.biases))
        means = self.user_means and UserMeans._make(
            each if each is None else change(each) for each in self.user_means
        )
        return replace(self, factors=factors, biases=biases, learned=learned, user_means=means)

    def with_mode(self, mode: int, ids: Ids, factor: Rows, bias: Rows = None, cold: Any = ()) -> "Fitted":
        """The model with other rows in one mode, as far as scores need it."""

        def put(own: tuple, new: object) -> tuple:
            return (*own[:mode], new, *own[mode + 1 :]) if own else ()

        changed = replace(self, ids=put(self.ids, ids), factors=put(self.factors, factor), entries=None)
        cold = put(self.cold, np.asarray(cold, np.int32))
        return replace(changed, biases=put(self.biases, bias), cold=cold, learned=None)

    def is_unobserved(self, mode: int, rows: np.ndarray) -> np.ndarray:
        """Whether each of these rows had no observed cell, no neighbour and no features. −1 is no row."""
        if self.entries is None or len(self.cold[mode]) or self.is_smooth(mode):
            return np.isin(rows, self.cold[mode])
        return (rows >= 0) & ~self._is_informed[mode][rows]

    @cached_property
    def _is_informed(self) -> list[np.ndarray]:
        assert self.entries
        marks = [np.zeros(len(ids), bool) for ids in self.ids]
        for marked, rows in zip(marks, self.inferred, strict=False):
            marked[rows] = True
        for part in self.entries.layouts[0].parts(0):
            for marked, index in zip(marks, part().coords, strict=True):
                marked[index] = True
        return marks

    def deviations(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The standard deviation of a new observation: the noise, and the doubt about each of its rows."""
        assert self.learned is not None
        variances, step = np.empty(len(positions[0])), max(1, AT_ONCE // self.columns.width**2)
        for low in range(0, len(variances), step):
            rows = [self._posterior(mode, each[low : low + step]) for mode, each in enumerate(positions)]
            means, covariances = zip(*rows, strict=True)
            outers = [mean[:, :, None] * mean[:, None] for mean in means]
            excess = math.prod(map(np.add, outers, covariances)) - math.prod(outers)
            variances[low : low + step] = np.sum(excess, axis=(1, 2)).clip(0)
        noise = self.learned.hyperparameters.noise / self.facts.chosen.weight
        return np.sqrt(variances + noise).astype(self.factors[0].dtype)

    def _posterior(self, mode: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and covariances in the columns of the fit. An unknown id has its mode's prior."""
        from ..solve.rows.posterior import unpacked

        assert self.learned is not None
        (prior, packed, restore), known = self.learned, places.clip(0)
        bias = self.biases[mode][known] if self.biases else None
        means = self.columns.joined(mode, self.factors[mode][known], bias) @ restore[mode]
        covariances = unpacked(packed[mode][known], means.shape[1])
        means[places < 0], covariances[places < 0] = prior.means[mode], prior.covariances[mode]
        return means, covariances
