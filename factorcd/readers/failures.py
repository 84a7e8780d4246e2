"""The failures of format libraries, as messages that name the file and the remedy."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ..errors import FactorCDError, FactorCDWarning, InputError
from .options import spell


class EmptyError(InputError):
    """Data without rows: an error alone, but usual among the parts that a job wrote."""

    def __init__(self, name: str, detail: str = "") -> None:
        super().__init__(name, detail)

    def __str__(self) -> str:
        name, detail = self.args
        return f"{name} is empty: {detail or 'it has no rows of data. Check the path, or export it again.'}"


class OneColumnError(InputError):
    """A table of a single column: no data, but it may be a list of ids."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Libraries raise nearly every kind of exception on a damaged file."""
    try:
        yield
    except (FactorCDError, FactorCDWarning):  # warnings too, where the user has made them errors
        raise
    except MemoryError as error:
        raise InputError(
            f"{name} does not fit in memory, or declares a false size. Save it as Parquet, Zarr or .npy, "
            "which are read in pieces."
        ) from error
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{name} cannot be opened: {error}. Check the path and its permissions.") from error
    except Exception as error:
        cause = excerpt(str(error) or type(error).__name__, 200)
        raise InputError(
            f"{name} cannot be read: {cause}. If it is damaged or cut short, copy or export it again; "
            "if it is in another format, name that with format= (--format)."
        ) from error


def library(module: str, name: str) -> Any:
    """Import an optional library that the file `name` needs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"Reading {name} needs {module}. Install it with: pip install {module}") from None


def choose(found: dict[str, str], wanted: str | None, name: str, likely: Iterable[str] | None = None) -> str:
    """The key of the array to read: the one wanted, or the only likely one. `found` describes each."""
    if wanted is not None and (key := wanted if wanted in found else wanted.strip("/")) in found:
        return key
    candidates = list(likely or found)
    if wanted is None and len(candidates) == 1:
        return candidates[0]
    if not found:
        raise InputError(f"{name} holds no table or numeric array of two or more dimensions.")
    listed = listing(f"{key!r} ({about})" for key, about in found.items())
    problem = "holds several arrays or tables" if wanted is None else f"has no {wanted!r}. It holds"
    raise InputError(f"{name} {problem}: {listed}. Choose one, as in {spell('array', candidates[0])}.")


def listing(items: Iterable[str], most: int = 20) -> str:
    every = list(items)
    return ", ".join(every[:most]) + (f" and {len(every) - most:,} more" if len(every) > most else "")


def excerpt(text: str, most: int = 80) -> str:
    """A file's text, short and safe to print."""
    shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text[:most])
    return shown + "…" * (len(text) > most)
