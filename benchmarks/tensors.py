"""CP beside TensorLy and pyttb, in float64; and the way out of swamps."""

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp

import factorcd as fcd

from .timing import at_its_best, timed
from .workloads import DATA, angle_tensor, collinear_tensor, events

RANK = 16


def start(shape, rank=RANK, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.random((size, rank)) for size in shape]


def pyttb_fit(tensor, factors, sweeps, repeats):
    """Its time and its relative error."""
    import pyttb

    init = pyttb.ktensor([factor.copy() for factor in factors])
    seconds, (*_, about) = at_its_best(
        lambda: pyttb.cp_als(tensor, RANK, stoptol=0, maxiters=sweeps, init=init, printitn=0), repeats
    )
    return seconds, 1 - about["fit"]


def dense(report):
    import pyttb
    from tensorly.cp_tensor import CPTensor
    from tensorly.datasets import load_indian_pines
    from tensorly.decomposition import parafac

    X = np.ascontiguousarray(load_indian_pines().tensor, float)
    factors = start(X.shape)
    init = CPTensor((np.ones(RANK), [factor.copy() for factor in factors]))
    seconds, found = at_its_best(lambda: parafac(X, RANK, 50, init=init, tol=0), 2)
    goal = np.linalg.norm(found.to_tensor() - X) / np.linalg.norm(X)
    model = fcd.CP(RANK, init=factors, tol=0).fit(X, callback=lambda row: row["error"] <= goal)
    ours, _ = timed(lambda: model.set_params(max_iter=model.n_iter_).fit(X), 5)
    work, flops = "CP of Indian Pines: to the error of 50 sweeps", (model.n_iter_ * 4 * X.size * RANK, float)
    quality = f"{model.history_.error.min():.6g} in {model.n_iter_} sweeps"
    report.add(work, "TensorLy", seconds, ours, goal, quality, 10, flops)
    seconds, error = pyttb_fit(pyttb.tensor(X), factors, 50, 2)
    report.add(work, "pyttb", seconds, ours, error, quality, 3, flops)


def tags():
    table = pd.read_csv(DATA / "lastfm/user_taggedartists.dat.gz", sep="\t", usecols=range(3))
    return sp.coo_array((np.ones(len(table)), [pd.factorize(table[name], sort=True)[0] for name in table]))


def sparse(report, name, X, sweeps):
    import pyttb

    factors = start(X.shape)
    tensor = pyttb.sptensor(np.column_stack(X.coords), X.data.astype(float)[:, None], X.shape)
    seconds, error = pyttb_fit(tensor, factors, sweeps, 1)
    history = fcd.CP(RANK, init=factors, dtype=float, max_iter=max(sweeps, 8), tol=0).fit(X).history_
    times, errors = (seconds / sweeps, history.seconds.median()), (error, history.error[sweeps - 1])
    report.add(f"Sparse CP of {name}: a sweep", "pyttb", *times, *errors, 70, (9 * X.nnz * RANK, float))


def sweeps_to_exact(X, rank, **settings):
    """From 16 uniform starts, to a relative error of 1e-4, capped at 3,000."""
    models = (
        fcd.CP(rank, init=start(X.shape, rank, seed), max_iter=3000, tol=0, **settings) for seed in range(16)
    )
    return np.array([model.fit(X, callback=lambda row: row["error"] < 1e-4).n_iter_ for model in models])


def kinetic_error(seed=0):
    """On the cells that were hidden, with 5% kept."""
    from tensorly.datasets import load_kinetic

    data = load_kinetic()
    X = np.where(data.missing_values_position, np.nan, data.tensor)
    kept = np.random.default_rng(seed).random(X.shape) < 0.05
    filled, judged = (
        fcd.CP(4, random_state=seed).fit(np.where(kept, X, np.nan)).to_tensorly().to_tensor(),
        ~kept & (X == X),
    )
    return float(np.linalg.norm((filled - X)[judged]) / np.linalg.norm(X[judged]))


def swamps(report):
    for name, X, rank, fewer in (
        ("angle", angle_tensor(np.pi / 12), 3, 4),
        ("collinear", collinear_tensor(), 5, 6),
    ):
        ours, plain = sweeps_to_exact(X, rank), sweeps_to_exact(X, rank, prox=0, extrapolate=False)
        counts = (f"{np.median(each):g} ({np.sum(each == 3000)} unfinished)" for each in (ours, plain))
        shown = "{}; plain ALS {}".format(*counts)
        report.figure(
            f"Median sweeps on the {name} tensor",
            shown,
            f"{fewer}× fewer",
            fewer * np.median(ours) <= np.median(plain) and ours.max() < 3000,
        )
    error = kinetic_error()
    report.figure("Kinetic tensor, 95% hidden: error on those cells", error, "≤ 0.033", error <= 0.033)


def run(report):
    with warnings.catch_warnings(action="ignore"):
        dense(report)
        if DATA.is_dir():
            sparse(report, "Last.fm tags", tags(), 10)
        sparse(report, "10M events", events(), 2)
        swamps(report)
