"""Top-10 lists from one fitted model, whose factors the peer is given as they are."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import scipy.sparse as sp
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
    with threadpool_limits(1, "blas"):  # or it warns
        peer = AlternatingLeastSquares(64, num_threads=THREADS)
    peer.user_factors, peer.item_factors = map(np.array, model.factors_)
    theirs = np.inf
    for threads in {1, THREADS}:  # it ranks by a BLAS product, so it gets the better of the two
        with threadpool_limits(threads, "blas"):
            seconds, (their_lists, _) = _timed(lambda _: peer.recommend(everyone, clicks, N=10), 1)
        theirs = min(theirs, seconds)

    model.recommend(0)  # loads the compiled kernels
    ours, table = _timed(lambda _: model.recommend(memory="4GB"), 3)  # under a budget no call helps the next
    qualities = (_exactness(lists, model, clicks) for lists in (their_lists, table["item"].to_numpy()))
    report.add("Top 10 for all 70,000 users", "implicit", theirs, ours, *qualities, target=8)

    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.zarr")
        _requests(report, fcd.load(f"{folder}/model.zarr"), peer, clicks)


def _requests(report, model, peer, clicks):
    """The peer gets each user's row of the matrix ready made, and positions in the place of ids."""
    rng, items = np.random.default_rng(0), clicks.shape[1]
    users, some = rng.choice(clicks.shape[0], 500).tolist(), rng.choice(items, 1000, replace=False)
    rows, sessions = [clicks[user] for user in users], [np.sort(rng.choice(items, 3, False)) for _ in users]
    matrices = [sp.csr_matrix((np.ones(3, np.float32), each, [0, 3]), (1, items)) for each in sessions]
    dicts = [{"user": ["new"] * 3, "item": each.tolist()} for each in sessions]
    frames = list(map(pd.DataFrame, dicts))

    def their_session(turn):
        return peer.recommend(0, matrices[turn], recalculate_user=True)

    races = {
        "Top 10 for one user": (
            lambda n: peer.recommend(users[n], rows[n]),
            lambda n: model.recommend(users[n]),
        ),
        "The same without 1,000 items": (
            lambda n: peer.recommend(users[n], rows[n], filter_items=some),
            lambda n: model.recommend(users[n], exclude=some),
        ),
        "The same among 1,000 items": (
            lambda n: peer.recommend(users[n], rows[n], items=some),
            lambda n: model.recommend(users[n], items=some),
        ),
        "The same from three clicks, in a dict": (their_session, lambda n: model.recommend(history=dicts[n])),
        "The same in a data frame": (their_session, lambda n: model.recommend(history=frames[n])),
    }
    for work, (theirs, ours) in races.items():
        their_times = []
        for threads in {1, THREADS}:
            with threadpool_limits(threads, "blas"):
                their_times += [_timed(theirs, len(users))[0] for _ in range(2)]
        our_time = min(_timed(ours, len(users))[0] for _ in range(2))
        report.add(work, "implicit", min(their_times), our_time, "arrays", "a table of ids", target=0.5)
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(8) as pool:
        theirs, ours = (
            _timed(lambda _, call=call: list(pool.map(call, range(len(users)))), 5)[0] / len(users)
            for call in races["The same without 1,000 items"]
        )
    report.add("Without 1,000 items, from 8 threads at once", "implicit", theirs, ours, target=0.5)
