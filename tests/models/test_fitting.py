"""Inputs on which other tools fail, for every model that they concern."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

import factorcd as fcd
from tests.planted import as_entries, as_table, factors, full, hidden, low_rank, modelled, relative

ALL = [fcd.MF, fcd.NMF, fcd.CP, fcd.Completion, fcd.ImplicitMF]
every_model = pytest.mark.parametrize("kind", ALL)
explicit_models = pytest.mark.parametrize("kind", ALL[:4])
pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("settings", [{}, {"prox": 0, "extrapolate": False}, {"init": "svd"}], ids=str)
@pytest.mark.parametrize(
    ("kind", "X", "rank"),
    [
        *((kind, np.full((5, 4), value), 2) for kind in ALL[:2] for value in (0, 1)),
        *((fcd.CP, np.full((5, 4, 3), value), 2) for value in (0, 1)),
        (fcd.MF, np.eye(10), 15),
        (fcd.CP, np.eye(10), 15),
        (fcd.MF, np.arange(6)[None], 2),
        (fcd.CP, low_rank((5, 1, 4), 1), 2),
    ],
)
def test_more_components_than_the_data_has(kind, X, rank, settings, dtype):
    with pytest.warns(fcd.FactorCDWarning, match="spare"):
        model = kind(rank, dtype=dtype, random_state=0, **settings).fit(X)
    np.testing.assert_allclose(full(model.factors_), X, atol=2e-4 * X.max())


@pytest.mark.parametrize("value", [0, 3])
@pytest.mark.parametrize("l2", ["auto", 0])
def test_constant_ratings(value, l2):
    model = fcd.Completion(2, l2=l2, clip=False, random_state=0).fit(np.full((6, 5), value))
    np.testing.assert_allclose(modelled(model), value, atol=1e-3)


@explicit_models
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("share", [0, 0.4])
def test_units_do_not_matter(kind, dtype, share):
    X = hidden(np.abs(low_rank((20, 10, 6) if kind is fcd.CP else (40, 30), 3, 0.1)), share)
    fits = [kind(3, dtype=dtype, random_state=0).fit(X * scale) for scale in (1, 1e-6, 1e6)]
    for other in fits[1:]:
        assert other.history_.error.iloc[-1] == pytest.approx(fits[0].history_.error.iloc[-1], rel=2e-3)
        assert other.n_iter_ == pytest.approx(fits[0].n_iter_, rel=0.3, abs=3)


@every_model
def test_what_lies_under_a_mask_or_a_zero_weight_does_not_matter(kind):
    X = low_rank((20, 15), 2)
    gaps = np.isnan(hidden(X, 0.4))
    wanted = modelled(kind(2, random_state=0).fit(np.where(gaps, np.nan, X)))
    for filler in (np.nan, 0, -999):
        assert (
            relative(
                modelled(kind(2, random_state=0).fit(np.ma.array(np.where(gaps, filler, X), mask=gaps))),
                wanted,
            )
            < 1e-9
        )
    assert (
        relative(modelled(kind(2, random_state=0).fit(np.where(gaps, 1e9, X), weights=~gaps)), wanted) < 1e-9
    )


@explicit_models
def test_a_stored_zero_is_observed(kind):
    X = hidden(low_rank((20, 15), 2), 0.4)
    X[:4] *= 0
    settings = {} if kind is fcd.Completion else {"absent": "missing"}
    model = kind(2, random_state=0, **settings).fit(as_entries(X))
    assert model._fitted.facts.cells == np.sum(~np.isnan(X))
    assert relative(modelled(model), modelled(kind(2, random_state=0).fit(X))) < 1e-9


@explicit_models
def test_rows_with_no_observed_cell_fall_back_to_the_baseline(kind, caplog):
    X = low_rank((20, 15), 2)
    X[3], X[:, 7] = np.nan, np.nan
    with caplog.at_level("INFO", "factorcd"):
        model = kind(2, random_state=0).fit(X)
    assert "1 of mode 0 and 1 of mode 1" in caplog.text
    np.testing.assert_allclose([model.factors_[0][3], model.factors_[1][7]], 0, atol=5e-3)


@pytest.mark.parametrize(
    ("kind", "shape", "share"),
    [
        *((kind, (150, 120), 0.8) for kind in ALL[:4]),
        (fcd.CP, (25, 25, 25), 0.9),
        (fcd.Completion, (25, 25, 25), 0.9),
    ],
)
def test_a_planted_model_is_recovered_from_few_cells(kind, shape, share):
    exact = low_rank(shape, 3, signed=kind is not fcd.NMF)
    X = hidden(exact + 0.02 * exact.std() * np.random.default_rng(5).standard_normal(shape), share)
    model, gaps = kind(3, random_state=0).fit(X), np.isnan(X)
    assert np.std((modelled(model) - exact)[gaps]) < 0.02 * exact.std()
    assert model._fitted.facts.error == pytest.approx(relative(modelled(model)[~gaps], X[~gaps]))


@every_model
def test_bad_cells_are_named_and_counted(kind):
    X = np.ones((5, 4))
    X[1, 2] = X[3, 0] = np.inf
    with pytest.raises(ValueError, match=r"2 values are infinite: the first is inf at \(1, 2\)"):
        kind(2).fit(X)
    with pytest.raises(ValueError, match=r"2 weights are negative.*\(1, 2\)"):
        kind(2).fit(np.ones((5, 4)), weights=np.where(X > 1, -1, 1))
    with pytest.raises(ValueError, match=r"4 × 5.*5 × 4"):
        kind(2).fit(np.ones((5, 4)), weights=np.ones((4, 5)))
    with pytest.raises(fcd.FactorCDError, match=r"no observed cell|no positive value"):
        kind(2).fit(X * np.nan)


def test_negative_values():
    X = low_rank((20, 15), 2)
    X[2, 3] = X[4, 1] = -0.01
    with pytest.raises(ValueError, match=r"2 values are negative: the first is -0.01 at \(2, 3\)"):
        fcd.ImplicitMF(2).fit(X)
    with pytest.warns(fcd.FactorCDWarning, match="2 values are negative") as caught:
        model = fcd.NMF(2, random_state=0).fit(X)
    assert len(caught) == 1
    assert min(factor.min() for factor in model.factors_) >= 0


@pytest.mark.parametrize(("low", "high"), [(200, 1000), (-10, 10)])
def test_the_scale_of_ratings_does_not_matter(low, high):
    X = hidden((3 + low_rank((40, 30), 2, 0.4, signed=True)).clip(1, 5), 0.5)
    usual, other = (
        fcd.Completion(3, random_state=0).fit(each) for each in (X, low + (X - 1) / 4 * (high - low))
    )
    np.testing.assert_allclose(
        1 + 4 * (other.impute(X * np.nan) - low) / (high - low), usual.impute(X * np.nan), atol=1e-5
    )


def test_an_emptied_component_is_named():
    with pytest.warns(fcd.FactorCDWarning, match=r"Components? .*2 (is|are) empty.*penalt"):
        fcd.NMF(3, l1=1.0, random_state=0).fit(low_rank((20, 15), 1, 0.01).clip(0))


@pytest.mark.parametrize("kind", ALL[:3])
@pytest.mark.parametrize("share", [0, 0.05, 0.4])
def test_fit_transform_equals_fit_and_transform(kind, share):
    X = hidden(np.abs(low_rank((30, 10, 8) if kind is fcd.CP else (30, 20), 3, 0.1)), share)
    model = kind(3, l2=0.1, random_state=0, tol=1e-9)
    assert relative(model.fit_transform(X), model.transform(X)) < 1e-3
    assert relative(model.inverse_transform(model.factors_[0]), full(model.factors_)) < 1e-12
    assert model.score(X) == pytest.approx(1 - model._fitted.facts.error**2, abs=1e-4)
    filled, gaps = model.impute(X), np.isnan(X)
    np.testing.assert_array_equal(filled[~gaps], X[~gaps])
    np.testing.assert_allclose(filled[gaps], full(model.factors_)[gaps], atol=2e-3)


def test_new_slices_of_any_mode():
    parts = factors((9, 8, 7), 2)
    model = fcd.CP(2, tol=1e-9, random_state=0).fit(full(parts))
    new = full([parts[0], factors((3,), 2, 1)[0], parts[2]])
    assert relative(model.inverse_transform(model.transform(new, mode=1), mode=1), new) < 1e-6


@every_model
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_fixed_mode_comes_back_bit_for_bit(kind, dtype):
    start = factors((20, 15), 3, signed=True)
    model = kind(3, init=start, fixed_modes=[-1], dtype=dtype).fit(low_rank((20, 15), 3))
    np.testing.assert_array_equal(model.factors_[1], start[1])


@pytest.mark.parametrize("init", ["random", "svd"])
@pytest.mark.parametrize("absent", ["zero", "missing"])
@pytest.mark.parametrize(("shape", "count"), [((100_000,) * 3, 24), ((30_000, 30_000, 3, 3), 500)])
def test_nothing_is_made_dense(shape, count, absent, init):
    rng = np.random.default_rng(0)
    X = sp.coo_array((1 + rng.random(count), [rng.integers(size, size=count) for size in shape]), shape=shape)
    model = fcd.CP(4, absent=absent, init=init, max_iter=4, random_state=0).fit(X)
    assert model.history_.error.iloc[-1] < 1


def test_components_that_grow_and_cancel_are_reported():
    X = np.zeros((2, 2, 2))
    X[0, 0, 1] = X[0, 1, 0] = X[1, 0, 0] = 1
    with pytest.warns(fcd.FactorCDWarning, match=r"degenerate.*l2.*bounds"):
        fcd.CP(2, random_state=0).fit(X)


def test_a_penalty_that_can_be_escaped_is_reported():
    with pytest.warns(fcd.FactorCDWarning, match=r"escape.*l2, or two-sided bounds"):
        fcd.NMF(2, l1=[0.1, 0], max_iter=2).fit(low_rank((8, 6), 2))


def test_a_fit_that_stops_short_warns_once():
    with pytest.warns(fcd.ConvergenceWarning) as caught:
        model = fcd.CP(3, max_iter=2, random_state=0).fit(low_rank((8, 7, 6), 3))
    assert (len(caught), model.converged_, model.n_iter_) == (1, False, 2)
    assert list(model.history_) == ["sweep", "objective", "error", "seconds"]


@every_model
def test_threads_and_formats_give_the_same_model(kind):
    X = hidden(low_rank((400, 300), 3, 0.1).clip(0.01), 0.3).astype(np.float32)
    model, coo = kind(3, max_iter=3, random_state=0, n_jobs=1), as_entries(X)
    wanted = model.fit(coo).factors_
    assert len(fcd.ingest(coo)._cells.layouts[0].shards) > 1
    order = np.random.default_rng(0).permutation(coo.nnz)
    shuffled = sp.coo_array((coo.data[order], [index[order].astype(np.int64) for index in coo.coords]))
    locked = coo.tocsr()
    for array in (locked.data, locked.indices, locked.indptr):
        array.flags.writeable = False
    before = shuffled.copy()
    for form in (shuffled, locked, coo.tocsc(), fcd.ingest(as_table(X))):
        for found, each in zip(model.set_params(n_jobs=2).fit(form).factors_, wanted, strict=True):
            np.testing.assert_array_equal(found, each)
    np.testing.assert_array_equal([*shuffled.coords, shuffled.data], [*before.coords, before.data])


@every_model
def test_models_pickle_clone_save_and_load(kind, tmp_path):
    model = kind(
        2,
        order=fcd.Importance(0.5),
        l1=np.array([0.01, 0.02]),
        bounds=(0, np.inf),
        random_state=np.random.default_rng(0),
    )
    model.fit(X := low_rank((20, 15), 2)).save(tmp_path / "model.zarr")
    for copy in (fcd.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(modelled(copy), modelled(model))
        np.testing.assert_array_equal(copy.transform(X), model.transform(X))
        assert copy.history_.equals(model.history_) and copy.order == model.order and type(copy) is kind
    assert clone(kind(2, init=model)).fit(X).history_.error[0] < 2 * model.history_.error.iloc[-1] + 0.01


@pytest.mark.parametrize("kind", [fcd.NMF, fcd.CP])
def test_components_come_in_one_order_sign_and_scale(kind):
    parts = [np.eye(8, 3) * [3, 2, 1] + 0.0, *(np.eye(6, 3) for _ in range(1 + (kind is fcd.CP)))]
    first, second = (
        kind(3, n_init=3, tol=1e-9, random_state=seed).fit(full(parts)).factors_ for seed in (0, 1)
    )
    for one, other, part in zip(first, second, parts, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-4)
        np.testing.assert_allclose(one, (part > 0) * np.array([3, 2, 1]) ** (1 / len(parts)), atol=1e-4)


@every_model
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": 0}, "rank is 0.*from 1 to 2048"),
        ({"bounds": (2, 1)}, "low 2 and high 1"),
        ({"l2": -1}, "l2 is -1"),
        ({"l2": [1, 2, 3]}, "3 values.*2 modes"),
        ({"update": "cg", "bounds": (0, 1)}, "smooth"),
        ({"update": "coordinate", "group": 1}, "group"),
        ({"update": "blok"}, "Did you mean 'block'"),
        ({"order": [0, 0]}, r"never visits \[1\]"),
        ({"mode_order": [0, 2]}, "holds 2"),
        ({"init": factors((5, 3), 2)}, r"\(3, 2\).*\(4, 2\)"),
        ({"fixed_modes": [0]}, "init"),
        ({"dtype": int}, "float32 or float64"),
        ({"max_iter": 1.5}, "whole number"),
    ],
    ids=str,
)
def test_bad_settings_are_refused_by_name(kind, settings, message):
    with pytest.raises(fcd.FactorCDError, match=message) as caught:
        kind(**{"rank": 2} | settings).fit(np.ones((5, 4)))
    assert isinstance(caught.value, ValueError)


@parametrize_with_checks([fcd.MF(2), fcd.NMF(2)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_a_start_that_runs_away_in_the_missing_cells_is_replaced_or_reported():
    rng = np.random.default_rng(3)
    truth = rng.random((200, 5)) @ rng.random((5, 100))
    X = np.where(rng.random(truth.shape) > 0.8, truth + 0.02 * rng.normal(size=truth.shape), np.nan)
    assert relative(fcd.MF(5, random_state=0).fit(X).impute(X), truth) < 0.05
    start = [np.c_[np.ones((size, 4)), 1e3 * (np.arange(size) == at)] for size, at in ((200, 0), (100, 0))]
    X[0, 0] = np.nan
    with pytest.warns(fcd.FactorCDWarning, match="far larger in the missing cells"):
        fcd.MF(5, init=start, prox=1e9, max_iter=1, tol=0).fit(X)
