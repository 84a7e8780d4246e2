"""Write a model's factors and biases with their ids, a file for each mode."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..jobs.settings import FACTOR_FORMATS
from . import flags


def add_flags(parser: ArgumentParser) -> None:
    flags.add_stored_model(parser)
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="a new folder, or that of an earlier export"
    )
    parser.add_argument("--format", choices=FACTOR_FORMATS, default="parquet", help="parquet by default")
    flags.add_compute(parser, cluster=False)


def run(args: Namespace) -> dict[str, Any]:
    from ..analysis.plain_files import write_factors
    from ..models.opening import open_model

    model = open_model(args.store)
    files = write_factors(model.kind, model.fitted, args.out, args.format, args.memory)
    return {"files": [file.name for file in files], "out": args.out}
