import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso

from factorcd.errors import ConvergenceWarning, InputError
from factorcd.linear import minimize

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(30, 6)) * np.linspace(1, 2, 6), RNG.normal(size=30)
BLOCKS = [[5, 0], [1], [2, 4, 3]]
CONSTANTS = [np.linalg.norm(A[:, block], 2) ** 2 for block in BLOCKS]


def squares(x):
    return ((A @ x - Y) ** 2).sum() / 2


def gradient(x, i):
    return A[:, BLOCKS[i]].T @ (A @ x - Y)


def minimizer(x, i, prox):
    part = A[:, BLOCKS[i]]
    return x[BLOCKS[i]] - np.linalg.solve(part.T @ part + prox * np.eye(part.shape[1]), gradient(x, i))


def run(**options):
    return minimize(
        squares, np.zeros(6), **{"blocks": BLOCKS, "lipschitz": CONSTANTS, "random_state": 0, **options}
    )


@pytest.mark.parametrize(
    "steps", [{"gradient": gradient}, {"minimizer": minimizer}], ids=["gradient", "exact"]
)
@pytest.mark.parametrize("prox", [0, 5.0, "auto"])
def test_every_order_and_prox_reaches_the_minimum(order, steps, prox):
    result = run(order=order(3), prox=prox, **steps)
    assert_allclose(result.x, np.linalg.lstsq(A, Y)[0], atol=1e-7)
    assert result.converged and result.fun == squares(result.x) and result.n_iter == len(result.history)
    assert np.diff(result.history["objective"]).max() < 1e-12


@pytest.mark.parametrize("order", ["cyclic", "greedy"])
def test_gradient_steps_take_l1_and_bounds(order):
    peer = Lasso(4 / 30, fit_intercept=False, tol=1e-14).fit(A, Y)
    assert_allclose(run(gradient=gradient, l1=4, order=order).x, peer.coef_, atol=1e-7)
    box = lsq_linear(A, Y, (0, 0.05), method="bvls")
    assert_allclose(run(gradient=gradient, bounds=(0, 0.05), order=order).x, box.x, atol=1e-7)


def test_an_unlucky_random_sweep_is_not_taken_for_convergence():
    for seed in range(60):
        result = minimize(lambda x: x @ x, [1, 1], minimizer=lambda *_: 0, order="random", random_state=seed)
        assert not result.x.any()


def test_a_callback_stops_the_descent_and_running_out_warns():
    assert run(gradient=gradient, callback=lambda x: True).n_iter == 1
    with pytest.warns(ConvergenceWarning, match="2 sweeps"):
        assert not run(gradient=gradient, max_iter=2).converged


def powell(x):
    return -(x[0] * x[1] + x[1] * x[2] + x[2] * x[0]) + ((abs(x) - 1).clip(0) ** 2).sum()


def powell_path(prox, sweeps):
    """Every point from which an exact step was taken, and the result."""
    path = []

    def exact(x, i, prox):
        path.append(x)
        pull = x[i - 1] + x[i - 2] + prox * x[i]
        return pull / prox if abs(pull) < prox else (pull + 2 * np.sign(pull)) / (2 + prox)

    start = [-1 - 0.01, 1 + 0.01 / 2, -1 - 0.01 / 4]
    result = minimize(powell, start, minimizer=exact, prox=prox, max_iter=sweeps, tol=0)
    return np.array(path), result


def test_exact_steps_circle_six_corners_of_powells_cube():
    path, result = powell_path(0, sweeps=25)
    circle = path[:36]
    assert abs(abs(circle) - 1).max() <= 0.0101
    assert len({tuple(corner) for corner in np.sign(circle)}) == 6
    assert_array_equal(np.sign(circle[6:]), np.sign(circle[:-6]))
    slopes = circle - circle.sum(axis=1, keepdims=True) + 2 * (circle - circle.clip(-1, 1))
    assert np.linalg.norm(slopes, axis=1).min() > 1.9  # none of them is near a stationary point
    assert_allclose(result.history["objective"][:12], 1, atol=0.01)
    assert result.fun < 0  # rounding has ended the cycle


@pytest.mark.parametrize("prox", [0.1, 1.0])
def test_the_proximal_term_leaves_powells_cycle_at_once(prox):
    objectives = powell_path(prox, sweeps=4)[1].history["objective"]
    assert objectives[1] < 0 and objectives[3] < -3


@pytest.mark.parametrize("prox", [0, 1.0])
def test_exact_steps_stall_where_a_kink_is_not_separable(prox):
    def kinked(x):
        return abs(x[0] - x[1]) - x.min()

    def exact(x, i, prox):
        grid = np.linspace(0, 1, 65)
        return min(grid, key=lambda t: kinked(np.array([t, x[1 - i]])) + prox * (t - x[i]) ** 2 / 2)

    result = minimize(kinked, [0.75, 0.25], minimizer=exact, prox=prox)
    assert result.converged and result.x.tolist() == [0.25, 0.25]
    assert result.fun > kinked(np.ones(2)) + 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "Give gradient and lipschitz, or minimizer"),
        ({"gradient": gradient, "lipschitz": None}, "Give gradient and lipschitz"),
        ({"gradient": gradient, "lipschitz": [1, 2]}, "lipschitz has shape"),
        ({"gradient": gradient, "lipschitz": -1}, "lipschitz is -1"),
        ({"gradient": gradient, "lipschitz": 0}, "a lipschitz of 0"),
        ({"gradient": gradient, "lipschitz": 1e-3}, "function returned inf"),
        ({"gradient": gradient, "blocks": [[0, 1, 2], [2, 3, 4, 5]]}, r"blocks overlap at \[2\]"),
        ({"gradient": gradient, "prox": -1}, "prox is -1"),
        ({"gradient": lambda x, i: x}, "Return 2 finite numbers"),
        ({"minimizer": lambda *_: [np.nan, 0]}, "minimizer returned"),
        ({"minimizer": minimizer, "l1": 1}, "apply to gradient steps"),
        ({"minimizer": minimizer, "lipschitz": None, "order": "importance"}, "Give lipschitz"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_bad_input_is_refused_by_name(options, cause):
    with pytest.raises(InputError, match=cause):
        run(**options)


def test_a_start_with_nan_is_refused():
    with pytest.raises(InputError, match="x0"):
        minimize(squares, [np.nan], minimizer=minimizer)
