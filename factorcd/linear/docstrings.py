"""The docstring entries that the linear models share, each written once."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from ..parameters import entry

T = TypeVar("T", bound=Callable[..., Any])

_PARAMETERS = {
    "alpha": ("float", "The weight of the penalty."),
    "C": ("float", "The weight of the loss. A smaller one makes the penalty stronger."),
    "positive": ("bool", "Allow no negative coefficient."),
    "class_weight": (
        'dict or "balanced"',
        "A weight for each class, which is 1 for those that a dict leaves out. "
        '"balanced" gives all classes the same total weight.',
    ),
    "fit_intercept": ("bool", "Whether to fit an intercept."),
    "order": (
        "str, Importance or list of int",
        'The order of the coordinates: "cyclic", "symmetric", "shuffled", "random", "importance", "greedy", '
        '"max_improvement", or a list that names each at least once.',
    ),
    "acceleration": (
        '{"anderson", "approx"} or None',
        "Anderson extrapolation, accelerated random descent, or plain steps.",
    ),
    "max_iter": ("int", "The most rounds. A round is many passes over a working set of coordinates."),
    "tol": (
        "float",
        "The fit ends when the duality gap is at most this share of the objective. Where there is no gap, "
        "it bounds the relative violation of optimality instead. 0 runs every round.",
    ),
    "warm_start": ("bool", "Start from the last fit."),
    "random_state": ("int, Generator or RandomState", "Seeds any random choice of coordinates."),
}

REGRESSOR = """\
coef_ : ndarray of shape (features,) or (targets, features)
    The coefficients.
intercept_ : float or ndarray of shape (targets,)
    The intercept b; 0 with fit_intercept=False.
"""
CLASSIFIER = """\
classes_ : ndarray of shape (classes,)
    The labels, sorted.
coef_ : ndarray of shape (classes, features)
    The coefficients. Two classes have one row, for `classes_[1]`.
intercept_ : ndarray
    One for each row of `coef_`.
"""
DUAL = """\
dual_coef_ : ndarray
    For each row of `coef_`, every sample's dual variable, with the sign of its label.
"""
STEPS = """\
objective_ : float
    The objective at the end of the fit.
n_iter_ : int
    The number of steps.
"""
ROUNDS = """\
objective_ : float
    The objective at the end of the fit.
dual_gap_ : float or None
    A bound on how far that is above the minimum; None if a coefficient has no penalty and an open bound.
n_iter_ : int
    The number of rounds.
converged_ : bool
    Whether the fit met `tol`. One that stops short of a positive `tol` warns.
"""


def documented(*attributes: str) -> Callable[[T], T]:
    """Complete a docstring with the shared parameters that it does not list itself, and any attributes."""

    def complete(target: T) -> T:
        text = inspect.cleandoc(target.__doc__ or "")
        if "\nExamples\n" not in text:  # `python -OO` strips docstrings
            return target
        end = text.index("\nReturns\n" if "\nReturns\n" in text else "\nExamples\n")
        head = text[:end] if "\nParameters\n" in text else f"{text[:end]}\nParameters\n----------\n"
        for name, parameter in inspect.signature(target).parameters.items():
            if f"\n{name} : " not in head:
                head += entry(name, parameter.default, *_PARAMETERS[name])
        if attributes:
            head += "\nAttributes\n----------\n" + "".join(attributes)
        target.__doc__ = head + text[end:]
        return target

    return complete
