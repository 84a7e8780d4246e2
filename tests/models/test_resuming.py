"""Fits with a store."""

import numpy as np
import pytest
import xarray
import zarr

import factorcd as fcd
from factorcd.storage.stores import open_store
from tests.planted import as_table, hidden, low_rank, modelled

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
RATINGS = hidden(low_rank((40, 30), 3, 0.1).clip(0), 0.4)
CASES = {
    "wide mf": (lambda: fcd.MF(3, l2=0.1), low_rank((12, 40), 3, 0.1)),
    "nmf with restarts": (lambda: fcd.NMF(3, n_init=3, order="shuffled"), RATINGS),
    "cp": (lambda: fcd.CP(3, l1=0.01, mode_order="random"), low_rank((8, 7, 6), 3, 0.1)),
    "learned": (lambda: fcd.Completion(3), RATINGS),
    "whitened": (lambda: fcd.ImplicitMF(3, update="cg"), RATINGS),
}


def crash_after(sweeps):
    left = iter(range(sweeps - 1))

    def callback(row):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize("name", CASES)
def test_an_interrupted_fit_resumes_to_the_same_model(name, tmp_path):
    make, X = CASES[name]
    model, store = make().set_params(max_iter=9, tol=0, random_state=0), tmp_path / "model.zarr"
    wanted, history, seen = modelled(model.fit(X)), model.history_, []
    stops = [3, 3, 7][: 2 + (model.n_init > 1)]
    for sweeps in stops:
        with pytest.raises(KeyboardInterrupt):
            model.fit(X, store=store, callback=crash_after(sweeps))
    with pytest.raises(fcd.FactorCDError, match="not finished"):
        fcd.load(store)
    np.testing.assert_array_equal(
        modelled(model.set_params(n_jobs=1).fit(X, store=store, callback=seen.append)), wanted
    )
    assert len(seen) == 9 * model.n_init - sum(stops)
    assert model.history_.objective.equals(history.objective)
    np.testing.assert_array_equal(modelled(model.fit(X, store=store, callback=crash_after(1))), wanted)
    longer = modelled(model.set_params(max_iter=12).fit(X, store=store))
    np.testing.assert_array_equal(longer, modelled(model.fit(X)))


def test_a_drawn_seed_is_kept(tmp_path):
    model, store = fcd.NMF(3, order="random", max_iter=6, tol=0), tmp_path / "model.zarr"
    with pytest.raises(KeyboardInterrupt):
        model.fit(RATINGS, store=store, callback=crash_after(2))
    resumed = modelled(model.fit(RATINGS, store=store))
    np.testing.assert_array_equal(
        resumed, modelled(model.set_params(random_state=open_store(store).meta["seed"]).fit(RATINGS))
    )


def test_another_call_is_refused_and_changes_nothing(tmp_path):
    store = tmp_path / "model.zarr"
    model = fcd.MF(3, max_iter=4).fit(RATINGS, store=store)
    wanted = modelled(model)
    for other, X, message in [
        (fcd.MF(2, max_iter=4), RATINGS, "rank=3 where this call has 2"),
        (fcd.MF(3, max_iter=3), RATINGS, "max_iter=4"),
        (fcd.NMF(3, max_iter=4), RATINGS, "model='mf'"),
        (fcd.MF(3, max_iter=4), RATINGS + 1, "other data"),
    ]:
        with pytest.raises(fcd.FactorCDError, match=message):
            other.fit(X, store=store)
    with pytest.raises(fcd.FactorCDError, match="overwrite=True"):
        model.save(store)
    np.testing.assert_array_equal(modelled(fcd.load(store)), wanted)


def test_factors_open_in_plain_zarr_and_xarray(tmp_path):
    table = as_table(RATINGS).assign(user=lambda table: table.user.map("{:03}".format))
    model = fcd.Completion(3).fit(table, store=tmp_path / "model.zarr")
    np.testing.assert_array_equal(zarr.open(tmp_path / "model.zarr", mode="r")["factor_1"], model.factors_[1])
    opened = xarray.open_zarr(tmp_path / "model.zarr")
    np.testing.assert_array_equal(opened.factor_0.sel(ids_0="007"), model.factors_[0][7])
    np.testing.assert_array_equal(opened.bias_1, model.biases_[1])


def test_a_model_that_ended_in_its_warm_up_goes_on_alike_from_a_store(tmp_path):
    table = as_table(RATINGS)
    model = fcd.Completion(3, max_iter=2, random_state=0, dtype="float64").fit(table[:-40])
    model.save(tmp_path / "model")
    loaded = fcd.load(tmp_path / "model").partial_fit(table[-40:])
    np.testing.assert_allclose(loaded.history_.objective, model.partial_fit(table[-40:]).history_.objective)
