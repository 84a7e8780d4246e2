"""Implicit feedback on 10M clicks, beside implicit and irspack."""

import os

import numpy as np
from threadpoolctl import threadpool_limits

import factorcd as fcd

from .report import timed
from .workloads import clicks

CONFIDENCE = 5
THREADS = len(os.sched_getaffinity(0))


def objective(matrix, users, items, l2):
    """Twice the objective once the factors are balanced, so that it judges predictions, not their split."""
    users, items = np.asarray(users, float), np.asarray(items, float)
    left, right = users.T @ users, items.T @ items
    total = np.sum(left * right) + 2 * l2 * np.sqrt(np.linalg.eigvals(left @ right).real.clip(0)).sum()
    for row, seen in zip(users, np.split(matrix.indices, matrix.indptr[1:-1]), strict=True):
        scores = items[seen] @ row
        total += CONFIDENCE * (len(seen) - 2 * scores.sum()) + (CONFIDENCE - 1) * (scores @ scores)
    return total


def ours(rank, l2, **settings):
    return fcd.ImplicitMF(rank, l2=l2, alpha=CONFIDENCE - 1, confidence="linear", random_state=0, **settings)


def implicit_fit(matrix, rank, l2, iterations, use_cg=True):
    """Its whole time, its median sweep and its factors."""
    from implicit.cpu.als import AlternatingLeastSquares

    sweeps, confidence = [], matrix * CONFIDENCE
    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(
            rank, l2, iterations=iterations, use_cg=use_cg, num_threads=THREADS, random_state=0
        )
        seconds, _ = timed(
            lambda: peer.fit(confidence, False, callback=lambda _, took, loss: sweeps.append(took))
        )
    return seconds, np.median(sweeps), (peer.user_factors, peer.item_factors)


def irspack_fit(matrix, rank, l2, iterations):
    """With the original loss its weight is alpha0 plus the value, and nu=0 makes its l2 plain."""
    from irspack import IALSRecommender

    settings = {"alpha0": 1, "reg": l2, "nu": 0, "loss_type": "ORIGINAL", "n_threads": THREADS}
    peer = IALSRecommender(matrix * (CONFIDENCE - 1), n_components=rank, train_epochs=iterations, **settings)
    seconds, _ = timed(peer.start_learning)
    sweeps = [timed(peer.run_epoch)[0] for _ in range(iterations)]
    return seconds + sum(sweeps), np.median(sweeps), (peer.get_user_embedding(), peer.get_item_embedding())


def race(report, matrix, rank, l2, peer, peer_fit, target):
    """Returns the peer's time for a sweep."""
    seconds, sweep, factors = peer_fit(matrix, rank, l2, 15)
    goal = objective(matrix, *factors, l2)
    model = ours(rank, l2, max_iter=40, tol=0).fit(matrix, callback=lambda row: 2 * row["objective"] <= goal)
    our_seconds, _ = timed(lambda: model.set_params(max_iter=model.n_iter_).fit(matrix), 3)
    work = f"Clicks, rank {rank}, l2 = {l2}: to the objective of 15 iterations"
    quality = f"{objective(matrix, *model.factors_, l2):.6g} in {model.n_iter_} sweeps"
    report.add(work, peer, seconds, our_seconds, goal, quality, target)
    return sweep


def run(report):
    matrix = clicks()
    sweep = ours(64, 10, max_iter=10, tol=0).fit(matrix).history_["seconds"].median()
    for peer, peer_fit, whole, each in (
        ("implicit", implicit_fit, 10, 4),
        ("irspack", irspack_fit, None, 2.5),
    ):
        theirs = race(report, matrix, 64, 10, peer, peer_fit, whole)
        report.add("Clicks, rank 64: a sweep", peer, theirs, sweep, target=each)

    _, theirs, factors = implicit_fit(matrix, 64, 10, 2, use_cg=False)
    exact = ours(64, 10, update="block", max_iter=1, tol=0).fit(matrix).set_params(max_iter=2).fit(matrix)
    qualities = objective(matrix, *factors, 10), objective(matrix, *exact.factors_, 10)
    report.add(
        "Clicks, rank 64: a sweep of exact solves",
        "implicit",
        theirs,
        exact.history_["seconds"].median(),
        *qualities,
        5,
    )
