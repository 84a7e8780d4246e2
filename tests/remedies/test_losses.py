"""Messages about the losses, and the settings and data that they cannot go with."""

import numpy as np
import pytest
import scipy.sparse as sp

import factorcd as fcd
from tests.planted import modelled
from tests.remedies.following import MATRIX, U, V, cases, changed, follow, message_of

ROWS = np.outer(np.linspace(1, 2, 60), np.linspace(1, 2, 40))
COUNTS = np.random.default_rng(0).poisson(20 * MATRIX).astype(float)


def fit(X=MATRIX, model=fcd.NMF, **settings):
    return model(**{"rank": 2, "loss": "poisson", "random_state": 0, "max_iter": 2000, **settings}).fit(X)


def finds_the_matrix(model):
    return np.allclose(modelled(model), MATRIX, atol=0.03)


SIGNED = {"init": [None, V * [1, -1]], "fixed_modes": [1]}
REFUSALS = cases(
    fit,
    finds_the_matrix,
    ("Did you mean 'poisson'?", {"loss": "poison"}, {"loss": "poisson"}, {"loss": "frobenius"}),
    ("which MF does not have", {"model": fcd.MF}, {"model": fcd.NMF}, {"model": fcd.CP}),
    ("which Completion does not", {"model": fcd.Completion}, {"model": fcd.NMF, "absent": "missing"}),
    (
        "steps on a sum of squares",
        {"update": "cg"},
        *({"update": each} for each in ("auto", "multiplicative", "block")),
    ),
    ("is for the Poisson loss", {"loss": "huber", "update": "multiplicative"}, {"update": "auto"}),
    ("all of them move at once", {"order": "greedy"}, {"order": "cyclic"}),
    ("Poisson loss has none", {"mode_order": fcd.Importance(0.5)}, {"mode_order": "cyclic"}),
    ("an empty row cannot have a count", {"group": 0.1}, {"group": 0, "l1": 1e-4}),
    ('l2="auto" is learned beside', {"l2": "auto"}, {"l2": 1e-4}),
    ("needs means above zero", {"model": fcd.CP, "bounds": (-1, 9)}, {"bounds": (0, 9)}),
    ("bounds are (-inf, 0)", {"bounds": (None, 0)}, {"bounds": (0, None)}),
    ("is in fixed_modes, but", SIGNED, {"init": [U, V]}, {"fixed_modes": None}),
    ("has no value below zero", {"X": changed(MATRIX, (0, 0), -1)}, {"X": MATRIX}),
    (
        "take the entries for outliers",
        {"X": sp.csr_array(MATRIX), "loss": "huber"},
        {"absent": "missing"},
        {"loss": "poisson"},
    ),
)
OTHERS = [
    *cases(
        lambda loss: fcd.diagnostics.outliers(fit(X := changed(ROWS, (3, 4), 50), loss=loss, rank=1), X, 1),
        lambda table: table.index.tolist() == [(3, 4)],
        ("discounts no cell", {"loss": "squared"}, {"loss": "huber"}),
    ),
]


@pytest.mark.parametrize("case", [*REFUSALS, *OTHERS])
def test_remedy(case):
    follow(case)


def test_the_l2_that_is_named_tames_a_poisson_model():
    X = changed(COUNTS, (0, 0), np.nan)
    start = [np.c_[np.ones(size), 30 * (np.arange(size) == 0)] for size in X.shape]
    X[0, 1:], X[1:, 0] = 3 * X[0, 1:], 3 * X[1:, 0]
    with pytest.warns(fcd.FactorCDWarning, match="Give l2=") as caught:
        fit(X, init=start, max_iter=50, tol=0)
    l2 = float(str(caught[0].message).split("l2=")[1].split(",")[0])
    assert modelled(fit(X, init=start, l2=l2)).max() < 2 * np.nanmax(X)


def test_the_squared_loss_takes_the_values_that_poisson_s_refuses():
    centred = MATRIX - MATRIX.mean(axis=0)
    assert 'loss="squared"' in message_of(fit, centred, fcd.CP)
    np.testing.assert_allclose(modelled(fit(centred, fcd.CP, loss="squared")), centred, atol=1e-4)
