"""Cut data into train.zarr and test.zarr, two data sets over the same ids."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..parameters import SPLITS
from . import flags


def add_flags(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder or URL for the two")
    parser.add_argument("--test", type=flags.share, default=0.2, metavar="SHARE", help="to hold out (0.2)")
    parser.add_argument(
        "--by", choices=SPLITS, default="entry", help="at random, in each user, the latest, or whole gaps"
    )
    flags.add_split_time(parser)
    flags.add_split_mode(parser, "--mode")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same split (0)")
    flags.add_ingestion(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..data.ingestion import ingest
    from ..data.splits import split

    with flags.compute(args) as compute:
        data = ingest(flags.source(args), dtype=args.dtype, **flags.reading(args), **compute)
        keywords = {"by": args.by, "random_state": args.seed, "out": args.out, "overwrite": args.overwrite}
        sides = zip(
            ("train", "test"),
            split(data, args.test, at=args.at, mode=args.mode, **keywords, **compute),
            strict=True,
        )
        folder = args.out.rstrip("/")
        return {name: {"entries": side.nnz, "out": f"{folder}/{name}.zarr"} for name, side in sides}
