"""A job's [require]: what a model must reach before it replaces the outputs."""

from collections.abc import Collection, Mapping
from typing import Any

from ..analysis.comparison import Difference
from ..analysis.verdict import remedy, shortfalls
from ..checks import one_of
from ..errors import FactorCDError, InputError
from ..measures.metrics import ERRORS, RANKINGS
from ..models.estimator import Estimator
from ..models.formulation import Formulation

_WHOSE = {"baseline": " the baseline's", "recent": " recent popularity's", "current": " the current model's"}
Bars = Mapping[str, list[float | str]]  # for each metric


class Rejected(FactorCDError):
    """A model that misses what its job requires."""

    status = 3  # of the command, so that a scheduler can tell this from a mistake


def check_bars(require: Bars, formulation: Formulation[Any]) -> None:
    loss = formulation.loss_type
    errors = () if loss.is_ranking else tuple(dict.fromkeys(("rmse", "mae", loss.metric)))
    metrics = errors + RANKINGS if formulation.has_users else errors
    for name, bars in require.items():
        one_of(f"For a model of kind {formulation.name!r}, a key of [require]", name, metrics)
        for bar in bars:
            if not (type(bar) in (int, float) or (isinstance(bar, str) and bar in _WHOSE)):
                raise InputError(
                    f'require.{name} is {bar!r}. Give a number, or "baseline", "recent" or "current"; '
                    "or a list of these."
                )
        if "recent" in bars and name in ERRORS:
            raise InputError(f'Recent popularity makes lists, and has no {name}. Give "baseline".')
        if "current" in bars and not formulation.has_users:
            raise InputError(
                f'require.{name} is "current", which needs a model that keeps the entries it was trained on: '
                'one of kind "completion" or "implicit". Give a number, or "baseline".'
            )
        if "current" in bars and name == "coverage":
            raise InputError("Coverage has no standard error to compare two models by. Give it a number.")


def having(require: Bars, bar: str) -> list[str]:
    return [name for name, bars in require.items() if bar in bars]


def refuse_misses(model: Estimator, require: Bars, metrics: Mapping[str, float]) -> None:
    """Of all bars but the current model."""
    misses = {}
    for name, bars in require.items():
        for bar in (each for each in bars if each != "current"):
            found, limit = metrics[name], metrics[f"{bar}_{name}"] if isinstance(bar, str) else bar
            if not (found <= limit if name in ERRORS else found >= limit):
                misses[_miss(name, found, limit, _WHOSE.get(str(bar), "")) + "."] = name
    _refuse(model, misses, metrics)


def refuse_worse(
    model: Estimator, differences: Mapping[str, Difference], metrics: Mapping[str, float]
) -> None:
    misses = {}
    for name, (new, old, noise) in differences.items():
        if not (new - old if name in ERRORS else old - new) <= noise:
            said = f", give or take {noise:.2g}, on the entries that neither was trained on."
            misses[_miss(name, new, old, _WHOSE["current"]) + said] = name
    _refuse(model, misses, metrics)


def concerning(names: Collection[str], model: Estimator, metrics: Mapping[str, float]) -> list[str]:
    """Where the model is below a baseline: in its errors, its lists or both, as the named metrics are."""
    kinds = {name in ERRORS for name in names}
    return [words for name, words in shortfalls(model, metrics).items() if (name in ERRORS) in kinds]


def _miss(name: str, found: float, limit: float, whose: str) -> str:
    side = "at most" if name in ERRORS else "at least"
    return f"{name} is {found:.4g}, and the job requires {side}{whose} {limit:.4g}"


def _refuse(model: Estimator, misses: Mapping[str, str], metrics: Mapping[str, float]) -> None:
    if misses:
        names = list(misses.values())
        said = concerning(names, model, metrics) or [remedy(model, names[0], metrics)]
        raise Rejected(
            f"{' '.join(misses)} The outputs were not replaced. {' '.join(said)} "
            "Or mend the data, the model or [require]."
        )
