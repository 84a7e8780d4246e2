"""List the best unseen items of each user, or with --similar-to the items nearest to an item."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from . import flags

if TYPE_CHECKING:
    from ..models.opening import StoredModel


def add_flags(parser: ArgumentParser) -> None:
    flags.add_stored_model(parser)
    parser.add_argument("--user", action="append", metavar="ID", help="may be repeated; all users by default")
    parser.add_argument("--top", type=int, default=10, metavar="N", help="the length of each list (10)")
    parser.add_argument("--item", action="append", metavar="ID", help="a candidate; may be repeated")
    parser.add_argument(
        "--exclude",
        action="append",
        metavar="ID|FILE",
        help="an item to leave out, which may be repeated; or one table of items, or of users and items",
    )
    flags.add_include_seen(parser)
    parser.add_argument("--history", metavar="FILE", help="the entries of users whom the model has not met")
    parser.add_argument("--similar-to", action="append", metavar="ID", help="an item; may be repeated")
    parser.add_argument("--unknown", choices=("baseline", "skip", "error"), help="what an unknown id gets")
    flags.add_table_out(parser)
    flags.add_reading(parser)
    flags.add_compute(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..checks import whole

    whole("--top", args.top, 1)
    if args.similar_to and (args.user or args.item or args.exclude or args.history or args.include_seen):
        raise InputError(
            "--similar-to lists items for items. "
            "Leave out --user, --item, --exclude, --history and --include-seen."
        )
    model, out = flags.recommender(args.store), args.out or (None if args.json else "-")
    needs_estimator = args.history or args.exclude
    table = _from_estimator(args, out) if needs_estimator else _from_server(args, model, out)
    return {"out": args.out} if table is None else {"recommendations": table}


def _from_server(args: Namespace, model: "StoredModel", out: str | None) -> Any:
    """With nothing to read or to fold in there is no need for the estimator, which is slow to import."""
    from ..runtime.workspace import Resources
    from ..serving.lists import Exclusions, Filter, Request

    server = model.fitted.server_for("similar_items" if args.similar_to else "recommend")
    with flags.compute(args) as compute:
        resources = Resources(model.settings["n_jobs"], **compute)
        if args.similar_to:
            return server.similar_items(
                args.similar_to, Request(args.top, args.unknown or "skip", out, resources)
            )
        wanted = Filter(args.item, Exclusions(), not args.include_seen)
        return server.recommend(
            args.user, None, wanted, Request(args.top, args.unknown or "baseline", out, resources)
        )


def _from_estimator(args: Namespace, out: str | None) -> Any:
    from ..jobs.steps import read_for
    from ..models.excluding import is_file
    from ..models.loading import load

    model: Any = load(args.store)
    files = [each for each in args.exclude or () if is_file(each, model._fitted.ids[1])]
    if files and len(args.exclude) > 1:
        raise InputError("--exclude takes either ids or one file. Put them all in one file.")
    with flags.compute(args) as compute:
        return model.recommend(
            args.user,
            args.top,
            exclude_seen=not args.include_seen,
            items=args.item,
            exclude=files[0] if files else args.exclude,
            history=args.history and read_for(model, args.history, flags.reading(args), **compute),
            unknown=args.unknown or "baseline",
            out=out,
            **compute,
        )
