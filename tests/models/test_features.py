"""Features and the pattern as prior means: the objective's own conditions, planted models, and every form."""

import json
import logging
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.data.features import scaled
from factorcd.solve.objective import regression
from factorcd.solve.passes import bands, budget
from tests.planted import modelled
from tests.test_everywhere import assert_same, table

QUICK = {"random_state": 0, "max_iter": 8, "tol": 0}
USERS, ITEMS, WARM = 300, 200, 160


def shop(seed=0):
    """Every cell's rating, and items whose tastes follow from two numbers and a kind."""
    rng = np.random.default_rng(seed)
    numbers, kinds = rng.normal(size=(ITEMS, 2)), rng.integers(6, size=ITEMS)
    items = (
        numbers @ rng.normal(size=(2, 3)) + rng.normal(size=(6, 3))[kinds] + rng.normal(0, 0.2, (ITEMS, 3))
    )
    about = {"item": np.arange(ITEMS), "size": 100 * numbers[:, 0], "weight": numbers[:, 1]}
    return rng.normal(size=(USERS, 3)) @ items.T / 2, pd.DataFrame(
        about | {"kind": np.array(list("abcdef"))[kinds]}
    )


def entries(kind, seed=0):
    """Of the warm items alone."""
    truth, rng = shop(seed)[0][:, :WARM], np.random.default_rng(seed + 1)
    noisy = truth + rng.normal(0, 0.3, truth.shape)
    is_clicks = kind is fcd.ImplicitMF
    users, items = np.nonzero(
        (rng.random(truth.shape) < 0.15 + 0.25 * is_clicks) & ((noisy > 1) | (not is_clicks))
    )
    return pd.DataFrame({"user": users, "item": items, "value": 1.0 if is_clicks else noisy[users, items]})


def tags():
    kinds = shop()[1].kind
    return pd.DataFrame(
        {"item": np.arange(ITEMS), "tags": kinds + "|" + np.where(kinds < "d", "low", "high")}
    )


KINDS = pytest.mark.parametrize("kind", [fcd.Completion, fcd.ImplicitMF])


@pytest.mark.parametrize("head", [384, 3], ids=["exact", "coordinate descent"])
@pytest.mark.parametrize("update", ["block", "cg"])
def test_the_fit_is_stationary_in_the_objective_with_features(head, update, monkeypatch):
    monkeypatch.setattr(regression, "HEAD", head)
    monkeypatch.setattr(regression.Regressors, "_first_ridges", lambda *_: np.array([0.7, 2.0]))
    clicks, about = entries(fcd.ImplicitMF), shop()[1][:WARM]
    settings = {"alpha": 3, "l2": 5, "update": update, "dtype": "float64", "max_iter": 400, "tol": 0}
    model = fcd.ImplicitMF(3, **settings, random_state=0).fit(clicks, features={"item": about})
    (users, items), ones = model.factors_, np.zeros((len(model.ids_[0]), WARM))
    ones[model._fitted.ids[0].positions(clicks.user), model._fitted.ids[1].positions(clicks.item)] = 1
    seen = ones.any(axis=0)
    given = scaled(model._fitted.features[1], seen, np.dtype(float))
    X, ridges = np.hstack([given.dense, given.sparse.toarray()])[seen], np.array([0.7, 2.0])[given.groups]
    ones, items = ones[:, seen], items[seen]
    B = np.linalg.solve(X.T @ X + np.diag(ridges), X.T @ items)
    pulls = (1 + 3 * ones) * (users @ items.T - ones)
    assert np.abs(pulls @ items + 5 * users).max() < 1e-4
    assert np.abs(pulls.T @ users + 5 * (items - X @ B)).max() < 1e-4
    penalty = np.sum(users**2) + np.sum((items - X @ B) ** 2) + np.sum(ridges[:, None] * B**2)
    objective = (np.sum(pulls * (users @ items.T - ones)) + 5 * penalty) / 2
    assert model.history_.objective.iloc[-1] == pytest.approx(objective, rel=1e-8)


@pytest.mark.parametrize(
    "settings",
    [{}, {"l2": 1.0}, {"loss": "huber"}, {"pattern": True}, {"smooth": {"user": 0.01}, "l2": 1.0}],
    ids=str,
)
def test_an_item_with_features_and_no_entry_is_predicted(settings):
    truth, about = shop()
    model = fcd.Completion(3, random_state=0, **settings).fit(
        entries(fcd.Completion), features={"item": about}
    )
    users, items = np.mgrid[:USERS, WARM:ITEMS].reshape(2, -1)
    errors = model.predict(users, items, unknown="error") - truth[users, items]
    assert errors.std() < 0.35 * truth[:, WARM:].std()


def test_an_item_with_features_and_no_entry_is_recommended_and_has_neighbours():
    truth, about = shop()
    model = fcd.ImplicitMF(6, random_state=0).fit(entries(fcd.ImplicitMF), features={"item": about})
    lists = model.recommend(n=3, items=range(WARM, ITEMS))
    assert truth[lists.user, lists.item].mean() > 1.2 * truth.std()
    near = model.similar_items(range(WARM, ITEMS), n=1)
    assert (
        np.mean(
            [
                np.corrcoef(truth[:, a], truth[:, b])[0, 1]
                for a, b in zip(near.item, near.similar, strict=True)
            ]
        )
        > 0.8
    )


def test_any_mode_of_a_tensor_takes_features():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(30, 2))
    truth = np.einsum("ir,jr,kr->ijk", rng.normal(size=(20, 2)), rng.normal(size=(15, 2)), numbers + 1)
    seen = truth + rng.normal(0, 0.05, truth.shape)
    seen[:, :, 25:] = np.nan
    model = fcd.Completion(2, clip=False, random_state=0).fit(seen, features={2: numbers})
    assert np.std(modelled(model)[:, :, 25:] - truth[:, :, 25:]) < 0.1 * truth.std()


@KINDS
def test_features_of_pure_noise_cost_next_to_nothing(kind):
    rng, (train, test) = np.random.default_rng(0), fcd.split(entries(kind), 0.2, random_state=0)
    words = ["|".join(map(str, each)) for each in rng.integers(100, size=(WARM, 5))]
    noise = pd.DataFrame({"item": np.arange(WARM), "x": rng.normal(size=WARM), "words": words})
    plain, noisy = (
        kind(3, random_state=0).fit(train, features=each).score(test) for each in (None, {"item": noise})
    )
    assert noisy > 0.99 * plain


@pytest.mark.parametrize(
    ("kind", "settings"),
    [(fcd.ImplicitMF, {}), (fcd.Completion, {"l2": 2.0}), (fcd.Completion, {"pattern": True})],
)
def test_a_user_is_folded_in_to_the_row_that_the_fit_gave(kind, settings, tmp_path):
    data = entries(kind).rename(columns={"user": "item", "item": "user"})[["user", "item", "value"]]
    about = shop()[1].rename(columns={"item": "user"})
    fit = kind(3, **settings, dtype="float64", max_iter=400, tol=0, random_state=0).fit(
        data, features={"user": about}
    )
    fit.save(tmp_path / "model")
    rows = fit.factors_[0][: data.user.nunique()]
    for model in (fit, fcd.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(model.transform(data), rows, atol=2e-3)
    strangers = fit.transform(data.assign(user=data.user + 1000))
    assert np.abs(strangers - rows).max() > 0.02


def chosen_by_taste(seed=0):
    """Few ratings each, of the items that a user likes."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(1500, 3)) @ rng.normal(size=(3, 150)) / 2
    users, items = np.nonzero(rng.random(truth.shape) < 0.04 * np.exp(truth) * rng.lognormal(0, 0.7, 150))
    return pd.DataFrame({"user": users, "item": items, "rating": rng.normal(truth[users, items], 1.0)})


def test_the_pattern_helps_where_cells_were_chosen_and_is_off_where_they_were_not():
    train, test = fcd.split(chosen_by_taste(), 0.2, random_state=0)
    auto, plain = (fcd.Completion(4, pattern=each, random_state=0).fit(train) for each in ("auto", False))
    assert auto.pattern_
    assert fcd.evaluate(auto, test)["rmse"] < 0.995 * fcd.evaluate(plain, test)["rmse"]
    assert (np.diff(auto.history_.objective)[5:] < 1e-3 * train.nnz).all()
    assert not fcd.Completion(4, l2=1, **QUICK).fit(train).pattern_
    assert not fcd.Completion(4, **QUICK).fit(entries(fcd.Completion)).pattern_


def written(folder, name, write):
    write(folder / name)
    return folder / name


FORMS = {
    "lists": lambda frame, _: frame.assign(tags=frame.tags.str.split("|")),
    "a row each": lambda frame, _: frame.assign(tags=frame.tags.str.split("|")).explode("tags")[::-1],
    "index": lambda frame, _: frame.set_index("item").rename_axis(None)[::-1],
    "series": lambda frame, _: frame.set_index("item").tags,
    "ids last, as text": lambda frame, _: {"tags": frame.tags, "itemId": frame.item.astype(str)},
    "csv": lambda frame, folder: written(folder, "a.csv", lambda path: frame.to_csv(path, index=False)),
    "csv with an index and lists": lambda frame, folder: written(
        folder, "a.csv.gz", FORMS["lists"](frame, 0).to_csv
    ),
    "csv with no header": lambda frame, folder: written(
        folder, "a.csv", lambda path: frame.to_csv(path, index=False, header=False)
    ),
    "parquet": lambda frame, folder: written(folder, "a.parquet", FORMS["lists"](frame, 0).to_parquet),
    "json lines": lambda frame, folder: written(
        folder,
        "a.jsonl",
        lambda path: path.write_text("\n".join(map(json.dumps, FORMS["lists"](frame, 0).to_dict("records")))),
    ),
    "sparse matrix": lambda frame, _: sp.csr_array(frame.tags.str.get_dummies().to_numpy()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_tags_gives_the_same_model(form, tmp_path):
    clicks = entries(fcd.ImplicitMF)
    plain, other = (
        fcd.ImplicitMF(3, **QUICK).fit(clicks, features={"item": each})
        for each in (tags(), FORMS[form](tags(), tmp_path))
    )
    assert other.ids_[1].tolist() == plain.ids_[1].tolist()
    np.testing.assert_allclose(modelled(other), modelled(plain), atol=1e-4)


def test_numbers_give_the_same_model_in_any_unit_and_form(tmp_path):
    ratings, numbers = entries(fcd.Completion), shop()[1][["size", "weight"]].to_numpy()
    np.save(tmp_path / "a.npy", numbers)
    forms = (
        numbers,
        tmp_path / "a.npy",
        1e200 * numbers + 1e201,
        {"item": range(ITEMS), "vector": list(numbers)},
    )
    first, *others = (modelled(fcd.Completion(3, **QUICK).fit(ratings, features={1: each})) for each in forms)
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-3)


@KINDS
def test_partial_fit_takes_new_features_and_keeps_the_old(kind, tmp_path, caplog):
    (truth, about), data = shop(), entries(kind)
    kind(4, random_state=0).fit(data, features={"item": about[:180]}, store=tmp_path / "model")
    model = fcd.load(tmp_path / "model")
    with caplog.at_level(logging.INFO, "factorcd"):
        model.partial_fit(None, features={"item": about[180:].assign(kind=[*about.kind[180:-1], "new"])})
    assert "(1 never seen before)" in caplog.text
    assert "20 ids join the model" in caplog.text
    model.partial_fit(data[:5].assign(user=USERS))
    users, items = np.meshgrid(data.user.unique(), np.arange(WARM, ITEMS))
    scores = model.predict(users.ravel(), items.ravel(), unknown="error")
    assert np.corrcoef(scores, truth[users, items].ravel())[0, 1] > (0.9 if kind is fcd.Completion else 0.6)


def test_a_spoiled_number_in_a_file_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("item,price\n1,2.5\n2,#DIV/0!\n3,4\n4,1\n")
    with pytest.raises(ValueError, match="price holds numbers, but also '#DIV/0!'"):
        fcd.Completion(2).fit(entries(fcd.Completion), features={"item": tmp_path / "a.csv"})


def test_gaps_in_features_are_ordinary_and_counted(caplog):
    about = shop()[1][10:].copy()
    about.loc[20:24, "size"], about.loc[30, "kind"] = np.nan, None
    with caplog.at_level(logging.INFO, "factorcd"):
        model = fcd.Completion(3, **QUICK).fit(entries(fcd.Completion), features={"item": about})
    assert "40 ids join the model, 10 have no features, and 5 values are missing" in caplog.text
    assert np.isfinite(modelled(model)).all()


@pytest.mark.parametrize(
    ("features", "said"),
    [
        ({"item": {"item": ["x", "y"], "size": [1, 2]}}, "none of the ids, such as 'x'"),
        ({"item": {"item": [3, 3], "size": [1, 2]}}, "the id 3 has both 1 and 2 in size"),
        ({"item": {"item": [3, 4], "size": [1, np.inf]}}, "the id 4 has an infinite value in size"),
        ({"item": np.where(np.eye(ITEMS, 2), np.inf, 1)}, "the id 0 has an infinite value in column 0"),
        (
            {"item": sp.csr_array(np.where(np.eye(ITEMS, 2, -1), -np.inf, 0))},
            "the id 1 has an infinite value",
        ),
        ({"item": np.ones((7, 2))}, "the matrix has 7 rows"),
        ({"item": {"item": [3, None], "size": [1, 2]}}, "row 1 of the table .* has no id"),
        ({"item": {"item": [3, 4]}}, "only its column of ids"),
        ({"film": np.ones((7, 2))}, "features names the mode 'film'"),
        ("tags.csv", "Give a dict"),
    ],
)
def test_bad_features_are_refused_by_name(features, said):
    with pytest.raises(ValueError, match=said):
        fcd.Completion(2).fit(entries(fcd.Completion), features=features)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (fcd.MF(2), "MF takes no features"),
        (fcd.Completion(2, smooth={"item": 1.0}), "drawn toward their neighbours"),
        (fcd.ImplicitMF(2, l2_scale="count"), "one l2 for all rows"),
        (fcd.Completion(2, l2=1, pattern=True), 'needs l2="auto"'),
    ],
)
def test_pairs_that_cannot_work_are_refused_with_the_reason(model, said):
    with pytest.raises(ValueError, match=said):
        model.fit(entries(fcd.Completion), features={"item": tags()})


def wide_features():
    """More words than the head holds, for `table()`, and numbers for its users."""
    rng = np.random.default_rng(0)
    items = pd.DataFrame({"item": 7 * np.arange(420).repeat(8), "tag": rng.integers(700, size=3360)})
    return {
        "item": items,
        "user": pd.DataFrame({"user": np.arange(3100).astype(str), "age": np.arange(3100)}),
    }


@pytest.fixture(scope="module", params=[(fcd.ImplicitMF, 64), (fcd.Completion, 4)], ids=["clicks", "ratings"])
def make(request):
    kind, rank = request.param
    return lambda **keywords: kind(rank, **QUICK).fit(table(), features=wide_features(), **keywords)


def interrupt(row):
    if row["sweep"] == 5:
        raise TimeoutError


def test_a_fit_with_features_resumes_to_the_same_model_and_only_with_those(make, tmp_path, monkeypatch):
    expected = make()
    monkeypatch.setattr(budget, "_should_stream", lambda *_: True)
    with pytest.raises(TimeoutError):
        make(store=tmp_path / "model", callback=interrupt)
    features = wide_features()
    features["user"].loc[0, "age"] = 99
    with pytest.raises(fcd.FactorCDError, match="other features"):
        type(expected)(expected.rank, **QUICK).fit(table(), features=features, store=tmp_path / "model")
    assert_same(make(store=tmp_path / "model"), expected)


def test_bands_give_the_model_of_whole_rows(make, monkeypatch):
    expected = make()
    monkeypatch.setattr(bands, "LEAST_BYTES", 0)
    monkeypatch.setattr(bands, "SAVING", 1)
    np.testing.assert_allclose(make().history_.objective, expected.history_.objective, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("least", [bands.LEAST_BYTES, 0], ids=["whole rows", "bands"])
def test_workers_give_the_same_model(make, client, least, tmp_path, monkeypatch):
    monkeypatch.setattr(bands, "LEAST_BYTES", least)
    monkeypatch.setattr(bands, "SAVING", 1)
    expected, model = make(), make(client=client, store=tmp_path / "model")
    assert_same(model, expected)
    np.testing.assert_array_equal(model.transform(table(), client=client), expected.transform(table()))
    more = {"item": {"item": [1, 2], "tag": [5, 6]}}
    assert_same(
        model.partial_fit(None, features=more, client=client), expected.partial_fit(None, features=more)
    )
