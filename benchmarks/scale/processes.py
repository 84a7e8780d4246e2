"""Running each step in a process of its own, whose peak memory the operating system reports."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

# A child inherits the peak of the process that starts it, so a small one stands between.
_WATCH = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""
_CALL = """
import importlib, json, sys
module, name, arguments = json.loads(sys.argv[1])
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
"""


class Step(NamedTuple):
    result: Any
    peak: int  # the most resident bytes of the process, or of any worker that it started
    seconds: float


def command(*words):
    """Run `factorcd` with these words."""
    return _watched("-m", "factorcd", *map(str, words), "--json", "--quiet")


def call(function, *arguments, before=()):
    """Run a function of plain values. Paths arrive as text. `before` are words that start Python."""
    named = json.dumps([function.__module__, function.__name__, arguments], default=str)
    return _watched("-c", _CALL, named, before=before)


def _watched(*words, before=()):
    began = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", _WATCH, *before, sys.executable, *words],
        cwd=Path(__file__).parents[2],
        text=True,
    )
    *_, result, peak = output.splitlines()
    return Step(json.loads(result), int(peak), time.perf_counter() - began)
