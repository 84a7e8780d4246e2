"""Ordinary inputs on which a plausible shortcut gives a wrong value, each held to the right one."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.solve import factorization
from factorcd.solve.passes import bands
from tests.planted import as_entries, as_table, factors, full, hidden, low_rank, modelled, relative

pytestmark = pytest.mark.filterwarnings("error::factorcd.FactorCDWarning")
MATRIX = low_rank((60, 40), 3)
TABLE = as_table(hidden(3 + MATRIX, 0.5))
CLICKS = (low_rank((80, 40), 3, noise=1, signed=True) > 1.5).astype(int)
QUICK = {"max_iter": 10, "tol": 0, "random_state": 0}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "model",
    [
        fcd.MF(3),
        fcd.MF(3, update="cg"),
        fcd.NMF(3, tol=1e-7, init=[None, factors((60, 40), 3, seed=100)[1]], fixed_modes=[1]),
        fcd.CP(3, tol=1e-7),
    ],
    ids=["MF", "CG", "NMF", "CP"],
)
def test_rows_of_any_weight_are_fitted(model, dtype):
    X = low_rank((60, 12, 10), 3) if isinstance(model, fcd.CP) else MATRIX
    weights = np.random.default_rng(0).permutation(np.logspace(-6, 6, 60)).reshape(-1, *[1] * (X.ndim - 1))
    model.set_params(dtype=dtype, random_state=0).fit(X, weights=weights)
    assert max(map(relative, modelled(model), X)) < 0.01


@pytest.mark.parametrize("settings", [{}, {"update": "cg", "l2": 0.1}, {"l2": 0.1}])
def test_a_row_is_damped_by_its_weight_in_bands_too(settings, monkeypatch):
    X = hidden(low_rank((600, 8), 2, 0.1), 0.2)
    weights = np.logspace(-2, 2, 600)[:, None]
    model = fcd.Completion(2, **QUICK | settings)
    whole = modelled(model.fit(X, weights=weights))
    monkeypatch.setattr(bands, "LEAST_BYTES", 0)
    monkeypatch.setattr(factorization, "cut_bands", spy := Spy(bands.cut_bands))
    np.testing.assert_allclose(modelled(model.fit(X, weights=weights)), whole, atol=1e-7)
    assert spy.result


class Spy:
    def __init__(self, function):
        self.function, self.result = function, None

    def __call__(self, *arguments):
        self.result = self.function(*arguments)
        return self.result


@pytest.mark.parametrize("form", ["wide", "long", "sparse"])
def test_values_that_float32_cannot_hold_are_refused_and_float64_fits_them(form, tmp_path):
    X, source = MATRIX * 1e-50, tmp_path / "values.csv"
    if form == "sparse":
        source = sp.csr_array(X)
    else:
        (as_table(X) if form == "long" else pd.DataFrame(X).add_prefix("c")).to_csv(source, index=False)
    model = fcd.CP(3, random_state=0) if form == "long" else fcd.MF(3, random_state=0)
    with pytest.raises(fcd.FactorCDError, match='dtype="float64"'):
        model.set_params(dtype="float32").fit(source)
    assert relative(modelled(model.set_params(dtype="float64").fit(source)), X) < 1e-4


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("scale", "remedy"), [(1e-200, "Multiply"), (1e152, "Divide"), (1e200, "Divide")])
def test_values_whose_squares_no_precision_holds_are_refused(container, scale, remedy):
    with pytest.raises(fcd.FactorCDError, match=f"{remedy} them by a constant"):
        fcd.MF(3).fit(container(MATRIX * scale))
    assert fcd.MF(3).fit(container(MATRIX * scale / scale)).score(MATRIX) == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
@pytest.mark.parametrize(
    "model", [fcd.MF(3), fcd.MF(3, update="cg"), fcd.NMF(3), fcd.Completion(3)], ids=repr
)
def test_values_at_the_ends_of_float64_are_fitted(model, scale):
    model.set_params(random_state=0).fit(hidden(MATRIX, 0.4) * scale)
    assert relative(modelled(model) / scale, MATRIX) < 0.01


def test_weights_that_float32_cannot_hold_are_refused():
    with pytest.raises(fcd.FactorCDError, match="weights are too small"):
        fcd.MF(3, dtype="float32").fit(MATRIX, weights=np.full(MATRIX.shape, 1e-60))


def test_a_few_tiny_values_among_ordinary_ones_are_no_matter():
    X = np.where(MATRIX < 0.2, 1e-300, MATRIX)
    ours, zeros = (fcd.MF(3, dtype="float32", **QUICK).fit(each) for each in (X, X * (X > 0.1)))
    np.testing.assert_array_equal(ours.components_, zeros.components_)


def test_the_error_of_a_tiny_float32_tensor_is_its_own():
    X = (low_rank((12, 10, 8), 2, noise=0.2) * 1e-22).astype("float32")
    model = fcd.CP(2, random_state=0).fit(X)
    wanted = relative(full([each.astype(float) for each in model.factors_]), X.astype(float))
    assert model.history_.error.min() == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_alpha_follows_its_rule_at_any_scale(scale):
    X = sp.csr_array(CLICKS * np.arange(1, 41) * scale, dtype="float32")
    linear, chosen = (fcd.ImplicitMF(4, confidence=each, **QUICK).fit(X) for each in ("linear", "auto"))
    users, items = (np.bincount(index)[index] for index in X.nonzero())
    density = np.exp(np.log(users * items).mean()) / X.nnz
    extra, discounts = max(0.5 * density**-0.55, 1), users**-0.3 * items ** -round(0.08 * -np.log(density), 2)
    assert linear.alpha_ == pytest.approx(extra / np.mean(discounts * X.data), rel=1e-5)
    assert chosen.alpha_ == pytest.approx(
        extra / np.mean(discounts * np.log1p(X.data / X.data.min())), rel=1e-5
    )


def test_a_view_does_not_erase_a_purchase():
    users, items = np.nonzero(CLICKS)
    events = pd.DataFrame({"user": [*users, *users], "item": [*items, *items]})
    purchases, model = (
        np.where(items % 2, 10.0, 1.0),
        fcd.ImplicitMF(4, confidence="linear", alpha=2, **QUICK),
    )
    views = np.ones(len(users))
    wanted = modelled(model.fit(events[: len(users)].assign(count=purchases + views)))
    for weights in ([*purchases, *views], [*views, *purchases]):
        np.testing.assert_allclose(modelled(model.fit(events, weights=weights)), wanted, atol=1e-4)


def test_a_cell_has_its_latest_time_in_any_order():
    table = pd.DataFrame({"user": [0, 0, 1, 2], "item": 0, "time": 1_700_000_000 + np.array([9, 0, 1, 2])})
    for rows in (table, table[::-1]):
        test = fcd.split(fcd.ingest(rows, duplicates="sum"), 0.3, by="time")[1]
        assert test._cells.layouts[0].parts(0)[0]().coords[0].tolist() == [0]


def test_users_and_items_with_only_zeros_are_cold():
    X = np.pad(CLICKS, ((0, 5), (0, 30)))
    dense, sparse = (fcd.ImplicitMF(4, random_state=0).fit(each) for each in (X, sp.csr_array(X)))
    assert (dense.confidence_, dense.alpha_, dense.l2_) == (sparse.confidence_, sparse.alpha_, sparse.l2_)
    assert not dense.factors_[1][40:].any()
    pd.testing.assert_frame_equal(dense.recommend(), sparse.recommend())


@pytest.mark.parametrize("alpha", ["auto", 3.0])
def test_counts_that_come_after_a_binary_fit_are_used(alpha):
    def updated(count):
        model = fcd.ImplicitMF(4, alpha=alpha, **QUICK).fit(sp.csr_array(CLICKS))
        return model.partial_fit(pd.DataFrame({"user": [80], "item": [7], "count": [count]}))

    once, often = updated(1), updated(50)
    assert (once.confidence_, often.confidence_) == ("binary", "log")
    assert often.alpha_ == once.alpha_ == fcd.ImplicitMF(4, alpha=alpha, **QUICK).fit(CLICKS).alpha_
    assert often.predict(80, 7) > 2 * once.predict(80, 7) > 0


def test_counts_in_a_history_after_a_binary_fit_are_used():
    model = fcd.ImplicitMF(4, discount=(0, 0), **QUICK).fit(sp.csr_array(5.0 * CLICKS))
    items, counts = np.asarray(model.factors_[1]), np.array([5, 250])
    confidence = 1 + model.alpha_ * np.log1p(counts / 5 * (np.e - 1))
    rows = model.transform(pd.DataFrame({"user": [0, 1], "item": 7, "count": counts}))
    for row, weight in zip(rows, confidence, strict=True):
        hessian = items.T @ items + (weight - 1) * np.outer(items[7], items[7]) + model.l2_ * np.eye(4)
        np.testing.assert_allclose(row, np.linalg.solve(hessian, weight * items[7]), rtol=1e-6)
    np.testing.assert_allclose(model.transform(pd.DataFrame({"user": [0], "item": 7, "count": 5})), rows[:1])


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_y_gives_the_values_of_any_table(container):
    users, y = TABLE.user.to_numpy("uint64") + np.uint64(2**60), 10 * TABLE.rating.to_numpy() + 100
    ids, model = {"user": users, "item": TABLE.item.to_numpy()}, fcd.Completion(3, **QUICK)
    wanted = model.fit(ids | {"rating": y}).predict(ids)
    for X in (ids, ids | {"stars": TABLE.rating.to_numpy()}):
        np.testing.assert_array_equal(model.fit(container(X), y).predict(ids), wanted)
        assert model.score(container(X), y) == model.score(ids | {"rating": y})


def test_a_y_that_cannot_be_used_is_refused_or_warned_of(tmp_path):
    TABLE.to_csv(tmp_path / "ratings.csv", index=False)
    for X in (tmp_path / "ratings.csv", as_entries(MATRIX), fcd.ingest(TABLE)):
        with pytest.raises(fcd.FactorCDError, match="Leave y out"):
            fcd.Completion(2, **QUICK).fit(X, TABLE.rating)
        fcd.Completion(2, **QUICK).fit(X)
    with pytest.raises(fcd.FactorCDError, match="one value for each row"):
        fcd.Completion(2).fit(TABLE[["user", "item"]], TABLE.rating[1:])
    for model in (fcd.ImplicitMF(2, **QUICK), fcd.CP(1, **QUICK)):
        with pytest.warns(fcd.FactorCDWarning, match="no use of y"):
            model.fit(TABLE[["user", "item"]], TABLE.rating)
        model.fit(TABLE)
    fcd.CP(1, **QUICK).fit(MATRIX, np.arange(60))  # as a pipeline passes it


@pytest.mark.parametrize("kind", [fcd.Completion, fcd.ImplicitMF])
def test_an_empty_history_or_update_changes_nothing(kind, tmp_path):
    model = kind(2, **QUICK).fit(TABLE)
    wanted = model.recommend([3, 4])
    TABLE[:0].to_csv(tmp_path / "none.csv", index=False)
    TABLE[:0].to_parquet(tmp_path / "none.parquet")
    for empty in (TABLE[:0], pl.from_pandas(TABLE[:0]), sp.csr_array((0, 40)), *tmp_path.iterdir()):
        pd.testing.assert_frame_equal(model.partial_fit(empty).recommend([3, 4], history=empty), wanted)
        assert model.recommend(history=empty).shape == (0, 4)


def test_sparse_rows_are_transformed_back():
    model, rows = fcd.NMF(3, **QUICK).fit(MATRIX), np.eye(3)
    np.testing.assert_array_equal(model.inverse_transform(sp.csr_array(rows)), model.components_)


def test_a_start_may_leave_a_mode_to_be_drawn(tmp_path):
    U, V = factors((60, 40), 3)
    model = fcd.NMF(3, init=[None, V], fixed_modes=[1], random_state=0).fit(U @ V.T, store=tmp_path)
    np.testing.assert_allclose(model.factors_[0], U, atol=1e-3)
    with pytest.raises(fcd.FactorCDError, match="Give its factor"):
        model.set_params(fixed_modes=[0]).fit(U @ V.T)


def sparsely_observed(heavy_tailed):
    rng = np.random.default_rng(0)
    draw = rng.lognormal if heavy_tailed else rng.normal
    truth = draw(size=(200, 3)) @ draw(size=(3, 100))
    return truth, hidden(truth + 0.3 * rng.normal(size=truth.shape), 0.7)


@pytest.mark.parametrize("heavy_tailed", [False, True])
def test_wild_fills_are_warned_of_and_the_remedies_tame_them(heavy_tailed):
    truth, X = sparsely_observed(heavy_tailed)
    with pytest.warns(fcd.FactorCDWarning, match="far larger in the missing cells") as caught:
        model = fcd.MF(12, max_iter=500, random_state=0).fit(X)
    assert 'Give l2="auto"' in str(caught[0].message)
    assert len(caught) == 1  # and so no advice to raise max_iter
    with pytest.warns(fcd.FactorCDWarning, match="far larger in the missing cells"):
        assert np.abs(model.impute(X)).max() > 2 * np.nanmax(np.abs(X))
    for remedy in (fcd.MF(12, l2="auto", random_state=0), fcd.Completion(12, random_state=0)):
        with warnings.catch_warnings(action="ignore"):
            remedy.fit(X)
        assert relative(remedy.impute(X), truth) < 0.4


def test_a_good_fit_under_uneven_weights_is_not_called_wild():
    truth, X = sparsely_observed(heavy_tailed=True)
    X = np.where(np.isnan(X), np.nan, truth)
    assert relative(modelled(fcd.MF(3, random_state=0).fit(X, weights=1 / truth**2)), truth) < 1e-3


@pytest.mark.slow
def test_wild_traffic_is_warned_of_and_tamed(real_data):
    import scipy.io

    truth = scipy.io.loadmat(real_data / "metro/hangzhou_metro.mat")["tensor"].astype("float32")
    X = np.where(np.random.default_rng(0).random((*truth.shape[:2], 1)) < 0.4, np.nan, truth)
    wild = 0
    for seed in range(3):
        model = fcd.CP(30, bounds=(0, None), tol=1e-4, random_state=seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.fit(X)
        is_warned = bool(caught) and "where the data ends at 3,334" in str(caught[0].message)
        assert is_warned == (modelled(model).max() > 2 * truth.max())
        if is_warned:
            wild += 1
            with warnings.catch_warnings(action="ignore"):
                model.set_params(l2="auto").fit(X)
            assert model.impute(X).max() <= 1.2 * truth.max()
    assert wild
