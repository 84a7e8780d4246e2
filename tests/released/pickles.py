"""Writes pickles and unfinished fits, with what they answer: `python -m tests.released.pickles ARCHIVE.zip`.

Do that once for each release, with its code. An archive is never written again: later code must open it.
"""

import contextlib
import itertools
import json
import os
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import factorcd as fcd
from factorcd.storage.location import Location
from tests.released import stores

STORED = "stored"  # the folder of a model that is pickled while its arrays are still in its store


def ratings():
    rng = np.random.default_rng(0)
    users, items = np.nonzero(rng.random((12, 9)) < 0.6)
    values = rng.integers(1, 6, len(users))
    return pd.DataFrame({"user": [f"u{user}" for user in users], "item": 7 * items, "rating": values})


def tensor():
    rng = np.random.default_rng(0)
    array = np.einsum("ir,jr,kr->ijk", *(rng.random((size, 2)) for size in (8, 7, 6)))
    array[1, 2, 3] = array[5] = np.nan
    return array


def data_of(name):
    return tensor() if name == "cp" else fcd.ingest(ratings())


def models():
    fitted = {name: stores.estimator(name).fit(data_of(name)) for name in stores.MODELS}
    fitted["diagonal"] = fcd.Completion(1, biases=False, **stores.QUICK).fit(ratings())
    fitted["warm"] = stores.estimator("completion", init=fitted["completion"]).fit(ratings())
    fitted[STORED] = stores.estimator("completion").fit(ratings(), store=STORED)
    return fitted


def others():
    matrix = np.nan_to_num(tensor()).reshape(8, -1)
    return {
        "unfitted": stores.estimator("nmf"),
        "table": fcd.ingest(ratings()),
        "array": fcd.ingest(tensor()),
        "selection": fcd.select_rank(fcd.CP(**stores.QUICK), tensor(), [1, 2], starts=2),
        "consensus": fcd.consensus(fcd.NMF(2, **stores.QUICK), matrix, starts=2),
        "lasso": fcd.linear.Lasso(0.01).fit(matrix[:, 1:], matrix[:, 0]),
    }


def unfinished():
    """Fits whose checkpoints hold, between them, every kind of sum, basis, prior and partial product."""
    longer = stores.QUICK | {"max_iter": 11, "dtype": "float64"}
    return {
        "full covariances": (fcd.Completion(2, **longer), ratings()),
        "diagonal covariances": (fcd.Completion(1, biases=False, **longer), ratings()),
        "whitened": (fcd.Completion(2, l2=0.1, l2_scale="count", update="cg", **longer), ratings()),
        "dense tensor": (fcd.CP(2, l1=0.01, **longer), np.nan_to_num(tensor())),
        "second start": (fcd.CP(2, group=0.01, n_init=2, **longer | {"max_iter": 6}), tensor()),
    }


def interrupt_after(sweeps):
    count = itertools.count(1)

    def callback(row):
        if next(count) == sweeps:
            raise TimeoutError

    return callback


class Movable(pickle.Pickler):
    """Names a store from the working folder, so that the archive opens anywhere."""

    def reducer_override(self, value):
        return (
            (value.at, (os.path.relpath(value.address),)) if isinstance(value, Location) else NotImplemented
        )


def write(folder):
    fitted = models()
    for name, value in (fitted | others()).items():
        with open(folder / f"{name}.pickle", "wb") as file:
            Movable(file).dump(value)
    expected = {name: stores.answers(model) for name, model in fitted.items()}
    for name, (estimator, data) in unfinished().items():
        expected[f"unfinished/{name}"] = stores.answers(estimator.fit(data))
        with contextlib.suppress(TimeoutError):
            estimator.fit(data, store=folder / "unfinished" / name, callback=interrupt_after(8))
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    with (
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as name,
        contextlib.chdir(name),
    ):
        write(Path())
        for file in sorted(filter(Path.is_file, Path().rglob("*"))):
            archive.write(file)
