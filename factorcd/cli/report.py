"""Write one HTML page about a model: data, settings, quality, warnings and figures. It opens offline."""

from argparse import ArgumentParser, Namespace
from typing import Any

from . import flags


def add_flags(parser: ArgumentParser) -> None:
    flags.add_stored_model(parser)
    parser.add_argument("--out", default="report.html", metavar="FILE", help="the page (report.html)")
    parser.add_argument(
        "--data", metavar="INPUT", help="the data of the fit, for residuals and core consistency"
    )
    parser.add_argument("--test", metavar="INPUT", help="held-out data, for metrics beside a baseline")
    parser.add_argument(
        "--search", metavar="STORE", help="the --out of `factorcd select`, to show its result"
    )
    flags.add_include_seen(parser)
    flags.add_reading(parser)
    flags.add_compute(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..analysis.evaluation import evaluate
    from ..analysis.report import check_out, report
    from ..analysis.selection import open_selection
    from ..jobs.steps import read_for
    from ..models.loading import load

    check_out(args.out)
    model, selection = load(args.store), open_selection(args.search) if args.search else None
    with flags.compute(args) as compute:
        data, test = (
            read_for(model, path, flags.reading_beside(args, path), **compute) if path else None
            for path in (args.data, args.test)
        )
        metrics = evaluate(model, test, exclude_seen=not args.include_seen, **compute) if test else None
        report(model, args.out, data=data, metrics=metrics, selection=selection, **compute)
    return {"report": args.out}
