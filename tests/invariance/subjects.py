"""Every estimator with data that suits it, and all that a user can get out of one, as numbers by label."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

import factorcd as fcd
from tests.planted import low_rank, modelled


@dataclass(frozen=True)
class Cells:
    """Entries, which may repeat a cell."""

    coords: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    shape: tuple

    def take(self, chosen):
        return Cells(self.coords[:, chosen], self.values[chosen], self.weights[chosen], self.shape)

    def plus(self, other):
        columns = (np.hstack([getattr(each, name) for each in (self, other)]) for name in COLUMNS)
        return Cells(*columns, self.shape)

    def scaled(self, values=1.0, weights=1.0):
        return replace(self, values=self.values * values, weights=self.weights * weights)

    def coo(self, dtype=float):
        return sp.coo_array((self.values.astype(dtype), tuple(self.coords)), self.shape)

    def dense(self, absent=np.nan, dtype=float):
        array = np.full(self.shape, absent, dtype)
        array[tuple(self.coords)] = self.values
        return array

    def table(self, labels=None):
        labels = labels or [np.arange(size) for size in self.shape]
        columns = (each[index] for each, index in zip(labels, self.coords, strict=True))
        return pd.DataFrame(dict(zip(self.names, columns, strict=True)) | {"rating": self.values})

    @property
    def names(self):
        return ["user", "item", "context"][: len(self.shape)]


POWERS = {"rmse": 1, "mae": 1, "deviance": 1, "huber": 2}  # of the values' unit, in each metric
COLUMNS = "coords", "values", "weights"


@dataclass(frozen=True)
class Subject:
    kind: type
    settings: dict
    shape: tuple = (30, 20)

    @property
    def has_zeros(self):
        """Whether a cell with no entry counts as one of 0."""
        return self.kind is fcd.ImplicitMF or self.model().get_params().get("absent") == "zero"

    def model(self, **changes):
        return self.kind(2, **{"random_state": 0, "max_iter": 25, "tol": 0} | self.settings | changes)

    def cells(self, seed):
        """Training and test cells, each with enough entries in every row to determine it."""
        rng = np.random.default_rng(seed)
        array, lots = low_rank(self.shape, 2, 0.1, seed) + 0.5, rng.random(self.shape)
        array = np.ceil(3 * array) if self.kind is fcd.ImplicitMF else array
        train, test = lots < 0.6, lots > 0.6
        return (
            Cells(np.array(np.nonzero(each)), array[each], rng.uniform(0.5, 2, each.sum()), self.shape)
            for each in (train, test)
        )


SUBJECTS = {
    "MF": Subject(fcd.MF, {}),
    "MF with gaps": Subject(fcd.MF, {"absent": "missing"}),
    "MF by CG": Subject(fcd.MF, {"absent": "missing", "update": "cg"}),
    "NMF": Subject(fcd.NMF, {}),
    "NMF with gaps": Subject(fcd.NMF, {"absent": "missing"}),
    "CP": Subject(fcd.CP, {}, (12, 10, 8)),
    "CP with gaps": Subject(fcd.CP, {"absent": "missing", "bounds": (0, None)}, (12, 10, 8)),
    "Completion": Subject(fcd.Completion, {}),
    "Completion of a tensor": Subject(fcd.Completion, {}, (12, 10, 8)),
    "ImplicitMF": Subject(fcd.ImplicitMF, {}),
    "ImplicitMF by CG": Subject(fcd.ImplicitMF, {"update": "cg"}),
    "PCA": Subject(fcd.MF, {"center": True, "absent": "missing"}),
    "NMF of counts": Subject(fcd.NMF, {"loss": "poisson"}),
    "CP of counts with gaps": Subject(fcd.CP, {"loss": "poisson", "absent": "missing"}, (12, 10, 8)),
    "MF with outliers": Subject(fcd.MF, {"loss": "huber", "absent": "missing"}),
    "Completion with outliers": Subject(fcd.Completion, {"loss": "huber"}),
}


def answers(model, test, unit=1.0):
    """From every method that takes data. Those that are in the values' units are divided by `unit`."""
    ranks = isinstance(model, fcd.ImplicitMF)
    unit = 1.0 if ranks else unit
    factors = [np.asarray(factor, float) for factor in model.factors_]
    rows = np.asarray(model.transform(test), float)
    found = {
        "cells": modelled(model).astype(float) / unit,
        "error": model.history_.error.iloc[-1],
        "score": model.score(test),
        "transform": rows @ np.prod([each.mean(axis=0) for each in factors[1:]], axis=0) / unit,
        "residuals": fcd.diagnostics.residuals(model, test).fillna(0).to_numpy() / unit,
    }
    if getattr(model, "loss", None) == "poisson":
        found["residuals"] *= unit**0.5
    for name, value in fcd.evaluate(model, test, k=3).items():
        found[name] = value / unit ** POWERS.get(name.removeprefix("baseline_").removesuffix("_se"), 0)
    if isinstance(model, fcd.Completion) and model.l2 == "auto":
        found["std"] = model.predict(*(ids[:5] for ids in model.ids_), return_std=True)[1] / unit
    if hasattr(model, "recommend") and len(factors) == 2:
        found["lists"] = model.recommend(n=3).score.to_numpy() / unit
        found["history"] = model.recommend(n=3, history=test).score.to_numpy() / unit
        found["similar"] = model.similar_items(n=3).score.to_numpy()
    return found


def assert_same(found, wanted, tolerance=1e-6):
    assert found.keys() == wanted.keys()
    for name, value in wanted.items():
        slack = tolerance * np.abs(value).max(initial=1)
        np.testing.assert_allclose(found[name], value, rtol=0, atol=slack, err_msg=name)
