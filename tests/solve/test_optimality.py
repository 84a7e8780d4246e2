"""What the fits converge to."""

import itertools

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import factorcd as fcd
from benchmarks.workloads import angle_tensor, collinear_tensor
from factorcd.orders import RULES
from tests.planted import factors, full, gradient, hidden, low_rank, modelled, relative

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")

PENALTIES = [
    {"l2": 0.3},
    {"bounds": (0, None), "l2": 0.1},
    {"bounds": (0.1, 0.6)},
    {"l1": 0.3, "l2": 0.1},
    {"l1": [0.2, 0.5], "bounds": [(0, None), (-0.4, 0.7)]},
    {"group": 1.5, "l2": 0.1},
    {"group": 0.8, "l1": 0.1, "bounds": (0, 0.8)},
]


def stationarity(X, model, mode):
    """How far a proximal gradient step would move the factor: zero exactly where it is optimal."""
    penalty, factor = model._formulation.penalties(model._fitted.modes)[mode], model.factors_[mode]
    aim = factor - gradient(X, ~np.isnan(X), model.factors_, mode) - penalty.l2 * factor
    norms = np.linalg.norm(factor, axis=1, keepdims=True)
    aim -= penalty.group * factor / np.where(norms, norms, 1)
    moved = (np.sign(aim) * (np.abs(aim) - penalty.l1).clip(0)).clip(penalty.lower, penalty.upper)
    aside = np.sign(aim) * (np.abs(aim) - penalty.l1).clip(0) * (moved != 0)
    at_zero = np.linalg.norm(aside, axis=1) - penalty.group
    return np.where(norms[:, 0] > 0, np.abs(moved - factor).max(axis=1), at_zero).max()


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
@pytest.mark.parametrize("share", [0, 0.4])
def test_one_block_update_is_exact_under_any_penalty(penalty, share):
    X, start = hidden(low_rank((30, 12), 4, 0.5, signed=True) / 2, share), factors((30, 12), 5)
    model = fcd.MF(5, **penalty, update="block", prox=0, init=start, fixed_modes=[1], max_iter=1, tol=0).fit(
        X
    )
    assert stationarity(X, model, 0) < 1e-9


@pytest.mark.parametrize("penalty", PENALTIES[:-1], ids=str)
@pytest.mark.parametrize("update", ["auto", "gradient"])
def test_fits_meet_their_optimality_conditions(penalty, update):
    X = hidden(low_rank((14, 10), 2, 0.3), 0.05)
    model = fcd.MF(2, **penalty, update=update, tol=1e-12, max_iter=3000, random_state=0).fit(X)
    assert max(stationarity(X, model, mode) for mode in (0, 1)) < 1e-4


def test_transform_under_bounds_equals_scipy_even_where_clipping_would_not():
    X, start = low_rank((20, 12), 4, 0.5, signed=True), factors((20, 12), 6)
    model = fcd.MF(6, bounds=(-0.2, 1), init=start, fixed_modes=[1]).fit(X)
    wanted = [lsq_linear(start[1], row, (-0.2, 1), method="bvls").x for row in X]
    np.testing.assert_allclose(model.transform(X), wanted, atol=1e-8)


@pytest.mark.parametrize("init", ["random", "svd"])
@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
def test_mf_is_the_truncated_svd(init, shape):
    X = low_rank(shape, 5, 0.3, signed=True)
    model = fcd.MF(4, init=init, tol=1e-12, random_state=0).fit(X)
    left, values, right = np.linalg.svd(X)
    assert relative(full(model.factors_), left[:, :4] * values[:4] @ right[:4]) < 1e-5
    np.testing.assert_allclose(
        np.abs(model.components_), np.abs(right[:4]) * np.sqrt(values[:4, None]), atol=1e-4
    )


MODELS = {
    "mf": lambda **settings: fcd.MF(2, l2=0.05, **settings),
    "nmf": lambda **settings: fcd.NMF(2, l1=0.05, **settings),
    "cp": lambda **settings: fcd.CP(2, l2=0.05, **settings),
    "completion": lambda **settings: fcd.Completion(2, l2=0.3, **settings),
    "learned": lambda **settings: fcd.Completion(2, **settings),
    "implicit": lambda **settings: fcd.ImplicitMF(2, l2=0.3, alpha=2, **settings),
}
ORDERS = [*RULES, fcd.Importance(0.5), "given"]


def grid(name, share, orders):
    X = hidden(np.abs(low_rank((12, 10, 6) if name == "cp" else (24, 16), 2, 0.2)), share)
    for update, order in itertools.product(["block", "coordinate", "gradient", "cg", "subspace"], orders):
        ordering = {"order": order, "mode_order": order}
        if order == "given":
            ordering = {"order": [1, 0, 1], "mode_order": [*range(X.ndim)][::-1]}
        if name != "nmf" or update not in ("cg", "subspace"):
            yield X, MODELS[name](update=update, random_state=0, tol=0, **ordering)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("share", [0, 0.05, 0.4])
def test_every_update_and_order_descends_without_extrapolation(name, share):
    for X, model in grid(name, share, ORDERS):
        objectives = model.set_params(max_iter=8, extrapolate=False).fit(X).history_.objective
        assert np.diff(objectives).max() <= 1e-9 * abs(objectives[0]), model
        assert objectives.iloc[-1] < objectives[0], model


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "orders", [["shuffled"], pytest.param(ORDERS, marks=pytest.mark.slow)], ids=["one", "all"]
)
def test_every_update_and_order_is_the_same_on_dask(name, orders, client):
    for place, share in enumerate((0.05, 0, 0.4)):
        for X, model in grid(name, share, orders[place::3]):
            here = modelled(model.set_params(max_iter=2).fit(X))
            assert relative(modelled(model.fit(X, client=client)), here) < 1e-10, model


@pytest.mark.parametrize("name", MODELS)
def test_the_model_returned_is_the_best_sweep(name):
    X, model = next(grid(name, 0.4, ["cyclic"]))
    history = model.set_params(max_iter=40).fit(X).history_
    assert model._fitted.facts.objective == pytest.approx(history.objective.min())


@pytest.mark.parametrize("name", [name for name in MODELS if name != "nmf"])
@pytest.mark.parametrize("share", [0, 0.4])
def test_random_subspaces_reach_the_objective_of_block(name, share):
    X, model = next(grid(name, share, ["cyclic"]))
    model.set_params(tol=1e-11, max_iter=5000)
    exact, found = (model.set_params(update=each).fit(X).history_.objective for each in ("block", "subspace"))
    assert found.min() == pytest.approx(exact.min(), rel=1e-5)
    assert found[0] != exact[0]


def test_subspaces_follow_the_seed():
    X, start = low_rank((20, 12), 4, 0.5), factors((20, 12), 6)
    fits = (
        fcd.MF(6, update="subspace", init=start, max_iter=2, tol=0, random_state=seed) for seed in (1, 1, 2)
    )
    first, again, other = (model.fit(X).factors_[0] for model in fits)
    assert np.array_equal(first, again) and not np.allclose(first, other)


@pytest.mark.parametrize(
    "model", [fcd.NMF(), fcd.MF(l1=0.1), fcd.CP(bounds=(0, 1)), fcd.MF(group=[0, 1])], ids=repr
)
def test_subspaces_are_refused_with_bounds_or_sparsity(model):
    with pytest.raises(fcd.FactorCDError, match=r'random directions that mix all .* Give update="block"'):
        model.set_params(update="subspace").fit(np.ones((4, 4)))


def sweeps_to_exact(X, rank, seed, **settings):
    model = fcd.CP(rank, init=factors(X.shape, rank, seed), max_iter=3000, tol=0, **settings)
    return model.fit(X, callback=lambda row: row["error"] < 1e-4).n_iter_


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "rank", "fewer"),
    [(angle_tensor(np.pi / 12), 3, 4), (collinear_tensor(), 5, 6)],
    ids=["angle", "collinear"],
)
def test_defaults_get_out_of_swamps(X, rank, fewer):
    ours = [sweeps_to_exact(X, rank, seed) for seed in range(16)]
    plain = [sweeps_to_exact(X, rank, seed, prox=0, extrapolate=False) for seed in range(16)]
    assert max(ours) < 3000
    assert fewer * np.median(ours) <= np.median(plain)


@pytest.mark.parametrize("seed", range(4))
def test_on_noisy_data_the_defaults_end_no_worse_than_plain_als(seed):
    X, start = low_rank((15, 12, 10), 3, 0.2, seed), factors((15, 12, 10), 3, seed)
    ours, plain = (
        fcd.CP(3, init=start, **settings).fit(X) for settings in ({}, {"prox": 0, "extrapolate": False})
    )
    assert ours.history_.objective.min() <= plain.history_.objective.min() * (1 + 1e-6)


def test_more_starts_keep_the_best():
    X = np.random.default_rng(0).random((12, 12)) ** 4
    errors = [
        relative(full(fcd.NMF(5, n_init=starts, random_state=1).fit(X).factors_), X) for starts in (1, 3, 8)
    ]
    assert errors[0] >= errors[1] >= errors[2] < errors[0]
