"""Groups of flags that several commands have, and the values that they stand for."""

import argparse
import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..jobs.settings import KINDS, RECOMMENDERS
from ..parameters import DUPLICATES, PARAMETERS
from ..readers.options import ReadOptions

if TYPE_CHECKING:
    from ..models.opening import StoredModel

_READING = dataclasses.fields(ReadOptions)
_SPELLING = (
    "Lists take commas: --l2 0.1,0. Modes go by number or name: --smooth MODE=auto,MODE=5. "
    "Bounds are LOW:HIGH, as in 0:,0:1. An order may be importance:GAMMA, "
    "and --init the path of a model. --verbose is the default."
)


def add_input(parser: argparse.ArgumentParser, name: str = "INPUT") -> None:
    parser.add_argument("input", nargs="+", metavar=name, help="files, a folder, a glob, a URL or a data set")


def source(args: argparse.Namespace) -> str | list[str]:
    """The input: several files if the shell has expanded a glob."""
    return args.input if len(args.input) > 1 else args.input[0]


def add_stored_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="MODEL", help="the folder or URL of a model")


def recommender(store: str) -> "StoredModel":
    from ..models.opening import open_model

    if (model := open_model(store)).kind not in RECOMMENDERS:
        raise InputError(
            f"{store} holds a model of kind {model.kind}, which does not recommend. "
            "Fit one with --model completion or --model implicit."
        )
    return model


def add_include_seen(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--include-seen", action="store_true", help="also list items that the user has")


def add_table_out(parser: argparse.ArgumentParser) -> None:
    text = "a .csv or .parquet file; by default, or with -, CSV on standard output"
    parser.add_argument("--out", type=lambda path: None if path == "-" else path, metavar="FILE", help=text)


def share(text: str) -> float:
    if isinstance(value := _word(text), float) and 0 < value < 1:
        return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a share between 0 and 1, such as 0.2")


def add_split_mode(group: Any, flag: str) -> None:
    text = "for fibers and slices: the mode, by number or name; the last by default"
    group.add_argument(flag, type=_word, metavar="MODE", help=text)


def add_split_time(group: Any) -> None:
    text = "hold out the entries from this time on: a date, a number, or as in --at=-1d the last so long"
    group.add_argument("--at", type=_word, metavar="TIME", help=text)


def add_ranks(group: Any, required: bool) -> None:
    forms = "2:12 with both ends, 4:32:4 with a step, or a list: 8,16,32"
    group.add_argument("--ranks", type=_ranks, required=required, help=forms)


def add_features(parser: argparse.ArgumentParser) -> None:
    text = "a table of ids with numbers, categories or tags, or a matrix; once for each mode that has some"
    parser.add_argument("--features", type=_mode_and_path, action="append", metavar="MODE=FILE", help=text)


def features(args: argparse.Namespace) -> dict[str, str] | None:
    if args.features and len(dict(args.features)) < len(args.features):
        raise InputError("--features names one mode twice. Join its files into one table.")
    return args.features and dict(args.features)


def add_reading(parser: argparse.ArgumentParser, duplicates: bool = True) -> None:
    group = parser.add_argument_group("reading", "Each of these overrides a guess about the input.")
    for option in _READING:
        choices = option.metadata["choices"]
        metavar = "NAME" if option.name == "format" else None
        text = option.metadata["help"] + (f": {', '.join(choices)}" if metavar else "")
        group.add_argument(_flag(option.name), help=text, choices=choices, metavar=metavar)
    if duplicates:
        group.add_argument("--duplicates", choices=DUPLICATES, help="what becomes of a cell given twice")


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `ingest` that were given."""
    return _given(args, [*(option.name for option in _READING), "duplicates"])


def reading_beside(args: argparse.Namespace, path: str) -> dict[str, Any]:
    """Those for a further input, to which they apply unless it is a data set."""
    from ..storage.stores import is_store

    return {} if is_store(path) else reading(args)


def add_ingestion(parser: argparse.ArgumentParser) -> None:
    """For commands that write data sets."""
    parser.add_argument("--dtype", help="float32 (the default) or float64")
    parser.add_argument("--overwrite", action="store_true", help="replace other data in --out")
    add_reading(parser)
    add_compute(parser)


def add_model(parser: argparse.ArgumentParser, without: tuple[str, ...] = ()) -> None:
    group = parser.add_argument_group("model", _SPELLING)
    group.add_argument("--model", choices=KINDS, required=True, help="the kind of model")
    for name, about in PARAMETERS.items():
        types, text = about["types"], about["help"]
        flags = ["--seed", _flag(name)] if name == "random_state" else [_flag(name)]
        if bool in types:  # with neither flag, any "auto" stands
            group.add_argument(*flags, action=argparse.BooleanOptionalAction, help=text)
        elif name not in without:
            parse, required = _parser_of(types), name == "rank"
            group.add_argument(*flags, dest=name, type=parse, required=required, metavar="X", help=text)


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The estimator's parameters that were given."""
    return {"verbose": not args.quiet, **_given(args, list(PARAMETERS))}


def add_compute(parser: argparse.ArgumentParser, cluster: bool = True) -> None:
    group = parser.add_argument_group("computing")
    group.add_argument("--memory", metavar="SIZE", help="a bound on each process's memory, such as 2GB")
    if cluster:
        either = group.add_mutually_exclusive_group()
        either.add_argument("--workers", type=int, metavar="N", help="start N Dask workers on this machine")
        either.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")


@contextlib.contextmanager
def compute(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The keywords `memory` and `client`, while a cluster that was asked for is up."""
    from ..runners.connection import connect

    with connect(args.workers, args.scheduler, args.memory) as client:
        yield {"memory": args.memory, "client": client}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _given(args: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def _parser_of(types: tuple[type, ...]) -> Callable[[str], Any]:
    """From a flag's text to a plain value, which the estimator then checks."""

    def value(item: str) -> Any:
        return [*map(_word, item.split(":"))] if ":" in item else _word(item)

    def parse(text: str) -> Any:
        if dict in types and "=" in text:
            pairs = [item.rpartition("=") for item in text.split(",")]
            if not all(mode for mode, _, _ in pairs):
                raise argparse.ArgumentTypeError(
                    f"{text!r} names some modes and not others. Give MODE=X for each"
                )
            return {mode.strip(): value(item) for mode, _, item in pairs}
        if types[0] is list and _word(text) is not None:
            items = list(map(value, text.split(",")))
            return items[0] if len(items) == 1 and isinstance(items[0], list) else items
        if list in types and "," in text:
            return [*map(_word, text.split(","))]
        return text if types == (str,) else _word(text)

    return parse


def _word(text: str) -> Any:
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return None if text.strip().lower() in ("", "none") else text.strip()


def _ranks(text: str) -> list[int]:
    ranks: set[int] = set()
    for part in text.split(","):
        found = re.fullmatch(r"([1-9]\d{0,3})(?::(\d{1,4})(?::([1-9]\d{0,3}))?)?", part.strip())
        if not (span := found and range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1))):
            raise argparse.ArgumentTypeError(
                f"{text!r} names no ranks. Give LOW:HIGH from 1 up, such as 2:12, or a list: 4,8,16"
            )
        ranks.update(span)
    return sorted(ranks)


def _mode_and_path(text: str) -> tuple[str, str]:
    mode, _, path = text.partition("=")
    if not (mode and path):
        raise argparse.ArgumentTypeError(f"{text!r} names no mode and file. Give both, as in item=tags.csv")
    return mode.strip(), path
