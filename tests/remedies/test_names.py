"""Every `name=` and `--flag` in the text of a message is a real parameter or flag."""

import ast
import inspect
import re
from dataclasses import fields
from functools import cache
from pathlib import Path

import factorcd as fcd
from factorcd.cli import build_parser
from factorcd.readers.options import ReadOptions

PACKAGE = Path(fcd.__file__).parent


@cache
def texts():
    """The place and text of each string but docstrings. A call of `spell` counts as what it gives."""
    return [each for path in PACKAGE.rglob("*.py") for each in texts_in(path)]


def texts_in(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
            yield f"{path.relative_to(PACKAGE)}:{node.lineno}", node.value
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "spell":
            named = [each.value for each in node.args[:1] if isinstance(each, ast.Constant)]
            yield from ((f"{path.relative_to(PACKAGE)}:{node.lineno}", f"{name}=") for name in named)


def mentioned(pattern):
    """Markup has attributes and style variables of the same forms."""
    plain = [
        (place, text)
        for place, text in texts()
        if not re.search(r'<\w|\w="[^"]*$|^\w+="[^"]*"$|\{\s*--', text)
    ]
    return {(name, place) for place, text in plain for name in re.findall(pattern, text)}


def public_parameters():
    modules = fcd, fcd.linear, fcd.diagnostics, fcd.plot
    public = [getattr(module, name) for module in modules for name in module.__all__]
    classes = [each for each in public if inspect.isclass(each) and not issubclass(each, Exception)]
    members = [member for each in classes for member in inspect.getmembers(each, inspect.isfunction)]
    functions = [*filter(inspect.isfunction, public), *classes]
    functions += [method for name, method in members if not name.startswith("_")]
    names = {name for function in functions for name in inspect.signature(function).parameters}
    return names | {option.name for option in fields(ReadOptions)}


def test_keywords_are_parameters():
    found, real = mentioned(r"(?<![^\s(])([a-z][a-z0-9_]*)=(?!=)"), public_parameters()
    real.add("shape")  # no advice: scikit-learn's checks look for "(shape=" where an array is empty
    assert {"sep", "absent", "warm_start", "date_order"} <= {name for name, _ in found}
    assert {(name, place) for name, place in found if name not in real} == set()


def test_flags_exist():
    parser, commands = build_parser()
    flags = {name: set(each._option_string_actions) for name, each in commands.items()}
    every = set(parser._option_string_actions).union(*flags.values())
    found = mentioned(r"(?<![^\s(`])(--[a-z][a-z0-9-]*)")
    assert {"--holdout", "--verify", "--ids"} <= {flag for flag, _ in found}
    assert {(flag, place) for flag, place in found if flag not in every} == set()
