"""Search the rank and the settings that are not given, on held-out cells; then fit the best to all the data.

--out gets trials.zarr and model.zarr, and the same command resumes.
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..jobs.settings import build
from ..parameters import SHAPED
from . import flags
from .console import rounded


def add_flags(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    parser.add_argument("--out", metavar="FOLDER", help="a folder or URL for the trials and the model")
    flags.add_features(parser)
    group = parser.add_argument_group("search")
    flags.add_ranks(group, required=False)
    group.add_argument("--holdout", type=flags.share, default=0.1, metavar="SHARE", help="of the cells (0.1)")
    group.add_argument(
        "--by", choices=("auto", "entry", "time", *SHAPED), default="auto", help="what is held out"
    )
    flags.add_split_mode(group, "--mode")
    flags.add_model(parser, without=("rank",))
    flags.add_reading(parser)
    flags.add_compute(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..analysis.tuning import checked_share, search_settings
    from ..data.ingestion import Unread

    model = build(args.model, flags.settings(args))
    share = checked_share(model, args.holdout, args.by, args.mode)
    data = Unread.of(flags.source(args), flags.reading(args))
    with flags.compute(args) as compute:
        keywords = {"store": args.out, "refits": bool(args.out), **compute}
        found = search_settings(model, data, args.ranks, share, flags.features(args), **keywords)
    table = found.table if args.json else rounded(found.table)
    out = args.out and f"{args.out.rstrip('/')}/model.zarr"
    return {"table": table, "settings": found.settings, "out": out}
