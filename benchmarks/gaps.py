"""Gaps in the counts of Hangzhou's metro, beside straight lines; and what a long smooth mode costs."""

import warnings

import numpy as np
import pandas as pd
import scipy.io

import factorcd as fcd

from .timing import timed
from .workloads import DATA

SEEDS, TIME = 5, {2: "auto"}
TARGETS = {"cells": 29, "fibers": 31, "outages": 42, "slices": 32.3}
MODELS = {
    "Completion": (fcd.Completion(20), {}),
    "Completion, smooth in time": (fcd.Completion(20, smooth=TIME), TARGETS),
    "Completion, smooth in all modes": (fcd.Completion(20, smooth="auto"), TARGETS),
    "Completion, smooth in time, Huber": (fcd.Completion(20, smooth=TIME, loss="huber"), {}),
    'CP(l2="auto"), smooth in time': (fcd.CP(20, l2="auto", smooth=TIME), TARGETS | {"outages": 75}),
    "The same, nonnegative": (fcd.CP(20, l2="auto", smooth=TIME, bounds=(0, None)), {}),
}


def masked(truth, kind):
    """The cells that are given, and a mask of those to find. A count of zero is a closed station."""
    rng, shape = np.random.default_rng(0), truth.shape
    if kind == "cells":
        hidden = rng.random(shape) < 0.4
    elif kind == "fibers":  # a station's whole day
        hidden = rng.random((*shape[:2], 1)) < 0.4
    elif kind == "outages":  # an hour of one day, at every station
        hidden = np.repeat(rng.random((shape[1], shape[2] // 6)) < 0.3, 6, axis=1)
    else:  # times of day that were never observed
        hidden = np.arange(shape[2]) % 7 == 3
    return np.where(hidden | (truth == 0), np.nan, truth), hidden & (truth > 0)


def straight_lines(given):
    """Along each station's time, through the nights."""
    lines = pd.DataFrame(given.reshape(len(given), -1).T).interpolate(limit_direction="both")
    return lines.to_numpy().T.reshape(given.shape)


def rmse(model, given, truth, test):
    return np.sqrt(np.mean((model.fit(given).predict(*np.nonzero(test)) - truth[test]) ** 2))


def table(report, truth):
    for kind in TARGETS:
        given, test = masked(truth, kind)
        error = np.sqrt(np.mean((straight_lines(given) - truth)[test] ** 2))
        report.figure(f"Hangzhou, hidden {kind}: straight lines", f"{error:.2f}")
        for name, (model, targets) in MODELS.items():
            errors = [rmse(model.set_params(random_state=seed), given, truth, test) for seed in range(SEEDS)]
            shown, target = (
                f"{np.median(errors):.2f} ({min(errors):.1f} to {max(errors):.1f})",
                targets.get(kind),
            )
            verdict = (f"≤ {target}", np.median(errors) <= target) if target else ()
            report.figure(f"Hangzhou, hidden {kind}: {name}", shown, *verdict)


def shuffled(report, truth):
    order = np.random.default_rng(1).permutation(truth.shape[2])
    for kind in ("cells", "slices"):
        given, test = (each[..., order] for each in masked(truth, kind))
        models = (
            [fcd.Completion(20, smooth=smooth, random_state=seed) for seed in range(SEEDS)]
            for smooth in (TIME, 0)
        )
        ours, plain = (
            np.median([rmse(each, given, truth[..., order], test) for each in five]) for five in models
        )
        shown = f"{ours:.2f}; without smooth {plain:.2f}"
        report.figure(
            f"Hangzhou with its times shuffled, hidden {kind}", shown, "no harm", ours <= 1.02 * plain
        )


def intervals(report, truth):
    given, test = masked(truth, "cells")
    is_busy = truth[test] >= np.quantile(truth[test], 0.95)
    for name, power in (("counts", 1), ("square roots", 0.5)):
        model = fcd.Completion(20, smooth=TIME, random_state=0).fit(given**power)
        mean, std = model.predict(*np.nonzero(test), return_std=True)
        is_within = np.abs(truth[test] ** power - mean) <= 1.645 * std
        error = np.sqrt(np.mean((mean.clip(0) ** (1 / power) - truth[test]) ** 2))
        shown = f"{is_within.mean():.0%}; busiest twentieth {is_within[is_busy].mean():.0%}; RMSE {error:.1f}"
        report.figure(f"Hangzhou as {name}: hidden cells within the 90% intervals", shown)


def long_mode(report):
    rng, seconds = np.random.default_rng(0), {}
    for steps in (100_000, 1_000_000):
        X = (rng.normal(size=(steps, 4)).cumsum(axis=0) @ rng.normal(size=(4, 16))).astype(np.float32)
        X[np.arange(steps) % 1000 < 100] = np.nan
        model = fcd.MF(4, smooth={0: 10.0}, max_iter=5, tol=0, random_state=0)
        seconds[steps] = timed(lambda model=model, X=X: model.fit(X), 2)[0]
    short, long = seconds.values()
    shown = f"{long:.2f} s; a tenth of the steps {short:.2f} s"
    report.figure(
        "Five sweeps of a million smooth steps × 16, rank 4", shown, "in proportion", long <= 12 * short
    )


def run(report):
    with warnings.catch_warnings(action="ignore"):
        long_mode(report)
        if DATA.is_dir():
            truth = scipy.io.loadmat(DATA / "metro/hangzhou_metro.mat")["tensor"].astype(float)
            table(report, truth)
            shuffled(report, truth)
            intervals(report, truth)
