"""Every public name has a numpydoc docstring that matches its signature. `test_docs.py` runs the examples."""

import ast
import builtins
import doctest
import inspect
import re
from dataclasses import fields

import pytest

import factorcd as fcd
from factorcd.readers.options import ReadOptions

NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (fcd, fcd.linear, fcd.diagnostics, fcd.plot)
    for name in module.__all__
}


def own_members():
    """The public methods and properties that this package defines, each once."""
    found = {}
    for kind in filter(inspect.isclass, NAMES.values()):
        for name in dir(kind):
            member = inspect.getattr_static(kind, name)
            function = member.fget if isinstance(member, property) else member
            is_ours = inspect.isfunction(function) and function.__module__.startswith("factorcd")
            if is_ours and not name.startswith("_"):
                found[function.__qualname__] = member
    return found


PUBLIC = NAMES | own_members()
CALLABLES = [name for name, each in PUBLIC.items() if callable(each)]


def docstring(target):
    """Its own: `inspect.getdoc` would fall back on that of a base class."""
    return inspect.cleandoc(target.__doc__ or "")


def section(target, title):
    parts = re.split(r"^([A-Z][\w ]+)\n-{3,}\n", docstring(target), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def entries(target, title="Parameters"):
    """The name, the type and the description of each parameter. An entry may name several."""
    found = re.findall(r"^(\S.*?)(?: : (.*))?$((?:\n .*)*)", section(target, title), re.MULTILINE)
    return [(name.lstrip("*"), kind, text) for names, kind, text in found for name in names.split(", ")]


def parameters(target):
    if inspect.isclass(target) and issubclass(target, Exception):
        return {}
    given = inspect.signature(target).parameters
    return {name: each for name, each in given.items() if name != "self" and not name.startswith("_")}


def test_the_walk_finds_inherited_and_wrapped_members_but_not_those_of_scikit_learn():
    assert {"Estimator.fit", "MF.transform", "Dataset.shape", "_Regressor.predict"} <= set(PUBLIC)
    assert not any(name.endswith(("get_params", "set_fit_request")) for name in PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_begins_with_a_sentence_on_one_line(name):
    summary = docstring(PUBLIC[name]).partition("\n\n")[0]
    assert summary.endswith(".")
    assert "\n" not in summary


@pytest.mark.parametrize("name", CALLABLES)
def test_documented_parameters_are_those_of_the_signature(name):
    listed, given = entries(PUBLIC[name]), parameters(PUBLIC[name])
    assert sorted(each for each, _, _ in listed) == sorted(given)
    for each, kind, text in listed:
        default = given[each].default
        assert text.strip(), f"{each} has no description"
        assert kind or given[each].kind is inspect.Parameter.VAR_KEYWORD, f"{each} has no type"
        if default is inspect.Parameter.empty:
            assert not re.search(r"optional$|default ", kind), each
        else:
            ending = "optional" if default is None else f"default {default!r}".replace("'", '"')
            assert kind.endswith(ending), each


def test_ingest_documents_every_reading_option():
    options = {option.name for option in fields(ReadOptions)} - set(parameters(fcd.ingest))
    assert {name for name, _, _ in entries(fcd.ingest, "Other Parameters")} == options


@pytest.mark.parametrize("name", CALLABLES)
def test_results_are_documented(name):
    target = PUBLIC[name]
    if inspect.isclass(target):
        assert section(target, "Attributes") or not hasattr(target, "fit")
    else:
        assert bool(section(target, "Returns")) == (inspect.signature(target).return_annotation is not None)


@pytest.mark.parametrize("name", NAMES)
def test_classes_and_functions_have_an_example_with_output(name):
    examples = doctest.DocTestParser().get_examples(section(NAMES[name], "Examples"))
    assert any(example.want for example in examples)


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if ">>>" in docstring(each)])
def test_example_imports_what_it_uses(name):
    """doctest lends an example its module's names, which a user who pastes it does not have."""
    used, defined = set(), set(dir(builtins))
    for node in ast.walk(ast.parse(doctest.script_from_examples(docstring(PUBLIC[name])))):
        match node:
            case ast.Name(id=word, ctx=ast.Load()):
                used.add(word)
            case ast.Name(id=word) | ast.arg(arg=word) | ast.ExceptHandler(name=word):
                defined.add(word)
            case ast.alias():
                defined.add(node.asname or node.name)
    assert used <= defined
