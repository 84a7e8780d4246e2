"""What a new user sees: each model beside its peer, both given the rank alone and run to their own end."""

import warnings

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import factorcd as fcd

from . import clicks, nmf, quality, ratings
from .timing import at_its_best, timed
from .workloads import DATA, long_tail


def as_matrices(table):
    """A table's training and test sides, on the same positions."""
    (rows, users), (columns, items) = pd.factorize(table.user), pd.factorize(table.item)
    table = table.assign(user=rows, item=columns)
    return [
        sp.csr_matrix((side.value.to_numpy(np.float32), (side.user, side.item)), (len(users), len(items)))
        for side in quality.split(table)
    ]


def ours(kind, rank, X):
    """Its time, once kernels are loaded, and the model."""
    kind(rank, max_iter=2, tol=0).fit(X)
    return timed(lambda: kind(rank, random_state=0).fit(X), 2)


def add(report, work, peer, theirs, own, measure, model):
    """`theirs` and `own` are each a time and a quality."""
    shown = f"{measure} {theirs[1]:.4f}", f"{measure} {own[1]:.4f} in {model.n_iter_} sweeps"
    report.add(f"Defaults: {work}", peer, theirs[0], own[0], *shown)


def implicit_feedback(report, name, train, test, rank=64):
    from implicit.cpu.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(rank, random_state=0)
        seconds, _ = timed(lambda: peer.fit(train, show_progress=False))
    theirs = seconds, clicks.ndcg(train, test, peer.user_factors, peer.item_factors)
    seconds, model = ours(fcd.ImplicitMF, rank, train)
    own = seconds, clicks.ndcg(train, test, *model.factors_)
    add(report, f"`ImplicitMF({rank})`, {name}", "implicit", theirs, own, "NDCG", model)


def completion(report, name, train, test, rank):
    from cmfrec import CMF

    cells = train.tocoo()
    seconds, peer = timed(lambda: CMF(rank, verbose=False).fit(cells))
    theirs = seconds, ratings.rmse(peer, test)
    seconds, model = ours(fcd.Completion, rank, train)
    own = seconds, ratings.rmse(model, test)
    add(report, f"`Completion({rank})`, {name}", "cmfrec", theirs, own, "RMSE", model)


def matrix(report, name, X, kind, peer, rank):
    seconds, scores = at_its_best(lambda: peer.fit_transform(X), 2)
    theirs = seconds, nmf.error(X, scores, peer.components_)
    seconds, model = ours(kind, rank, X)
    own = seconds, nmf.error(X, model.factors_[0], model.factors_[1].T)
    work = f"`{kind.__name__}({rank})`, {name}"
    add(report, work, f"scikit-learn's `{type(peer).__name__}`", theirs, own, "error", model)


def tensor(report, rank=16):
    from tensorly.datasets import load_indian_pines
    from tensorly.decomposition import parafac

    def error(found):
        return np.linalg.norm(found.to_tensor() - X) / np.linalg.norm(X)

    X = np.ascontiguousarray(load_indian_pines().tensor, float)
    their_seconds, found = at_its_best(lambda: parafac(X, rank, random_state=0))
    seconds, model = ours(fcd.CP, rank, X)
    theirs, own = (their_seconds, error(found)), (seconds, error(model.to_tensorly()))
    add(report, f"`CP({rank})`, Indian Pines", "TensorLy", theirs, own, "error", model)


def real_data(report):
    from sklearn.decomposition import NMF, TruncatedSVD

    tables = quality.tables()
    for name in ("Last.fm", "CiteULike-t"):
        implicit_feedback(report, name, *as_matrices(tables[name]))
    train, test = as_matrices(tables["ml-latest-small"])
    test = test.tocoo()
    completion(report, "ml-latest-small", train, (test.row, test.col, test.data), 16)
    articles = scipy.io.mmread(DATA / "bbc/bbc.mtx.gz").tocsr().astype(np.float32)
    for name, X in (("BBC", articles), ("ORL faces", nmf.faces())):
        matrix(report, name, X, fcd.NMF, NMF(32, random_state=0), 32)
        matrix(report, name, X, fcd.MF, TruncatedSVD(50, random_state=0), 50)


def run(report):
    with warnings.catch_warnings(action="ignore"):
        implicit_feedback(report, "1,000,000 × 100,000", *clicks.hold_out(long_tail()))
        completion(report, "10M ratings", *ratings.split(), 32)
        if DATA.is_dir():
            real_data(report)
        tensor(report)
