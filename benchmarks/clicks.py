"""Implicit feedback on users with many clicks, beside implicit and irspack."""

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import factorcd as fcd

from .quality import best_ten
from .timing import THREADS, timed
from .workloads import clicks

CONFIDENCE = 5
JUDGED = 5000  # users of whose clicks a tenth is held out


def objective(matrix, users, items, l2):
    """Twice the objective once the factors are balanced, so that it judges predictions, not their split."""
    users, items = np.asarray(users, float), np.asarray(items, float)
    left, right = users.T @ users, items.T @ items
    total = np.sum(left * right) + 2 * l2 * np.sqrt(np.linalg.eigvals(left @ right).real.clip(0)).sum()
    cells = matrix.tocoo()
    for low in range(0, cells.nnz, 2048):
        scores = np.einsum("jk,jk->j", users[cells.row[low : low + 2048]], items[cells.col[low : low + 2048]])
        total += CONFIDENCE * (len(scores) - 2 * scores.sum()) + (CONFIDENCE - 1) * (scores @ scores)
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


def hold_out(matrix):
    cells = matrix.tocoo()
    held = (cells.row < JUDGED) & (np.random.default_rng(0).random(cells.nnz) < 0.1)
    return [
        sp.csr_matrix((cells.data[part], (cells.row[part], cells.col[part])), cells.shape)
        for part in (~held, held)
    ]


def ndcg(train, test, users, items):
    """NDCG@10, by brute force."""
    scores, wanted = users[:JUDGED] @ items.T, test[:JUDGED].astype(bool).toarray()
    scores[train[:JUDGED].nonzero()] = -np.inf
    discounts, counts = 1 / np.log2(np.arange(2, 12)), test[:JUDGED].getnnz(1).clip(max=10)
    gains = np.take_along_axis(wanted, best_ten(scores), 1) @ discounts
    return np.mean(gains[counts > 0] / discounts.cumsum()[counts[counts > 0] - 1])


def race(report, train, test, rank, l2, peer, target, name="Clicks"):
    """Returns the peer's time for a sweep."""
    seconds, sweep, factors = {"implicit": implicit_fit, "irspack": irspack_fit}[peer](train, rank, l2, 15)
    goal = objective(train, *factors, l2)
    model = ours(rank, l2, max_iter=40, tol=0).fit(train, callback=lambda row: 2 * row["objective"] <= goal)
    our_seconds, _ = timed(lambda: model.set_params(max_iter=model.n_iter_).fit(train), 3)
    theirs, found = (
        f"{objective(train, *each, l2):.6g}, NDCG {ndcg(train, test, *each):.4f}"
        for each in (factors, model.factors_)
    )
    work = f"{name}, rank {rank}, l2 = {l2}: to the objective of 15 iterations"
    report.add(work, peer, seconds, our_seconds, theirs, f"{found} in {model.n_iter_} sweeps", target)
    return sweep


def run(report):
    train, test = hold_out(clicks(60_000, 12_000))
    for peer, target in (("implicit", 20), ("irspack", 10)):
        race(report, train, test, 64, 10, peer, target, "60,000 × 12,000, 140 a user")

    train, test = hold_out(clicks())
    for peer, whole, each in (("implicit", 20, 4), ("irspack", 10, 2.5)):
        theirs = race(report, train, test, 64, 10, peer, whole)
        sweep = ours(64, 10, max_iter=10, tol=0).fit(train).history_["seconds"].median()
        flops = 2 * train.nnz * 5 * 2 * 64, "float32"  # five products with each entry's row, in each mode
        report.add("Clicks, rank 64: a sweep", peer, theirs, sweep, target=each, flops=flops)
    for rank, l2 in ((32, 10), (128, 10), (256, 10), (64, 100)):
        race(report, train, test, rank, l2, "implicit", 10)

    _, theirs, factors = implicit_fit(train, 64, 10, 2, use_cg=False)
    exact = ours(64, 10, update="block", max_iter=1, tol=0).fit(train).set_params(max_iter=2).fit(train)
    qualities = objective(train, *factors, 10), objective(train, *exact.factors_, 10)
    sweep, flops = exact.history_["seconds"].median(), (2 * train.nnz * 64 * (64 + 5), "float32")
    report.add("Clicks, rank 64: a sweep of exact solves", "implicit", theirs, sweep, *qualities, 5, flops)
