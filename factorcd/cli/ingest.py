"""Read, check and sort files once into a data set, which any number of fits can then use."""

from argparse import ArgumentParser, Namespace
from typing import Any

from . import flags


def add_flags(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    parser.add_argument("--out", required=True, metavar="STORE", help="the data set's folder or URL")
    flags.add_ingestion(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..data.ingestion import ingest
    from ..jobs.describing import describe_data

    with flags.compute(args) as compute:
        keywords = {"dtype": args.dtype, "overwrite": args.overwrite, **flags.reading(args), **compute}
        return {**describe_data(ingest(flags.source(args), args.out, **keywords)), "out": args.out}
