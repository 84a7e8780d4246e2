"""Learned priors, chosen settings, early stopping, and taking in new entries."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, KFold

import factorcd as fcd
from benchmarks import quality
from factorcd.models import formulation
from factorcd.solve.objective import learned
from tests.planted import as_table, factors, hidden, low_rank, modelled, relative

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")


@pytest.fixture(params=["full", "diagonal"])
def covariances(request, monkeypatch):
    if request.param == "diagonal":
        monkeypatch.setattr(formulation, "_FULL_WORK", 0)
    return request.param


def ratings(noise=0.5, share=0.7, shape=(200, 120)):
    return quality.split(
        as_table(hidden(3 + low_rank(shape, 3, noise, signed=True), share)).rename(
            columns={"rating": "value"}
        )
    )


def clicks():
    return quality.split(as_table(np.where(low_rank((200, 120), 3, 0.3, signed=True) > 1.5, 1.0, np.nan)))


def test_sweeps_under_learned_priors_equal_numpy(covariances):
    X, start = hidden(low_rank((14, 11), 2, 0.3, signed=True), 0.3), factors((14, 11), 2, signed=True)
    X /= np.sqrt(np.nanmean(X**2))
    model = fcd.Completion(2, biases=False, init=start, prox=0, extrapolate=False, max_iter=7, tol=0).fit(X)
    kept, trust, share = (
        np.eye(2) + (covariances == "full") * (1 - np.eye(2)),
        learned.TRUST[covariances],
        learned.GUESS_SHARE,
    )
    means, doubts = [each.copy() for each in start], [np.zeros((len(each), 2, 2)) for each in start]
    centres, widths, noise = [np.zeros(2)] * 2, [np.eye(2) / 8] * 2, 0.4
    for sweep in range(7):
        for mode, matrix in enumerate((X, X.T)):
            precision, error = np.linalg.inv(widths[mode]) * noise / trust, 0
            for i, x in enumerate(matrix):
                z, x, variances = means[1 - mode][x == x], x[x == x], doubts[1 - mode][x == x].sum(axis=0)
                hessian = z.T @ z + variances
                means[mode][i] = a = np.linalg.solve(hessian + precision, z.T @ x + precision @ centres[mode])
                doubts[mode][i] = np.linalg.inv(kept * (hessian + precision)) * noise / trust
                error += np.sum((x - z @ a) ** 2) + a @ variances @ a + np.sum(hessian * doubts[mode][i])
        if sweep >= learned.WARM_UP["ratings"]:
            centres, noise = [each.mean(axis=0) for each in means], error / np.sum(X == X)
            widths = [
                (kept * np.cov(m.T, ddof=0) + s.mean(axis=0) + share * np.eye(2) / 8) / (1 + share)
                for m, s in zip(means, doubts, strict=True)
            ]
    assert relative(modelled(model), means[0] @ means[1].T) < 1e-9
    (u, v), (cu, cv) = (each[3] for each in means), (each[3] for each in doubts)
    assert model.predict([3], [3], return_std=True)[1] ** 2 == pytest.approx(
        noise + u @ cv @ u + v @ cu @ v + np.sum(cu * cv)
    )


@pytest.mark.parametrize(("noise", "share"), [(0.1, 0.8), (0.5, 0.5), (1.0, 0.7)])
def test_learned_priors_match_the_best_l2_at_any_rank(covariances, noise, share):
    train, test = ratings(noise, share)
    tuned = min(
        quality.rmse(fcd.Completion(3, l2=l2, random_state=0).fit(train), test) for l2 in (0.1, 0.5, 2, 5, 10)
    )
    for rank in (3, 12):
        model = fcd.Completion(rank, random_state=0).fit(train)
        assert quality.rmse(model, test) < 1.02 * tuned
        predicted, std = model.predict(test, return_std=True)
        assert 0.85 < np.mean(np.abs(predicted - test.value) < 1.645 * std) < 0.95


def test_unknown_ids_get_the_stated_policy():
    model = fcd.Completion(3, clip=False, random_state=0).fit(ratings()[0])
    with pytest.warns(fcd.FactorCDWarning, match="2 of 3 cells have an unknown id") as caught:
        predicted, std = model.predict([-1, 5, "who"], [4, 4, 999], return_std=True)
    assert len(caught) == 1 and std[0] > std[1]
    np.testing.assert_allclose(
        predicted[::2], [model.offset_ + model.biases_[1][4], model.offset_], rtol=1e-6
    )
    assert np.isnan(model.predict([-1, 5], 4, unknown="nan")).tolist() == [True, False]
    with pytest.raises(fcd.FactorCDError, match="unknown"):
        model.predict([-1], [4], unknown="error")


def test_repeats_add_up_for_events_and_the_last_rating_stands():
    once = ratings()[0].assign(value=lambda table: table.value.abs())
    twice = pd.concat([once.assign(value=1.0), once])
    for kind, same in ((fcd.Completion, once), (fcd.ImplicitMF, once.assign(value=once.value + 1))):
        found, wanted = (modelled(kind(2, max_iter=3, random_state=0).fit(each)) for each in (twice, same))
        assert relative(found, wanted) < 1e-4


@pytest.mark.parametrize(("kind", "data"), [(fcd.Completion, ratings), (fcd.ImplicitMF, clicks)])
def test_folding_in_a_known_history_reproduces_the_users_scores(kind, data, covariances):
    train, _ = data()
    model = kind(3, tol=1e-8, max_iter=150, random_state=0).fit(train)
    guest = model.recommend(history=train[train.user == 7].assign(user="guest"))
    known = model.recommend(7)
    assert guest.item.tolist() == known.item.tolist()
    np.testing.assert_allclose(guest.score, known.score, rtol=5e-3)


def test_validation_stops_early_and_keeps_the_best_sweep():
    train, test = ratings(1.0, 0.85)
    model = fcd.Completion(10, l2=0.3, clip=False, random_state=0).fit(train, validation=test)
    history = model.history_.validation_rmse
    assert model.converged_ and history.idxmin() < model.n_iter_ - 1 < 20
    assert quality.rmse(model, test) == pytest.approx(history.min(), rel=1e-4)


def test_validation_of_rankings():
    train, test = clicks()
    model = fcd.ImplicitMF(3, random_state=0).fit(train, validation=test)
    known = test[test.user.isin(train.user) & test.item.isin(train.item)]
    wanted = quality.ndcg(model.recommend(), known)
    assert [model.history_.validation_ndcg.max(), model.score(test)] == pytest.approx([wanted] * 2, abs=1e-6)
    assert "validation_ndcg" in model.fit(train, validation=0.1).history_


def test_chosen_settings_are_reported_and_given_ones_stand(caplog, tmp_path):
    train = clicks()[0].assign(rating=lambda table: 1 + table.item % 7)
    with caplog.at_level("INFO", "factorcd"):
        fcd.ImplicitMF(3, random_state=0).fit(train).save(tmp_path / "model.zarr")
    auto = fcd.load(tmp_path / "model.zarr")
    assert f"confidence='log', alpha={auto.alpha_:.4g}" in caplog.text
    given = fcd.ImplicitMF(
        3, confidence="log", alpha=auto.alpha_, l2=auto.l2_, discount=auto.discount_, random_state=0
    ).fit(train)
    np.testing.assert_array_equal(modelled(given), modelled(auto))


@pytest.mark.parametrize(("kind", "data"), [(fcd.Completion, ratings), (fcd.ImplicitMF, clicks)])
def test_partial_fit_takes_in_new_users_and_items(kind, data, tmp_path):
    train, test = data()
    late = (train.user % 5 == 0) | (train.item % 9 == 0)
    kind(3, random_state=0).fit(train[~late]).save(tmp_path / "model.zarr")
    model = fcd.load(tmp_path / "model.zarr").partial_fit(train[late])
    assert model.score(test) > 0.97 * kind(3, random_state=0).fit(train).score(test)
    assert model.recommend(5, n=200).merge(train, on=["user", "item"]).empty
    model.save(tmp_path / "model.zarr", overwrite=True, entries=False)
    with pytest.raises(fcd.FactorCDError, match="without its entries"):
        fcd.load(tmp_path / "model.zarr").partial_fit(test)


def test_a_warm_start_is_matched_by_id():
    train, _ = ratings()
    first = fcd.Completion(3, l2=1, random_state=0).fit(train)
    second = fcd.Completion(3, l2=1, init=first, max_iter=1, tol=0).fit(train[train.user > 3])
    assert relative(modelled(second), modelled(first)[4:]) < 0.02


def test_three_id_columns():
    X = hidden(low_rank((20, 15, 7), 2, signed=True) + np.arange(7), 0.5)
    cells = np.nonzero(X == X)
    table = pd.DataFrame(dict(zip(["user", "item", "day"], cells, strict=True)) | {"rating": X[cells]})
    model = fcd.Completion(2, random_state=0).fit(fcd.ingest(table, ids=["user", "item", "day"]))
    assert relative(model.predict(table), table.rating) < 0.01
    assert (
        relative(model.impute(table.assign(rating=table.rating.mask(table.day == 2))).rating, table.rating)
        < 0.01
    )


def test_grid_search():
    table = ratings()[0]
    search = GridSearchCV(
        fcd.Completion(random_state=0), {"rank": [1, 3]}, cv=KFold(2, shuffle=True, random_state=0)
    )
    assert search.fit(table[["user", "item"]], table.value).best_params_ == {"rank": 3}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "target"), quality.TARGETS.items())
def test_default_quality_on_real_data(name, target, real_data):
    found = quality.with_defaults(name, quality.tables()[name], 0)
    assert found <= target if name in quality.RATINGS else found >= target
