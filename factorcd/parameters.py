"""The estimators' parameters, each declared once for Python, flags, job files and `help()`.

They are stored as given, as scikit-learn asks, and checked when a fit begins. `--help` imports this file,
so it imports nothing heavy.
"""

import inspect
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, TypeVar

T = TypeVar("T", bound=type)
STARTS = ("auto", "random", "svd")
SHAPED = ("fiber", "slice")  # the hold-outs that take a mode
SPLITS = ("entry", "user", "time", *SHAPED)
ROWS = ("all", "touched")  # that an update may solve
RUNNING = ("n_jobs", "verbose")  # the parameters that decide how a fit runs, and not its model
# The parameters that format 1 lacks, with what it did. What an "auto" came to is in `Chosen`.
LATER_DEFAULTS = {"loss": "squared", "smooth": 0.0, "sum_to_one": None, "center": False}
LATER_DEFAULTS |= {"pattern": "auto", "discount": "auto", "half_life": None}
_UPDATES = "auto, block, coordinate, gradient, cg, subspace; under the Poisson loss, block or multiplicative"
_ORDERS = "cyclic, symmetric, shuffled, random, importance, greedy, max_improvement, or a list of indices"


def _parameter(default: Any, types: tuple[type, ...], text: str) -> Any:
    """`types` are those that a flag or a job file may give."""
    return field(default=default, metadata={"types": types, "help": text})


@dataclass(eq=False, repr=False)
class Parameters:
    rank: int = _parameter(10, (int,), "the number of components")
    _: KW_ONLY
    l2: Any = _parameter(0.0, (float, str, list, dict), "the l2 penalty, one per mode, or auto to learn it")
    l1: Any = _parameter(0.0, (float, list, dict), "the lasso penalty, or one per mode")
    group: Any = _parameter(0.0, (float, list, dict), "the penalty on each row's norm, or one per mode")
    bounds: Any = _parameter(None, (list, dict), "a low and a high end, both optional; or a pair per mode")
    l2_scale: str = _parameter("none", (str,), "none, or count to multiply l2 by a row's entries")
    update: str = _parameter("auto", (str,), f"for a row: {_UPDATES}")
    order: Any = _parameter("cyclic", (str, list), f"of a row's coordinates: {_ORDERS}")
    mode_order: Any = _parameter("cyclic", (str, list), "of the factors, with the choices of order")
    prox: Any = _parameter("auto", (float, str), "the weight of the proximal term, or auto")
    extrapolate: bool = _parameter(True, (bool,), "move each factor on past its new value")
    inner_iter: Any = _parameter("auto", (int, str), "the steps of an inexact update, or auto")
    init: Any = _parameter("auto", (str,), "the start: auto, random, svd, a fitted model or its factors")
    n_init: int = _parameter(1, (int,), "the number of starts, of which the best is kept")
    fixed_modes: Any = _parameter(None, (list, int, str), "the modes that stay as init gives them")
    max_iter: int = _parameter(500, (int,), "the most sweeps")
    tol: float = _parameter(1e-6, (float,), "the relative gain at which to stop; 0 runs every sweep")
    dtype: Any = _parameter(None, (str,), "float32 or float64")
    random_state: Any = _parameter(None, (int,), "the seed")
    n_jobs: int | None = _parameter(None, (int,), "the number of threads; all usable cores by default")
    verbose: int = _parameter(0, (bool,), "show the progress of the sweeps")


@dataclass(eq=False, repr=False, kw_only=True)
class LossParameters(Parameters):
    loss: str = _parameter(
        "squared", (str,), "squared; huber, for outliers; or poisson, for nmf and cp of counts"
    )
    smooth: Any = _parameter(
        0.0, (float, str, list, dict), "the weight on steps between neighbouring rows, or auto; one per mode"
    )


@dataclass(eq=False, repr=False, kw_only=True)
class DecompositionParameters(LossParameters):
    absent: str = _parameter("zero", (str,), "mf, nmf, cp: cells not in sparse input are zero or missing")


@dataclass(eq=False, repr=False, kw_only=True)
class CentringParameters(DecompositionParameters):
    center: bool = _parameter(False, (bool,), "mf: take each column's mean off, which makes it PCA")


@dataclass(eq=False, repr=False, kw_only=True)
class SimplexParameters(DecompositionParameters):
    sum_to_one: Any = _parameter(None, (list, int, str), "nmf, cp: the modes whose rows are shares of one")


@dataclass(eq=False, repr=False, kw_only=True)
class CompletionParameters(LossParameters):
    biases: bool = _parameter(True, (bool,), "completion: fit the mean and a bias for each id")
    clip: bool = _parameter(True, (bool,), "completion: keep predictions within the observed range")
    pattern: Any = _parameter(
        "auto", (bool, str), "completion: learn from which cells are observed too; true, false or auto"
    )


@dataclass(eq=False, repr=False, kw_only=True)
class ImplicitParameters(Parameters):
    alpha: Any = _parameter("auto", (float, str), "implicit: the weight of observed events, or auto")
    confidence: str = _parameter("auto", (str,), "implicit: auto, linear, log or binary")
    discount: Any = _parameter(
        "auto", (list, str), "implicit: the powers p and q by which busy users and items count less, or auto"
    )
    half_life: Any = _parameter(
        None,
        (str, float),
        "implicit: the age at which an event counts half for freshness, such as 3d; or auto",
    )


_GROUPS = CentringParameters, SimplexParameters, CompletionParameters, ImplicitParameters
PARAMETERS = {each.name: each.metadata for group in _GROUPS for each in fields(group)}


def documented(estimator: T) -> T:
    """Put a numpydoc section of an estimator's parameters before the examples in its docstring."""
    listed = "".join(
        f"{each.name} : default {each.default!r}\n    {PARAMETERS[each.name]['help']}\n"
        for each in fields(estimator)
    )
    text = inspect.cleandoc(estimator.__doc__ or "")
    estimator.__doc__ = text.replace("Examples\n", f"Parameters\n----------\n{listed}\nExamples\n", 1)
    return estimator
