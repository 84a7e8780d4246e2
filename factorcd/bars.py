"""Progress bars for long work, where someone is looking: in a terminal or a notebook."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from typing import TypeVar

from .errors import log

T = TypeVar("T")
DELAY = 2.0  # seconds of work before its bar appears


@contextlib.contextmanager
def bar(what: str, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each further amount that is done. The bar goes at the end."""
    in_notebook = "ipykernel" in sys.modules
    if log.level >= logging.WARNING or not (in_notebook or (sys.stderr and sys.stderr.isatty())):
        yield bool
        return
    if in_notebook and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm  # type: ignore[assignment]
    with tqdm(
        desc=what, total=total, unit=f" {unit}", unit_scale=total > 10_000, delay=DELAY, leave=False
    ) as it:
        yield it.update


def tracked(
    items: Iterable[T], what: str, total: int, unit: str, size: Callable[[T], int] = lambda item: 1
) -> Iterator[T]:
    with bar(what, total, unit) as advance:
        for item in items:
            advance(size(item))
            yield item
