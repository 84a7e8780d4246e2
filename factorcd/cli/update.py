"""Take new entries into a stored recommender. It is replaced in one step, unless --out is given."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..parameters import ROWS
from . import flags


def add_flags(parser: ArgumentParser) -> None:
    flags.add_stored_model(parser)
    flags.add_input(parser)
    parser.add_argument(
        "--rows",
        choices=ROWS,
        default="all",
        help="all makes a few sweeps; touched solves only new items and the users with new entries",
    )
    parser.add_argument("--out", metavar="STORE", help="the updated model's folder or URL; MODEL by default")
    flags.add_features(parser)
    flags.add_reading(parser)
    flags.add_compute(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..jobs.describing import describe_model
    from ..jobs.steps import read_for
    from ..models.loading import load
    from ..readers.failures import EmptyError

    kind, out = flags.recommender(args.store).kind, args.out or args.store
    model: Any = load(args.store)
    before, model.verbose = model._fitted.entries, not args.quiet
    with flags.compute(args) as compute:
        try:
            data: Any = read_for(model, flags.source(args), flags.reading(args), **compute)
        except EmptyError:  # a quiet hour
            data = {"user": [], "item": []}
        model.partial_fit(data, features=flags.features(args), rows=args.rows, store=out, **compute)
    return {
        **describe_model(kind, model._fitted),
        "new_entries": model._fitted.entries.nnz - before.nnz,
        "out": out,
    }
