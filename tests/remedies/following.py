"""Provoking a message, and following its remedy in the call that gave it."""

import shlex
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from factorcd import FactorCDError, FactorCDWarning

_RANDOM = np.random.default_rng(0)
U, V, W = (_RANDOM.uniform(0.1, 1, (size, 2)) ** 2 for size in (12, 8, 5))
MATRIX, TENSOR = U @ V.T, np.einsum("ir,jr,kr->ijk", U, V, W)
_USERS, _ITEMS = np.nonzero(np.add.outer(range(12), range(8)) % 4)
_STARS = 1 + _USERS % 3 + _ITEMS % 2 + _RANDOM.integers(-1, 2, 72) / 8
RATINGS = pd.DataFrame({"user": _USERS + 100, "item": _ITEMS + 200, "rating": _STARS})


class later(partial):
    """An argument that is made when its case runs."""


class Case(NamedTuple):
    call: Callable
    right: Callable  # whether a result is the right one
    phrase: str  # of the message
    wrong: dict  # the arguments that provoke it
    remedies: list  # each is a change to those arguments


def cases(call, right, *rows):
    """Each row is a phrase, the wrong arguments, and then each remedy that the message names."""
    return [
        pytest.param(Case(call, right, phrase, wrong, remedies), id=phrase)
        for phrase, wrong, *remedies in rows
    ]


def follow(case):
    assert case.remedies
    assert case.phrase in message_of(case.call, **_made(case.wrong))
    for remedy in case.remedies:
        assert case.right(quietly(case.call, **_made(case.wrong | remedy))), remedy


def message_of(call, *args, **keywords):
    """Of the first warning or error."""
    with pytest.raises((FactorCDError, FactorCDWarning)) as caught:
        quietly(call, *args, **keywords)
    return str(caught.value)


def quietly(call, *args, **keywords):
    with warnings.catch_warnings(action="error", category=FactorCDWarning):
        return call(*args, **keywords)


def _made(arguments):
    return {name: value() if isinstance(value, later) else value for name, value in arguments.items()}


def written(name, content):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def file(name, content):
    return later(written, name, content)


def changed(array, index, value):
    copy = np.array(array, np.result_type(array, value))
    copy[index] = value
    return copy


def words(line):
    """As a shell reads a line, in which # starts a comment and ; ends a command."""
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    return list(lexer)
