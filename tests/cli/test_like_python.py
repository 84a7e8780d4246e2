"""A command gives what the same call gives in Python, and moves no more data."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.runtime.workspace import Workspace

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
WORDS = {"view": 1, "buy": 5}
CODING = {"value": "event", "value_map": WORDS, "weight": "w"}
BRIEF = {"max_iter": 3, "tol": 0, "random_state": 0}
BRIEFLY = "--rank 2 --max-iter 3 --tol 0 --seed 0"


def events(seed):
    rng = np.random.default_rng(seed)
    users, items = np.divmod(rng.choice(600, 300, replace=False), 20)
    words, weights = rng.choice(list(WORDS), 300), rng.uniform(0.5, 2, 300).round(2)
    return pd.DataFrame({"user": users, "item": items, "event": words, "w": weights})


def table(outcome):
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))


def test_predict_gives_the_fresh_scores_that_lists_have(factorcd):
    clicks = events(0)[["user", "item"]].assign(time=pd.date_range("2025-01-01", periods=300, freq="h"))
    model = fcd.ImplicitMF(2, half_life="2d", **BRIEF).fit(clicks, store="m")
    listed = model.recommend([3, 4], n=5)
    listed[["user", "item"]].to_csv("cells.csv", index=False)
    np.testing.assert_allclose(table(factorcd("predict m cells.csv")).prediction, listed.score, rtol=1e-5)


@pytest.mark.parametrize("more", ["", "--std"])
def test_predict_interpolates_a_smooth_mode(factorcd, more):
    cells = pd.MultiIndex.from_product([range(8), range(0, 100, 10)], names=["site", "step"]).to_frame(False)
    data = fcd.ingest(cells.assign(value=cells.site + cells.step / 10), ids=["site", "step"], value="value")
    fcd.Completion(2, smooth={"step": "auto"}, clip=False, **BRIEF).fit(data, store="m")
    pd.DataFrame({"site": [3, 3, 3, 99], "step": [20, 30, 24, 20]}).to_csv("cells.csv", index=False)
    outcome = factorcd(f"predict m cells.csv {more}")
    before, after, between, _ = table(outcome).prediction
    assert after - before > 0.5
    assert between == pytest.approx(0.6 * before + 0.4 * after, rel=1e-5)
    assert "1 of 4 cells have an id that the model has not met" in outcome.err
    blanks = table(factorcd(f"predict m cells.csv --unknown nan {more}")).prediction.isna()
    assert blanks.tolist() == [False, False, True, True]


def test_a_validation_file_is_read_as_the_data_set_was(factorcd):
    fcd.ingest(events(0), "data", **CODING)
    (held := events(1)).to_csv("held.csv", index=False)
    assert (
        factorcd(f"fit data --model completion {BRIEFLY} --no-clip --validation held.csv --out m").status == 0
    )
    model = fcd.load("m")
    errors = held.event.map(WORDS) - model.predict(held.user, held.item)
    rmse = np.sqrt(np.average(errors**2, weights=held.w))
    assert np.isclose(model.history_.filter(like="rmse"), rmse, rtol=1e-4).any()


def test_residuals_and_scores_read_a_file_as_the_training_data_was(factorcd):
    (log := events(0)).to_csv("log.csv", index=False)
    data, values = fcd.ingest(log, **CODING), log.event.map(WORDS)
    model = fcd.Completion(2, clip=False, **BRIEF).fit(data)
    squares = log.w * (values - model.predict(log.user, log.item)) ** 2
    expected = np.sqrt(squares.groupby(log.user).sum() / log.w.groupby(log.user).sum())
    np.testing.assert_allclose(fcd.diagnostics.residuals(model, "log.csv").sort_index(), expected, rtol=1e-4)

    model = fcd.CP(2, absent="missing", **BRIEF).fit(data)
    squares = log.w * (values - model.predict(log.user, log.item)) ** 2
    assert model.score("log.csv") == pytest.approx(1 - squares.sum() / (log.w * values**2).sum(), rel=1e-4)


def test_a_y_that_is_ignored_does_not_change_the_reading():
    first = fcd.ingest(events(0), **CODING)
    ours = fcd.ImplicitMF(2, **BRIEF).fit(first).partial_fit(events(1), np.ones(300))
    theirs = fcd.ImplicitMF(2, **BRIEF).fit(first).partial_fit(fcd.ingest(events(1), **CODING))
    np.testing.assert_array_equal(ours.factors_[0], theirs.factors_[0])


def test_a_sparse_file_is_fitted_in_float32(factorcd):
    sp.save_npz("x.npz", sp.csr_array(np.arange(1.0, 13).reshape(4, 3)))
    assert factorcd(f"fit x.npz --model nmf {BRIEFLY} --out m").status == 0
    assert fcd.load("m").factors_[0].dtype == fcd.NMF(2, **BRIEF).fit("x.npz").factors_[0].dtype == np.float32


@pytest.mark.parametrize(
    "line",
    [
        f"fit ratings.csv {BRIEFLY} --out m",
        f"fit ratings.csv {BRIEFLY} --out m --overwrite --sep , --duplicates mean --validation ratings.csv",
        "select ratings.csv --ranks 2 --starts 1 --max-iter 3",
    ],
)
def test_sorted_data_stays_on_the_workers(factorcd, client, monkeypatch, line):
    fetches, own_scratch = [], Workspace.own_scratch

    def noting(work, nbytes, **how):
        if work.runner.remote and how.get("lasting"):
            fetches.append(nbytes)
        return own_scratch(work, nbytes, **how)

    monkeypatch.setattr(Workspace, "own_scratch", noting)
    monkeypatch.setattr("factorcd.runners.connection.connect", lambda *how: contextlib.nullcontext(client))
    outcome = factorcd(f"{line} --model completion --workers 2")
    assert outcome.status == 0, outcome.err
    assert fetches == []
    fcd.ingest("ratings.csv", client=client)  # which must bring it to the client
    assert fetches


@pytest.mark.parametrize("dated", [True, False])
def test_the_half_life_of_recent_popularity_has_a_unit(factorcd, dated):
    times = pd.date_range("2025-01-01", periods=300, freq="h") if dated else np.arange(300)
    fcd.ImplicitMF(2, **BRIEF).fit(events(0)[["user", "item"]].assign(time=times), store="m")
    events(1)[["user", "item"]].to_csv("test.csv", index=False)
    [line] = [each for each in factorcd("evaluate m test.csv").out.splitlines() if "half life" in each]
    shown, number = line.split(maxsplit=3)[3], factorcd("evaluate m test.csv --json").json["recent_half_life"]
    if dated:
        assert pd.Timedelta(shown.replace("d", "D")).total_seconds() == pytest.approx(number, rel=0.01)
    else:
        assert float(shown.removesuffix(" in the units of the times")) == pytest.approx(number, rel=0.01)


@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ("--user 3 --user 99", {"users": ["3", "99"]}),
        ("--user 3 --user 99 --unknown skip --top 2", {"users": ["3", "99"], "unknown": "skip", "n": 2}),
        ("--item 1 --item 2 --include-seen", {"items": [1, 2], "exclude_seen": False}),
        ("--user 3 --exclude 1 --include-seen", {"users": 3, "exclude": [1], "exclude_seen": False}),
    ],
)
def test_recommend_lists_what_the_method_does(factorcd, words, keywords):
    model = fcd.Completion(2, **BRIEF).fit(fcd.ingest(events(0), **CODING), store="m")
    ours, theirs = table(factorcd(f"recommend m {words}")), model.recommend(**keywords)
    np.testing.assert_allclose(ours.astype(float), theirs.astype(float))
