"""How data that comes after a fit is matched to the model: by names and labels, and never by accident."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from sklearn.base import clone

import factorcd as fcd
from factorcd.cli import main
from factorcd.jobs import samples
from tests.planted import hidden, low_rank

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
TABLE = samples.ratings(120, 60)[["user", "item", "rating"]]
MATRIX, TENSOR = low_rank((40, 8), 3), low_rank((12, 9, 9), 3)


@pytest.mark.parametrize(
    "model", [fcd.ImplicitMF(4, random_state=0), fcd.Completion(4, l2=5, biases=False, random_state=0)]
)
def test_a_user_whom_a_split_left_no_entry_is_served_as_a_stranger(model, tmp_path):
    late = TABLE.user % 4 == 0
    train, test = fcd.split(TABLE.assign(time=1_700_000_000 + late), late.mean(), by="time")
    assert test.nnz == late.sum()
    clone(model).fit(train).save(tmp_path)
    model, cold = fcd.load(tmp_path), TABLE.user[late].iloc[0]
    average = np.asarray(model.factors_[0])[model.ids_[0] % 4 > 0].mean(axis=0)
    wanted = model.ids_[1][np.argsort(-np.asarray(model.factors_[1]) @ average)[:10]].tolist()
    nothing_known = pd.DataFrame({"user": ["new"], "item": [10**6], "rating": [3]})
    for lists in (
        model.recommend(cold),
        model.recommend(-1),
        model.recommend().query("user == @cold"),
        model.recommend(history=nothing_known),
    ):
        assert lists.item.tolist() == wanted
    assert model.predict(cold, wanted[0]) == model.predict(-1, wanted[0])
    assert fcd.evaluate(model, test)["cold_users"] == TABLE.user[late].nunique()


def test_an_empty_slice_is_predicted_by_the_mean():
    X = TENSOR.copy()
    X[3] = np.nan
    model = fcd.CP(3, random_state=0).fit(X)
    np.testing.assert_allclose([model.predict(3, 0, 0)[0], model.impute(X)[3, 1, 2]], np.nanmean(X))


@pytest.mark.parametrize("call", ["partial_fit", "transform", "score"])
def test_ratings_with_no_values_are_refused_after_a_fit_too(call):
    model = fcd.Completion(2, max_iter=2, tol=0).fit(TABLE)
    with pytest.raises(fcd.FactorCDError, match="no column of values"):
        getattr(model, call)(TABLE[["user", "item"]])


def test_id_columns_go_by_their_names(tmp_path, capsys):
    table = TABLE.set_axis(["pupil", "exercise", "rating"], axis=1)
    model, swapped = fcd.Completion(2, random_state=0).fit(table), table[["exercise", "pupil", "rating"]]
    assert fcd.evaluate(model, swapped) == fcd.evaluate(model, table)
    np.testing.assert_array_equal(model.transform(swapped), model.transform(table))
    model.save(tmp_path / "model")
    swapped[:5].to_csv(tmp_path / "cells.csv", index=False)
    main(
        [
            "predict",
            *(str(tmp_path / name) for name in ("model", "cells.csv")),
            "--out",
            str(tmp_path / "p.csv"),
        ]
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "p.csv").prediction, model.predict(table[:5]), rtol=1e-6
    )
    model.partial_fit(pd.DataFrame({"exercise": [3], "pupil": [500], "rating": [4]}))
    assert 500 in model.ids_[0] and 500 not in model.ids_[1]


def test_named_axes_in_another_order():
    named = xr.DataArray(TENSOR, dims=["sample", "em", "ex"])
    model, turned = fcd.CP(3, random_state=0).fit(named), named.transpose("sample", "ex", "em")
    assert model.score(turned) == pytest.approx(1)
    xr.testing.assert_allclose(
        model.impute(turned.where(turned < np.quantile(TENSOR, 0.9))), turned, atol=1e-3
    )
    np.testing.assert_array_equal(model.transform(named, "em"), model.transform(named, 1))


@pytest.mark.parametrize("labelled", [False, True])
def test_as_many_new_samples_as_old_ones_are_still_new(labelled):
    old, new = TENSOR[:6], TENSOR[6:]
    if labelled:
        old, new = (
            xr.DataArray(each, {"s": list(ids)}, ["s", "em", "ex"])
            for each, ids in ((old, "abcdef"), (new, "ghijkl"))
        )
    model = fcd.CP(3, random_state=0).fit(old)
    assert model.score(new) == pytest.approx(1)
    np.testing.assert_allclose(model.impute(new + 0 * hidden(TENSOR[6:], 0.2)), new, atol=1e-3)
    assert model.score(0 * new + np.random.default_rng(0).normal(size=new.shape)) < 0.2


def test_columns_go_by_label_or_by_place():
    frame, order = pd.DataFrame(MATRIX), [3, 1, 2, 0, 7, 6, 5, 4]
    plain, shuffled = (fcd.MF(3, random_state=0).fit(each) for each in (MATRIX, frame[order]))
    for names in (list("abcdefgh"), range(1, 9)):
        np.testing.assert_allclose(plain.transform(frame.set_axis(names, axis=1)), plain.transform(MATRIX))
    np.testing.assert_allclose(shuffled.transform(frame), shuffled.transform(frame[order]))
    np.testing.assert_allclose(shuffled.transform(MATRIX[:, order]), shuffled.transform(frame[order]))
    gappy = frame.mask(np.eye(40, 8, dtype=bool))
    for model in (plain, shuffled):
        for columns in (order, frame.columns):
            pd.testing.assert_frame_equal(model.impute(gappy[columns]), frame[columns], atol=1e-4)
    with pytest.raises(fcd.FactorCDError, match="No cell of X"):
        fcd.MF(3).fit(frame.add_prefix("a")).score(frame.add_prefix("b"))


def test_impute_fills_the_values_alone():
    frame = pd.DataFrame(MATRIX, columns=list("abcdefgh"))
    gappy = frame.mask(np.eye(40, 8, dtype=bool)).astype("Float64").assign(note="text")
    pd.testing.assert_frame_equal(fcd.MF(3).fit(frame).impute(gappy), frame.assign(note="text"), atol=1e-4)
    model = fcd.Completion(2, random_state=0).fit(TABLE)
    table = TABLE[:3].assign(rating=[np.nan, 2, 3], heat=[1, np.nan, 2], note=[None, "ok", None])
    pd.testing.assert_frame_equal(
        model.impute(table), table.assign(rating=[model.predict(table)[0], 2.0, 3.0])
    )


def test_weights_for_the_zeros_of_sparse_data_are_refused():
    with pytest.raises(fcd.FactorCDError, match="zeros of weight 1"):
        fcd.MF(2).fit(sp.csr_array(MATRIX * (MATRIX > 0.5)), weights=MATRIX > 0.5)


def test_what_looks_misread_is_warned_of():
    with pytest.warns(fcd.FactorCDWarning, match='layout="long"'):
        model = fcd.Completion(2, max_iter=2, tol=0).fit(TABLE.to_numpy())
    with pytest.warns(fcd.FactorCDWarning, match="come back as text"):
        model.fit(TABLE).partial_fit(pd.DataFrame({"user": ["new"], "item": [3], "rating": [4]}))


@pytest.mark.parametrize(("model", "rule"), [(fcd.MF(2), "sum"), (fcd.Completion(2, clip=False), "last")])
def test_score_resolves_repeated_cells_as_the_fit_does(model, rule):
    rng = np.random.default_rng(0)
    X = sp.coo_array((1 + rng.random(400), rng.integers(12, size=(2, 400))))
    cells = pd.Series(X.data, [X.row, X.col]).groupby(level=[0, 1]).agg(rule)
    model.set_params(random_state=0, tol=0, max_iter=20).fit(X)
    if rule == "sum":
        wanted, found = X.toarray(), model.inverse_transform(model.transform(X))
    else:
        wanted, found = cells - cells.mean(), model.predict(*cells.index.codes) - cells.mean()
    assert model.score(X) == pytest.approx(1 - np.sum((wanted - found) ** 2) / np.sum(wanted**2), abs=1e-9)


@pytest.mark.parametrize(
    ("named", "numbered"),
    [({"sum_to_one": "day"}, {"sum_to_one": 0}), ({"l2": {"day": 0.5}}, {"l2": [0.5, 0]})],
)
def test_settings_that_name_a_mode_hold_for_new_rows_that_do_not(named, numbered, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((8, 5)), pd.Index(list("abcdefgh"), name="day"))
    model, twin = (fcd.NMF(2, random_state=0, **each).fit(frame) for each in (named, numbered))
    model.save(tmp_path / "model")
    new = frame.mask(np.eye(8, 5, dtype=bool))
    for each in (model, fcd.load(tmp_path / "model")):
        np.testing.assert_allclose(each.transform(new.to_numpy()), twin.transform(new))
        np.testing.assert_allclose(each.impute(new), twin.impute(new))
        assert each.score(new.to_numpy()) == pytest.approx(twin.score(new))
