"""Fit a model. Its factors are committed to --out as it goes, and the same command resumes."""

import contextlib
import hashlib
from argparse import ArgumentParser, Namespace
from functools import cache, partial
from typing import Any

from ..errors import InputError, log, warn
from ..jobs.settings import build, is_path, shaping
from ..parameters import SHAPED, SPLITS
from . import flags


def add_flags(parser: ArgumentParser) -> None:
    flags.add_input(parser)
    parser.add_argument("--out", metavar="STORE", help="the model's folder or URL")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace another model in --out, once this one is done"
    )
    flags.add_features(parser)
    parser.add_argument("--validation", metavar="FILE|SHARE", help="held-out data on which to stop early")
    parser.add_argument(
        "--validation-by",
        choices=("entry", *SHAPED),
        default="entry",
        help="the shape in which a share is held out",
    )
    flags.add_split_mode(parser, "--validation-mode")
    group = parser.add_argument_group("holdout", "A trial fit leaves some cells out, and is judged on them.")
    group.add_argument(
        "--holdout", type=flags.share, metavar="SHARE", help="the share to leave out, such as 0.2"
    )
    group.add_argument("--holdout-by", choices=SPLITS, default="entry", help="as --by of `factorcd split`")
    flags.add_split_mode(group, "--holdout-mode")
    group.add_argument("--no-refit", action="store_true", help="save the trial, not a fit to all the data")
    flags.add_model(parser)
    flags.add_reading(parser)
    flags.add_compute(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..analysis.evaluation import evaluate
    from ..analysis.forecast import judging_need
    from ..data.ingestion import Unread, read_dataset
    from ..data.splits import split
    from ..jobs.describing import describe_model
    from ..jobs.steps import hold_out_and_refit
    from ..runtime.forecast import leading_to
    from ..storage.stores import is_store

    if args.out is None and args.holdout is None:
        raise InputError("The model would be lost. Give --out to keep it, or --holdout to judge it.")
    settings = flags.settings(args)
    model = build(args.model, settings)
    _check_out(args.out)
    # A split needs the data before the fit does, and so does the name of a store beside --out.
    reads_first = args.holdout or _replaces(args)
    need = partial(model._formulation.need, returned=args.out is None)
    stages = [need, judging_need] if args.holdout else [need]
    with flags.compute(args) as compute, leading_to(*stages if reads_first else (), own_workspace=True):
        data: Any = Unread.of(flags.source(args), _reading(args))
        if reads_first:
            data = read_dataset(data, model._formulation.layout, dtype=args.dtype, **compute)
        keywords = {"validation": _validation(args), "features": flags.features(args), **compute}
        keywords |= {"validation_by": args.validation_by, "validation_mode": args.validation_mode}
        if args.holdout is None:
            model = _fit(model, data, args, keywords)
            _remove_stores_beside(args)
            return {**describe_model(args.model, model._fitted), "out": args.out}

        if is_path(args.init):
            warn("If the model in --init has seen cells that are held out now, the metrics flatter this one.")
        seed = settings.setdefault("random_state", 0)  # a rerun must hold out the same cells, to resume
        sides = split(
            data, args.holdout, by=args.holdout_by, mode=args.holdout_mode, random_state=seed, **compute
        )
        beside = _store_beside(args, sides[0], compute) if args.out and not args.no_refit else None

        def fit_trial(cells: Any) -> Any:
            log.info(f"Fitting a trial without {sides[1].nnz:,} held-out cells, to judge it on them.")
            if beside:
                return build(args.model, settings).fit(cells, store=beside, **keywords)
            return _fit(build(args.model, settings), cells, args, keywords)

        @cache  # it may be asked for before the trial as well as after
        def refit(data: Any) -> Any:
            log.info("Fitting the model to all the data.")
            return _fit(model, data, args, keywords)

        if beside and is_store(args.out) and not args.overwrite:
            refit(data)  # what --out holds is resumed, or refused, before a trial takes any time
        judge = partial(evaluate, k=10 if model._formulation.loss_type.is_ranking else None, **compute)
        model, metrics = hold_out_and_refit(model, data, sides, fit_trial, judge, refit if beside else None)
        if beside:
            beside.remove()
        _remove_stores_beside(args)
        held_out = f"{100 * args.holdout:g}% by {args.holdout_by}"
        return {**describe_model(args.model, model._fitted), "out": args.out, "held_out": held_out, **metrics}


def _replaces(args: Namespace) -> bool:
    from ..storage.stores import is_store

    return bool(args.out and args.overwrite and is_store(args.out))


def _fit(model: Any, data: Any, args: Namespace, keywords: dict[str, Any]) -> Any:
    """The model, fitted into --out. One that is to be replaced stays until its successor is whole."""
    from ..models.loading import load
    from ..runners.threads import Threads
    from ..storage.stores import open_store
    from ..storage.writer import Writer

    if not _replaces(args):
        return model.fit(data, store=args.out, **keywords)
    draft = _store_beside(args, data, keywords)
    model.fit(data, store=draft, **keywords)
    done = open_store(draft)  # copied, not saved, so that a larger --max-iter can still go on from it
    with Writer(args.out, "model", overwrite=True) as writer:
        dims = {name: array.dims for name, array in done.arrays.items()}
        writer.commit(done.meta, done.arrays, Threads(), dims=dims, final=True)
    draft.remove()
    return load(args.out)


def _store_beside(args: Namespace, data: Any, compute: dict[str, Any]) -> Any:
    """A temporary store next to --out, named after its data and settings so that a rerun resumes it."""
    from ..data.stored import fingerprint
    from ..runtime.workspace import workspace
    from ..storage.addresses import locate

    with workspace(args.n_jobs, compute["memory"], compute["client"]) as work:
        inputs = fingerprint(data._cells, work), args.model, args.validation, shaping(flags.settings(args))
    shaped = () if args.validation_by == "entry" else (args.validation_by, args.validation_mode)
    name = hashlib.sha256(repr((*inputs, *shaped, *(args.features or ()))).encode()).hexdigest()[:8]
    return locate(f"{locate(args.out)}.{name}.part")


def _remove_stores_beside(args: Namespace) -> None:
    """Those that killed commands with other settings left."""
    from ..storage.writer import remove_temporary_stores

    if args.out:
        remove_temporary_stores(args.out)


def _reading(args: Namespace) -> dict[str, Any]:
    """The reading flags of the input. Beside a data set, they are meant for a file in --validation."""
    from ..storage.stores import is_store

    given = flags.reading(args)
    has_file = args.validation and _validation_share(args) is None and not is_store(args.validation)
    if has_file and is_store(args.input[0]):
        return {name: value for name, value in given.items() if name == "duplicates"}
    return given


def _validation_share(args: Namespace) -> float | None:
    with contextlib.suppress(TypeError, ValueError):
        return float(args.validation)
    return None


def _validation(args: Namespace) -> Any:
    from ..data.ingestion import Unread

    if args.validation is None or _validation_share(args) is not None:
        return _validation_share(args)
    return Unread.of(args.validation, flags.reading_beside(args, args.validation))


def _check_out(out: str | None) -> None:
    """Refuse a path that holds something else before the input is read, which may take long."""
    from ..storage.writer import Writer

    if out is not None:
        with Writer(out, "model", overwrite=True):
            pass
