"""Running a job: ingest, split, fit, evaluate, check, refit and export, each skipped if nothing changed."""

import json
import logging
import os
import secrets
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ..analysis.evaluation import evaluate
from ..analysis.export import export, export_filled
from ..analysis.forecast import judging_need
from ..analysis.report import report
from ..analysis.tuning import checked_share, search_settings
from ..data.cells import Dense
from ..data.dataset import Dataset, open_dataset
from ..data.splits import split
from ..errors import FactorCDError, InputError, log
from ..models.loading import MODELS, load
from ..runners.connection import connect
from ..runtime.forecast import leading_to
from ..runtime.workspace import workspace
from ..storage.stores import is_store, open_store
from . import settings
from .ledger import Done, Ledger, open_ledger
from .spec import ERRORS, RANKINGS, Job, input_files
from .steps import describe_data, describe_model, hold_out_and_refit, read


class Rejected(FactorCDError):
    """A model that misses what its job requires."""

    status = 3  # of the command, so that a scheduler can tell this from a mistake


def run_job(job: Job) -> dict[str, Any]:
    """What was done and found. The outputs in `current` change only if every step succeeds."""
    compute = job.compute
    with (
        open_ledger(job.folder) as ledger,
        connect(compute.get("workers"), compute.get("scheduler"), compute.get("memory")) as client,
    ):
        return _Run(job, ledger, {"memory": compute.get("memory"), "client": client}).run()


class _Run:
    def __init__(self, job: Job, ledger: Ledger, compute: dict[str, Any]) -> None:
        self.job, self.ledger, self.compute = job, ledger, compute
        self.settings = job.settings  # and then what tuning finds

    def run(self) -> dict[str, Any]:
        job, step = self.job, self.ledger.step
        layout = MODELS[job.kind]._Formulation.layout
        inputs = [_stamps(job.source), job.reading, layout, job.settings.get("dtype")]
        ingested = step("ingest", inputs, self._ingest)
        data, digest = open_dataset(ingested.folder / "data.zarr"), ingested.result
        self._check_fits_outputs(data)
        if not job.split:
            self._tune(digest, data)
        fitted, metrics = self._judged(data, digest) if job.split else (self._fit("fit", digest, data), {})
        summary = {"data": describe_data(data), "fit": fitted.result, "metrics": metrics}
        if job.tune is not None:
            summary["settings"] = {
                name: value for name, value in self.settings.items() if job.settings.get(name) != value
            }
        write = partial(self._export, fitted, data, metrics)
        self.ledger.publish(step("export", [fitted.folder.name, job.output, metrics], write).folder)
        self.ledger.prune()
        return {"steps": self.ledger.outcomes, **summary, "out": str(self.ledger.current)}

    def _ingest(self, folder: Path) -> str:
        """Later steps go by the cells' fingerprint, so a file that was merely touched costs one reading."""
        job, store = self.job, folder / "data.zarr"
        need = partial(settings.build(job.kind, job.settings)._formulation.need, returned=False)
        with leading_to(need, judging_need, own_workspace=True):
            read(
                job.source,
                job.kind,
                job.reading,
                store=store,
                dtype=job.settings.get("dtype"),
                **self.compute,
            )
        return open_store(store).meta["fingerprint"]

    def _check_fits_outputs(self, data: Dataset) -> None:
        job = self.job
        if job.output.get("filled") and not isinstance(data._cells, Dense):
            raise InputError(
                "output.filled needs a dense array as input. For a table, use `factorcd predict`."
            )
        for name in {*job.output, *job.require} & {"recommendations", "similar_items", *RANKINGS}:
            if len(data.shape) != 2:
                raise InputError(
                    f"{name} needs data of two modes, users and items, not {len(data.shape)}. Leave it out."
                )

    def _judged(self, data: Dataset, digest: str) -> tuple[Done, dict[str, float]]:
        job, step = self.job, self.ledger.step
        assert job.split
        test, by, seed = (job.split[name] for name in ("test", "by", "seed"))
        along = {"mode": job.split["mode"]} if "mode" in job.split else {}

        def cut(folder: Path) -> None:
            split(data, test, by=by, random_state=seed, out=folder, **along, **self.compute)

        sides = step("split", [digest, test, by, seed, *along.values()], cut).folder
        both = open_dataset(sides / "train.zarr"), open_dataset(sides / "test.zarr")
        self._tune(sides.name, both[0])
        model, fit_trial = settings.build(job.kind, job.settings), partial(self._fit, "fit", sides.name)
        refit = partial(self._fit, "refit", digest) if job.split["refit"] else None
        return hold_out_and_refit(model, data, both, fit_trial, self._judge, refit)

    def _tune(self, digest: str, data: Dataset) -> None:
        """On the training side, so that the cells which judge the model have no say in its settings."""
        job = self.job
        if job.tune is None:
            return
        how = dict(job.tune)
        ranks, share = how.pop("ranks", None), checked_share(**how)

        def search(folder: Path) -> dict[str, Any]:
            model = settings.build(job.kind, {"verbose": log.isEnabledFor(logging.INFO), **job.settings})
            found = search_settings(
                model, data, ranks, share, job.features, store=folder, refits=False, **self.compute
            )
            return json.loads(json.dumps(found.settings))  # as a later run will read them

        inputs = [digest, job.kind, settings.shaping(job.settings), job.tune, *self._feature_stamps()]
        self.settings = job.settings | self.ledger.step("tune", inputs, search).result

    def _feature_stamps(self) -> list[object]:
        return [[mode, _stamps(path)] for mode, path in self.job.features.items()]

    def _judge(self, trial: Done, test: Dataset) -> dict[str, float]:
        def judge(folder: Path) -> dict[str, float]:
            return evaluate(load(trial.folder / "model.zarr"), test, **self.job.evaluate, **self.compute)

        metrics = self.ledger.step("evaluate", [trial.folder.name, self.job.evaluate], judge).result
        if misses := _misses(self.job.require, metrics):
            self.ledger.prune()
            raise Rejected(
                f"{' '.join(misses)} The outputs were not replaced. Mend the data, the model or [require]."
            )
        return metrics

    def _fit(self, name: str, digest: str, data: Dataset) -> Done:
        job, init = self.job, self.job.settings.get("init")
        start = _stamps(str(init)) if settings.is_path(init) else None

        def fit(folder: Path) -> dict[str, Any]:
            chosen = {"verbose": log.isEnabledFor(logging.INFO), **self.settings, **self._warm_start(data)}
            model = settings.build(job.kind, chosen)
            model.fit(data, features=job.features, store=folder / "model.zarr", **self.compute)
            return describe_model(model)

        # A warm start's model is no input here, or each run would undo the skipping of the next.
        inputs = [
            digest,
            job.kind,
            settings.shaping(self.settings),
            start,
            job.warm_start,
            *self._feature_stamps(),
        ]
        return self.ledger.step(name, inputs, fit)

    def _warm_start(self, data: Dataset) -> dict[str, str]:
        job, path = self.job, (self.ledger.current / "model.zarr").resolve()
        if not (job.warm_start and is_store(path)):
            return {}
        last = describe_model(load(path))
        wanted = job.kind, self.settings["rank"], len(data.shape)
        if (last["model"], last["rank"], len(last["shape"])) != wanted:
            log.info("The last model is of another kind, rank or order, so this fit starts afresh.")
            return {}
        log.info("Starting from the last model.")
        return {"init": str(path)}

    def _export(self, fitted: Done, data: Dataset, metrics: Mapping[str, float], folder: Path) -> None:
        wanted, model = self.job.output, load(fitted.folder / "model.zarr")
        model.save(folder / "model.zarr", overwrite=True)
        if "factors" in wanted:
            export(model, folder / "factors", format=wanted["factors"], memory=self.compute["memory"])
        for name, method in (("recommendations", "recommend"), ("similar_items", "similar_items")):
            if name in wanted:
                out = folder / f"{name}.{wanted[name]}"
                getattr(model, method)(n=wanted.get("top", 10), out=out, **self.compute)
        if wanted.get("filled") and isinstance(data._cells, Dense):
            with workspace(model.n_jobs, **self.compute) as work:
                export_filled(model._fitted, data._cells, folder / "filled.npy", work)
        if wanted.get("report", True):
            lacking = None if model._fitted.entries else data
            report(model, folder / "report.html", data=lacking, metrics=metrics, **self.compute)
        (folder / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")


def _stamps(source: str) -> object:
    """What changes when the files do. An object store's files count as changed every time."""
    if "://" in source:
        return secrets.token_hex(8)
    stats = {file.address: os.stat(file.address) for file in input_files(source)}
    return [(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path, stat in stats.items()]


def _misses(require: Mapping[str, float | str], metrics: Mapping[str, float]) -> list[str]:
    misses = []
    for name, bar in require.items():
        found, limit = metrics[name], metrics[f"baseline_{name}"] if isinstance(bar, str) else bar
        if not (found <= limit if name in ERRORS else found >= limit):
            side = ("at most" if name in ERRORS else "at least") + " the baseline's" * isinstance(bar, str)
            misses.append(f"{name} is {found:.4g}, and the job requires {side} {limit:.4g}.")
    return misses
