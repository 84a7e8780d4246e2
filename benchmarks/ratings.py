"""10M ratings at rank 32, beside cmfrec."""

import numpy as np
import scipy.sparse as sp

import factorcd as fcd

from .timing import THREADS, time_to, timed
from .workloads import ratings

RANK, L2, GOAL = 32, 0.05, 0.745


def split():
    """The training matrix, and the users, items and values of a random tenth."""
    cells = ratings().tocoo()
    held = np.random.default_rng(0).random(cells.nnz) < 0.1
    train = sp.csr_matrix((cells.data[~held], (cells.row[~held], cells.col[~held])), cells.shape)
    return train, (cells.row[held], cells.col[held], cells.data[held])


def rmse(model, test):
    return float(np.sqrt(np.mean((model.predict(*test[:2]).clip(0.5, 5) - test[2]) ** 2)))


def ours(**settings):
    return fcd.Completion(RANK, l2=L2, l2_scale="count", random_state=0, **settings)


def cmfrec_fit(train, test):
    from cmfrec import CMF

    settings = {
        "scale_lam": True,
        "finalize_chol": False,
        "precompute_for_predictions": False,
        "verbose": False,
    }
    for sweeps in range(4, 30):
        peer, cells = CMF(RANK, L2, niter=sweeps, use_float=True, nthreads=THREADS, **settings), train.tocoo()
        seconds, _ = timed(lambda peer=peer, cells=cells: peer.fit(cells))
        if (error := rmse(peer, test)) <= GOAL:
            break
    return seconds, error


def run(report):
    train, test = split()
    seconds, model = time_to(ours(), train, lambda model: rmse(model, test) <= GOAL)
    theirs, error = cmfrec_fit(train, test)
    flops = model.n_iter_ * 2 * train.nnz * 5 * 2 * (RANK + 2), "float32"
    quality = f"{rmse(model, test):.4f} in {model.n_iter_} sweeps"
    report.add(
        f"Ratings, rank {RANK}: to RMSE {GOAL}", "cmfrec", theirs, seconds, f"{error:.4f}", quality, 10, flops
    )

    fcd.Completion(RANK, max_iter=1, tol=0).fit(train[:10_000])  # so that neither time includes compiling
    given_seconds, given = timed(lambda: ours().fit(train))
    seconds, learned = timed(lambda: fcd.Completion(RANK, random_state=0).fit(train))
    qualities = (f"{rmse(model, test):.4f}" for model in (given, learned))
    report.add(
        "Ratings: a fit that learns its priors", "ours, l2 given", given_seconds, seconds, *qualities, 1 / 3
    )
    predicted, std = learned.predict(*(each[:100_000] for each in test[:2]), return_std=True)
    covered = np.mean(np.abs(predicted - test[2][:100_000]) < 1.645 * std)
    report.figure(
        "Ratings: held-out share within the 90% intervals",
        f"{covered:.1%}",
        "85–95%",
        0.85 <= covered <= 0.95,
    )
