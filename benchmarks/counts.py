"""The Poisson loss beside scikit-learn and pyttb: time to their divergence, defaults, and memory."""

import warnings
from functools import partial

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.special import kl_div

import factorcd as fcd

from . import tensors
from .scale.processes import call
from .timing import at_its_best, timed
from .workloads import DATA, clicks

RANK, SEEDS = 16, range(5)
APR_ITERATIONS = 50  # of its default 1,000, which take 18 minutes on the tags


def articles():
    return scipy.io.mmread(DATA / "bbc/bbc.mtx.gz").T.tocsr().astype(np.float32)


def dense_counts(shape=(4000, 1000)):
    rng = np.random.default_rng(0)
    left, right = (rng.gamma(0.3, 1, (size, RANK)).astype(np.float32) for size in shape)
    counts = np.empty(shape, np.float32)
    for low in range(0, len(counts), 100):
        counts[low : low + 100] = rng.poisson(2 * left[low : low + 100] @ right.T)
    return counts


def metro():
    return scipy.io.loadmat(DATA / "metro/hangzhou_metro.mat")["tensor"].astype(float)


def divergence(X, factors):
    """In float64, and by neither side's own code."""
    cells, factors = sp.coo_array(X), [np.asarray(each, float) for each in factors]
    means = np.prod([each[index] for each, index in zip(factors, cells.coords, strict=True)], axis=0).sum(
        axis=1
    )
    absent = np.prod([each.sum(axis=0) for each in factors], axis=0).sum() - means.sum()
    return float(kl_div(cells.data.astype(float), means).sum() + absent)


def scikit_learn(X, seed=0, start=None, rank=RANK):
    from sklearn.decomposition import NMF

    peer = NMF(rank, solver="mu", beta_loss="kullback-leibler", random_state=seed)
    given = {} if start is None else {"W": start[0].copy(), "H": start[1].T.copy()}
    return peer.set_params(init="custom" if given else None).fit_transform(X, **given), peer.components_.T


def cp_apr(X, seed=0, start=None, **options):
    import pyttb

    cells = sp.coo_array(X)
    sparse = np.column_stack(cells.coords), cells.data[:, None], X.shape
    tensor = pyttb.sptensor(*sparse) if sp.issparse(X) else pyttb.tensor(X)
    np.random.seed(seed)
    init = "random" if start is None else pyttb.ktensor([each.copy() for each in start])
    found = pyttb.cp_apr(tensor, RANK, init=init, printitn=0, **options)[0]
    return found.factor_matrices[0] * found.weights, *found.factor_matrices[1:]


def race(report, work, kind, X, start, peer, fit, slack, target=None):
    seconds, factors = at_its_best(fit) if kind is fcd.NMF or not sp.issparse(X) else timed(fit)
    goal, dtype = divergence(X, factors), factors[0].dtype
    model = kind(RANK, loss="poisson", init=start, dtype=dtype, max_iter=1000, tol=0)
    model.fit(X, callback=lambda row: row["objective"] <= (1 + slack) * goal)
    ours, _ = timed(lambda: model.set_params(max_iter=model.n_iter_).fit(X), 5)
    quality = f"{divergence(X, model.factors_):.6g} in {model.n_iter_} sweeps"
    report.add(f"{work}: to the peer's divergence", peer, seconds, ours, goal, quality, target)


def defaults(report, work, kind, X, peer, fit):
    sides = []
    for run in (fit, lambda X, seed: kind(RANK, loss="poisson", random_state=seed).fit(X).factors_):
        runs = [timed(lambda seed=seed, run=run: run(X, seed)) for seed in SEEDS]
        sides.append(
            np.median([(seconds, divergence(X, factors)) for seconds, factors in runs], axis=0).tolist()
        )
    (their_time, theirs), (our_time, ours) = sides
    quality = ours if ours <= theirs else f"{ours:.6g}, **missed**"
    report.add(f"{work}: defaults, the median of five seeds", peer, their_time, our_time, theirs, quality, 1)


def matrices(report):
    from sklearn.decomposition._nmf import _initialize_nmf

    workloads = [("Poisson NMF of dense counts", dense_counts(), None)]
    if DATA.is_dir():
        workloads.insert(0, ("Poisson NMF of BBC", articles(), 40))
    for work, X, target in workloads:
        W, H = _initialize_nmf(X, RANK, "nndsvda", random_state=0)  # the peer's default
        start = [W, H.T]
        race(
            report,
            work,
            fcd.NMF,
            X,
            start,
            "scikit-learn",
            partial(scikit_learn, X, start=start),
            1e-3,
            target,
        )
        defaults(report, work, fcd.NMF, X, "scikit-learn", scikit_learn)


def topics(report):
    from sklearn.metrics import normalized_mutual_info_score as nmi

    X, sections = articles(), np.loadtxt(DATA / "bbc/bbc.classes", int, comments="%", usecols=1)
    fits = {
        "ours": lambda seed: fcd.NMF(5, loss="poisson", random_state=seed).fit_transform(X),
        "squared": lambda seed: fcd.NMF(5, random_state=seed).fit_transform(X),
        "peer": lambda seed: scikit_learn(X, seed, rank=5)[0],
    }
    ours, squared, peer = (
        np.median([nmi(sections, fit(s).argmax(1)) for s in SEEDS]) for fit in fits.values()
    )
    shown = f"{ours:.3f}; scikit-learn {peer:.3f}; squared loss {squared:.3f}"
    report.figure("BBC, rank 5: NMI of topics against sections", shown, "≥ 0.83", ours >= 0.83)


def count_tensors(report):
    tags = tensors.tags()
    for work, X, target in (
        ("Poisson CP of Last.fm tags", tags, 30),
        ("Poisson CP of metro trips", metro(), None),
    ):
        start = tensors.start(X.shape)
        fit = partial(cp_apr, X, start=start, maxiters=APR_ITERATIONS)
        race(report, work, fcd.CP, X, start, "pyttb", fit, 0, target)
    kept = np.logical_and.reduce([index % 4 == 0 for index in tags.coords])
    part = sp.coo_array(
        (tags.data[kept], [np.unique(each[kept], return_inverse=True)[1] for each in tags.coords])
    )
    defaults(report, "Poisson CP of every fourth id of those tags", fcd.CP, part, "pyttb", cp_apr)


def fit_for_memory(form, loss):
    X = clicks() if form == "sparse" else dense_counts((25_000, 10_000))
    fcd.NMF(RANK, loss=loss, max_iter=2, tol=0).fit(X)


def memory(report):
    for form, name, loss in (
        ("sparse", "10M clicks", "poisson"),
        *(("dense", "1 GB of counts", each) for each in ("poisson", "huber")),
    ):
        ours, squared = (call(fit_for_memory, form, each).peak for each in (loss, "squared"))
        shown = f"{ours / 1e6:.0f} MB; squared loss {squared / 1e6:.0f} MB"
        report.figure(
            f"Peak memory of {loss.title()} NMF on {name}", shown, "≤ 1.5 times", ours <= 1.5 * squared
        )


def run(report):
    with warnings.catch_warnings(action="ignore"):
        matrices(report)
        if DATA.is_dir():
            topics(report)
            count_tensors(report)
        memory(report)
