"""The degree discount, the rules for clicks, high ranks, and explanations."""

import logging

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from tests.models.test_features import chosen_by_taste, entries, shop
from tests.planted import modelled

EXACT = {"dtype": "float64", "max_iter": 300, "tol": 0, "random_state": 0}


def counts(seed=0, shape=(60, 40)):
    rng = np.random.default_rng(seed)
    rates = np.outer(*(rng.lognormal(-0.7, 0.8, size) for size in shape))
    return rng.poisson(rates).astype(float)


def confidences(X, alpha, discount, items=None):
    users, items = (X > 0).sum(1).clip(1), ((X > 0).sum(0) if items is None else items).clip(1)
    return 1 + alpha * X * np.outer(users ** -discount[0], items ** -discount[1])


def test_the_fit_and_the_fold_in_solve_the_discounted_objective(tmp_path):
    X, new = counts(), counts(1, (5, 40))
    events = np.nonzero(X)
    repeated = pd.DataFrame({"user": events[0], "item": events[1]}).loc[
        lambda t: t.index.repeat(X[events].astype(int))
    ]
    settings = {"alpha": 6, "l2": 2, "discount": (0.5, 0.25), "confidence": "linear", **EXACT}
    model = fcd.ImplicitMF(3, **settings).fit(sp.csr_array(X))
    users, items = model.factors_
    pulls = confidences(X, 6, (0.5, 0.25)) * (users @ items.T - (X > 0))
    assert max(np.abs(pulls @ items + 2 * users).max(), np.abs(pulls.T @ users + 2 * items).max()) < 1e-6
    from_events = fcd.ImplicitMF(3, **settings).fit(repeated).history_.objective
    assert from_events.iloc[-1] == pytest.approx(model.history_.objective.iloc[-1])
    model.save(tmp_path / "model", entries=False)
    rows = fcd.load(tmp_path / "model").transform(sp.csr_array(new))
    pulls = confidences(new, 6, (0.5, 0.25), (X > 0).sum(0)) * (rows @ items.T - (new > 0))
    assert np.abs(pulls @ items + 2 * rows).max() < 1e-8


def test_a_given_alpha_gets_no_discount_unasked():
    X = sp.csr_array(counts())
    auto, plain = (
        fcd.ImplicitMF(3, alpha=2, l2=1, discount=each, random_state=0).fit(X) for each in ("auto", (0, 0))
    )
    assert auto.discount_ == (0, 0)
    np.testing.assert_array_equal(modelled(auto), modelled(plain))


def test_sparser_data_gets_more_confidence_and_a_stronger_discount():
    found = []
    for density in (0.3, 0.03, 0.005):
        X = (np.random.default_rng(0).random((1000, 600)) < density).astype(float)
        model = fcd.ImplicitMF(2, max_iter=1, tol=0).fit(sp.csr_array(X))
        found.append((confidences(X, model.alpha_, model.discount_)[X > 0].mean(), model.discount_[1]))
    assert (np.diff(found, axis=0) > 0).all()


@pytest.mark.parametrize("discount", [0.3, (0.3,), (-1, 0), (0.1, np.nan), "none"])
def test_a_bad_discount_is_refused(discount):
    with pytest.raises(ValueError, match="Give a power from 0 to 2"):
        fcd.ImplicitMF(2, discount=discount).fit(counts())


@pytest.mark.parametrize(("rank", "is_limited"), [(4, True), (40, False)])
def test_a_note_says_when_the_rank_limits_the_fit(rank, is_limited, caplog):
    groups = np.arange(600)[:, None] % 20 == np.arange(400) % 20
    X = sp.csr_array(groups & (np.random.default_rng(0).random(groups.shape) < 0.8))
    with caplog.at_level(logging.INFO, "factorcd"):
        fcd.ImplicitMF(rank, random_state=0).fit(X)
    assert ("the rank limits this fit" in caplog.text) == is_limited


def test_a_high_rank_reaches_the_optimum_that_is_known():
    """With no extra confidence, that is the SVD with l2 taken off each singular value."""
    X = (np.random.default_rng(0).random((400, 300)) < 0.2).astype(float)
    values = np.linalg.svd(X, compute_uv=False)
    kept = values[:136] - 1
    model = fcd.ImplicitMF(
        136, alpha=0, l2=1, update="cg", max_iter=60, tol=0, random_state=0, dtype="float32"
    ).fit(X)
    assert model.history_.objective.iloc[-1] == pytest.approx((np.sum(values**2) - kept @ kept) / 2, rel=2e-4)
    fcd.ImplicitMF(2048)._formulation.check()


def test_contributions_are_those_of_the_paper():
    X = counts()
    model = fcd.ImplicitMF(4, alpha=3, l2=2, discount=(0.3, 0.3), confidence="linear", **EXACT).fit(
        sp.csr_array(X)
    )
    items, user = model.factors_[1], int((X > 0).sum(1).argmax())
    weights = confidences(X, 3, (0.3, 0.3))[user]
    expected = (
        items @ np.linalg.solve(items.T * weights @ items + 2 * np.eye(4), items[7]) * weights * (X[user] > 0)
    )
    every, top = model.explain(user, 7, n=None), model.explain(user, 7, n=2)
    assert sorted(every.item[:-1]) == np.flatnonzero(X[user]).tolist()
    np.testing.assert_allclose(every.contribution, [*expected[every.item[:-1].tolist()], 0], atol=1e-9)
    assert top.item.tolist() == [*np.argsort(-expected)[:2], None]
    assert top.contribution.sum() == pytest.approx(every.contribution.sum())


@pytest.mark.parametrize(
    "model",
    [
        fcd.ImplicitMF(4),
        fcd.ImplicitMF(4, bounds=(0, None)),
        fcd.Completion(4),
        fcd.Completion(4, l2=2.0),
        fcd.Completion(4, loss="huber"),
        fcd.Completion(4, pattern=True),
    ],
    ids=repr,
)
def test_contributions_add_up_to_the_score_of_the_fold_in(model, tmp_path):
    data = entries(type(model))
    model.set_params(random_state=0).fit(data, features={"item": shop()[1]}, store=tmp_path / "model")
    model, scores, errors = fcd.load(tmp_path / "model"), [], []
    for user in data.user.unique()[:6]:
        best = model.recommend(history=data[data.user == user], n=1).iloc[0]
        found = model.explain(user, int(best["item"]), n=None)
        assert found.contribution.sum() == pytest.approx(best.score, abs=1e-4)
        with pytest.warns(fcd.FactorCDWarning, match="unknown id"):
            baseline = model.predict(-1, int(best["item"]))[0]
        scores.append(best.score - baseline)
        errors.append(found.contribution.iloc[-1] - baseline)
    assert np.abs(errors).mean() < 0.1 * np.abs(scores).mean()


def test_the_pattern_is_explained_too():
    data = chosen_by_taste()
    model = fcd.Completion(4, random_state=0).fit(data)
    tables = [model.explain(user, 3, n=None).contribution for user in data.user.value_counts().index[300:330]]
    assert np.std([each.iloc[-1] for each in tables]) < 0.3 * np.std([each.sum() for each in tables])


@pytest.mark.filterwarnings("ignore:.*the model has not met")
@pytest.mark.parametrize(
    "model", [fcd.ImplicitMF(2), fcd.Completion(2, loss="huber", pattern=True)], ids=repr
)
def test_a_history_of_unknown_items_gets_the_list_of_a_stranger(model):
    data = entries(type(model))
    lists = model.set_params(random_state=0).fit(data).recommend(history=data[:1].assign(item=-5), n=3)
    with pytest.warns(fcd.FactorCDWarning, match="average user"):
        assert lists.item.tolist() == model.recommend(-1, n=3).item.tolist()


def test_explain_names_what_it_lacks(tmp_path):
    model = fcd.ImplicitMF(2, random_state=0).fit(entries(fcd.ImplicitMF))
    with pytest.raises(ValueError, match="has not met the item 'x'"):
        model.explain(model.ids_[0][0], "x")
    model.save(tmp_path / "model", entries=False)
    with pytest.raises(ValueError, match="saved without its entries"):
        fcd.load(tmp_path / "model").explain(0, 0)
