"""Writes what came with format 2, and what it answers: `python -m tests.released.additions ARCHIVE.tar.xz`.

Do that once, with that release's code. An archive is never written again: later code must open it.
It is a tar file because a job's folder holds a link. All answers are those of objects that were never stored.
"""

import contextlib
import datetime
import io
import json
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

import factorcd as fcd
from factorcd.cli import main
from tests.released.pickles import Movable, interrupt_after

SETTINGS = {"max_iter": 9, "tol": 0, "random_state": 0, "dtype": "float64"}
LONG = {"max_iter": 25}  # past the warm-up, in which a prior on measurements learns nothing
LEFT = 3  # the sweeps that an unfinished fit lacks
START = pd.Timestamp("2025-03-01")
CODING = {"value": "event", "value_map": {"view": 1, "buy": 5}, "weight": "trust"}


# The data is whole numbers from NumPy's frozen stream, so its fingerprints are the same everywhere.


def counts(*shape, seed=0):
    rng = np.random.RandomState(seed)
    factors = [rng.randint(0, 5, (size, 2)) for size in shape]
    product = np.einsum(",".join(f"{mode}r" for mode in "ijk"[: len(shape)]), *factors)
    return (product + rng.randint(0, 4, shape)).astype(float)


def frame(seed=0):
    """With a gap, an outlier, and days that are unevenly apart."""
    values = counts(10, 6, seed=seed)
    values[1, 2], values[4, 3] = np.nan, 90
    days = START + pd.to_timedelta(np.array([0, 1, 2, 3, 5, 6, 7, 8, 11, 12]) + 13 * seed, "D")
    return pd.DataFrame(values, days.rename("day"), pd.Index(list("abcdef"), name="sensor"))


def sparse(seed=0):
    values = counts(10, 6, seed=seed)
    return sp.csr_array(values * (values > 5))


def cube(seed=0):
    values = counts(5, 4, 6, seed=seed)
    values[1, 2, 3] = np.nan
    hours = START + pd.to_timedelta([0, 1, 2, 4, 5, 6], "h")
    labels = {"site": [f"s{seed}{each}" for each in range(5)], "gas": list("wxyz"), "hour": hours}
    return xr.DataArray(values, labels, list(labels))


def readings(seed=0):
    """A long table, whose ids are times in a zone."""
    table = frame(seed).tz_localize("UTC").tz_convert("Europe/Paris").reset_index()
    return fcd.ingest(table.melt("day", var_name="sensor").dropna(), ids=["day", "sensor"])


def pairs(seed, users, items):
    """Later data has one known user and two new ones."""
    draws = np.random.RandomState(seed).randint(0, 10, (3 if seed else users, items))
    rows, columns = np.nonzero(draws < np.where(np.indices(draws.shape).sum(axis=0) % 3, 3, 9))
    return pd.DataFrame({"user": [f"u{row + seed * (users - 1)}" for row in rows], "item": 7 * columns})


def ratings(seed=0):
    table = pairs(seed, 24, 12)
    users, items = table.user.str[1:].astype(int), table.item // 7
    tastes = 2 * (users % 5 - 2) * (items % 4 - 1) + 3 * (users % 2 * 2 - 1) * (items % 3 - 1)
    return table.assign(rating=20 + tastes + np.random.RandomState(seed).randint(0, 3, len(table)))


def events(seed=0):
    """Later items are in demand later."""
    table, rng = pairs(seed, 60, 14), np.random.RandomState(seed + 2)
    hours = 3 * table.item + rng.randint(0, 60, len(table)) + 300 * seed
    table["event"] = np.where(rng.randint(0, 4, len(table)), "view", "buy")
    return table.assign(trust=rng.randint(1, 4, len(table)) / 2, time=START + pd.to_timedelta(hours, "h"))


def tags(items=range(17)):
    """Words, categories, and numbers with a gap. The last items have no entry, and one has no features."""
    table = pd.DataFrame({"item": [7 * item for item in items]})
    table["tags"] = [f"t{item % 3}|k{item % 4}" for item in items]
    table["brand"] = [f"b{item % 2}" for item in items]
    table["price"] = [np.nan if item == 3 else item * item % 17 + 0.5 for item in items]
    table.loc[table.item == 7 * 16, ["tags", "brand", "price"]] = None
    return table


def ages():
    return pd.DataFrame({"user": [f"u{user}" for user in range(25)], "age": 20.0 + np.arange(25) % 5 * 7})


def source(make):
    return ingested(make) if make is events else make()


def ingested(make, store=None):
    return fcd.ingest(make(), store, **{events: CODING, frame: {"layout": "wide"}}.get(make, {}))


TAGS, BOTH = {"features": {"item": tags()}}, {"features": {"item": tags(), "user": ages()}}
BY_POSITION = {"features": {1: sp.csr_array(counts(6, 3) % 3)}}
# A model's class, its settings, what makes its data, and any options of its fit.
MODELS = {
    "huber": (fcd.MF, {"loss": "huber"}, frame, {}),
    "huber-learned": (fcd.Completion, {"loss": "huber", "pattern": False}, ratings, {}),
    "poisson": (fcd.NMF, {"loss": "kullback-leibler"}, sparse, {}),
    "poisson-smooth": (fcd.CP, {"loss": "poisson", "smooth": {"hour": 2.0}}, cube, {}),
    "learned": (fcd.NMF, {"l2": "auto", **LONG}, frame, {}),
    "learned-fixed": (fcd.NMF, {"l2": "auto", "fixed_modes": [1], "init": [None, counts(6, 2)]}, frame, {}),
    "subspace": (fcd.MF, {"update": "subspace", "l2": {"sensor": 0.5, "day": 1.0}}, frame, {}),
    "smooth": (fcd.MF, {"smooth": {"day": 3.0}, "l2": 0.5}, frame, {}),
    "smooth-learned": (fcd.Completion, {"smooth": {"day": "auto"}, **LONG}, readings, {}),
    "warm-up": (fcd.Completion, {"smooth": {"day": 1.0}}, readings, {}),
    "smooth-tensor": (fcd.CP, {"smooth": {"hour": "auto"}, "l2": "auto", **LONG}, cube, {}),
    "centred": (fcd.MF, {"center": True}, frame, {}),
    "centred-sparse": (fcd.MF, {"center": True, "l2": 0.5}, sparse, {}),
    "simplex": (fcd.NMF, {"sum_to_one": "day"}, frame, {}),
    "fibers": (fcd.CP, {"sum_to_one": [1]}, cube, {"validation": 0.2, "validation_by": "fiber"}),
    "pattern": (fcd.Completion, {"pattern": True}, ratings, {}),
    "features": (fcd.Completion, {"pattern": True}, ratings, BOTH),
    "features-l2": (fcd.Completion, {"l2": 2.0}, ratings, BOTH),
    "features-matrix": (fcd.Completion, {"biases": False}, sparse, BY_POSITION),
    "discount": (fcd.ImplicitMF, {"discount": (0.3, 0.4), "l2": 3.0}, events, {}),
    "half-life": (fcd.ImplicitMF, {"half_life": datetime.timedelta(days=3), "l2": 3.0}, events, {}),
    "half-life-auto": (fcd.ImplicitMF, {"half_life": "auto", "l2": 3.0}, events, TAGS),
}
UPDATED = "features", "half-life-auto"  # which are also stored after a touched update, and without entries
DATA_SETS = events, readings, frame, cube, sparse
JOB = """
[input]
path = "events.csv"
value = "event"
value_map = { view = 1, buy = 5 }
weight = "trust"
[split]
by = "time"
at = "-1d"
[model]
kind = "implicit"
rank = 2
max_iter = 7
random_state = 0
dtype = "float64"
l2 = 3.0
half_life = "3d"
warm_start = "touched"
[output]
path = "job"
recommendations = "csv"
top = 2
report = false
"""


def fit(name, changes=None, **options):
    kind, settings, make, own = MODELS[name]
    return kind(2, **SETTINGS | settings | (changes or {})).fit(source(make), **own, **options)


def touched(name):
    """In single precision, as most models are."""
    return fit(name, {"dtype": "float32"}).partial_fit(MODELS[name][2](1), rows="touched")


def plain(value):
    """Numbers as lists, and labels as text."""
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column) for name, column in value.items() if name != "seconds"}
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    array = np.asarray(value)
    if array.dtype.kind == "M":
        array = array.astype("datetime64[s]")
    return array.tolist() if array.dtype.kind in "biuf" else [str(each) for each in array.ravel()]


def attributes(model, *names):
    return {name: getattr(model, name) for name in names if getattr(model, name, None) is not None}


def answers(model, make, entries=True):
    """What a user gets from a model as it stands, also for data that it has not seen."""
    later, ids = make(1), model.ids_
    found = {f"ids {mode}": each for mode, each in enumerate(ids)}
    found |= {"names": [model.to_pandas(mode).index.name or "" for mode in range(len(ids))]}
    found |= {"objectives": model.history_.objective, "cells": model.to_tensorly().to_tensor()[:12]}
    found |= attributes(model, "threshold_", "pattern_", "discount_", "mean_", "singular_values_")
    found |= attributes(model, "explained_variance_ratio_", "reconstruction_err_")
    found["fold-in"] = model.transform(later)
    if make in (frame, cube):
        found |= {"imputed": np.asarray(model.impute(later))[1], "score": model.score(make())}
    if isinstance(model, fcd.Completion) and model.l2 == "auto":
        found["deviations"] = model.predict(ids[0][0], ids[1], return_std=True)
    if make is readings:
        found["between"] = model.predict(ids[0][3] + pd.Timedelta(days=1), ids[1], return_std=True)
    if make in (ratings, events):
        found["predictions"] = model.predict("u1", ids[1])
        found["lists"] = model.recommend(["u0", "u1", "stranger"], n=3, exclude=[7], exclude_seen=entries)
        found["guests"] = model.recommend(history=later, n=3)
        found["one guest"] = model.recommend(history=later[later.user == later.user.iloc[-1]], n=3)
        found["similar"] = model.similar_items([0, 14], n=2)
        found["all similar"] = len(model.similar_items(0, n=99))
        if entries:
            found["explained"] = model.explain("u1", 14, n=2).contribution
    return plain(found)


def updates(model, make):
    """What a recommender answers as it takes in more. This changes it."""
    found = {}
    if make in (ratings, events):
        found["touched"] = model.partial_fit(make(1), rows="touched").predict("u1", model.ids_[1])
        found["new user"] = model.recommend(make(1).user.iloc[-1], n=3)
    if make is readings:
        found["swept"] = model.partial_fit(make(1)).predict(model.ids_[0], "a")
    elif make in (ratings, events):
        features = {"item": tags([2, 20])} if 7 * 15 in model.ids_[1] else None
        found["swept"] = model.partial_fit(make(2), features=features).predict("u1", model.ids_[1])
    return plain(found)


def contents(data, make):
    """A data set, as a fit sees it."""
    found = {f"ids {mode}": each for mode, each in enumerate(data.ids)} | {"nnz": data.nnz}
    if make is events:
        train, test = fcd.split(data, at="-1d")
        model = fcd.ImplicitMF(2, l2=3.0, half_life="2d", **SETTINGS).fit(train)
        found |= {"held out": test.nnz, "guests": model.recommend(history=events(1), n=2)}
    else:
        model = fcd.CP(2, smooth={len(data.shape) - 1: 1.0} if make is cube else 0.0, **SETTINGS).fit(data)
    return plain(found | {"objectives": model.history_.objective})


def select(**options):
    template = fcd.CP(loss="huber", **SETTINGS)
    return fcd.select_rank(template, cube(), [1, 2], starts=2, holdout=0.2, by="fiber", mode="gas", **options)


def tune(**options):
    template = fcd.ImplicitMF(2, half_life="3d", confidence="log", **SETTINGS)
    return fcd.tune(template, source(events), ranks=[1, 2], **TAGS, **options)


def consensus():
    return fcd.consensus(fcd.NMF(2, loss="poisson", **SETTINGS), sparse(), starts=2)


def of_selection(found):
    return plain({"best": found.best_rank, "table": found.table, "trials": found.trials})


def of_tuning(found):
    return plain({"settings": found.settings, "table": found.table}) | answers(found.model, events)


def of_consensus(found):
    return plain({"errors": found.errors, "stability": found.stability}) | answers(found.model, sparse)


def design():
    values = counts(20, 6)
    return values[:, 2:], values[:, :2]


def linear_models():
    (X, Y), linear = design(), fcd.linear
    regressors = linear.LeastSquares(), linear.NNLS(), linear.Lasso(0.1), linear.ElasticNet(0.1)
    classifiers = linear.LogisticRegression(), linear.LinearSVC(), linear.AdaBoost(5)
    models = [each.fit(X, Y[:, 0]) for each in (*regressors, linear.GroupLasso(2, 0.1))]
    models += [each.fit(X, np.where(Y[:, 0] > np.median(Y[:, 0]), "high", "low")) for each in classifiers]
    return [*models, linear.MultiTaskLasso(0.1).fit(X, Y)]


def of_linear(models):
    methods = "predict", "decision_function", "predict_proba"
    return {
        type(model).__name__: {
            name: plain(method(design()[0][:5])) for name, method in attributes(model, *methods).items()
        }
        for model in models
    }


RESULTS = {
    "selection": (select, of_selection),
    "tuning": (tune, of_tuning),
    "consensus": (consensus, of_consensus),
    "linear": (linear_models, of_linear),
}


def run_job(nights):
    """In the working folder, on the events of so many nights. Gives the lists, and the sweeps so far."""
    pd.concat(map(events, range(nights))).to_csv("events.csv", index=False)
    Path("job.toml").write_text(JOB)
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["run", "job.toml"]) == 0
    lists = pd.read_csv("job/current/recommendations.csv").tail(10)
    return plain({"lists": lists, "sweeps": fcd.load("job/current/model.zarr").n_iter_})


def dump(name, value):
    Path("pickles").mkdir(exist_ok=True)
    with open(f"pickles/{name}.pickle", "wb") as file:
        Movable(file).dump(value)


def write_models():
    for name, (_, _, make, _) in MODELS.items():
        sweeps = fit(name, store=f"finished/{name}").n_iter_
        with contextlib.suppress(TimeoutError):
            fit(name, store=f"unfinished/{name}", callback=interrupt_after(sweeps - LEFT))
        dump(name, model := fit(name))
        yield name, {"answers": answers(model, make), "updates": updates(model, make)}
    for name in UPDATED:
        model, make = touched(name), MODELS[name][2]
        model.save(f"touched/{name}")
        model.save(f"bare/{name}", entries=False)
        dump(f"touched-{name}", model)
        dump(f"stored-{name}", fcd.load(f"finished/{name}"))
        yield f"bare/{name}", answers(model, make, entries=False)
        yield f"touched/{name}", {"answers": answers(model, make), "updates": updates(model, make)}


def write_others():
    for make in DATA_SETS:
        ingested(make, path := f"data/{make.__name__}")
        dump(make.__name__, data := ingested(make))
        yield path, contents(data, make)
    for name, (find, describe) in RESULTS.items():
        dump(name, found := find())
        yield name, describe(found)
    select(store="selection")
    tune(store="tuning")
    run_job(1)
    for step in Path("job/steps").glob("ingest-*"):  # it names its file in full, and a new file undoes it
        shutil.rmtree(step)
    with tempfile.TemporaryDirectory() as other, contextlib.chdir(other):
        run_job(1)
        yield "job", run_job(2)


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    with (
        tarfile.open(sys.argv[1], "x:xz") as archive,
        tempfile.TemporaryDirectory() as name,
        contextlib.chdir(name),
    ):
        expected = dict(write_models()) | dict(write_others())
        Path("expected.json").write_text(json.dumps(expected))
        for path in sorted(filter(lambda each: each.is_dir() or each.suffix == ".json", Path().iterdir())):
            archive.add(path, filter=anonymous)
