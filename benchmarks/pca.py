"""The leading singular values of a sparse matrix beside ARPACK, and PCA of 8 GB within a budget."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from scipy.sparse.linalg import svds

import factorcd as fcd

from .scale.processes import call
from .timing import at_its_best, timed
from .workloads import DATA, long_tail

RANK, ACCURACY = 50, 1e-3
ROWS, COLUMNS, BLOCK = 1_000_000, 2_000, 20_000


def matrices():
    if DATA.is_dir():
        yield "BBC's log counts", scipy.io.mmread(DATA / "bbc/bbc.mtx.gz").tocsr().astype(np.float32).log1p()
    yield "200,000 × 20,000 clicks", long_tail(200_000, 20_000)


def quickest(measure, values_at, tolerances, wanted, repeats):
    """The least time, and the error, among the tolerances under which all values are accurate enough."""
    runs = (measure(lambda tol=tol: values_at(tol), repeats) for tol in tolerances)
    errors = ((seconds, np.abs(np.sort(values)[::-1] / wanted - 1).max()) for seconds, values in runs)
    return min((seconds, error) for seconds, error in errors if error <= ACCURACY)


def race(report, name, X):
    """Both sides give the vectors too."""
    from sklearn.decomposition import PCA

    def ours(tol, center=False):
        return fcd.MF(RANK, tol=tol, center=center, random_state=0).fit(X).singular_values_

    def pca(tol, X=X):
        return PCA(RANK, svd_solver="arpack", tol=tol, random_state=0).fit(X).singular_values_

    def arpack(tol, X=X):
        return svds(X, RANK, tol=tol, random_state=0)[1]

    repeats = 8 if X.nnz < 10**6 else 2
    for work, peer, theirs, center in (("SVD", "ARPACK", arpack, False), ("PCA", "scikit-learn", pca, True)):
        wanted = np.sort(theirs(0, X.astype(float)))[::-1]
        seconds, error = quickest(at_its_best, theirs, (0, 0.03, 0.1, 0.3), wanted, repeats)
        own, own_error = quickest(
            timed, lambda tol, center=center: ours(tol, center), (1e-4, 1e-3), wanted, repeats
        )
        default = timed(lambda center=center: ours(1e-6, center), repeats)[0]
        quality = f"{own_error:.0e}; with the default tol {default:.3g} s"
        report.add(
            f"{work} of {name}, rank {RANK}",
            peer,
            seconds,
            own,
            f"{error:.0e}",
            quality,
            None if center else 3,
        )


def write_large(path):
    """Sixty fading components, noise and means. Gives the eigenvalues of the covariance."""
    rng, gram, total = np.random.default_rng(0), 0, 0
    loadings = (rng.normal(size=(60, COLUMNS)) * 0.93 ** np.arange(60)[:, None]).astype(np.float32)
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (ROWS, COLUMNS)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(ROWS // BLOCK):
            block = rng.standard_normal((BLOCK, 60), np.float32) @ loadings + rng.random(
                (BLOCK, COLUMNS), np.float32
            )
            gram, total = gram + (block.T @ block).astype(float), total + block.sum(axis=0, dtype=float)
            (block + 10).tofile(file)
    return np.linalg.eigvalsh((gram - np.outer(total, total) / ROWS) / (ROWS - 1))[::-1]


def fit_large(path, store):
    model = fcd.MF(RANK, center=True, random_state=0).fit(path, memory="1GB", store=store)
    return model.explained_variance_.tolist()


def large(report):
    with tempfile.TemporaryDirectory() as folder:
        wanted = write_large(path := Path(folder, "large.npy"))[:RANK]
        step = call(fit_large, path, Path(folder, "model.zarr"))
    error = np.abs(step.result / wanted - 1).max()
    shown = f"{step.peak / 1e6:.0f} MB, in {step.seconds:.0f} s; variances within {error:.0e}"
    report.figure(
        f"Peak memory of PCA of 8 GB, rank {RANK}", shown, "≤ 1 GB", step.peak <= 1e9 and error < ACCURACY
    )


def run(report):
    for name, X in matrices():
        race(report, name, X)
    large(report)
