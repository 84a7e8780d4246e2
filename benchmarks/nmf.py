"""NMF beside scikit-learn: from the same start, in float32, to its final error plus 0.1%."""

import warnings
import zipfile

import numpy as np
import scipy.io

import factorcd as fcd

from .timing import at_its_best, timed
from .workloads import DATA, clicks


def faces():
    """A row for each of the ORL faces. A PGM file ends in its pixels."""
    with zipfile.ZipFile(DATA / "orl-faces/att_faces.zip") as archive:
        images = [
            archive.read(name)[-112 * 92 :] for name in sorted(archive.namelist()) if name.endswith(".pgm")
        ]
    return np.array([np.frombuffer(image, np.uint8) for image in images], np.float32)


def workloads():
    """Name, matrix, rank, the peer's iterations, and the target ratio."""
    from tensorly.datasets import load_indian_pines

    pines = np.ascontiguousarray(load_indian_pines().tensor, np.float32).reshape(-1, 200)
    yield "Indian Pines", pines, 16, 200, 10
    if DATA.is_dir():
        yield "ORL faces", faces(), 32, 200, 10
        yield "BBC", scipy.io.mmread(DATA / "bbc/bbc.mtx.gz").tocsr().astype(np.float32), 32, 200, 30
    yield "clicks", clicks(), 32, 60, 30


def start(X, rank):
    rng, scale = np.random.default_rng(0), np.sqrt(X.mean() / rank)
    return [(scale * np.abs(rng.standard_normal((size, rank)))).astype(np.float32) for size in X.shape]


def error(X, W, H):
    W, H = W.astype(float), H.astype(float)
    squares = np.sum(np.square(X if isinstance(X, np.ndarray) else X.data, dtype=float))
    return float(np.sqrt(1 + (np.sum(W.T @ W * (H @ H.T)) - 2 * np.sum(X @ H.T * W)) / squares))


def race(report, name, X, rank, iterations, target, repeats=2):
    from sklearn.decomposition import NMF

    (W, H), peer = start(X, rank), NMF(rank, init="custom", max_iter=iterations)
    with warnings.catch_warnings(action="ignore"):
        seconds, scores = at_its_best(lambda: peer.fit_transform(X, W=W.copy(), H=H.T.copy()), repeats)
        goal = error(X, scores, peer.components_)
        model = fcd.NMF(rank, init=[W, H], max_iter=1000, tol=0).fit(
            X, callback=lambda row: row["error"] <= 1.001 * goal
        )
        ours, _ = timed(lambda: model.set_params(max_iter=model.n_iter_).fit(X), 2 * repeats + 1)
    flops = model.n_iter_ * 4 * X.size * rank, "float32"
    quality = f"{error(X, model.factors_[0], model.components_):.6g} in {model.n_iter_} sweeps"
    report.add(f"NMF of {name}, rank {rank}", "scikit-learn", seconds, ours, goal, quality, target, flops)


def run(report):
    for name, *settings in workloads():
        race(report, name, *settings, repeats=1 if name == "clicks" else 2)
    race(report, "100 × 50", np.random.default_rng(0).random((100, 50), np.float32), 5, 200, 1, 20)
