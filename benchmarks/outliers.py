"""Huber's loss beside the squared one: on spikes, on clean data, and with one wild rating."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import scipy.io

import factorcd as fcd

from .timing import timed
from .workloads import DATA


def spikes(report):
    X = scipy.io.loadmat(DATA / "amino/amino.mat")["X"]
    clean, scores = {}, {"huber": [], "squared": []}
    for loss in scores:
        clean[loss] = timed(lambda loss=loss: fcd.CP(3, loss=loss, random_state=0).fit(X), 2)
    for seed, (loss, found) in product(range(5), scores.items()):
        rng = np.random.default_rng(seed)
        raised = X + (rng.random(X.shape) < 0.01) * rng.random(X.shape) * 10 * X.max()
        model = fcd.CP(3, loss=loss, random_state=seed).fit(raised)
        found.append(fcd.diagnostics.match_score(model, clean["squared"][1]).score)
    shown = f"{min(scores['huber']):.4f}; squared loss {np.median(scores['squared']):.2f}"
    report.figure(
        "Amino, 1% spikes: the least match score of five", shown, "≥ 0.99", min(scores["huber"]) >= 0.99
    )
    errors = {loss: np.linalg.norm(model.to_tensorly().to_tensor() - X) for loss, (_, model) in clean.items()}
    ratio = errors["huber"] / errors["squared"]
    shown = f"{ratio:.4f}, in {clean['huber'][0] / clean['squared'][0]:.1f} times as long"
    report.figure("Amino, clean: Huber's error over the squared loss's", shown, "≤ 1.02", ratio <= 1.02)


def wild_rating(report):
    ratings = pd.read_csv(DATA / "ml-latest-small/ratings.csv").iloc[:, :3]
    is_held = np.random.default_rng(0).random(len(ratings)) < 0.2
    train, test = ratings[~is_held], ratings[is_held]
    wild = train.assign(rating=train.rating.mask(np.arange(len(train)) == 1000, 99_999))
    before, after, squared = (
        fcd.evaluate(fcd.Completion(loss=loss, random_state=0).fit(data), test, k=None)["rmse"]
        for loss, data in (("huber", train), ("huber", wild), ("squared", wild))
    )
    shown = f"{before:.4f} to {after:.4f}; squared loss {squared:.4g}"
    work = "ml-latest-small: RMSE without and with one rating of 99,999"
    report.figure(work, shown, "within 1%", abs(after / before - 1) < 0.01)


def run(report):
    if DATA.is_dir():
        with warnings.catch_warnings(action="ignore"):
            spikes(report)
            wild_rating(report)
