"""Block descent on a function written in Python."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..checks import OR_AUTO, draw_seed, is_auto, nonnegative, whole
from ..errors import ConvergenceWarning, InputError, warn
from ..kernels.jit import frozen
from ..orders import parse_order
from ..solve.loop.descent import Problem, Progress, Schedule, Step, descend
from ..solve.loop.stopping import Assessment, Stopping
from .base import as_input_errors
from .penalty import parse_box, parse_partition

_FADED = 80  # the sweep from which prox="auto" stays level


@dataclass(frozen=True)
class Result:
    """Where `minimize` ended. `history` has a row for each sweep: sweep, objective, seconds."""

    x: np.ndarray
    fun: float
    n_iter: int
    converged: bool
    history: pd.DataFrame


def minimize(
    function: Callable[[np.ndarray], float],
    x0: Any,
    *,
    gradient: Callable[[np.ndarray, int], Any] | None = None,
    lipschitz: Any = None,
    minimizer: Callable[[np.ndarray, int, float], Any] | None = None,
    blocks: Any = 1,
    l1: float = 0.0,
    bounds: Any = None,
    order: Any = "cyclic",
    prox: float | str = 0.0,
    max_iter: int = 1000,
    tol: float = 1e-8,
    random_state: Any = None,
    callback: Callable[[np.ndarray], object] | None = None,
) -> Result:
    """Minimize function(x) + l1 ‖x‖₁ by block coordinate descent.

    Give either `gradient` and `lipschitz`, for proximal gradient steps of size 1 / (Lᵢ + prox) in block i,
    or `minimizer`, for steps of your own.

    Parameters
    ----------
    function : callable
        `function(x)` returns a float. x is read-only, here and in the other callables.
    x0 : array of shape (size,)
        The start.
    gradient : callable, optional
        `gradient(x, i)` returns the partial gradient in block i.
    lipschitz : float or array of shape (blocks,), optional
        The Lipschitz constant Lᵢ of each block's gradient.
    minimizer : callable, optional
        `minimizer(x, i, prox)` returns the value of block i that minimizes
        function + ½ prox ‖block − its value in x‖². It cannot be combined with `l1` or `bounds`.
    blocks : int, list of int, or list of lists, default 1
        One size for runs of coordinates, a list of such sizes, or a list of indices for each block.
    l1 : float, default 0.0
        The weight of the lasso penalty.
    bounds : (low, high), optional
        Each end is None, a number, or a number for each coordinate.
    order : str, Importance or list of int, default "cyclic"
        The order of the blocks, with the choices of `Lasso`. Importance sampling needs `lipschitz`.
    prox : float or "auto", default 0.0
        The weight of the proximal term. "auto" starts at the mean of `lipschitz`, and fades.
    max_iter : int, default 1000
        The most sweeps.
    tol : float, default 1e-08
        The descent ends when no block would move by more than this times the largest entry of x or x0.
    random_state : int, Generator or RandomState, optional
        Seeds the random orders.
    callback : callable, optional
        `callback(x)` is called after each sweep, and may return True to stop.

    Returns
    -------
    Result
        The last point `x`, its objective `fun`, the sweeps `n_iter`, whether it `converged`,
        and `history`, a DataFrame with a row for each sweep.

    Examples
    --------
    >>> import numpy as np
    >>> from factorcd.linear import minimize
    >>> Q, c = np.array([[2.0, 1], [1, 3]]), np.array([4.0, 7])
    >>> result = minimize(
    ...     lambda x: x @ Q @ x / 2 - c @ x, [0, 0], gradient=lambda x, i: Q[i] @ x - c[i], lipschitz=[2, 3]
    ... )
    >>> result.x.round(3), result.converged
    (array([1., 2.]), True)
    """
    start = _parse_start(x0)
    parts = parse_partition("blocks", blocks, len(start))
    stopping = Stopping(whole("max_iter", max_iter, 1), nonnegative("tol", tol))
    schedule = Schedule(parse_order("order", order, len(parts)), stopping, draw_seed(random_state))
    if minimizer is None and (gradient is None or lipschitz is None):
        raise InputError("minimize has no way to step. Give gradient and lipschitz, or minimizer.")
    if minimizer is not None and (l1 or bounds is not None):
        raise InputError("l1 and bounds apply to gradient steps. Build them into function and minimizer.")
    if lipschitz is None and (schedule.order.rule == "importance" or is_auto(prox)):
        raise InputError("The importance order and prox='auto' need each block's curvature. Give lipschitz.")
    start = np.clip(start, *(box := parse_box(bounds, len(start))))
    constants, l1 = _constants(lipschitz, len(parts)), nonnegative("l1", l1)
    weight, size = None if is_auto(prox) else nonnegative("prox", prox, OR_AUTO), float(abs(start).max())
    problem = _Function(function, gradient, constants, minimizer, parts, l1, box, weight, schedule, size)
    watch = callback or (lambda x: False)
    progress = descend(problem, Progress.at(frozen(start)), schedule, lambda now: bool(watch(now.state)))
    return _result(progress, stopping)


def _result(progress: Progress[np.ndarray], stopping: Stopping) -> Result:
    sweeps, objective = len(progress.history), progress.history[-1]["objective"]
    if stopping.tol > 0 and sweeps == stopping.max_iter and not progress.converged:
        message = f"minimize stopped short of tol={stopping.tol} after {sweeps} sweeps."
        warn(f"{message} Raise max_iter or tol.", ConvergenceWarning)
    history = pd.DataFrame(progress.history)
    return Result(progress.state.copy(), objective, sweeps, progress.converged, history)


@dataclass
class _Function(Problem[np.ndarray]):
    """States are read-only, so that a user's function cannot change one."""

    function: Callable[..., float]
    gradient: Any
    constants: np.ndarray
    minimizer: Any
    parts: list[np.ndarray]
    l1: float
    box: tuple[np.ndarray, np.ndarray]
    prox: float | None  # None fades
    schedule: Schedule
    start_size: float

    def __post_init__(self) -> None:
        self.blocks = np.arange(len(self.parts))

    def propose(self, state: np.ndarray, block: int, step: Step) -> np.ndarray:
        fading = self.constants.mean() * 0.8 ** min(step.sweep, _FADED)
        x = state.copy()
        x[self.parts[block]] = self._update(state, block, fading if self.prox is None else self.prox)
        return frozen(x)

    def objective_at(self, state: np.ndarray) -> float:
        if not np.isfinite(value := float(self.function(state))):
            raise InputError(f"function returned {value}. Check that it is bounded below, and any lipschitz.")
        return value + self.l1 * float(abs(state).sum())

    def assess(self, state: np.ndarray) -> Assessment:
        """Try blocks until one would move: a random sweep may gain nothing, far from any minimum."""
        size, tol = max(float(abs(state).max()), self.start_size), self.schedule.stopping.tol
        moves = (self._move(state, block) for block in range(len(self.parts) if tol else 0))
        return Assessment(self.objective_at(state), size, gap=next((m for m in moves if m > tol * size), 0.0))

    def lipschitz(self, state: np.ndarray) -> np.ndarray:
        return self.constants

    def violation(self, state: np.ndarray, block: int) -> float:
        """Without a gradient, the length of the block's step stands in."""
        if self.gradient is None:
            return self._move(state, block)
        part, slope = self.parts[block], self._call("gradient", state, block)
        values, (low, high) = state[part], self.box
        upward = np.where(values < high[part], slope + np.where(values >= 0, self.l1, -self.l1), 0)
        downward = np.where(values > low[part], np.where(values <= 0, self.l1, -self.l1) - slope, 0)
        return float(np.linalg.norm(np.minimum(np.minimum(upward, downward), 0)))

    def _move(self, x: np.ndarray, block: int) -> float:
        """How far a step would go. Maximum improvement cannot see one whose gain is lost in rounding."""
        new = self.propose(x, block, Step(sweep=_FADED, visit=0, beta=0.0))
        compares = self.schedule.order.rule == "max_improvement"
        unseen = compares and self.objective_at(new) >= self.objective_at(x)
        return 0.0 if unseen else float(abs(new - x).max())

    def _update(self, x: np.ndarray, block: int, prox: float) -> np.ndarray:
        if self.minimizer is not None:
            return self._call("minimizer", x, block, prox)
        part, constant, (low, high) = self.parts[block], self.constants[block] + prox, self.box
        aim = constant * x[part] - self._call("gradient", x, block)
        aim -= aim.clip(-self.l1, self.l1)
        if constant == 0 and aim.any():
            raise InputError(f"Block {block} has a slope but a lipschitz of 0. Give a positive one, or prox.")
        return (aim / (constant or 1)).clip(low[part], high[part])

    def _call(self, name: str, x: np.ndarray, block: int, *more: float) -> np.ndarray:
        values, size = np.asarray(getattr(self, name)(x, block, *more), float).ravel(), len(self.parts[block])
        if len(values) != size or not np.isfinite(values).all():
            raise InputError(f"{name} returned {values} for block {block}. Return {size} finite numbers.")
        return values


def _parse_start(x0: Any) -> np.ndarray:
    with as_input_errors():
        start = np.array(x0, float)
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise InputError(f"x0 is {x0!r}. Give a vector without NaN or infinite values.")
    return start


def _constants(lipschitz: Any, count: int) -> np.ndarray:
    if lipschitz is None:
        return np.zeros(count)
    if np.shape(lipschitz) not in ((), (count,)):
        raise InputError(
            f"lipschitz has shape {np.shape(lipschitz)}. Give one number, or {count}: one a block."
        )
    return np.array([nonnegative("lipschitz", each) for each in np.broadcast_to(lipschitz, count).tolist()])
