"""Messages about what is done with a model or a data set: lists, stores, splits, analyses and figures."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import factorcd as fcd
from factorcd import diagnostics, plot
from tests.remedies.following import MATRIX, RATINGS, TENSOR, U, V, cases, follow, later, message_of, written

NOISY = np.tile(MATRIX, (3, 3)) + np.random.default_rng(0).uniform(0, 0.02, (36, 24))
SIGNS = (-1.0) ** np.arange(150)
FAINT = np.random.default_rng(0).normal(0.3 * np.outer(SIGNS, SIGNS), 1)
DAYS = RATINGS.assign(day=np.arange(72))


@cache
def recommender():
    return fcd.Completion(1, random_state=0).fit(RATINGS)


@cache
def matrix_model():
    return fcd.MF(2, random_state=0).fit(MATRIX)


@cache
def search():
    return select()


def reloaded(**options):
    recommender().save("model", overwrite=True, **options)
    return fcd.load("model")


def recommend(model=None, users=100, **options):
    return (model or recommender()).recommend(users, **options)


def listed_in(out):
    recommend(out=out)
    return (
        pd.read_parquet(out)
        if out.endswith(("/", ".parquet"))
        else pd.read_csv(out, sep="\t" if "tsv" in out else ",")
    )


def formula_ids(out):
    fcd.Completion(1, random_state=0).fit(RATINGS.assign(user="=" + RATINGS.user.astype(str))).recommend(
        out=out
    )
    return pd.read_parquet(out)["user"]


def occupied(folder):
    return later(lambda: written(f"{folder}/notes.txt", "mine") and folder)


def save(path, **options):
    matrix_model().save(path, **options)
    return fcd.load(path)


def holding_a_model():
    recommender().save("taken", overwrite=True)
    return "taken"


def holding_data():
    fcd.ingest(TENSOR, "data", overwrite=True)
    return "data"


def fit_into(store, rank=2, **options):
    return fcd.MF(rank, random_state=0).fit(MATRIX, store=store, **options)


def holding_a_fit():
    fit_into("begun")
    return "begun"


def select(estimator=None, X=NOISY, ranks=(1, 2, 3), **options):
    return fcd.select_rank(estimator or fcd.MF(random_state=0), X, ranks, starts=1, **options)


def drawn(draw, *args, ax=None, **options):
    return draw(*args, ax=Figure().subplots() if ax is None else ax, **options)


def page(out="page.html", **options):
    fcd.report(recommender(), out, **options)
    return Path(out).read_text()


def is_the_matrix_model(model):
    return np.allclose(model.factors_[0] @ np.transpose(model.factors_[1]), MATRIX, atol=1e-3)


LISTS = [
    *cases(
        recommend,
        lambda table: set(table["item"]) == {200, 204},
        ("one id or a list of ids", {"users": np.array([[100]])}, {"users": 100}, {"users": [100]}),
        ("Check the ids", {"users": 7, "unknown": "error"}, {"users": 100}),
        (
            "or a history, or save it with entries=True",
            {"model": later(reloaded, entries=False)},
            {"exclude_seen": False, "items": [200, 204]},
            {"history": RATINGS[RATINGS.user == 100]},
            {"model": later(reloaded, entries=True)},
        ),
    ),
    *cases(
        listed_in,
        lambda table: set(table["item"]) == {200, 204},
        (
            ".csv, .tsv, .csv.gz or .parquet",
            {"out": "a.txt"},
            *({"out": f"a.{end}"} for end in ("csv", "tsv", "csv.gz", "parquet")),
        ),
        ("is a URL. Give a path", {"out": "file://a.csv"}, {"out": "a.csv"}),
        ("Give a new folder", {"out": occupied("lists/")}, {"out": "new/"}),
        ("Check the path", {"out": "ratings.csv/a.csv"}, {"out": "a.csv"}),
    ),
    *cases(
        formula_ids, lambda ids: ids[0] == "=100", ("write Parquet", {"out": "a.csv"}, {"out": "a.parquet"})
    ),
]
STORES = [
    *cases(
        save,
        is_the_matrix_model,
        (
            "overwrite=True to replace it, or another path",
            {"path": later(holding_a_model)},
            {"overwrite": True},
            {"path": "new"},
        ),
        (
            "a new path or an empty folder",
            {"path": occupied("mine")},
            {"path": "new"},
            {"path": later(lambda: Path("empty").mkdir() or "empty")},
        ),
        ("Give another path", {"path": later(holding_data)}, {"path": "new"}),
        ("Give a folder", {"path": 7}, {"path": "new"}),
    ),
    *cases(
        fit_into,
        is_the_matrix_model,
        ("Repeat the earlier call", {"store": later(holding_a_fit), "rank": 1}, {"rank": 2}),
        ("or give another path", {"store": later(holding_a_model)}, {"store": "new"}),
    ),
    *cases(
        fcd.load,
        is_the_matrix_model,
        (
            "the path that `ingest`, `fit` or `save` wrote to",
            {"path": "nothing"},
            {"path": later(holding_a_fit)},
        ),
    ),
    *cases(
        lambda **options: fcd.ingest(MATRIX, **options),
        lambda data: data.shape == (12, 8),
        (
            "a new path, or overwrite=True",
            {"store": later(holding_data)},
            {"store": "new"},
            {"overwrite": True},
        ),
    ),
    *cases(
        lambda model=None, out="factors": fcd.export(model or matrix_model(), out),
        lambda files: len(pd.read_parquet(files[0].with_name("factor_0.parquet"))) == 12,
        ("a new or an empty folder", {"out": occupied("mine")}, {"out": "new"}),
        ("goes to a local folder", {"out": "file://factors"}, {"out": "factors"}),
        ("or `load(path)`", {"model": later(holding_a_fit)}, {"model": later(fcd.load, "begun")}),
    ),
]
SPLITS = cases(
    lambda data=RATINGS, test=0.25, **options: fcd.split(data, test, random_state=0, **options),
    lambda sides: sides[0].nnz + sides[1].nnz == 72 and 10 < sides[1].nnz < 30,
    ("a share between 0 and 1, such as 0.2", {"test": 20}, {"test": 0.2}),
    ("another share", {"test": 0.01, "by": "user"}, {"test": 0.3}),
    (
        "time= in ingest, or give by='entry' or by='user'",
        {"data": DAYS, "by": "time"},
        {"data": later(fcd.ingest, DAYS, time="day")},
        {"by": "entry"},
        {"by": "user"},
    ),
    (
        "a new path, or overwrite=True",
        {"out": later(lambda: fcd.split(MATRIX, out="a", overwrite=True) and "a")},
        {"out": "b"},
        {"overwrite": True},
    ),
)
ANALYSES = [
    *cases(
        select,
        lambda found: found.best_rank == 2,
        ("such as factorcd.NMF()", {"estimator": "nmf"}, {"estimator": fcd.NMF(random_state=0)}),
        (
            'Give init="auto"',
            {"estimator": fcd.MF(init=[U, V])},
            {"estimator": fcd.MF(init="auto", random_state=0)},
        ),
        ("Give the ranks to try", {"ranks": 3}, {"ranks": range(1, 4)}),
        ("Give some to try", {"ranks": []}, {"ranks": range(1, 4)}),
        ("Try higher ones too", {"ranks": [1, 2]}, {"ranks": [1, 2, 3]}),
        ("Try lower ones too", {"ranks": [2, 3]}, {"ranks": [1, 2, 3]}),
        ("another holdout", {"holdout": 0.001}, {"holdout": 0.2}),
    ),
    *cases(
        lambda estimator: fcd.consensus(estimator, NOISY, starts=3),
        lambda found: found.stability.min() > 0.9,
        ("an NMF or a CP", {"estimator": fcd.MF(1)}, {"estimator": fcd.NMF(1)}, {"estimator": fcd.CP(1)}),
    ),
    *cases(
        lambda X: select(X=X, ranks=[1, 2]),
        lambda found: found.best_rank == 1,
        ("or give more data", {"X": FAINT[:12, :12]}, {"X": FAINT}),
    ),
    *cases(
        lambda rank: fcd.consensus(fcd.NMF(rank, random_state=0, tol=0.01), FAINT[:20, :20] + 9, starts=3),
        lambda found: found.stability.min() > 0.9,
        ("Lower the rank", {"rank": 8}, {"rank": 1}),
    ),
    *cases(
        lambda second: diagnostics.match_score([U, V], second).score,
        lambda score: score > 0.999,
        ("two of the same data", {"second": [V, U]}, {"second": [U, V]}),
        ("a list of finite (size, rank) arrays", {"second": "model"}, {"second": [U, V]}),
    ),
    *cases(
        lambda **data: diagnostics.residuals(matrix_model(), **data),
        lambda found: len(found) == 12 and found.max() < 1e-6,
        ("Give X", {}, {"X": MATRIX}),
    ),
    *cases(
        page,
        lambda text: "<html" in text,
        ("ends in .html", {"out": "page.pdf"}, {"out": "page.html"}),
    ),
    *cases(
        lambda **options: drawn(plot.components, matrix_model(), **options),
        lambda ax: ax.has_data(),
        ("one Matplotlib Axes", {"ax": later(Figure)}, {"ax": later(lambda: Figure().subplots())}),
        ('"auto", "lines" or "map"', {"kind": "pie"}, *({"kind": each} for each in ("auto", "lines", "map"))),
    ),
    *cases(
        lambda selection: drawn(plot.rank_selection, selection),
        lambda ax: ax.has_data(),
        (
            "the result of select_rank",
            {"selection": later(lambda: search().table)},
            {"selection": later(search)},
        ),
    ),
]


@pytest.mark.parametrize("case", [*LISTS, *STORES, *SPLITS, *ANALYSES])
def test_remedy(case):
    follow(case)


def test_unknown_users_can_be_skipped():
    assert 'unknown="skip"' in message_of(recommend, users=[100, 7], unknown="error")
    with pytest.warns(fcd.FactorCDWarning, match="left out"):
        assert set(recommend(users=[100, 7], unknown="skip")["user"]) == {100}


def test_core_consistency_of_a_matrix_points_to_select_rank():
    assert "use select_rank" in message_of(diagnostics.core_consistency, matrix_model(), NOISY)
    assert search().best_rank == 2


def test_a_report_takes_the_result_of_evaluate():
    assert "the result of evaluate" in message_of(page, metrics=0.5)
    assert "RMSE" in page(metrics=fcd.evaluate(recommender(), RATINGS, k=None))


def test_an_unfinished_fit_is_resumed_by_running_it_again():
    with pytest.raises(ZeroDivisionError):
        fit_into("model", callback=lambda row: 1 / 0)
    assert "again" in message_of(fcd.load, "model")
    fit_into("model")
    assert is_the_matrix_model(fcd.load("model"))


@pytest.mark.parametrize("pattern", ["commits/*", "arrays/*/c.0.0"])
def test_a_damaged_store_is_restored_from_a_copy(pattern):
    save("model")
    shutil.copytree("model", "copy")
    for path in filter(Path.is_file, Path("model").glob(f"*/{pattern}")):
        path.write_bytes(path.read_bytes()[:-5])
    assert "it from a copy" in message_of(lambda: is_the_matrix_model(fcd.load("model")))
    shutil.copytree("copy", "model", dirs_exist_ok=True)
    assert is_the_matrix_model(fcd.load("model"))


def test_a_store_that_another_call_is_writing():
    said = []
    fit_into("model", callback=lambda row: said.append(message_of(fit_into, "model")))
    assert "Wait for it" in said[0]
    assert is_the_matrix_model(fit_into("model"))


def test_models_of_other_ids_cannot_be_matched():
    other = fcd.Completion(1, random_state=0).fit(RATINGS.assign(user=RATINGS.user + 50))
    assert "two of the same data" in message_of(diagnostics.match_score, recommender(), other)
    assert diagnostics.match_score(recommender(), reloaded()).score == pytest.approx(1)
