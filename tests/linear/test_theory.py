"""The compiled steps against their NumPy twins, and against the rates that are proved for them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model

from factorcd.kernels.linear import Curvature
from factorcd.linear import minimize
from factorcd.linear.design import Design
from factorcd.linear.losses import Softmax, Squares
from factorcd.linear.model import Model
from factorcd.linear.passes import anderson, approx, improve
from factorcd.linear.penalty import entrywise, gains, separable, violations
from factorcd.orders import Importance, Order

N = 12


def least_squares(A, y, **terms):
    """½ ‖Ax − y‖² plus a penalty, at x = 0."""
    size, loss = A.shape[1], Squares(y[None], np.ones(len(y)))
    slopes, curvature = loss.expand(np.zeros((1, len(y))))
    penalty, x = entrywise(size, **terms), np.zeros((size, 1))
    return Model(Design.of(A), curvature, penalty, (A**2).sum(axis=0), np.arange(size), x, slopes)


def value(model):
    return (model.slopes**2).sum() / 2 + model.penalty["l1"] @ abs(model.x[:, 0])


def instance(rows, seed=0):
    """Correlated columns whose constants span a factor of a hundred."""
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(rows, N)) + 0.7 * rng.normal(size=(rows, 1))) * np.geomspace(1, 10, N)
    return A, A @ rng.normal(size=N) + rng.normal(size=rows)


def compiled_means(A, y, order, l1):
    """The objective after each of 20 N steps, as a mean over seeded runs."""
    runs = np.empty((50, 20 * N))
    for seed, run in enumerate(runs):
        model, rng = least_squares(A, y, l1=l1), np.random.default_rng(seed)
        visits = np.concatenate([order.draw(model.blocks, rng, model.lipschitz) for _ in range(20)])
        for k in range(len(run)):
            model.step(visits[k : k + 1])
            run[k] = value(model)
    return np.arange(1, 20 * N + 1), runs.mean(axis=0)


def minimize_means(A, y, order, l1):
    """The same after each of 10 sweeps, through the public function."""
    options = {
        "gradient": lambda x, i: A[:, i] @ (A @ x - y),
        "lipschitz": (A**2).sum(axis=0),
        "order": Importance(order.gamma) if order.rule == "importance" else order.rule,
    }
    runs = [
        minimize(
            lambda x: ((A @ x - y) ** 2).sum() / 2,
            np.zeros(N),
            l1=l1,
            max_iter=10,
            tol=0,
            random_state=seed,
            **options,
        ).history["objective"]
        for seed in range(30)
    ]
    return N * np.arange(1, 11), np.mean(runs, axis=0)


both = pytest.mark.parametrize("means", [compiled_means, minimize_means])


@both
@pytest.mark.parametrize("rows", [8, 40])
def test_rate_of_the_uniform_order_on_a_composite_objective(means, rows):
    A, y = instance(rows)
    optimum = linear_model.Lasso(5 / rows, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, y).coef_
    best = ((A @ optimum - y) ** 2).sum() / 2 + 5 * abs(optimum).sum()
    k, objectives = means(A, y, Order("random"), 5.0)
    constant = (1 - 1 / N) * (y @ y / 2 - best) + (A**2).sum(axis=0) @ optimum**2 / 2
    assert np.all(objectives - best <= N / (k + N) * constant)


@both
def test_linear_rate_of_sampling_by_the_constants(means):
    A, y = instance(40)
    A /= np.geomspace(1, 5, N)  # better conditioned, so that the bound falls far within the run
    best, mu = np.linalg.lstsq(A, y)[1][0] / 2, np.linalg.eigvalsh(A.T @ A)[0]
    k, objectives = means(A, y, Order("importance"), 0.0)
    assert np.all(objectives - best <= (1 - mu / (A**2).sum()) ** k * (y @ y / 2 - best))


def test_the_linear_rate_is_met_exactly_where_it_is_tight():
    """On a diagonal problem with all of its error in the flattest coordinate, E[gap] = (1 − μ/ΣL)ᵏ."""
    constants, runs = np.array([1.0, 2.0, 3.0, 4.0]), []
    for seed in range(2000):
        model = least_squares(np.diag(np.sqrt(constants)), np.eye(4)[0])
        model.step(Order("importance").draw(model.blocks, np.random.default_rng(seed), constants))
        runs.append(2 * value(model))
    assert np.mean(runs) == pytest.approx(0.9**4, abs=0.035)  # three standard errors


@both
@pytest.mark.parametrize("gamma", [0.0, 0.5, 1.0])
def test_rate_of_sampling_by_a_power_of_the_constants(means, gamma):
    A, y = instance(40)
    best, constants = np.linalg.lstsq(A, y)[1][0] / 2, (A**2).sum(axis=0)
    scaled = A / np.sqrt(constants ** (1 - gamma))
    squared_radius = 2 * (y @ y / 2 - best) / np.linalg.eigvalsh(scaled.T @ scaled)[0]  # of an ellipsoid
    k, objectives = means(A, y, Order("importance", gamma), 0.0)
    assert np.all(objectives - best <= 2 * squared_radius * (constants**gamma).sum() / k)


def test_approx_equals_its_twin_on_whole_vectors():
    A, y = instance(20)
    constants, rng = (A**2).sum(axis=0), np.random.default_rng(0)
    x, z, theta = np.zeros(N), np.zeros(N), 1 / N
    for i in np.concatenate([rng.choice(N, N) for _ in range(6)]):
        x, stiffness = (1 - theta) * x + theta * z, N * theta * constants[i]
        pull = stiffness * z[i] - A[:, i] @ (A @ x - y)
        step = (pull - pull.clip(-5, 5)) / stiffness - z[i]
        z[i], x[i] = z[i] + step, x[i] + N * theta * step
        theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
    assert_allclose(approx(least_squares(A, y, l1=5.0), 6, np.random.default_rng(0))[:, 0], x, atol=1e-10)


def test_approx_beats_plain_random_steps_on_a_chain():
    A, y = np.eye(40) - np.eye(40, k=-1), np.ones(40)
    plain, rng = least_squares(A, y), np.random.default_rng(0)
    accelerated = approx(plain, 300, rng)[:, 0]
    plain.step(rng.choice(40, 40 * 300))
    assert ((A @ accelerated - y) ** 2).sum() / 2 < value(plain) / 20


def test_anderson_finds_the_fixed_point_of_a_small_linear_map():
    trail = np.array([3 + np.array([0.9, 0.5, -0.7]) ** k for k in range(6)])
    assert_allclose(anderson(trail[:, :, None]), 3, atol=1e-6)


@pytest.mark.parametrize("rule", ["greedy", "max_improvement"])
def test_adaptive_orders_choose_as_their_rules_say(rule):
    A, y = instance(20)
    constants, x, model = (A**2).sum(axis=0), np.zeros(N), least_squares(A, y, l1=5.0)
    for _ in range(2 * N):
        slopes = A.T @ (A @ x - y)
        pulls = constants * x - slopes
        new = (pulls - pulls.clip(-5, 5)) / constants
        distances = np.where(x == 0, (abs(slopes) - 5).clip(0), abs(slopes + 5 * np.sign(x)))
        falls = 5 * (abs(x) - abs(new)) - (new - x) * (slopes + constants * (new - x) / 2)
        chosen = (distances if rule == "greedy" else falls).argmax()
        x[chosen] = new[chosen]
    improve(model, Order(rule), None, np.random.default_rng(0), effort=1)  # ends after its second pass
    assert_allclose(model.x[:, 0], x, atol=1e-10)


@pytest.mark.parametrize(
    "terms", [{"l1": 2.0, "l2": 0.5}, {"group": 4.0}, {"tilt": 1.0, "low": 0, "high": 0.02}]
)
@pytest.mark.parametrize("hessian", ["ones", "diagonal", "softmax"])
def test_block_steps_equal_their_twin(regression, form, terms, hessian):
    A, _, weights = regression(30, 8)
    rng, edges = np.random.default_rng(0), [0, 1, 4, 6, 8]
    loss = Softmax(np.eye(3)[:, rng.integers(3, size=30)], weights)
    slopes, (h, q) = loss.expand(rng.normal(size=(3, 30)))
    nothing = np.empty((0, 0))
    curvature = Curvature(nothing if hessian == "ones" else h, q if hessian == "softmax" else nothing)
    h, q = (1 if hessian == "ones" else h), (q if hessian == "softmax" else 0 * q)
    penalty, x = separable(np.diff(edges), **terms), np.zeros((8, 3))
    model = Model(
        Design.of(form(A)), curvature, penalty, np.full(4, 300.0), np.arange(4), x.copy(), slopes.copy()
    )
    visits, g = rng.integers(4, size=30), penalty[0]
    for block in visits:
        rows, change = slice(*edges[block : block + 2]), (A @ x).T
        current = slopes + h * change - q * (q * change).sum(axis=0)
        pull = 300 * x[rows] - A[:, rows].T @ current.T + g["tilt"]
        pull -= pull.clip(-g["l1"], g["l1"])
        pull *= max(1 - g["group"] / (np.linalg.norm(pull) or 1), 0)
        x[rows] = (pull / (300 + g["l2"])).clip(g["low"], g["high"])
    model.step(visits)
    assert x.any()
    assert_allclose(model.x, x, atol=1e-12)


def test_gains_from_zero_are_the_conjugate_and_violations_the_distance():
    penalty, blocks = entrywise(3, l1=1.0, l2=2.0), np.arange(3)
    gradient, x = np.array([[0.5], [-3.0], [2.0]]), np.array([[0.0], [1.0], [0.0]])
    assert_allclose(
        gains(penalty, blocks, np.zeros(3), 0 * x, gradient), (abs(gradient[:, 0]) - 1).clip(0) ** 2 / 4
    )
    distances, free = violations(penalty, blocks, x, gradient)
    assert distances.tolist() == [0, 0, 1] and free.tolist() == [False, True, False]
