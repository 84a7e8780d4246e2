"""`tune`, in Python, as a command and in a job."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.analysis import tuning
from factorcd.cli import main
from tests.models.test_features import chosen_by_taste, entries, shop
from tests.planted import hidden, low_rank, modelled

pytestmark = pytest.mark.filterwarnings("ignore:The best rank")


def clicks():
    """Twelve groups of users, each with items of its own."""
    groups = np.arange(2400)[:, None] % 12 == np.arange(240) % 12
    users, items = np.nonzero(np.random.default_rng(0).random(groups.shape) < 0.01 + 0.4 * groups)
    return pd.DataFrame({"user": users, "item": items})


@pytest.mark.parametrize(
    ("estimator", "X"),
    [
        (fcd.MF(6), hidden(low_rank((60, 40), 3, 0.1, signed=True), 0.3)),
        (fcd.NMF(1), sp.csr_array(low_rank((60, 40), 3, 0.01))),
        (fcd.CP(2), low_rank((15, 12, 10), 3, 0.1, signed=True)),
        (fcd.Completion(8), hidden(low_rank((60, 40), 3, 0.1, signed=True), 0.3)),
    ],
    ids=["mf", "nmf", "cp", "completion"],
)
def test_the_planted_rank_is_found_from_either_side(estimator, X):
    found = fcd.tune(estimator.set_params(random_state=0), X, ranks=range(1, 9))
    assert found.settings["rank"] == found.model.rank == 3
    assert found.table.chosen.sum() == 1
    assert not hasattr(estimator, "factors_")


def test_it_beats_poor_defaults_on_cells_that_it_never_saw_and_the_settings_give_its_model():
    train, test = fcd.split(clicks(), 0.2, random_state=0)
    found = fcd.tune(fcd.ImplicitMF(3, random_state=0), train, ranks=[3, 6, 12, 24, 48])
    assert 12 <= found.settings["rank"] < 48
    assert found.table.dropped.any()
    assert found.model.score(test) > 1.5 * fcd.ImplicitMF(3, random_state=0).fit(train).score(test)
    again = fcd.ImplicitMF(random_state=0, **found.settings).fit(train)
    np.testing.assert_array_equal(modelled(again), modelled(found.model))


def test_given_settings_are_not_searched():
    found = fcd.tune(fcd.ImplicitMF(alpha=3, random_state=0), clicks(), ranks=[12])
    assert (found.model.alpha_, found.model.discount_) == (3, (0, 0))
    assert found.table.l2.nunique() == len(found.table) > 1
    ratings = fcd.tune(fcd.Completion(random_state=0), chosen_by_taste(), ranks=[4])
    assert ratings.table.pattern.tolist() == ["auto", False]


def test_a_search_resumes_to_the_same_result(tmp_path, monkeypatch):
    def search(**more):
        keywords = {"ranks": [2, 4], "features": {"item": shop()[1]}} | more
        return fcd.tune(fcd.ImplicitMF(2, random_state=0), entries(fcd.ImplicitMF), **keywords)

    expected, judged, judge = search(), [], tuning._Tuner._judged

    def failing(self, fit):
        judged.append(len(self.results))
        if judged.count(5) == 1 and judged[-1] == 5:
            raise TimeoutError
        return judge(self, fit)

    monkeypatch.setattr(tuning._Tuner, "_judged", failing)
    with pytest.raises(TimeoutError):
        search(store=tmp_path)
    before, found = len(judged), search(store=tmp_path)
    assert min(judged[before:]) == 5
    pd.testing.assert_frame_equal(*(each.table.drop(columns="seconds") for each in (found, expected)))
    np.testing.assert_array_equal(modelled(fcd.load(tmp_path / "model.zarr")), modelled(expected.model))
    with pytest.raises(fcd.FactorCDError, match="other features"):
        search(store=tmp_path, features={"item": shop()[1].drop(columns="kind")})


def test_a_split_by_time_judges_on_the_latest_entries(monkeypatch):
    table, tests, score = clicks().sample(frac=1, random_state=0), [], tuning.fold_scores
    table["time"] = np.arange(len(table))
    monkeypatch.setattr(tuning, "fold_scores", lambda *each: tests.append(each[1].test) or score(*each))
    fcd.tune(fcd.ImplicitMF(alpha=3, l2=5, random_state=0), table, ranks=[4], by="time")
    assert min(shard().times.min() for shard in tests[0].layouts[0].shards) >= 0.89 * len(table)


def test_the_command_and_a_job_tune_with_features(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    entries(fcd.Completion).to_csv("ratings.csv", index=False)
    shop()[1].to_csv("items.csv", index=False)
    flags = ["ratings.csv", "--model", "completion", "--features", "item=items.csv", "--seed", "0", "--json"]
    assert main(["tune", *flags, "--ranks", "1,3,6", "--out", "tuned"]) == 0
    assert json.loads(capsys.readouterr().out)["settings"] == {"rank": 3}
    assert main(["fit", *flags, "--rank", "3", "--no-pattern", "--out", "fitted"]) == 0
    model = '[model]\nkind = "completion"\nfeatures = {item = "items.csv"}\n[tune]\nranks = [1, 3, 6]\n'
    (tmp_path / "job.toml").write_text(
        f'[input]\npath = "ratings.csv"\n[split]\n{model}[output]\npath = "out"\n'
    )
    capsys.readouterr()
    runs = [(main(["run", "job.toml", "--json"]), json.loads(capsys.readouterr().out)) for _ in range(2)]
    assert [(status, result["settings"]) for status, result in runs] == [(0, {"rank": 3})] * 2
    assert runs[0][1]["steps"]["tune"] != runs[1][1]["steps"]["tune"] == runs[1][1]["steps"]["fit"]
    expected = modelled(fcd.load("fitted"))
    assert expected.shape[1] == 200
    for path in ("tuned/model.zarr", "out/current/model.zarr"):
        np.testing.assert_allclose(modelled(fcd.load(path)), expected, atol=1e-4)


@pytest.mark.slow
def test_workers_and_a_budget_change_nothing(client, tmp_path):
    estimator, keywords = fcd.ImplicitMF(6, random_state=0), {"ranks": [6, 24]}
    here = fcd.tune(estimator, clicks(), **keywords)
    there = fcd.tune(estimator, clicks(), **keywords, client=client, store=tmp_path, memory="4GB")
    assert there.settings == here.settings
    np.testing.assert_allclose(there.table.ndcg, here.table.ndcg, rtol=1e-9)
    np.testing.assert_array_equal(modelled(there.model), modelled(here.model))


@pytest.mark.parametrize(("gain", "ranks"), [(0.7, [4, 8, 2, 4]), (1.5, [4, 8, 2, 4, 8, 2])])
def test_ranks_are_tried_again_only_if_the_settings_gained_more_than_the_noise(gain, ranks, monkeypatch):
    def scores(model, *_):
        return [0.5 - 0.1 * (model.rank != 4) + 0.002 * gain * (model.l2 == "auto")] * 8

    monkeypatch.setattr("factorcd.analysis.tuning.fold_scores", scores)
    X = np.random.default_rng(0).normal(size=(30, 20))
    found = fcd.tune(fcd.MF(4, random_state=0), X, ranks=[2, 4, 8])
    assert found.table["rank"].tolist() == ranks
    assert found.settings == {"rank": 4, "l2": "auto"}
