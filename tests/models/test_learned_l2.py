"""l2="auto" in `MF`, `NMF` and `CP`."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.base import clone

import factorcd as fcd
from factorcd.models import formulation
from tests.planted import factors, hidden, low_rank, modelled, relative

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
MODELS = {
    "mf": (fcd.MF(8), (80, 40), 0.7),
    "nmf": (fcd.NMF(8), (80, 40), 0.7),
    "cp": (fcd.CP(8), (25, 20, 15), 0.85),
    "nonnegative cp": (fcd.CP(8, bounds=(0, None)), (25, 20, 15), 0.85),
    "shares and sizes": (fcd.NMF(8, bounds={0: (0, 1)}), (80, 40), 0.7),
    "wide bounds": (fcd.NMF(8, bounds=(0, 1e6)), (80, 40), 0.7),
    "huber": (fcd.CP(8, loss="huber"), (25, 20, 15), 0.85),
    "no gaps": (fcd.MF(8), (80, 40), 0),
    "a whole tensor": (fcd.CP(8), (25, 20, 15), 0),
}


@pytest.mark.parametrize("name", MODELS)
def test_with_too_high_a_rank_it_is_near_the_best_given_l2(name):
    model, shape, missing = MODELS[name]
    truth, X = low_rank(shape, 3), hidden(low_rank(shape, 3, 0.3), missing)
    model.set_params(random_state=0, max_iter=150)
    errors = {
        l2: relative(modelled(model.set_params(l2=l2).fit(X)), truth) for l2 in ("auto", 0, 0.03, 0.2, 1, 3)
    }
    assert errors.pop("auto") < min(1.1 * min(errors.values()), 0.8 * errors[0])


@pytest.mark.parametrize("name", MODELS)
def test_it_does_not_depend_on_the_units(name):
    model, shape, missing = MODELS[name]
    X = hidden(low_rank(shape, 3, 0.3), missing)
    model.set_params(l2="auto", random_state=0, max_iter=150)
    assert relative(modelled(model.fit(1e4 * X)) / 1e4, modelled(model.fit(X))) < 0.02


def test_data_with_little_noise_and_a_large_mean_keeps_its_components():
    truth = low_rank((25, 20, 15), 3) + 10
    model = fcd.CP(6, l2="auto", random_state=0).fit(hidden(truth, 0.5))
    assert np.std(modelled(model) - truth) < 0.05 * truth.std()


@pytest.mark.parametrize("kind", [fcd.MF, fcd.NMF])
def test_every_form_of_the_same_cells_gives_the_same_model(kind, monkeypatch):
    """Zeros may be absent, stored or dense, and gaps may be holes in an array or absent entries."""
    monkeypatch.setattr(formulation, "_FULL_WORK", 0)
    whole = np.random.default_rng(0).poisson(low_rank((40, 30), 2) ** 2).astype(float)
    whole[7] = 0
    model = kind(2, l2="auto", init=factors(whole.shape, 2), max_iter=30, tol=0, prox=0, update="block")
    for X in (whole, hidden(whole, 0.1)):
        wanted = modelled(model.fit(X, weights=np.ones(X.shape)))
        for given in (X, sp.csr_array(X)):
            assert relative(modelled(model.fit(given)), wanted) < 1e-6


def test_a_model_of_data_with_gaps_takes_whole_rows():
    X = low_rank((60, 20), 2, 0.1)
    model = fcd.NMF(2, l2="auto", random_state=0).fit(hidden(X, 0.3))
    wanted = model.transform(X, weights=np.ones(X.shape))
    for given in (X, sp.csr_array(X)):
        np.testing.assert_allclose(model.transform(given), wanted, atol=1e-8)


@pytest.mark.parametrize(
    "model",
    [fcd.CP(3, l2="auto"), fcd.MF(3, l2="auto"), fcd.Completion(3), fcd.MF(3, l2=0.01, center=True)],
    ids=repr,
)
def test_a_models_factor_can_be_fixed_in_another_fit(model):
    X = 100 * hidden(low_rank((25, 20, 15)[: 3 if type(model) is fcd.CP else 2], 3, 0.05, signed=True), 0.2)
    model.set_params(random_state=1).fit(X)
    again = clone(model).set_params(init=model, fixed_modes=[1]).fit(X)
    np.testing.assert_array_equal(again.factors_[1], model.factors_[1])
    assert relative(modelled(again), modelled(model)) < 0.03


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_fixed_factors_may_have_any_scale(scale):
    truth, given = low_rank((25, 20, 15), 3), factors((25, 20, 15), 3, 100)
    init = [None, scale * given[1], None]
    model = fcd.CP(3, l2="auto", init=init, fixed_modes=1, random_state=0).fit(
        hidden(low_rank(truth.shape, 3, 0.1), 0.5)
    )
    assert relative(modelled(model), truth) < 0.03
