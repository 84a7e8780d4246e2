"""Top-10 lists from one fitted model, whose factors the peer is given as they are."""

import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

import factorcd as fcd

from . import workloads
from .timing import THREADS


def _timed(call, repeats):
    """The median of the seconds, and the last result."""
    seconds = []
    for repeat in range(repeats):
        began = time.perf_counter()
        result = call(repeat)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def _exactness(lists, model, clicks):
    """How many lists, of every 50th user, equal a float64 brute force."""
    users, items = (np.asarray(factor, float) for factor in model.factors_)
    scores = users[::50] @ items.T
    scores[clicks[::50].nonzero()] = -np.inf
    best = np.argsort(-scores, axis=1, kind="stable")[:, :10]
    return f"{(np.reshape(lists, (-1, 10))[::50] == best).all(axis=1).mean():.2%} exact"


def run(report):
    from implicit.cpu.als import AlternatingLeastSquares

    clicks = workloads.clicks()
    model = fcd.ImplicitMF(64, l2=10.0, alpha=4.0, confidence="linear", random_state=0).fit(clicks)
    everyone = np.arange(clicks.shape[0])
    some = np.random.default_rng(0).choice(everyone, 500).tolist()
    with threadpool_limits(1, "blas"):  # or it warns
        peer = AlternatingLeastSquares(64, num_threads=THREADS)
    peer.user_factors, peer.item_factors = map(np.array, model.factors_)
    theirs = their_one = np.inf
    for threads in {1, THREADS}:  # it ranks by a BLAS product, so it gets the better of the two
        with threadpool_limits(threads, "blas"):
            seconds, (their_lists, _) = _timed(lambda _: peer.recommend(everyone, clicks, N=10), 1)
            one, _ = _timed(lambda turn: peer.recommend(some[turn], clicks[some[turn]], N=10), len(some))
        theirs, their_one = min(theirs, seconds), min(their_one, one)

    model.recommend(0)  # loads the compiled kernels
    ours, table = _timed(lambda _: model.recommend(memory="4GB"), 3)  # under a budget no call helps the next
    qualities = (_exactness(lists, model, clicks) for lists in (their_lists, table["item"].to_numpy()))
    report.add("Top 10 for all 70,000 users", "implicit", theirs, ours, *qualities, target=8)

    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.zarr")
        loaded = fcd.load(f"{folder}/model.zarr")
        our_one, _ = _timed(lambda turn: loaded.recommend(some[turn]), len(some))
    report.add("Top 10 for one user", "implicit", their_one, our_one, "arrays", "a table of ids", target=None)
