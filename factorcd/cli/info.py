"""Say how a file would be read, with a preview; or describe a data set or a model."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..errors import InputError
from . import flags


def add_flags(parser: ArgumentParser) -> None:
    flags.add_input(parser, "PATH")
    parser.add_argument("--verify", action="store_true", help="check every chunk of a store")
    flags.add_reading(parser, duplicates=False)


def run(args: Namespace) -> dict[str, Any]:
    from ..storage.stores import is_store, open_store

    path = flags.source(args)
    if isinstance(path, list) or not is_store(path):
        return _file(path, args)
    snapshot = open_store(path)
    verified = {"verified_bytes": snapshot.verify()} if args.verify else {}
    facts = _DESCRIBERS[snapshot.kind](path) if snapshot.final and snapshot.kind in _DESCRIBERS else {}
    state = "finished" if snapshot.final else "unfinished: the command that began it resumes it"
    size = sum(size for array in snapshot.arrays.values() for size, _ in array.chunks)
    return {"kind": snapshot.kind, "state": state, "bytes": size, **verified, **facts}


def _file(path: str | list[str], args: Namespace) -> dict[str, Any]:
    from ..readers.options import ReadOptions
    from ..readers.preview import preview

    line, head = preview(path, ReadOptions(**flags.reading(args)))
    if args.verify:
        raise InputError(f"{args.input[0]} is not a store, so it has no checksums. Leave out --verify.")
    return {"kind": "file", "read_as": line, "preview": head}


def _dataset(path: str) -> dict[str, Any]:
    from ..data.dataset import open_dataset
    from ..jobs.describing import describe_data

    data = open_dataset(path)
    return {**describe_data(data), "read_as": data._reading}


def _model(path: str) -> dict[str, Any]:
    from ..jobs.describing import describe_model
    from ..models.opening import open_model

    kind, settings, fitted = open_model(path)
    facts = {name: fitted.facts.stored()[name] for name in ("cells", "warnings", "chosen")}
    return {**describe_model(kind, fitted), **facts, "settings": dict(sorted(settings.items()))}


_DESCRIBERS = {"dataset": _dataset, "model": _model}
