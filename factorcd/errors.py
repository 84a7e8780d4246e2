"""What users are told: errors that they can mend, warnings, and notes on the `factorcd` logger."""

import logging
import os
import sys
import warnings

log = logging.getLogger("factorcd")


class FactorCDError(Exception):
    """A failure that the user can mend. Its message names the cause and the remedy.

    An error about a bad value in the data or the settings is also a `ValueError`.

    Examples
    --------
    >>> import factorcd as fcd
    >>> try:
    ...     fcd.MF(rank=0).fit([[1.0, 2], [3, 4]])
    ... except fcd.FactorCDError as error:
    ...     print(error)
    rank is 0. Give a whole number from 1 to 2048.
    """


class InputError(FactorCDError, ValueError):
    """A bad value in the data or the settings."""


class StoreError(FactorCDError):
    """A store that cannot be read or written as it is."""


class FactorCDWarning(UserWarning):
    """A result that stands, but may not be what the user meant. All of factorcd's warnings are of this class.

    Examples
    --------
    >>> import warnings
    >>> import factorcd as fcd
    >>> model = fcd.CP(rank=1, random_state=0).fit([[1.0, 2], [2, 4]])
    >>> with warnings.catch_warnings(action="ignore", category=fcd.FactorCDWarning):
    ...     model.predict(0, 99, unknown="nan")  # would warn of the unknown id
    array([nan])
    """


def __getattr__(name: str) -> type[FactorCDWarning]:
    """`ConvergenceWarning` is made at its first use, since the commands start without scikit-learn."""
    if name != "ConvergenceWarning":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sklearn import exceptions

    class ConvergenceWarning(FactorCDWarning, exceptions.ConvergenceWarning):
        """A fit that ran out of sweeps before it met its tolerance. Raise `max_iter` or `tol`.

        It is both a `FactorCDWarning` and scikit-learn's `ConvergenceWarning`.

        Examples
        --------
        >>> import warnings
        >>> import numpy as np
        >>> import factorcd as fcd
        >>> X = np.random.default_rng(0).random((6, 5, 4))
        >>> with warnings.catch_warnings(action="ignore", category=fcd.ConvergenceWarning):
        ...     fcd.CP(rank=2, max_iter=2, random_state=0).fit(X).converged_
        False
        """

    ConvergenceWarning.__qualname__ = name  # by which pickles find it
    return globals().setdefault(name, ConvergenceWarning)  # one class, even if threads race


def spelled_out(text: str) -> str:
    """With control characters as their escapes: text from a file must not steer a terminal or a page."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def warn(message: str, category: type[Warning] = FactorCDWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
