"""Judge a model on held-out data. Each metric stands beside that of a baseline."""

from argparse import ArgumentParser, Namespace
from typing import Any

from . import flags


def add_flags(parser: ArgumentParser) -> None:
    flags.add_stored_model(parser)
    flags.add_input(parser, "TEST")
    parser.add_argument(
        "--top", "--k", type=int, default=10, metavar="K", help="the lists' length; 0 for none (10)"
    )
    parser.add_argument("--threshold", type=float, metavar="X", help="the least value of a relevant item")
    flags.add_include_seen(parser)
    flags.add_reading(parser)
    flags.add_compute(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..analysis.evaluation import evaluate
    from ..analysis.forecast import judging_need
    from ..jobs.steps import read_for
    from ..models.loading import load
    from ..runtime.forecast import leading_to

    model = load(args.store)
    with flags.compute(args) as compute, leading_to(judging_need, own_workspace=True):
        test = read_for(model, flags.source(args), flags.reading(args), **compute)
        how = {"k": args.top or None, "threshold": args.threshold, "exclude_seen": not args.include_seen}
        return evaluate(model, test, **how, **compute)
