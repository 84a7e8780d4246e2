"""Lasso beside celer; LinearSVC and LogisticRegression beside liblinear.

A peer runs at a fixed tolerance, and we run at the loosest power of ten that ends at least as low.
Quality is the objective, computed here for both.
"""

import celer
import numpy as np
import scipy.sparse as sp
from scipy.signal import lfilter
from sklearn import linear_model, svm
from sklearn.preprocessing import normalize

from factorcd import linear

from .timing import timed


def correlated(samples=1_000, features=10_000, seed=0):
    """Neighbouring features correlate by 0.6."""
    rng = np.random.default_rng(seed)
    X = lfilter([0.8], [1, -0.6], rng.standard_normal((samples, features)), axis=1)
    return np.asfortranarray(X), _signal(rng, X, 0.02)


def documents(samples=20_000, words=50_000, length=80, seed=0):
    """Unit rows of tf-idf weights, with word frequencies after Zipf's law."""
    rng = np.random.default_rng(seed)
    chances = 1 / (np.arange(words) + 20)
    drawn = rng.choice(words, samples * length, p=chances / chances.sum()).astype(np.int32)
    rows = np.repeat(np.arange(samples, dtype=np.int32), length)
    X = sp.csr_matrix((np.log(chances.sum() / chances)[drawn], (rows, drawn)), (samples, words))
    X = normalize(X)
    return X, _signal(rng, X, 0.02)


def _signal(rng, X, density):
    clean = X @ (rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < density))
    return clean + rng.normal(0, clean.std() / 3, len(clean))


def _race(report, work, peer_name, peer, ours, X, y, objective, target=None):
    peer_seconds, _ = timed(lambda: peer.fit(X, y), repeats=3)
    goal = objective(peer)
    for tol in 10.0 ** -np.arange(2, 13):
        if objective(ours.set_params(tol=tol).fit(X, y)) <= goal * (1 + 1e-12):
            break
    seconds, _ = timed(lambda: ours.fit(X, y), repeats=3)
    report.add(work, peer_name, peer_seconds, seconds, f"{goal:.9g}", f"{objective(ours):.9g}", target=target)


def lasso(report, name, X, y, intercept=True):
    alpha = abs(X.T @ (y - intercept * y.mean())).max() / len(y) / 100

    def objective(model):
        return np.mean((y - model.predict(X)) ** 2) / 2 + alpha * abs(model.coef_).sum()

    peer = celer.Lasso(alpha, tol=1e-5, fit_intercept=intercept)
    ours = linear.Lasso(alpha, fit_intercept=intercept)
    _race(report, f"Lasso, {name}", "celer", peer, ours, X, y, objective, target=1)


def classifiers(report, name, X, signal):
    """Without intercepts, which liblinear would penalize in logistic regression too."""
    y = np.where(signal > np.median(signal), 1, -1)
    shared = {"fit_intercept": False, "random_state": 0}
    losses = {
        "hinge": lambda margins: np.maximum(1 - margins, 0),
        "squared_hinge": lambda margins: np.maximum(1 - margins, 0) ** 2,
        "logistic": lambda margins: np.logaddexp(0, -margins),
    }

    def race(work, peer, ours, loss, l1=False):
        def objective(model):
            penalty = abs(model.coef_).sum() if l1 else (model.coef_**2).sum() / 2
            return losses[loss](y * model.decision_function(X)).sum() + penalty

        _race(report, f"{work}, {name}", "liblinear", peer, ours, X, y, objective)

    for loss, tol in ("hinge", 1e-4), ("squared_hinge", 1e-3):
        peer = svm.LinearSVC(loss=loss, dual=True, tol=tol, max_iter=100_000, **shared)
        race(f"LinearSVC, {loss}", peer, linear.LinearSVC(loss=loss, **shared), loss)
    for penalty, ratio in ("l2", 0), ("l1", 1):
        peer = linear_model.LogisticRegression(l1_ratio=ratio, solver="liblinear", tol=1e-4, **shared)
        ours = linear.LogisticRegression(penalty, **shared)
        race(f"LogisticRegression, {penalty}", peer, ours, "logistic", l1=bool(ratio))


def run(report):
    X, y = documents()
    lasso(report, "dense 1,000 × 10,000", *correlated())
    lasso(report, "sparse 20,000 × 50,000", X.tocsc(), y)
    lasso(report, "the same without an intercept", X.tocsc(), y, intercept=False)
    classifiers(report, "sparse 20,000 × 50,000", X, y)
    X, y = correlated(20_000, 200)
    classifiers(report, "dense 20,000 × 200", normalize(np.ascontiguousarray(X)), y)
