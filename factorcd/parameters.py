"""The estimators' parameters, each declared once for Python, flags, job files and `help()`.

They are stored as given, as scikit-learn asks, and checked when a fit begins. `--help` imports this file,
so it imports nothing heavy.
"""

import inspect
import textwrap
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, TypeVar

T = TypeVar("T", bound=type)
STARTS = ("auto", "random", "svd")
SHAPED = ("fiber", "slice")  # the hold-outs that take a mode
SPLITS = ("entry", "user", "time", *SHAPED)
REPEAT_RULES = ("sum", "mean", "first", "last", "min", "max")  # for a cell that is given twice
DUPLICATES = ("auto", *REPEAT_RULES, "error")
ROWS = ("all", "touched")  # that an update may solve
RUNNING = ("n_jobs", "verbose")  # the parameters that decide how a fit runs, and not its model
# The parameters that format 1 lacks, with what it did. What an "auto" came to is in `Chosen`.
LATER_DEFAULTS = {"loss": "squared", "smooth": 0.0, "sum_to_one": None, "center": False}
LATER_DEFAULTS |= {"pattern": "auto", "discount": "auto", "half_life": None}
_UPDATES = "auto, block, coordinate, gradient, cg, subspace; under the Poisson loss, block or multiplicative"
_ORDERS = "cyclic, symmetric, shuffled, random, importance, greedy, max_improvement, or a list of indices"
_ORDER_KIND = "str, Importance or list of int"
_WIDTH = 100  # of a docstring's generated lines


def _parameter(default: Any, types: tuple[type, ...], text: str, kind: str = "", doc: str = "") -> Any:
    """`types` are those that a flag or a job file may give, and `text` is the flag's help.

    Docstrings show the same, unless `kind` words the types for Python, or `doc` the meaning.
    """
    kind = kind or " or ".join(each.__name__ for each in types)
    doc = doc or f"{text[0].upper()}{text[1:]}."
    return field(default=default, metadata={"types": types, "help": text, "kind": kind, "doc": doc})


@dataclass(eq=False, repr=False)
class Parameters:
    rank: int = _parameter(10, (int,), "the number of components")
    _: KW_ONLY
    l2: Any = _parameter(
        0.0,
        (float, str, list, dict),
        "the l2 penalty, or one per mode; auto learns it, or for implicit chooses it by a rule",
        kind='float, "auto", list or dict',
        doc="The weight of ½ ‖factor‖². A list, or a dict by number or name, gives each mode its own. "
        '"auto" learns it during the fit, but `ImplicitMF` chooses it by a rule.',
    )
    l1: Any = _parameter(
        0.0, (float, list, dict), "the lasso penalty, or one per mode", kind="float, list or dict"
    )
    group: Any = _parameter(
        0.0,
        (float, list, dict),
        "the penalty on each row's norm, or one per mode",
        kind="float, list or dict",
    )
    bounds: Any = _parameter(
        None,
        (list, dict),
        "a low and a high end, both optional; or a pair per mode",
        kind="(low, high), list or dict",
        doc="The range of the factors' values, or one for each mode. Either end may be None.",
    )
    l2_scale: str = _parameter(
        "none",
        (str,),
        "none, or count to multiply l2 by a row's entries",
        kind='{"none", "count"}',
        doc='"count" multiplies a row\'s l2 by its number of entries.',
    )
    update: str = _parameter(
        "auto",
        (str,),
        f"for a row: {_UPDATES}",
        doc='How a row is solved: "block" (exactly), "coordinate", "gradient", "cg" (conjugate '
        'gradients), "subspace" or "auto". The Poisson loss takes "block" or "multiplicative".',
    )
    order: Any = _parameter(
        "cyclic",
        (str, list),
        f"of a row's coordinates: {_ORDERS}",
        kind=_ORDER_KIND,
        doc=f"The order of a row's coordinates: {_ORDERS}.",
    )
    mode_order: Any = _parameter(
        "cyclic",
        (str, list),
        "of the factors, with the choices of order",
        kind=_ORDER_KIND,
        doc="The order of the factors in a sweep, with the choices of `order`.",
    )
    prox: Any = _parameter(
        "auto",
        (float, str),
        "the weight of the proximal term, or auto",
        kind='float or "auto"',
        doc='The weight of ½ ‖row − previous row‖². "auto" follows the data\'s scale, and fades.',
    )
    extrapolate: bool = _parameter(
        True,
        (bool,),
        "move each factor on past its new value",
        doc="Move each factor on along its last step, and restart when the objective rises.",
    )
    inner_iter: Any = _parameter(
        "auto",
        (int, str),
        "the steps of an inexact update, or auto",
        kind='int or "auto"',
        doc="The steps that an inexact update takes for each row in a sweep.",
    )
    init: Any = _parameter(
        "auto",
        (str,),
        "the start: auto, random, svd, a fitted model or its factors",
        kind='{"auto", "random", "svd"}, fitted model, CPTensor or list of arrays',
        doc="The start. A model's rows are matched by id, and a list has a (size, rank) array for each mode.",
    )
    n_init: int = _parameter(1, (int,), "the number of starts, of which the best is kept")
    fixed_modes: Any = _parameter(
        None, (list, int, str), "the modes that stay as init gives them", kind="int, str or list"
    )
    max_iter: int = _parameter(
        500, (int,), "the most sweeps", doc="The most sweeps over all the factors, for each start."
    )
    tol: float = _parameter(1e-6, (float,), "the relative gain at which to stop; 0 runs every sweep")
    dtype: Any = _parameter(
        None,
        (str,),
        "float32 or float64",
        kind='{"float32", "float64"}',
        doc="By default float64 arrays in memory stay so, and all else becomes float32.",
    )
    random_state: Any = _parameter(None, (int,), "the seed", kind="int, Generator or RandomState")
    n_jobs: int | None = _parameter(None, (int,), "the number of threads; all usable cores by default")
    verbose: int = _parameter(
        0,
        (bool,),
        "show the progress of the sweeps",
        kind="int",
        doc="1 prints progress once a second at most, and 2 after every sweep.",
    )


@dataclass(eq=False, repr=False, kw_only=True)
class LossParameters(Parameters):
    loss: str = _parameter(
        "squared",
        (str,),
        "squared; huber, for outliers; or poisson, for nmf and cp of counts",
        kind='{"squared", "huber", "poisson"}',
        doc='"huber" discounts outliers. "poisson" suits counts, in `NMF` and `CP`.',
    )
    smooth: Any = _parameter(
        0.0,
        (float, str, list, dict),
        "the weight on steps between neighbouring rows, or auto; one per mode",
        kind='float, "auto", list or dict',
        doc="The weight of a penalty on steps between neighbouring rows, or one per mode.",
    )


@dataclass(eq=False, repr=False, kw_only=True)
class DecompositionParameters(LossParameters):
    absent: str = _parameter(
        "zero",
        (str,),
        "mf, nmf, cp: cells not in sparse input are zero or missing",
        kind='{"zero", "missing"}',
        doc="Whether a cell that sparse input lacks counts as zero, or is left out of the fit.",
    )


@dataclass(eq=False, repr=False, kw_only=True)
class CentringParameters(DecompositionParameters):
    center: bool = _parameter(
        False,
        (bool,),
        "mf: take each column's mean off, which makes it PCA",
        doc="Take each column's mean off, which makes the model PCA.",
    )


@dataclass(eq=False, repr=False, kw_only=True)
class SimplexParameters(DecompositionParameters):
    sum_to_one: Any = _parameter(
        None,
        (list, int, str),
        "nmf, cp: the modes whose rows are shares of one",
        kind="int, str or list",
        doc="The modes whose rows are shares that add up to 1.",
    )


@dataclass(eq=False, repr=False, kw_only=True)
class CompletionParameters(LossParameters):
    biases: bool = _parameter(
        True,
        (bool,),
        "completion: fit the mean and a bias for each id",
        doc="Fit the mean, and a bias for each id.",
    )
    clip: bool = _parameter(
        True,
        (bool,),
        "completion: keep predictions within the observed range",
        doc="Keep predictions within the observed range.",
    )
    pattern: Any = _parameter(
        "auto",
        (bool, str),
        "completion: learn from which cells are observed too; true, false or auto",
        kind='bool or "auto"',
        doc='Also learn from which cells are observed. "auto" does if they seem chosen, not missing by '
        "chance.",
    )


@dataclass(eq=False, repr=False, kw_only=True)
class ImplicitParameters(Parameters):
    alpha: Any = _parameter(
        "auto",
        (float, str),
        "implicit: the weight of observed events, or auto",
        kind='float or "auto"',
        doc="The weight of observed events.",
    )
    confidence: str = _parameter(
        "auto",
        (str,),
        "implicit: auto, linear, log or binary",
        kind='{"auto", "linear", "log", "binary"}',
        doc='f(r) is r for "linear", log(1 + r) for "log", and 1 for "binary".',
    )
    discount: Any = _parameter(
        "auto",
        (str, list),
        "implicit: the powers p and q by which busy users and items count less, or auto",
        kind='(a, b) or "auto"',
        doc="Powers from 0 to 2, so that d is (the user's entries)^−a × (the item's entries)^−b. With a "
        'given `alpha`, "auto" is (0, 0).',
    )
    half_life: Any = _parameter(
        None,
        (str, float),
        "implicit: the age at which an event counts half for freshness, such as 3d; or auto",
        kind="str, timedelta or float",
        doc='The age at which an event counts half, such as "3d", or "auto". Scores then favour the items '
        "that are in demand now; the factors stay as they are. The data needs times.",
    )


_GROUPS = CentringParameters, SimplexParameters, CompletionParameters, ImplicitParameters
PARAMETERS = {each.name: each.metadata for group in _GROUPS for each in fields(group)}


def entry(name: str, default: Any, kind: str, doc: str) -> str:
    """One parameter, as numpydoc lists it."""
    shown = f'"{default}"' if isinstance(default, str) else default
    ending = "optional" if default is None else f"default {shown}"
    return f"{name} : {kind}, {ending}\n{_indented(doc)}"


def _indented(text: str) -> str:
    return textwrap.indent(textwrap.fill(text, _WIDTH), "    ") + "\n"


def documented(estimator: T) -> T:
    """Put numpydoc sections of an estimator's parameters and fitted properties before its examples."""
    listed = "Parameters\n----------\n"
    for each in fields(estimator):
        about = PARAMETERS[each.name]
        listed += entry(each.name, each.default, about["kind"], about["doc"])
    listed += "\nAttributes\n----------\n"
    for name in dir(estimator):
        member = inspect.getattr_static(estimator, name)
        if isinstance(member, property) and not name.startswith("_"):
            listed += f"{name}\n{_indented(member.__doc__ or '')}"
    text = inspect.cleandoc(estimator.__doc__ or "")
    estimator.__doc__ = text.replace("Examples\n", f"{listed}\nExamples\n", 1)
    return estimator
