"""Labels never fall back on places, and every method matches them alike."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import xarray as xr

import factorcd as fcd
from tests.planted import as_table, factors, hidden, low_rank, modelled, relative

pytestmark = pytest.mark.filterwarnings("error::factorcd.FactorCDWarning", "ignore:1 labels of a mode repeat")
MATRIX, TENSOR = low_rank((30, 8), 2), low_rank((12, 9, 7), 2)
FRAME = pd.DataFrame(MATRIX, columns=list("abcdefgh"))
GAPS = np.eye(30, 8, dtype=bool)


@pytest.fixture(scope="module")
def ratings():
    truth = 3 + low_rank((60, 40), 2, signed=True)
    X = hidden(truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape), 0.5)
    return truth, X, fcd.Completion(2, random_state=0, clip=False).fit(as_table(X))


def test_new_users_are_solved_anew_and_known_ones_keep_their_rows(ratings):
    truth, X, model = ratings
    new = pd.DataFrame(X[::-1], [f"new{user}" for user in range(60)])
    assert relative(model.impute(new), truth[::-1]) < 0.05
    mixed = pd.DataFrame([X[0], np.full(40, np.nan), X[2]], [1000, 7, 1001])
    filled = model.impute(mixed)
    np.testing.assert_allclose(filled.loc[7], model.predict(7, range(40)), rtol=1e-6)
    assert relative(filled.loc[[1000, 1001]], truth[[0, 2]]) < 0.05
    assert relative(model.impute(pd.DataFrame(X[30:])), truth[30:]) < 0.05  # its index counts from 0 again


def test_the_ids_of_a_table_are_labels_even_if_they_count_from_zero(ratings):
    _, X, model = ratings
    with pytest.raises(fcd.FactorCDError, match="other ids in mode 1 than the model, such as 40"):
        model.impute(pd.DataFrame(X, columns=range(1, 41)))
    fewer = model.impute(pd.DataFrame(X)[[5, 3, 39]])
    pd.testing.assert_frame_equal(fewer, model.impute(pd.DataFrame(X))[[5, 3, 39]])


@pytest.mark.parametrize("labels", [np.arange(1, 9), list("hgfedcba")], ids=["numbers", "text"])
def test_an_array_with_no_labels_goes_by_place_in_every_method(labels):
    X = hidden(MATRIX, 0.2)
    named = xr.DataArray(X, {"user": np.arange(30) + 100, "item": labels})
    model = fcd.Completion(2, random_state=0).fit(named)
    np.testing.assert_array_equal(model.transform(X), model.transform(named))
    np.testing.assert_allclose(model.impute(X), model.impute(named), atol=0.02)
    assert model.score(X) == model.score(named)
    assert fcd.evaluate(model, X, k=None) == fcd.evaluate(model, named, k=None)
    warm = fcd.Completion(2, init=model, max_iter=1, tol=0)
    np.testing.assert_array_equal(modelled(warm.fit(X)), modelled(warm.fit(named)))
    assert model.partial_fit(X).ids_[1].tolist() == list(labels)


def test_a_table_of_the_first_few_samples_names_them():
    model = fcd.CP(2, random_state=0).fit(TENSOR)
    cells = np.indices(TENSOR[:3].shape).reshape(3, -1)
    table = pd.DataFrame({**dict(zip("ijk", cells, strict=True)), "value": 2 * TENSOR[:3].ravel()})
    assert model.set_params(absent="missing").score(table) == pytest.approx(0.75, abs=1e-4)


def test_repeated_labels_pair_off_in_their_order_or_are_refused():
    frame = FRAME.set_axis(list("abcdebgh"), axis=1)
    model, order = fcd.MF(2, random_state=0).fit(frame), [7, 1, 0, 5, 2, 3, 4, 6]
    for columns in (slice(None), order):
        given = frame.mask(GAPS).iloc[:, columns]
        np.testing.assert_allclose(model.impute(given), MATRIX[:, columns], atol=1e-4)
        np.testing.assert_allclose(model.transform(given), model.factors_[0], atol=1e-4)
    for fitted, X in ((model, frame.iloc[:, :5]), (fcd.MF(2).fit(FRAME), frame)):
        for method in (fitted.transform, fitted.impute, fitted.score):
            with pytest.raises(fcd.FactorCDError, match=r"label 'b' names .* Make the labels distinct"):
                method(X)
    assert fcd.MF(2).fit(FRAME).score(FRAME.iloc[:, :5]) == pytest.approx(1)


@pytest.mark.parametrize("kind", [fcd.MF, fcd.NMF])
def test_columns_that_sparse_data_lacks_are_not_zeros(kind):
    model, dense = kind(2, random_state=0).fit(FRAME), FRAME[list("fadb")].where(lambda cells: cells > 0.2, 0)
    sparse = dense.astype(pd.SparseDtype(float, 0))
    np.testing.assert_allclose(model.transform(sparse), model.transform(dense), atol=1e-9)
    assert model.score(sparse) == pytest.approx(model.score(dense))
    np.testing.assert_allclose(
        *(fcd.diagnostics.residuals(model, each) for each in (sparse, dense)), atol=1e-7
    )


@pytest.mark.parametrize(
    "columns",
    [
        pd.MultiIndex.from_product([["t", "rh"], [1, 2, 3, 4]]),
        pd.period_range("2020-01", periods=8, freq="M"),
        pd.interval_range(0, 8),
        pd.date_range("2020-01-01", periods=8, tz="Asia/Tokyo"),
    ],
    ids=lambda index: type(index).__name__,
)
def test_impute_takes_the_labels_that_fit_took(columns):
    frame = FRAME.set_axis(columns, axis=1)
    model = fcd.MF(2, random_state=0).fit(frame.mask(GAPS))
    pd.testing.assert_frame_equal(
        model.impute(frame.mask(GAPS).iloc[:, ::-1]), frame.iloc[:, ::-1], atol=1e-3
    )


def test_impute_takes_a_stacked_array():
    stacked = xr.DataArray(TENSOR, {"s": range(12), "x": range(9), "y": range(7)}).stack(place=["x", "y"])
    gappy = stacked.where(np.eye(12, 63) == 0)
    xr.testing.assert_allclose(fcd.MF(2, random_state=0).fit(gappy).impute(gappy), stacked, atol=1e-3)


@pytest.mark.parametrize("model", [fcd.CP(2, random_state=0), fcd.Completion(2, random_state=0)], ids=repr)
def test_a_slice_with_no_observed_cell_is_named(model):
    X = xr.DataArray(TENSOR.copy(), {"station": range(12), "day": list("mtwTfsSxy"), "hour": range(7)})
    X.loc[{"day": "w"}] = np.nan
    model.fit(X)
    for given in (X, X.to_dataframe("value").reset_index()):
        with pytest.warns(fcd.FactorCDWarning, match="In day, 'w' had no observed cell"):
            model.impute(given)
    model.impute(X.drop_sel(day="w"))
    model.impute(X.fillna(1))
    with pytest.warns(fcd.FactorCDWarning, match="In station, 99 had no observed cell"):
        model.impute(X.drop_sel(day="w").reindex(station=[3, 99]))


def test_labelled_signatures_go_by_their_labels():
    U, V = factors((30, 8), 2)
    signatures = pd.DataFrame(V, FRAME.columns)[::-1]
    model = fcd.NMF(2, init=[None, signatures], fixed_modes=[1], random_state=0)
    np.testing.assert_allclose(
        model.fit_transform(pd.DataFrame(U @ V.T, columns=FRAME.columns)), U, atol=1e-2
    )


def test_labelled_weights_in_another_order_are_refused():
    weights = pd.DataFrame(1.0 - GAPS, columns=FRAME.columns).iloc[:, ::-1]
    spoiled = FRAME.mask(GAPS, 99)
    with pytest.raises(fcd.FactorCDError, match="reindex_like"):
        fcd.MF(2).fit(spoiled, weights=weights)
    model = fcd.MF(2, random_state=0).fit(spoiled, weights=weights.reindex_like(spoiled))
    assert relative(modelled(model), MATRIX) < 1e-3
    square = xr.DataArray(MATRIX[:8], dims=["x", "y"])
    with pytest.raises(fcd.FactorCDError, match="transpose"):
        fcd.MF(2).fit(square, weights=square.T)
    fcd.MF(2, random_state=0).fit(square, weights=square.T.transpose(*square.dims))


def test_the_coordinates_of_a_sparse_array_are_ids_where_those_are_whole_numbers():
    table = as_table(hidden(MATRIX, 0.2)).assign(item=lambda table: table.item + 1)
    model = fcd.Completion(2, random_state=0).fit(table)
    known = table[table.item < 8]  # so that the array has as many columns as the model has items
    X = sp.coo_array((known.rating, (known.user, known.item)), dtype="float32")
    np.testing.assert_array_equal(model.transform(X), model.transform(known))


@pytest.mark.parametrize(
    "container", [pl.from_pandas, pa.Table.from_pandas, partial(dd.from_pandas, npartitions=2)]
)
def test_impute_reads_the_names_in_other_libraries_tables(container, ratings):
    filled = fcd.MF(2, random_state=0).fit(FRAME).impute(container(FRAME.mask(GAPS).iloc[:, ::-1]))
    np.testing.assert_allclose(filled, MATRIX[:, ::-1], atol=1e-4)
    model, table = ratings[2], pd.DataFrame({"movie_id": [3, 4], "USER": [1, 2], "stars": [np.nan, 2]})
    assert model.impute(container(table)).stars.tolist() == [model.predict(1, 3)[0], 2]


def test_fixed_modes_are_not_taken_from_a_model_whose_modes_stand_otherwise():
    X = xr.DataArray(TENSOR[:7, :7], dims=["sample", "em", "ex"])
    refit = fcd.CP(2, init=fcd.CP(2, random_state=0).fit(X), fixed_modes=[1, 2])
    with pytest.raises(fcd.FactorCDError, match="Give it in that one"):
        refit.fit(X.transpose("sample", "ex", "em"))
    assert relative(modelled(refit.fit(X)), X.values) < 1e-4
