"""Reading a job file. All of it is checked before any work, and none of it is ever run as code."""

import datetime
import difflib
import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ..analysis.search import listed_ranks
from ..analysis.trials import check_template
from ..analysis.tuning import checked_share
from ..checks import one_of, share, whole
from ..data.splits import check_split, split_by
from ..errors import InputError
from ..measures.metrics import ERRORS, RANKINGS
from ..models.features import check_features
from ..models.loading import FORMULATIONS
from ..parameters import DUPLICATES, PARAMETERS, SPLITS
from ..readers.options import ReadOptions
from ..runners.machine import parse_memory
from ..storage.addresses import locate
from ..storage.location import Location
from . import settings
from .requirements import check_bars
from .settings import FACTOR_FORMATS, KINDS

_TABLE_FORMATS = ("parquet", "csv")
_NOUNS = {
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    bool: "true or false",
    list: "a list",
    dict: "a table in braces",
    datetime.date: "a date",
    datetime.datetime: "a date and time",
}

# For each key, the types that it may have, or the words that it may be.
SCHEMA: dict[str, dict[str, tuple[Any, ...]]] = {
    "input": {
        "path": (str,),
        "duplicates": DUPLICATES,
        **{option.name: (str, int, bool, list) for option in fields(ReadOptions)},
        "value_map": (dict, str),
    },
    "split": {
        "test": (float,),
        "by": SPLITS,
        "at": (str, float, datetime.date, datetime.datetime),
        "mode": (str, int),
        "seed": (int,),
        "refit": (bool,),
    },
    "model": {
        "kind": KINDS,
        "warm_start": (bool, str),
        "features": (dict,),
        **{name: each["types"] for name, each in PARAMETERS.items()},
    },
    "tune": {"ranks": (list,), "holdout": (float,), "by": (str,), "mode": (str, int)},
    "evaluate": {"k": (int,), "threshold": (float,), "exclude_seen": (bool,)},
    "require": dict.fromkeys(ERRORS + RANKINGS, (float, str, list)),
    "output": {
        "path": (str,),
        "factors": FACTOR_FORMATS,
        "recommendations": _TABLE_FORMATS,
        "similar_items": _TABLE_FORMATS,
        "top": (int,),
        "exclude": (str, list),
        "exclude_seen": (bool,),
        "filled": (bool,),
        "report": (bool,),
    },
    "compute": {"memory": (str, int), "workers": (int,), "scheduler": (str,)},
}
_REQUIRED = (("input", "path"), ("model", "kind"), ("model", "rank"), ("output", "path"))
_SPLIT_DEFAULTS = {"test": 0.2, "by": "entry", "seed": 0, "refit": True}


@dataclass(frozen=True)
class Job:
    """A checked job, whose paths no longer depend on the working folder."""

    source: str
    reading: dict[str, Any]
    split: dict[str, Any] | None
    kind: str
    settings: dict[str, Any]
    warm_start: bool | str
    features: dict[str, str]
    tune: dict[str, Any] | None
    evaluate: dict[str, Any]
    require: dict[str, list[float | str]]
    folder: Path
    output: dict[str, Any]
    compute: dict[str, Any]


def read_job(path: str | os.PathLike[str]) -> Job:
    try:
        tables = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a job file.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Mend that place, and save it as UTF-8."
        ) from None
    try:
        _check_keys(tables)
        job = _job(tables, Path(path).absolute().parent)
        _check_values(job)
        _check_together(job, tables)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return job


def input_files(source: str) -> list[Location]:
    """The files that a path stands for: itself, those in its folder, or those that it matches."""
    location = locate(source)
    return location.glob() or (location / "**").glob()


def _check_keys(tables: Mapping[str, Any]) -> None:
    for name, table in tables.items():
        if name not in SCHEMA:
            raise _unknown(name, "at the top of the file", SCHEMA)
        if not isinstance(table, dict):
            raise InputError(f"{name} is {table!r}. Make it a table: a line [{name}], with its keys below.")
        for key, value in table.items():
            if key not in SCHEMA[name]:
                raise _unknown(key, f"in [{name}]", SCHEMA[name])
            allowed = SCHEMA[name][key]
            if isinstance(allowed[0], str):
                one_of(f"{name}.{key}", value, allowed)
            elif type(value) not in allowed and not (type(value) is int and float in allowed):
                raise InputError(
                    f"{name}.{key} is {value!r}. Give {' or '.join(map(_NOUNS.__getitem__, allowed))}."
                )
    for name, key in _REQUIRED:
        if tables.get(name, {}).get(key, "") == "" and not (key == "rank" and "tune" in tables):
            raise InputError(f"{name}.{key} is missing. Add a line `{key} = ...` under [{name}].")


def _unknown(key: str, place: str, valid: Collection[str]) -> InputError:
    homes = [f"[{name}]" for name, table in SCHEMA.items() if key in table]
    nearest = difflib.get_close_matches(key, valid, n=1, cutoff=0)[0]
    remedy = f"Move it under {' or '.join(homes)}." if homes else f"The nearest valid one is {nearest!r}."
    return InputError(f"there is no key {key!r} {place}. {remedy}")


def _job(tables: Mapping[str, Any], home: Path) -> Job:
    def placed(path: str) -> str:
        return path if "://" in path else os.path.normpath(home / os.path.expanduser(path))

    reading, model, output = (dict(tables[name]) for name in ("input", "model", "output"))
    if "://" in output["path"]:
        raise InputError(f"output.path is {output['path']!r}. Give a folder on a local or a shared disk.")
    if settings.is_path(model.get("init")):
        model["init"] = placed(model["init"])
    features = model.pop("features", {})
    if not all(isinstance(path, str) for path in features.values()):
        raise InputError(f'model.features is {features!r}. Give a path for each mode: {{item = "tags.csv"}}.')
    if isinstance(output.get("exclude"), str):
        output["exclude"] = placed(output["exclude"])
    split = _SPLIT_DEFAULTS | tables["split"] if "split" in tables else None
    return Job(
        source=placed(reading.pop("path")),
        reading=reading,
        split=split and split | {"by": split_by(str(split["by"]), split.get("at"))},
        kind=model.pop("kind"),
        warm_start=model.pop("warm_start", False),
        features={mode: placed(path) for mode, path in features.items()},
        tune=tables.get("tune"),
        settings={"random_state": 0, **model},
        evaluate=tables.get("evaluate", {}),
        require={
            name: bars if isinstance(bars, list) else [bars]
            for name, bars in tables.get("require", {}).items()
        },
        folder=Path(placed(output.pop("path"))),
        output=output,
        compute=tables.get("compute", {}),
    )


def _check_values(job: Job) -> None:
    if not input_files(job.source):
        raise InputError(f"input.path names no file: {job.source}. A relative path starts at the job file.")
    ReadOptions(**{name: value for name, value in job.reading.items() if name != "duplicates"})
    model = settings.build(job.kind, job.settings)
    formulation = model._formulation
    check_features(formulation, job.features)
    for mode, path in job.features.items():
        if not input_files(path):
            raise InputError(
                f"model.features.{mode} names no file: {path}. A relative path starts at the job file."
            )
    if isinstance(path := job.output.get("exclude", []), str) and not input_files(path):
        raise InputError(f"output.exclude names no file: {path}. Give a table's path, or a list of items.")
    if job.tune is not None:
        check_template(model)
        listed_ranks(job.tune.get("ranks", [1]))
        checked_share(model, **{name: value for name, value in job.tune.items() if name != "ranks"})
    share("split.test", (job.split or _SPLIT_DEFAULTS)["test"])
    if job.split:
        check_split(job.split["by"], job.split.get("mode"))
    whole("split.seed", (job.split or _SPLIT_DEFAULTS)["seed"], 0)
    whole("evaluate.k", job.evaluate.get("k", 1), 1)
    whole("output.top", job.output.get("top", 1), 1)
    whole("compute.workers", job.compute.get("workers", 1), 1)
    parse_memory(job.compute.get("memory", "1GB"))
    check_bars(job.require, formulation)


def _check_together(job: Job, tables: Mapping[str, Any]) -> None:
    for name in ("evaluate", "require"):
        if name in tables and not job.split:
            raise InputError(f"[{name}] needs held-out data. Add a [split] table.")
    for name in job.output.keys() & {"recommendations", "similar_items"}:
        if not FORMULATIONS[job.kind].has_users:
            raise InputError(f"output.{name} needs a model of kind 'completion' or 'implicit'. Leave it out.")
    for name in job.output.keys() & {"exclude", "exclude_seen"}:
        if "recommendations" not in job.output:
            raise InputError(f"output.{name} is for the users' lists. Add output.recommendations.")
    if isinstance(job.warm_start, str):
        if job.warm_start != "touched" or not FORMULATIONS[job.kind].has_users:
            raise InputError(
                f"model.warm_start is {job.warm_start!r}. "
                'Give true or false; or for a recommender, "touched".'
            )
        if job.features or job.tune is not None:
            raise InputError(
                'model.warm_start = "touched" keeps the features and the settings of the last model. '
                "Leave out model.features and [tune], or give true."
            )
