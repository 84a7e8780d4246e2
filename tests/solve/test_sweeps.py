"""Sweeps from a given start, against NumPy and against the peers."""

import numpy as np
import pytest
import scipy.sparse as sp

import factorcd as fcd
from tests.planted import als_sweep, as_entries, factors, full, hidden, low_rank, relative

TEXTBOOK = {"update": "block", "prox": 0, "extrapolate": False, "tol": 0}
SHAPES = [(9, 7), (7, 30), (6, 5, 4), (3, 4, 5, 6), (3, 2, 4, 3, 2)]
pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")


def forms(shape):
    """Each way to give data, with the targets and weights that it stands for."""
    X, rng = low_rank(shape, 3, 0.1), np.random.default_rng(1)
    few, most, weights = hidden(X, 0.04), hidden(X, 0.5), rng.random(shape) * (rng.random(shape) > 0.1)
    stored = sp.coo_array(np.nan_to_num(most))
    yield X, {}, {}, X, np.ones(shape)
    yield np.asfortranarray(X), {}, {}, X, np.ones(shape)
    yield few, {}, {}, few, ~np.isnan(few)
    yield most, {}, {}, most, ~np.isnan(most)
    yield X, {}, {"weights": weights}, X, weights
    yield stored, {}, {}, most, np.ones(shape)
    yield as_entries(most), {"absent": "missing"}, {}, most, ~np.isnan(most)
    with_nan = np.where(np.isnan(few), np.nan, np.nan_to_num(most))
    yield sp.coo_array(with_nan), {}, {}, with_nan, ~np.isnan(with_nan)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("prox", [0, 0.3])
def test_every_form_of_data_gives_the_textbook_sweeps(shape, prox):
    start = factors(shape, 3)
    for X, settings, options, targets, weights in forms(shape):
        model = fcd.CP(
            3, l2=0.002, init=start, max_iter=2 - bool(prox), **TEXTBOOK | {"prox": prox}, **settings
        )
        wanted = start
        for _ in range(model.fit(X, **options).n_iter_):
            wanted = als_sweep(targets, weights, wanted, 0.002, prox)
        assert relative(full(model.factors_), full(wanted)) < 1e-10
        loss = np.sum(weights * (np.nan_to_num(targets) - full(wanted)) ** 2) / 2
        last = model.history_.iloc[-1]
        assert last.error == pytest.approx(np.sqrt(2 * loss / np.nansum(weights * targets**2)))
        penalized = model.factors_ if prox else wanted  # textbook sweeps are not balanced
        assert last.objective == pytest.approx(loss + 0.001 * sum(np.sum(each**2) for each in penalized))


@pytest.mark.parametrize("share", [0, 0.04, 0.5])
def test_l2_scaled_by_count(share):
    X, start = hidden(low_rank((12, 9), 3, 0.1), share), factors((12, 9), 3)
    model = fcd.MF(3, l2=0.05, l2_scale="count", init=start, max_iter=1, **TEXTBOOK).fit(X)
    seen = ~np.isnan(X)
    wanted = als_sweep(X, seen, start, [0.05 * seen.sum(axis=1), 0.05 * seen.sum(axis=0)])
    assert relative(full(model.factors_), full(wanted)) < 1e-10


@pytest.mark.parametrize("scale", [1, 300])
def test_biases_are_solved_with_their_rows(scale):
    X, (users, items) = scale * hidden(low_rank((12, 9), 3, 0.1), 0.3), factors((12, 9), 2)
    model = fcd.Completion(2, l2=0.5, init=[users, items], max_iter=2, clip=False, **TEXTBOOK).fit(X)
    rest, sides = X - np.nanmean(X), [np.c_[users, np.zeros(12)], np.c_[items, np.zeros(9)]]
    for mode in (0, 1, 0, 1):
        z = np.c_[sides[1 - mode][:, :2], np.ones(len(sides[1 - mode]))]
        for i, x in enumerate((rest.T if mode else rest) - sides[1 - mode][:, 2]):
            seen = ~np.isnan(x)
            sides[mode][i] = np.linalg.solve(z[seen].T @ z[seen] + 0.5 * np.eye(3), z[seen].T @ x[seen])
    wanted = np.nanmean(X) + sides[0][:, :2] @ sides[1][:, :2].T + sides[0][:, 2:] + sides[1][:, 2]
    assert relative(model.predict(*np.indices(X.shape).reshape(2, -1)), wanted.ravel()) < 1e-9
    assert relative(model.biases_[1], sides[1][:, 2]) < 1e-9


@pytest.mark.parametrize("sweeps", [1, 4])
def test_textbook_als_equals_tensorly(sweeps):
    from tensorly.cp_tensor import CPTensor
    from tensorly.decomposition import parafac

    X, start = low_rank((8, 7, 6), 3, 0.1), CPTensor((np.ones(3), factors((8, 7, 6), 3)))
    model = fcd.CP(3, init=start, max_iter=sweeps, **TEXTBOOK).fit(X)
    assert (
        relative(model.to_tensorly().to_tensor(), parafac(X, 3, sweeps, init=start, tol=0).to_tensor())
        < 1e-10
    )


@pytest.mark.parametrize("sweeps", [1, 5])
@pytest.mark.parametrize("sparse", [False, True])
def test_one_coordinate_pass_equals_scikit_learn(sweeps, sparse):
    from sklearn.decomposition import NMF

    X, (W, H) = np.nan_to_num(hidden(low_rank((70, 9), 4), 0.3)), factors((70, 9), 3)
    X = sp.csr_array(X) if sparse else X
    settings = TEXTBOOK | {"update": "coordinate", "inner_iter": 1, "l2": [0.045, 0.35], "l1": [0.045, 0.35]}
    model = fcd.NMF(3, init=[W, H], max_iter=sweeps, **settings).fit(X)
    peer = NMF(3, init="custom", max_iter=sweeps, tol=0, alpha_W=0.01, l1_ratio=0.5)
    wanted = peer.fit_transform(X, W=W.copy(), H=H.T.copy()) @ peer.components_
    assert relative(full(model.factors_), wanted) < 1e-10


def test_exact_sweeps_equal_implicit():
    from implicit.cpu.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    counts, start = (
        sp.csr_matrix(np.random.default_rng(0).poisson(0.3, (40, 25)).astype(float)),
        factors((40, 25), 4),
    )
    model = fcd.ImplicitMF(4, l2=0.7, alpha=3, confidence="linear", init=start, max_iter=3, **TEXTBOOK).fit(
        counts
    )
    counts.data = 1 + 3 * counts.data
    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(4, 0.7, iterations=3, use_cg=False, dtype=np.float64)
        peer.user_factors, peer.item_factors = (each.copy() for each in start)
        peer.fit(counts, show_progress=False)
    assert relative(full(model.factors_), peer.user_factors @ peer.item_factors.T) < 1e-6


@pytest.mark.parametrize("share", [0, 0.4])
@pytest.mark.parametrize("update", ["coordinate", "gradient", "cg"])
def test_at_rank_one_all_updates_are_the_same(update, share):
    X, start = hidden(low_rank((8, 7, 6), 3, 0.1), share), factors((8, 7, 6), 1)
    exact, other = (
        fcd.CP(1, init=start, max_iter=3, **TEXTBOOK | {"update": each}).fit(X) for each in ("block", update)
    )
    assert relative(full(other.factors_), full(exact.factors_)) < 1e-10


def test_mode_orders_follow_their_rules():
    X, start = low_rank((8, 7, 6), 3, 0.1), factors((8, 7, 6), 2)

    def after(modes):
        parts = list(start)
        for mode in modes:
            axes = [mode, *(other for other in range(3) if other != mode)]
            parts[mode] = als_sweep(
                X.transpose(axes), np.ones(X.shape).transpose(axes), [parts[a] for a in axes]
            )[0]
        return full(parts)

    best = []
    for _ in range(3):
        best.append(min(range(3), key=lambda mode: relative(after([*best, mode]), X)))
    for order, modes in [
        ("symmetric", [0, 1, 2, 1, 0]),
        ([2, 0, 2, 1], [2, 0, 2, 1]),
        ("max_improvement", best),
    ]:
        model = fcd.CP(2, init=start, mode_order=order, max_iter=1, **TEXTBOOK).fit(X)
        assert relative(full(model.factors_), after(modes)) < 1e-10
