"""Messages about the settings of a factor model, its data and its fit."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from tests.remedies.following import (
    MATRIX,
    RATINGS,
    TENSOR,
    U,
    V,
    W,
    cases,
    changed,
    follow,
    later,
    message_of,
)

LABELLED = pd.DataFrame(MATRIX, columns=list("abcdefgh"))
SPARSE, ONES = sp.csr_array(MATRIX), np.ones(MATRIX.shape)
BORDER = np.array([[[0.0, 1], [1, 0]], [[1, 0], [0, 0]]])  # of rank 3, but as near as one likes to rank 2
HOLED = changed(np.where(np.random.default_rng(0).random((12, 8)) < 0.3, np.nan, MATRIX), (0, 0), np.nan)
ON_A_BASELINE = (100 + MATRIX).astype(np.float32)  # whose Gram matrices lose the two weaker components
RUNAWAY = {
    "init": [np.c_[np.ones(size), 1e3 * (np.arange(size) == 0)] for size in MATRIX.shape],
    "max_iter": 2,
    "tol": 0,
}
CLICKS = RATINGS.assign(rating=1)


def fit(X=MATRIX, model=fcd.MF, y=None, weights=None, callback=None, client=None, **settings):
    estimator = model(**{"rank": 2, "random_state": 0, **settings})
    return estimator.fit(X, y, weights=weights, callback=callback, client=client)


def finds_the_matrix(model):
    return np.allclose(model.factors_[0] @ model.factors_[1].T, MATRIX, atol=0.03)


def knows_the_ratings(model):
    return np.allclose(model.predict(RATINGS.user, RATINGS.item), RATINGS.rating, atol=0.3)


def lists_unseen_items(model):
    return set(model.recommend(100)["item"]) == {200, 204}


SETTINGS = cases(
    fit,
    finds_the_matrix,
    ("whole number from 1 to 2048", {"rank": 0}, {"rank": 2}),
    ("finite number of at least 0", {"l2": -1}, {"l2": 0}),
    ("True or False", {"extrapolate": "no"}, {"extrapolate": True}, {"extrapolate": False}),
    ("Did you mean 'block'?", {"update": "blocks"}, {"update": "block"}),
    (
        "a function of one argument, or None",
        {"callback": 1},
        {"callback": lambda row: None},
        {"callback": None},
    ),
    ("None for every usable core", {"n_jobs": 0}, {"n_jobs": 1}, {"n_jobs": None}),
    ("or None for threads", {"client": "here"}, {"client": None}),
    ("Give one, or one for each mode", {"l2": [1e-4] * 3}, {"l2": 1e-4}, {"l2": [1e-4] * 2}),
    ("such as (0, None)", {"bounds": 0}, {"bounds": (0, None)}),
    ("Give (low, high)", {"bounds": (9, 0)}, {"bounds": (0, 9)}),
    ("from 0 up, or use MF", {"model": fcd.NMF, "bounds": (-9, 9)}, {"bounds": (0, 9)}, {"model": fcd.MF}),
    ("a finite number, such as 1", {"order": fcd.Importance(np.inf)}, {"order": fcd.Importance(1)}),
    ("whole numbers from 0 to 1", {"order": [1, 2]}, {"order": [1, 0]}),
    ("Name each of 0 to 1", {"mode_order": [0]}, {"mode_order": [0, 1]}),
    (
        'Give update="block", "gradient" or "auto"',
        {"update": "cg", "l1": 1e-4, "tol": 0.01},
        *({"update": each} for each in ("block", "gradient", "auto")),
    ),
    (
        "Give mode 1 some l2, or two-sided bounds",
        {"l2": [1e-4, 0], "tol": 0.01},
        {"l2": 1e-4},
        {"bounds": [None, (-1, 1)]},
    ),
    ("Give them as init", {"fixed_modes": [1]}, {"init": [U, V]}),
    ("Leave one out", {"fixed_modes": [0, 1], "init": [U, V]}, {"fixed_modes": [1]}),
    ("Give (size, rank) arrays", {"init": [U.T, V]}, {"init": [U, V]}),
    ("Replace them", {"init": [U * np.nan, V]}, {"init": [U, V]}),
    ("a model of the same kind", {"init": later(fit, rank=1)}, {"init": later(fit)}),
    (
        "a CPTensor or a fitted model",
        {"init": U},
        *({"init": each} for each in ("auto", "random", "svd", [U, V], later(fit))),
        {"init": later(lambda: fit().to_tensorly())},
    ),
    (
        "a model of the same ids",
        {"X": LABELLED, "init": later(fit, LABELLED.add_prefix("x"))},
        {"init": later(fit, LABELLED)},
    ),
    ("Raise max_iter, or tol", {"model": fcd.NMF, "init": "random", "max_iter": 2}, {"max_iter": 500}),
    (
        "than the data needs: lower it",
        {"rank": 3, "init": [np.c_[U, 0 * U[:, 0]], np.c_[V, 0 * V[:, 0]]]},
        {"rank": 2, "init": [U, V]},
    ),
    ("Lower the penalties", {"l1": 100, "tol": 0.01}, {"l1": 1e-5}),
)
DATA = cases(
    fit,
    finds_the_matrix,
    ("Give some values", {"X": MATRIX * np.nan}, {"X": MATRIX}),
    ("one weight for each cell", {"weights": "equal"}, {"weights": ONES}),
    ("an axis may have length 1", {"weights": np.ones(12)}, {"weights": ONES}, {"weights": np.ones((12, 1))}),
    (
        "a weight of 0 leaves its cell out",
        {"weights": changed(ONES, (0, 0), -1)},
        {"weights": changed(ONES, (0, 0), 0)},
    ),
    (
        'a weight for each entry, absent="missing", or dense data',
        {"X": SPARSE, "weights": ONES},
        {"weights": ONES.ravel()},
        {"absent": "missing"},
        {"X": MATRIX},
    ),
    (
        'Fit on the source itself, or give absent="missing"',
        {"X": later(fcd.ingest, sp.csr_array(changed(MATRIX, (0, 0), np.nan)))},
        {"X": sp.csr_array(changed(MATRIX, (0, 0), np.nan))},
        {"absent": "missing"},
    ),
)
RATED = cases(
    lambda X=RATINGS, model=fcd.Completion, **more: fit(X, model, **more),
    knows_the_ratings,
    ("such as l2=0.05", {"l2_scale": "count"}, {"l2": 0.05}),
    (
        "value= in ingest",
        {"X": RATINGS.rename(columns={"rating": "day"})},
        {"X": later(fcd.ingest, RATINGS.rename(columns={"rating": "day"}), value="day")},
    ),
    ("one value for each row", {"X": RATINGS[["user", "item"]], "y": [1]}, {"y": RATINGS.rating}),
    (
        "Remove those rows from both",
        {"X": pd.concat([RATINGS, RATINGS[:1].assign(rating=np.nan)]), "weights": np.ones(73)},
        {"X": RATINGS, "weights": np.ones(72)},
    ),
)
CLICKED = cases(
    lambda X, model=fcd.ImplicitMF: fit(X, model, rank=1),
    lists_unseen_items,
    ("use ImplicitMF", {"X": RATINGS[["user", "item"]], "model": fcd.Completion}, {"model": fcd.ImplicitMF}),
    ("or use Completion", {"X": RATINGS.assign(rating=RATINGS.rating - 2)}, {"model": fcd.Completion}),
    ("Give counts above 0", {"X": RATINGS.assign(rating=0)}, {"X": CLICKS}),
    (
        "ids= in ingest",
        {"X": CLICKS.assign(tag="new")},
        {"X": later(fcd.ingest, CLICKS.assign(tag="new"), ids=["user", "item"])},
    ),
)
OTHERS = [
    *cases(fit, lambda model: model.score(TENSOR) > 0.999, ("Use CP", {"X": TENSOR}, {"model": fcd.CP})),
    *cases(
        fit,
        lambda model: model.score(-MATRIX) > 0.999,
        ("use MF", {"X": -MATRIX, "model": fcd.NMF}, {"model": fcd.MF}),
    ),
    *cases(
        lambda **settings: fit(ON_A_BASELINE, rank=3, max_iter=20, **settings),
        lambda model: np.allclose(model.factors_[0] @ model.factors_[1].T, ON_A_BASELINE, rtol=0, atol=0.01),
        ('give dtype="float64"', {}, {"dtype": "float64"}),
    ),
    *cases(
        lambda **settings: fit(BORDER, fcd.CP, **settings),
        lambda model: max(abs(factor).max() for factor in model.factors_) < 3,
        ("l2, or bounds such as (0, None), or lower", {}, {"l2": 0.05}, {"bounds": (0, None)}, {"rank": 1}),
    ),
    *cases(
        lambda **settings: fit(np.einsum("i,j,k", U[:, 0], V[:, 0], W[:, 0]), fcd.CP, **settings),
        lambda model: model.history_.error.iloc[-1] < 1e-3,
        (
            "are duplicates",
            {"init": [U[:, [0, 0]] / 2, V[:, [0, 0]], W[:, [0, 0]]], "max_iter": 1, "tol": 0},
            {"rank": 1, "init": "auto", "max_iter": 9},
        ),
    ),
    *cases(
        lambda **settings: fit(HOLED, **settings),
        lambda model: abs(model.impute(HOLED)[0, 0]) < 2,
        (
            'Give l2="auto", which learns',
            RUNAWAY,
            {"l2": "auto", "max_iter": 300},
        ),
    ),
    *cases(
        lambda rows: fit().inverse_transform(rows),
        lambda found: np.allclose(found, MATRIX),
        ("as transform returns", {"rows": MATRIX}, {"rows": later(lambda: fit().transform(MATRIX))}),
    ),
    *cases(
        lambda model: model.score(MATRIX),
        lambda score: score > 0.999,
        ("Call fit first", {"model": fcd.MF(2)}, {"model": later(fit)}),
    ),
]


@pytest.mark.parametrize("case", [*SETTINGS, *DATA, *RATED, *CLICKED, *OTHERS])
def test_remedy(case):
    follow(case)


def test_data_with_other_modes_than_the_model():
    model = fit(TENSOR, fcd.CP)
    assert "Read it as the training data was read" in message_of(model.score, MATRIX)
    assert model.score(TENSOR) > 0.999


def test_an_array_that_is_a_long_table():
    rows = RATINGS.to_numpy()
    assert 'ingest(X, layout="long")' in message_of(fit, rows, fcd.Completion)
    assert knows_the_ratings(fit(fcd.ingest(rows, layout="long"), fcd.Completion))


def test_lists_need_two_modes():
    tagged = RATINGS.assign(tag="new")
    model = fit(tagged, fcd.Completion)
    assert "with predict, or fit on two id columns" in message_of(model.recommend)
    np.testing.assert_allclose(model.predict(tagged), RATINGS.rating, atol=0.3)
    assert lists_unseen_items(fit(tagged.drop(columns="tag"), fcd.Completion))
