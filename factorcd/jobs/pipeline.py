"""Running a job: ingest, split, fit, evaluate, check, refit and export, each skipped if nothing changed."""

import json
import logging
import os
import secrets
import shutil
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ..analysis.comparison import Difference, compare
from ..analysis.evaluation import evaluate
from ..analysis.export import export
from ..analysis.forecast import judging_need
from ..analysis.plain_files import export_filled
from ..analysis.report import report
from ..analysis.tuning import checked_share, search_settings
from ..data.cells import Dense, Sparse
from ..data.dataset import Dataset, open_dataset
from ..data.differences import added_to, has_grown_from, unknown_to, without
from ..data.moving import fetched
from ..data.splits import split
from ..errors import InputError, log, warn
from ..measures.metrics import RANKINGS
from ..models.estimator import Estimator
from ..models.loading import FORMULATIONS, load
from ..runners.connection import connect
from ..runtime.forecast import leading_to
from ..runtime.workspace import workspace
from ..storage.stores import is_store, open_store
from . import settings
from .describing import describe_data, describe_model
from .ledger import Done, Ledger, open_ledger
from .requirements import Rejected, concerning, having, refuse_misses, refuse_worse
from .spec import Job, input_files
from .steps import hold_out_and_refit, read

_LEAST_NEW = 30  # entries on which to compare two models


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
        self.judged: dict[str, Any] = {}  # the metrics, and what they were measured on
        self.comparison: dict[str, Difference] = {}

    def run(self) -> dict[str, Any]:
        job, step = self.job, self.ledger.step
        layout = FORMULATIONS[job.kind].layout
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
        if self.comparison:
            summary["beside_current"] = {name: each._asdict() for name, each in self.comparison.items()}
        write, excluded = partial(self._export, fitted, data, metrics), job.output.get("exclude")
        inputs = [
            fitted.folder.name,
            job.output,
            metrics,
            *([_stamps(excluded)] if isinstance(excluded, str) else []),
        ]
        self.ledger.publish(step("export", inputs, write).folder)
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
        if having(job.require, "recent") and not (isinstance(data._cells, Sparse) and data._cells.timed):
            raise InputError(
                "[require] names recent popularity, and the data has no times. Name their column with time=."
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
        along = {name: job.split[name] for name in ("mode", "at") if name in job.split}

        def cut(folder: Path) -> None:
            split(data, test, by=by, random_state=seed, out=folder, **along, **self.compute)

        sides = step("split", [digest, test, by, seed, *along.values()], cut).folder
        both = open_dataset(sides / "train.zarr"), open_dataset(sides / "test.zarr")
        self._tune(sides.name, both[0])
        model, fit_trial = settings.build(job.kind, job.settings), partial(self._fit, "fit", sides.name)
        refit = partial(self._fit, "refit", digest) if job.split["refit"] else None
        return hold_out_and_refit(model, data, both, fit_trial, partial(self._judge, data, sides.name), refit)

    def _tune(self, digest: str, data: Dataset) -> None:
        """On the training side, so that the cells which judge the model have no say in its settings."""
        job = self.job
        if job.tune is None:
            return
        how = dict(job.tune)
        ranks, share = how.pop("ranks", None), checked_share(settings.build(job.kind, job.settings), **how)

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

    def _judge(self, data: Dataset, sides: str, trial: Done, test: Dataset) -> dict[str, float]:
        job, model = self.job, load(trial.folder / "model.zarr")
        inputs = [trial.folder.name, job.evaluate]
        metrics = self.ledger.step(
            "evaluate", inputs, lambda _: evaluate(model, test, **job.evaluate, **self.compute)
        ).result
        self.judged = json.loads(json.dumps({"on": [sides, job.evaluate], "metrics": metrics}))
        try:
            refuse_misses(model, job.require, metrics)
            if names := having(job.require, "current"):
                self.comparison = self._beside_current(names, data, sides, trial, test)
                refuse_worse(model, self.comparison, metrics)
        except Rejected:
            self.ledger.prune()
            raise
        own = "ndcg" if model._formulation.loss_type.is_ranking else "rmse"
        for message in concerning([own, *job.require], model, metrics):
            warn(message)
        return metrics

    def _beside_current(
        self, names: list[str], data: Dataset, sides: str, trial: Done, test: Dataset
    ) -> dict[str, Difference]:
        """A current model that has seen some of the test entries is met by a fit that has seen them too."""
        last, current, how = self.ledger.published(), self._current(), self.job.evaluate
        if last and last["on"] == self.judged["on"]:  # the trial that it passed by stands in for it
            new, old = self.judged["metrics"], last["metrics"]
            return {name: Difference(new[name], old[name], new[f"{name}_se"]) for name in names}
        if not (
            current and current._formulation.name == self.job.kind and len(current.ids_) == len(data.shape)
        ):
            log.info("There is no current model of this kind to compare with.")
            return {}
        assert isinstance(test._cells, Sparse)
        with workspace(current.n_jobs, **self.compute) as work:
            known = current._fitted.entries
            fresh = unknown_to(known, test._cells, work)
            if fresh.nnz < _LEAST_NEW:
                warn(f"Only {fresh.nnz} test entries are new to the current model: too few to compare on.")
                return {}
            if fresh.nnz < test.nnz:
                assert isinstance(data._cells, Sparse)
                rest = Dataset(fetched(without(data._cells, fresh, work), work))
                trial = self._fit("contest", f"{sides} {self.ledger.current.resolve().name}", rest)
            return compare(load(trial.folder / "model.zarr"), current, fresh, names, work, **how)

    def _current(self) -> Any:
        path = (self.ledger.current / "model.zarr").resolve()
        return load(path) if is_store(path) else None

    def _fit(self, name: str, digest: str, data: Dataset) -> Done:
        job, init = self.job, self.job.settings.get("init")
        start = _stamps(str(init)) if settings.is_path(init) else None

        def fit(folder: Path) -> dict[str, Any]:
            chosen = {"verbose": log.isEnabledFor(logging.INFO), **self.settings}
            model, last = settings.build(job.kind, chosen), self._warm_start(data)
            store = folder / "model.zarr"
            is_update = last and job.warm_start == "touched" and _has_settings(last, model)
            if is_update and (new := self._added(last, data)) is not None:
                shutil.rmtree(store, ignore_errors=True)  # an update has nothing to resume
                model = last.partial_fit(new, rows="touched", store=store, **self.compute)
            else:
                model.set_params(init=last or model.init)
                model.fit(data, features=job.features, store=store, **self.compute)
            return describe_model(job.kind, model._fitted)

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

    def _added(self, model: Estimator, data: Dataset) -> Dataset | None:
        """The entries that the model lacks; None if it has any that the data does not."""
        known, cells = model._fitted.entries, data._cells
        with workspace(model.n_jobs, **self.compute) as work:
            if known and isinstance(cells, Sparse) and has_grown_from(known, cells, work):
                return Dataset(fetched(added_to(known, cells, work), work))
        log.info("Some of the last model's entries are changed, gone or held out, so all rows are fitted.")
        return None

    def _warm_start(self, data: Dataset) -> Any:
        job = self.job
        if not (job.warm_start and (model := self._current())):
            return None
        last = describe_model(model._formulation.name, model._fitted)
        wanted = job.kind, self.settings["rank"], len(data.shape)
        if (last["model"], last["rank"], len(last["shape"])) != wanted:
            log.info("The last model is of another kind, rank or order, so this fit starts afresh.")
            return None
        log.info("Starting from the last model.")
        return model

    def _export(self, fitted: Done, data: Dataset, metrics: Mapping[str, float], folder: Path) -> Any:
        wanted, model = self.job.output, load(fitted.folder / "model.zarr")
        model.save(folder / "model.zarr", overwrite=True)
        if "factors" in wanted:
            export(model, folder / "factors", format=wanted["factors"], memory=self.compute["memory"])
        rules = {name: wanted[name] for name in ("exclude", "exclude_seen") if name in wanted}
        for name, method, more in (
            ("recommendations", "recommend", rules),
            ("similar_items", "similar_items", {}),
        ):
            if name in wanted:
                out = folder / f"{name}.{wanted[name]}"
                getattr(model, method)(n=wanted.get("top", 10), out=out, **more, **self.compute)
        if wanted.get("filled") and isinstance(data._cells, Dense):
            with workspace(model.n_jobs, **self.compute) as work:
                export_filled(model._fitted, data._cells, folder / "filled.npy", work)
        if wanted.get("report", True):
            lacking = None if model._fitted.entries else data
            report(model, folder / "report.html", data=lacking, metrics=metrics, **self.compute)
        (folder / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
        return self.judged or None


def _has_settings(last: Estimator, wanted: Estimator) -> bool:
    modes = last._fitted.modes
    old, new = (settings.shaping(each._formulation.stored_parameters(modes)) for each in (last, wanted))
    if old | {"init": None} == new | {"init": None}:
        return True
    log.info("The settings have changed, so all rows are fitted.")
    return False


def _stamps(source: str) -> object:
    """What changes when the files do. An object store's files count as changed every time."""
    if "://" in source:
        return secrets.token_hex(8)
    stats = {file.address: os.stat(file.address) for file in input_files(source)}
    return [(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path, stat in stats.items()]
