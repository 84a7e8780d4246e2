"""The manual's code runs, and its links lead somewhere."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from factorcd.jobs import samples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("[!.]*/README.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(path):
    return path.read_text(encoding="utf-8")


def name(path):
    return path.relative_to(ROOT).as_posix()


def script(page):
    """A page's Python blocks, each on the lines that it has in the page, so that tracebacks point there."""
    text, code = read(page), ""
    for block in FENCE.finditer(text):
        if block[1] == "python":
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + block[2]
    return code


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_python(folder, *words):
    ran = subprocess.run(
        [sys.executable, *words],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert ran.returncode == 0, ran.stderr
    assert "Warning:" not in ran.stderr


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(script, PAGES)), ids=name)
def test_a_page_runs_in_an_empty_folder(page, tmp_path):
    (tmp_path / "page.py").write_text(script(page), encoding="utf-8")
    run_python(tmp_path, "page.py")


@pytest.mark.slow
def test_the_local_snippets_of_the_readme_run(tmp_path):
    np.save(tmp_path / "matrix.npy", samples.mixtures(300, 100, parts=8))
    samples.ratings(200, 100)[["user", "item"]].to_csv(tmp_path / "clicks.csv", index=False)
    blocks = FENCE.findall(read(ROOT / "README.md"))
    local = [code for kind, code in blocks if kind == "py" and "://" not in code]
    shell = "".join(code for kind, code in blocks if kind == "sh")
    commands = re.findall(r"^factorcd .*", shell, re.MULTILINE)
    assert len(local) >= 2
    assert commands

    run_python(tmp_path, "-c", "".join(local))
    assert (tmp_path / "parts.zarr").is_dir()
    for command in commands:
        run_python(tmp_path, "-m", *shlex.split(command, comments=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", [file for file in sorted(ROOT.glob("factorcd/**/*.py")) if ">>>" in read(file)], ids=name
)
def test_docstring_examples(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = import_module(name(file).removesuffix(".py").removesuffix("/__init__").replace("/", "."))
    result = doctest.testmod(module, verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", read(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
