"""Choose the rank: fit each from several starts with some cells held out, and judge it on those.

The best rank is the smallest whose held-out R², or NDCG, is within --tolerance of the best.
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..jobs.settings import build
from ..parameters import SHAPED
from . import flags
from .console import rounded


def add_flags(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    group = parser.add_argument_group("search")
    flags.add_ranks(group, required=True)
    group.add_argument("--starts", type=int, default=3, metavar="N", help="fits of each rank (3)")
    group.add_argument("--holdout", type=flags.share, default=0.1, metavar="SHARE", help="of the cells (0.1)")
    group.add_argument(
        "--by", choices=("entry", *SHAPED), default="entry", help="the shape of what is held out"
    )
    flags.add_split_mode(group, "--mode")
    group.add_argument(
        "--tolerance", type=float, default=0.002, metavar="X", help="what a smaller rank may give up (0.002)"
    )
    group.add_argument(
        "--out", metavar="STORE", help="keeps the trials, for a rerun and for `report --search`"
    )
    flags.add_model(parser, without=("rank",))
    flags.add_reading(parser)
    flags.add_compute(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..analysis.selection import select_rank
    from ..data.ingestion import Unread

    model = build(args.model, {**flags.settings(args), "rank": args.ranks[-1]})
    search = {"starts": args.starts, "holdout": args.holdout, "tolerance": args.tolerance, "store": args.out}
    data = Unread.of(flags.source(args), flags.reading(args))
    with flags.compute(args) as compute:
        found = select_rank(model, data, args.ranks, by=args.by, mode=args.mode, **search, **compute)
    table = found.table if args.json else rounded(found.table)
    return {"table": table, "best_rank": found.best_rank, "out": args.out}
