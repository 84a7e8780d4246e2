"""Run a job file: ingest, split, fit, evaluate and export. Steps whose inputs are unchanged are skipped."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

from . import flags


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "job", metavar="JOB.toml", help="the job file; the flags below override its [compute]"
    )
    flags.add_compute(parser)


def run(args: Namespace) -> dict[str, Any]:
    from ..jobs.pipeline import run_job
    from ..jobs.spec import read_job

    job = read_job(args.job)
    compute = dict(job.compute)
    if args.workers is not None or args.scheduler is not None:
        compute |= {"workers": args.workers, "scheduler": args.scheduler}
    if args.memory is not None:
        compute["memory"] = args.memory
    return run_job(replace(job, compute=compute))
