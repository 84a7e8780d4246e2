"""The package's structure: who may import whom."""

import ast
import graphlib
import re
import sys
import tomllib
from pathlib import Path

import pytest

from tests.lowest import EXTRAS

ROOT = Path(__file__).parents[1]
# A part may import from its own layer and from earlier ones.
LAYERS = [
    "__init__ __version__ moved errors checks parameters bars recycling",
    "kernels",
    "modes penalties orders runners",
    "storage",
    "runtime readers",
    "data",
    "measures",
    "solve",
    "serving",
    "models linear",
    "analysis plot diagnostics",
    "jobs",
    "cli __main__",
]
LEVELS = {part: level for level, parts in enumerate(LAYERS) for part in parts.split()}


def imported(path):
    """The full dotted name of everything that a file imports, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            module = node.module.split(".") if node.module else ()
            yield from ([*package, *module, alias.name] for alias in node.names)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "library":  # an optional one
            yield from (each.value.split(".") for each in node.args[:1] if isinstance(each, ast.Constant))


@pytest.fixture(scope="module")
def imports():
    """(file, its part of the package, imported name)"""
    files = {path: path.relative_to(ROOT / "factorcd") for path in ROOT.glob("factorcd/**/*.py")}
    return [
        (str(file), file.parts[0].removesuffix(".py"), name)
        for path, file in files.items()
        for name in imported(path)
    ]


def test_imports_run_one_way(imports):
    assert {part for _, part, _ in imports} <= set(LEVELS)
    upward = [
        (file, ".".join(name))
        for file, part, name in imports
        if name[0] == "factorcd" and LEVELS[name[1]] > LEVELS[part]
    ]
    assert upward == []


def test_no_files_import_each_other_in_a_circle(imports):
    """Imports inside functions, and those for type checkers, count too."""
    graph = {file.removesuffix(".py").removesuffix("/__init__"): set() for file, _, _ in imports}
    for file, _, (package, *name) in imports:
        homes = ["/".join(name[:length]) for length in (len(name), len(name) - 1)]
        if package == "factorcd" and (home := next((each for each in homes if each in graph), None)):
            graph[file.removesuffix(".py").removesuffix("/__init__")].add(home)
    assert "solve/loop/descent" in graph["solve/factorization"]
    graphlib.TopologicalSorter(graph).prepare()  # which raises, and names the circle


def test_nothing_compares_the_name_of_a_model():
    names = {"mf", "nmf", "cp", "completion", "implicit"}
    comparisons = [
        f"{path.name}:{node.lineno}"
        for path in ROOT.glob("factorcd/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare)
        and any(isinstance(part, ast.Constant) and part.value in names for part in ast.walk(node))
    ]
    assert comparisons == []


@pytest.mark.parametrize(
    ("library", "home"),
    [("numba", "kernels"), ("llvmlite", "kernels"), ("zarr", "storage"), ("obstore", "storage")],
)
def test_a_library_stays_in_its_part(imports, library, home):
    assert {part for _, part, name in imports if name[0] == library} == {home}


def test_dependencies_are_those_imported(imports):
    def modules(requirements):
        return {re.match(r"[\w-]+", each)[0].replace("scikit-learn", "sklearn") for each in requirements}

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    optional = modules(each for extra in EXTRAS for each in project["optional-dependencies"][extra])
    used = {name[0] for _, _, name in imports} - {"factorcd", *sys.stdlib_module_names}
    assert used - optional == modules(project["dependencies"])
    assert optional <= used
