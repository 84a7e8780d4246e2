"""Every public name, parameter and flag, one to a line. `python -m tests.released.interface` prints them."""

import dataclasses
import inspect

import factorcd as fcd
from factorcd.analysis.consensus import Consensus
from factorcd.analysis.selection import Selection
from factorcd.analysis.tuning import Tuning
from factorcd.cli import build_parser
from factorcd.data.readers.options import ReadOptions
from factorcd.linear.functions import Result
from factorcd.measures.matching import Match

RESULTS = Consensus, Match, Result, Selection, Tuning  # which users get, but do not make


def parameters(name, function):
    """The name, then each parameter with its place if it may be given by position, and its default."""
    yield name
    listed = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(listed):
        if each.kind is each.VAR_KEYWORD:
            continue
        position = {each.KEYWORD_ONLY: "", each.VAR_POSITIONAL: f"{place}…: "}.get(each.kind, f"{place}: ")
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({position}{each.name}{default})"


def members(name, kind):
    """Those that this package defines; scikit-learn answers for its own."""
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("factorcd")]
    for member in {each for owner in owners for each in vars(owner) if not each.startswith("_")}:
        value = getattr(kind, member)
        if inspect.isfunction(value) and not member.endswith("_request"):
            yield from parameters(f"{name}.{member}", value)
        elif isinstance(value, property):
            yield f"{name}.{member}"


def python_lines():
    for module in (fcd, fcd.diagnostics, fcd.linear, fcd.plot):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            if inspect.isclass(value):
                yield from members(name, value)
            made_by_users = value is not fcd.Dataset and not (
                inspect.isclass(value) and issubclass(value, Exception)
            )
            yield from parameters(name, value) if made_by_users else [name]
    yield from (f"factorcd.ingest({option.name}=None)" for option in dataclasses.fields(ReadOptions))
    for kind in RESULTS:
        yield from (f"{kind.__name__}.{field}" for field in kind.__annotations__)


def command_lines():
    for command, parser in build_parser()[1].items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar or action.dest.upper()]:
                yield f"$ factorcd {command} {flag}" + " (required)" * bool(
                    action.option_strings and action.required
                )
                yield from (f"$ factorcd {command} {flag} {choice}" for choice in action.choices or ())


def lines():
    return {*python_lines(), *command_lines()}


if __name__ == "__main__":
    print(*sorted(lines()), sep="\n")
