"""An estimator's parameters: their one list, their checks, and their form in a store."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..orders import Importance, parse_order
from ..penalties import Penalty, parse_penalties
from ..solve.loop.descent import Schedule
from ..solve.loop.stopping import Stopping
from ..solve.objective import Method

MOST_RANK = 512
UPDATES = ("auto", "block", "coordinate", "gradient", "cg")
_RUNNING = ("n_jobs", "verbose", "max_iter")  # what may change when a fit resumes


@dataclass(eq=False, repr=False)
class Settings:
    """Stored as given, as scikit-learn asks, and checked when a fit begins."""

    rank: int = 10
    _: KW_ONLY
    l2: Any = 0.0
    l1: Any = 0.0
    group: Any = 0.0
    bounds: Any = None
    l2_scale: str = "none"
    update: str = "auto"
    order: Any = "cyclic"
    mode_order: Any = "cyclic"
    prox: Any = "auto"
    extrapolate: bool = True
    inner_iter: Any = "auto"
    init: Any = "auto"
    n_init: int = 1
    fixed_modes: Any = None
    max_iter: int = 500
    tol: float = 1e-6
    dtype: Any = None
    random_state: Any = None
    n_jobs: int | None = None
    verbose: int = 0

    def _check_settings(self, modes: int | None = None) -> None:
        """Before the data is read its modes are not known, so a list is then held to its own length."""
        checks.whole("rank", self.rank, 1, MOST_RANK)
        checks.whole("n_init", self.n_init, 1)
        checks.one_of("l2_scale", self.l2_scale, ("none", "count"))
        if isinstance(self.init, str):
            checks.one_of("init", self.init, ("auto", "random", "svd"))
        if not isinstance(self.verbose, bool):
            checks.whole("verbose", self.verbose, 0)
        method, _ = self._method(), self._stopping()
        listed = [len(each) for each in (self.l2, self.l1, self.group) if isinstance(each, list | tuple)]
        nested = isinstance(self.bounds, list | tuple) and any(np.ndim(each) for each in self.bounds)
        penalties = self._penalties(modes or (len(self.bounds) if nested else max(listed, default=2)), 0.0)
        fixed = self._fixed(modes) if modes else ()
        moving = [penalty for mode, penalty in enumerate(penalties) if mode not in fixed]
        if method.update == "cg" and not all(penalty.smooth for penalty in moving):
            raise InputError(
                'update="cg" needs a smooth problem, which bounds, l1 and group (and so NMF) are not. '
                'Give update="block", "gradient" or "auto".'
            )
        if method.update == "coordinate" and any(penalty.group for penalty in moving):
            raise InputError(
                'update="coordinate" can stall under the group penalty, which ties a row\'s coordinates '
                'together. Give update="block", "gradient" or "auto".'
            )
        if modes or isinstance(self.mode_order, str):
            self._schedule(modes, 0)

    def _penalties(self, modes: int, automatic: float | Sequence[float]) -> tuple[Penalty, ...]:
        """`automatic` stands in for l2="auto", in the models that offer it."""
        return parse_penalties(modes, self.l2, self.l1, self.group, self.bounds)

    def _method(self) -> Method:
        return Method(
            checks.one_of("update", self.update, UPDATES),
            parse_order("order", self.order, self.rank),
            None if checks.is_auto(self.inner_iter) else checks.whole("inner_iter", self.inner_iter, 1),
            None if checks.is_auto(self.prox) else checks.nonnegative("prox", self.prox),
            checks.flag("extrapolate", self.extrapolate),
        )

    def _stopping(self) -> Stopping:
        return Stopping(checks.whole("max_iter", self.max_iter, 1), checks.nonnegative("tol", self.tol))

    def _schedule(self, modes: int | None, seed: int) -> Schedule:
        order = parse_order("mode_order", self.mode_order, modes or 0, self._fixed(modes) if modes else ())
        return Schedule(order, self._stopping(), seed)

    def _fixed(self, modes: int) -> tuple[int, ...]:
        named = [] if self.fixed_modes is None else np.ravel(self.fixed_modes).tolist()
        fixed = tuple(
            sorted({checks.whole("A mode in fixed_modes", mode, -modes, modes - 1) % modes for mode in named})
        )
        if fixed and isinstance(self.init, str):
            raise InputError(
                f"fixed_modes is {self.fixed_modes!r}, but init gives no factors to keep. Give them as init."
            )
        if len(fixed) == modes:
            raise InputError(
                f"fixed_modes names all {modes} modes, which leaves nothing to fit. Leave one out."
            )
        return fixed

    def _stored_settings(self) -> dict[str, Any]:
        """Plain JSON. Given factors and generators are not kept: the fitted model has no use for them."""
        stored = {each.name: _plain(getattr(self, each.name)) for each in fields(self) if each.name != "init"}
        return stored | {
            "init": self.init if isinstance(self.init, str) else "auto",
            "dtype": None if self.dtype is None else np.dtype(self.dtype).name,
        }


def restored(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: Importance(**value) if isinstance(value, dict) else value for name, value in stored.items()}


def defining(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that make the model what it is."""
    return {name: value for name, value in stored.items() if name not in _RUNNING}


def digest(arrays: Sequence[Any]) -> str:
    """Of given factors, read a run of rows at a time."""
    found = hashlib.sha256()
    for array in arrays:
        for low in range(0, len(array), step := max(1, 2**20 // math.prod(array.shape[1:]))):
            found.update(np.ascontiguousarray(array[low : low + step], float).data)
    return found.hexdigest()[:32]


def _plain(value: Any) -> Any:
    if isinstance(value, Importance):
        return {"gamma": float(value.gamma)}
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
