"""Messages about data that comes after a fit: to predict, impute, fold in, validate or evaluate."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from tests.remedies.following import MATRIX, RATINGS, cases, follow, later, message_of, quietly

FRAME = pd.DataFrame(MATRIX, columns=list("abcdefgh"))
GAPPY = FRAME.mask(np.eye(12, 8, dtype=bool))
CELLS, FIRST = RATINGS[["user", "item"]][:2], RATINGS.rating[:2]
BLANK = CELLS.assign(rating=np.nan)
UNSEEN = pd.DataFrame({"user": [100, 101], "item": [200, 203], "rating": [1.0, 3.0]})


@cache
def ratings_model(**settings):
    return fcd.Completion(1, random_state=0, **settings).fit(RATINGS)


@cache
def clicks_model():
    return fcd.ImplicitMF(1, random_state=0).fit(RATINGS)


@cache
def matrix_model():
    return fcd.MF(2, random_state=0).fit(FRAME)


def reloaded(model, entries):
    model.save("model", overwrite=True, entries=entries)
    return fcd.load("model")


def predict(ids=(CELLS,), l2="auto", **options):
    found = ratings_model(l2=l2).predict(*ids, **options)
    return found[0] if options.get("return_std") else found


def are_the_first_ratings(found):
    return np.allclose(found, FIRST, atol=0.3)


def evaluate(model=None, test=UNSEEN, **options):
    return fcd.evaluate(model or ratings_model(), test, **options)


def validated(X=MATRIX, validation=0.1, **settings):
    return fcd.MF(2, random_state=0, **settings).fit(X, validation=validation)


CASES = [
    *cases(
        predict,
        are_the_first_ratings,
        ('Fit it with l2="auto"', {"return_std": True, "l2": 0.1}, {"l2": "auto"}),
        (
            "Give one for each, or a table",
            {"ids": (100, 201, 0)},
            {"ids": (CELLS.user, CELLS.item)},
            {"ids": (CELLS,)},
        ),
        (
            "Give equal lengths, or one id for all",
            {"ids": ([100] * 3, CELLS.item)},
            {"ids": ([100] * 2, CELLS.item)},
            {"ids": (100, CELLS.item)},
        ),
        ("a table with a column for each", {"ids": (RATINGS[:2].to_numpy(),)}, {"ids": (CELLS.to_numpy(),)}),
        (
            "Give just its 2 id columns",
            {"ids": (RATINGS[:2].set_axis(list("abc"), axis=1),)},
            {"ids": (CELLS.set_axis(list("ab"), axis=1),)},
        ),
        ("a flat sequence of ids", {"ids": (100, CELLS[["item"]].to_numpy())}, {"ids": (100, CELLS.item)}),
        ("Check the ids", {"ids": (7, CELLS.item), "unknown": "error"}, {"ids": (100, CELLS.item)}),
    ),
    *cases(
        lambda X: ratings_model().impute(X).iloc[:, -1],
        are_the_first_ratings,
        ("just the id columns and the value column", {"X": CELLS.assign(a=np.nan, b=np.nan)}, {"X": BLANK}),
        ("no column of numbers to fill. Give one", {"X": CELLS}, {"X": BLANK}),
    ),
    *cases(
        lambda X: matrix_model().impute(X),
        lambda filled: np.allclose(filled, MATRIX, atol=1e-3),
        ("a pandas table, or a dense array", {"X": sp.csr_array(MATRIX)}, {"X": GAPPY}, {"X": GAPPY.values}),
        ("Give it only ids of the fit", {"X": GAPPY.assign(z=np.nan)}, {"X": GAPPY}),
        ("or leave them out", {"X": GAPPY.reindex(range(13))}, {"X": GAPPY}),
    ),
    *cases(
        lambda X: matrix_model().score(X),
        lambda score: score > 0.999,
        ("the same ones as in the fit", {"X": MATRIX[:, :5]}, {"X": MATRIX}),
        ("Check its labels", {"X": FRAME.add_prefix("x")}, {"X": FRAME}),
    ),
    *cases(
        evaluate,
        lambda metrics: metrics["recall"] == 1,
        ("a finite number, such as 4", {"threshold": np.nan}, {"threshold": 2}),
        (
            "other data or a lower threshold",
            {"threshold": 4},
            {"threshold": 2},
            {"test": UNSEEN.assign(rating=5)},
        ),
        ("Check its columns", {"test": UNSEEN.assign(user=7)}, {"test": UNSEEN}),
        ("Remove them from the test data", {"test": pd.concat([UNSEEN, RATINGS[:1]])}, {"test": UNSEEN}),
        ("Give k, and a model saved", {"model": later(clicks_model), "k": None}, {"k": 5}),
        (
            "a model saved with its entries",
            {"model": later(lambda: reloaded(clicks_model(), False))},
            {"model": later(lambda: reloaded(clicks_model(), True))},
        ),
        (
            "value= in ingest",
            {"test": later(fcd.ingest, UNSEEN, value="none")},
            {"test": later(fcd.ingest, UNSEEN, value="rating")},
        ),
    ),
    *cases(
        validated,
        lambda model: model.history_.validation_rmse.min() < 0.01,
        ("held-out data, or a share", {"validation": 2}, {"validation": MATRIX}, {"validation": 0.1}),
        (
            'absent="missing", or a dense array',
            {"X": sp.csr_array(MATRIX)},
            {"absent": "missing"},
            {"X": MATRIX},
        ),
        ("with the same ids", {"X": FRAME, "validation": FRAME.add_prefix("x")}, {"validation": FRAME}),
    ),
    *cases(
        lambda X=MATRIX, **options: fcd.MF(2, random_state=0, dtype="float32").fit(X, **options),
        lambda model: model.score(MATRIX) > 0.999,
        ("Multiply them by a constant", {"weights": 1e-60 + 0 * MATRIX}, {"weights": 1 + 0 * MATRIX}),
        ("or a number of bytes", {"memory": "lots"}, {"memory": "20GB"}, {"memory": 2e10}),
        ("or None for threads", {"client": "tcp://127.0.0.1:1"}, {"client": None}),
    ),
]


@pytest.mark.parametrize("case", CASES)
def test_remedy(case):
    follow(case)


@pytest.mark.parametrize("unknown", ["baseline", "nan"])
def test_unknown_cells_can_get_a_stand_in(unknown):
    assert 'unknown="baseline" or "nan"' in message_of(predict, (7, 201), unknown="error")
    with pytest.warns(fcd.FactorCDWarning, match="unknown id"):
        assert np.isnan(predict((7, 201), unknown=unknown)[0]) == (unknown == "nan")


def test_a_model_without_entries_can_be_updated_in_both_ways():
    bare = reloaded(ratings_model(), False)
    assert "entries=True, or fit on all the data with init=" in message_of(bare.partial_fit, UNSEEN)
    refitted = quietly(fcd.Completion(1, init=bare).fit, pd.concat([RATINGS, UNSEEN]))
    for model in (refitted, quietly(reloaded(ratings_model(), True).partial_fit, UNSEEN)):
        assert model.recommend(100)["item"].tolist() == [204]


def test_more_l2_tames_the_fills_of_a_new_row():
    X = np.outer(np.arange(1.0, 7), [1e-3, 1, 1])
    new = np.array([[0.5, np.nan, np.nan]])
    assert "more l2, or use Completion" in message_of(fcd.MF(1).fit(X).impute, new)
    for model in (fcd.MF(1, l2=0.1), fcd.Completion(1)):
        assert np.abs(quietly(model.set_params(random_state=0).fit(X).impute, new)).max() <= X.max()


def test_candidates_that_are_all_unknown_are_replaced_or_left_out():
    with pytest.raises(fcd.FactorCDError, match="some of its own, or leave out items="), pytest.warns():
        ratings_model().recommend(100, items=[7])
    assert quietly(ratings_model().recommend, 100, items=[200])["item"].tolist() == [200]
    assert set(quietly(ratings_model().recommend, 100)["item"]) == {200, 204}
