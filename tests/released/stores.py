"""Writes a small store of each kind, with what it answers: `python -m tests.released.stores ARCHIVE.zip`.

Do that once for each format that is released. An archive is never written again: later code must open it.
"""

import contextlib
import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import factorcd as fcd

QUICK = {"max_iter": 6, "tol": 0, "random_state": 0}
# A model's class, settings, and the data set that it is fitted to.
MODELS = {
    "completion": (fcd.Completion, {}, "ratings"),
    "completion-l2": (fcd.Completion, {"l2": 0.1, "l2_scale": "count"}, "ratings"),
    "implicit": (fcd.ImplicitMF, {}, "ratings"),
    "mf": (fcd.MF, {"absent": "missing", "l2": [0.5, 1.0]}, "ratings"),
    "nmf": (fcd.NMF, {"order": fcd.Importance(0.5)}, "ratings"),
    "cp": (fcd.CP, {"bounds": (0, None)}, "tensor"),
}


def estimator(name, **changes):
    kind, settings, _ = MODELS[name]
    return kind(2, **QUICK | settings | changes)


def search(folder, ranks):
    template = fcd.CP(**QUICK)
    return fcd.select_rank(template, folder / "tensor", ranks, starts=2, store=folder / "search")


def answers(model):
    """All that a user can get out of a stored model, as plain values."""
    found = {
        "ids": [ids.tolist() for ids in model.ids_],
        "objectives": model.history_.objective.tolist(),
        "cells": model.to_tensorly().to_tensor().tolist(),
    }
    if len(model.ids_) == 3:
        found["empty slice"] = model.predict(5, 0, 0).tolist()
    if hasattr(model, "recommend"):
        lists = model.recommend([*model.ids_[0], "stranger"], n=2)
        found |= {"items": lists.item.tolist(), "scores": lists.score.tolist()}
    if isinstance(model, fcd.Completion) and model.l2 == "auto":
        found["deviations"] = model.predict(model.ids_[0], model.ids_[1][0], return_std=True)[1].tolist()
    return found


def interrupt(row):
    if row["sweep"] == 3:
        raise TimeoutError


def write(folder):
    rng = np.random.default_rng(0)
    users, items = np.nonzero(rng.random((12, 9)) < 0.6)
    ratings = {
        "user": np.array(["007", "7", "=1+1", "Zoë", *"abcdefgh"])[users],
        "item": 2**53 + items,
        "rating": rng.integers(1, 6, len(users)),
        "time": 1_700_000_000 + rng.permutation(len(users)),
    }
    tensor = np.einsum("ir,jr,kr->ijk", *(rng.random((size, 2)) for size in (8, 7, 6)))
    tensor[1, 2, 3] = tensor[5] = np.nan
    fcd.ingest(pd.DataFrame(ratings), folder / "ratings")
    fcd.ingest(tensor, folder / "tensor")
    expected = {
        "ratings": {name: column.tolist() for name, column in ratings.items()},
        "tensor": tensor.tolist(),
    }
    for name, (*_, data) in MODELS.items():
        expected[name] = answers(estimator(name).fit(folder / data, store=folder / name))
    fcd.load(folder / "implicit").save(folder / "saved")
    with contextlib.suppress(TimeoutError):
        estimator("completion").fit(folder / "ratings", store=folder / "interrupted", callback=interrupt)
    expected["search"] = search(folder, [1, 2]).trials.held_out_error.tolist()
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as name,
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        write(Path(name))
        for file in sorted(filter(Path.is_file, Path(name).rglob("*"))):
            archive.write(file, file.relative_to(name))
