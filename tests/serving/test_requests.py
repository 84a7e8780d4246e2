"""Exclusions, and one user's list at request time, against a brute force."""

import weakref
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.errors import InputError
from factorcd.jobs import samples
from factorcd.serving import ranker, users

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
QUICK = {"rank": 6, "random_state": 0, "max_iter": 6, "tol": 0}
WORDS = {"view": 1, "cart": 3, "buy": 5}
EVENTS = pd.concat(samples.shop(200, 5)[0], ignore_index=True)
LOG = EVENTS.assign(value=EVENTS["event"].map(WORDS)).drop(columns="event")
rng = np.random.default_rng(0)
SOLD_OUT = [*LOG["item"].value_counts().index[:30:2].tolist(), 9999]
PAIRS = pd.DataFrame({"user": rng.integers(205, size=9000), "item": rng.integers(210, size=9000)})


@pytest.fixture(scope="module", params=["plain", "recent", "ratings"])
def model(request):
    if request.param == "ratings":
        return fcd.Completion(clip=False, **QUICK).fit(LOG)
    return fcd.ImplicitMF(half_life="1d" if request.param == "recent" else None, **QUICK).fit(LOG)


def brute_force(model, asked, barred=(), candidates=None, n=10, seen=LOG):
    lists, items = [], model.ids_[1]
    for user in asked:
        gone = [*seen["item"][seen["user"] == user]]
        gone += list(barred["item"][barred["user"] == user] if isinstance(barred, pd.DataFrame) else barred)
        left = items[~np.isin(items, gone) & np.isin(items, items if candidates is None else candidates)]
        lists.append(left[np.argsort(-model.predict([user], left), kind="stable")[:n]])
    return np.concatenate(lists).tolist()


@pytest.mark.parametrize("barred", [SOLD_OUT, PAIRS], ids=["for all", "by user"])
@pytest.mark.parametrize("candidates", [None, [*range(100, 200, 3), 100]], ids=["any", "some"])
def test_filtered_lists_are_exact_on_every_route(model, barred, candidates, client, monkeypatch, tmp_path):
    monkeypatch.setattr(users, "PAGE", 2**12)
    monkeypatch.setattr(ranker, "PICKS", 300)
    model.save(tmp_path / "model")
    model, rules = fcd.load(tmp_path / "model"), {"exclude": barred, "items": candidates}
    wanted, some = brute_force(model, model.ids_[0], barred, candidates), [150, 3, 77, 3]
    for compute in ({}, {"memory": "8GB"}, {"client": client}):
        assert model.recommend(**rules, **compute)["item"].tolist() == wanted
        assert model.recommend(some, **rules, **compute)["item"].tolist() == brute_force(
            model, some, barred, candidates
        )
    model.recommend(out=f"{tmp_path}/lists/", client=client, **rules)
    assert pd.read_parquet(tmp_path / "lists")["item"].tolist() == wanted
    for user in some:
        pd.testing.assert_frame_equal(
            model.recommend(user, **rules), model.recommend(user, memory="8GB", **rules)
        )


def test_strangers_and_guests_have_exclusions_of_their_own(model):
    history = pd.DataFrame({"user": ["guest"] * 2, "item": [120, 130], "value": 3})
    asked = ["guest", "stranger", "other", "7"]
    whole = model.recommend(asked, 6, history=history)
    barred = whole[(whole["rank"] == 1) & (whole["user"] != "other")]
    wanted = whole.drop(barred.index).groupby("user", sort=False).head(5)["item"].tolist()
    assert model.recommend(asked, 5, history=history, exclude=barred)["item"].tolist() == wanted
    assert model.recommend(n=5, history=history, exclude=barred)["item"].tolist() == wanted[:5]
    assert model.recommend("stranger", 5, exclude=barred)["item"].tolist() == wanted[5:10]


def test_every_form_of_exclude_means_the_same(model, tmp_path):
    (tmp_path / "floats.csv").write_text("item\n" + "".join(f"{item}.0\n" for item in SOLD_OUT))
    (tmp_path / "bare.csv").write_text("".join(f"{item}\n" for item in SOLD_OUT))
    (frame := pd.DataFrame({"item": SOLD_OUT, "why": "gone", "since": 3})).to_csv(
        tmp_path / "why.csv", index=False
    )
    PAIRS.to_parquet(tmp_path / "pairs.parquet")
    PAIRS[["item", "user"]].assign(why="a").to_csv(tmp_path / "pairs.csv", index=False)
    for_all = [set(SOLD_OUT), np.array(SOLD_OUT), pd.Series(SOLD_OUT), list(map(str, SOLD_OUT)), frame]
    for_all += [frame[["item"]], str(tmp_path / "bare.csv"), tmp_path / "why.csv"]
    for_all += [tmp_path / "floats.csv", frame.set_index("item"), pl.from_pandas(frame).lazy()]
    for_all += [dd.from_pandas(frame, 2)["item"]]
    lists, indexed = PAIRS.groupby("user")["item"].agg(list), PAIRS.set_index("user")
    by_user = [PAIRS.to_dict("list"), lists.to_dict(), pa.table(PAIRS)]
    by_user += [pyarrow.dataset.dataset(pa.table(PAIRS))]
    by_user += [lists, lists.map(set), lists.reset_index(), pa.table(lists.reset_index()), indexed["item"]]
    by_user += [indexed, dd.from_pandas(indexed, 2), pl.from_pandas(lists.reset_index()).lazy()]
    by_user += [list(PAIRS.itertuples(index=False)), PAIRS.to_numpy(), fcd.ingest(PAIRS), PAIRS.astype(str)]
    by_user += [sp.coo_array((np.ones(len(PAIRS)), PAIRS.to_numpy().T)), *tmp_path.glob("pairs.*")]
    (tmp_path / "none.csv").write_text("item\n")
    (tmp_path / "nothing.csv").write_text("")
    nothing = [[], {}, PAIRS[:0], "unknown", PAIRS + 1000, tmp_path / "none.csv", tmp_path / "nothing.csv"]
    for barred, forms in ((SOLD_OUT, for_all), (PAIRS, by_user), ((), nothing), (SOLD_OUT[:1], SOLD_OUT[:1])):
        for asked in ([7], [9, 7]):
            wanted = brute_force(model, asked, barred)
            for form in forms:
                assert model.recommend(asked, exclude=form)["item"].tolist() == wanted, form


def test_a_file_of_ids_with_spaces_and_commas_in_them(tmp_path):
    model = fcd.ImplicitMF(**QUICK).fit(LOG.assign(item=LOG["item"].map("Part {}, red".format)))
    best = model.recommend(7, 5)["item"].tolist()
    (tmp_path / "gone.txt").write_text("\n".join(best[:3]))
    assert model.recommend(7, 2, exclude=tmp_path / "gone.txt")["item"].tolist() == best[3:]


def test_with_everything_excluded_lists_are_empty(model):
    for asked in (7, None):
        assert model.recommend(asked, exclude=model.ids_[1]).empty


def test_what_cannot_be_meant_is_refused(model):
    mistakes = {
        "a mask": model.ids_[1] > 50,
        "columns": pd.DataFrame(np.ones((2, 3))),
        "lost.csv": "lost.csv",
        "holds a dict": [{"user": 7, "item": 120}],
        "holds a ndarray": [np.arange(3)],
        "holds a function": lambda item: item > 50,
        "differ in length": {"user": 7, "item": [120, 130]},
        "'stock'": pd.DataFrame({"item": [120], "stock": [0]}).set_index("item"),
        "\x27who\x27": pd.DataFrame({"who": [2], "item": [1]}),
    }
    for message, given in (*mistakes.items(), ("not pairs", [(1, 2, 3)])):
        with pytest.raises(InputError, match=message):
            model.recommend(7, exclude=given)


HISTORIES = [
    {"user": ["new"], "item": ["unknown"]},
    {"user": ["new"] * 3, "item": [120, 100, 130]},
    {"user": [7] * 4, "item": np.array([120, 100, 120, 9999]), "time": [1, 2, 3, 4]},
    pd.DataFrame({"userId": 900, "itemId": ["120", "100"], "plays": [2, 30.5]}),
    pd.DataFrame(
        {"user": 7, "item": [120, 100, 120], "event": ["buy", "view", "cart"], "trust": [1, 2.0, 3]}
    ),
]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"half_life": "1d"},
        {"alpha": 3.0, "confidence": "linear", "l2": 0.1, "l2_scale": "count"},
        {"once": 1},
    ],
)
def test_a_short_history_is_folded_in_as_a_long_one(settings, monkeypatch):
    data = fcd.ingest(EVENTS.assign(trust=0.5), value_map=WORDS, weight="trust")
    if "once" in settings:  # so that the confidence is binary, until a history has other counts
        settings, data = {}, LOG[["user", "item"]].drop_duplicates()
    model = fcd.ImplicitMF(**QUICK, **settings).fit(data)
    for history in HISTORIES[: None if isinstance(data, fcd.Dataset) else -1]:
        for rules in ({}, {"exclude_seen": False}, {"exclude": SOLD_OUT, "items": range(90, 150)}):
            wanted = model.recommend(history=history, memory="8GB", **rules)
            with monkeypatch.context() as patch:
                patch.setattr(model, "_folded", None)  # the long way
                pd.testing.assert_frame_equal(model.recommend(history=history, **rules), wanted, rtol=1e-3)


def test_text_ids_and_skipped_users_give_the_same_tables_on_both_routes():
    model = fcd.ImplicitMF(**QUICK).fit(LOG.astype({"user": str, "item": str}))
    for user, unknown in (("7", "error"), (7, "error"), ("nobody", "baseline"), ("nobody", "skip")):
        ours, theirs = (model.recommend(user, unknown=unknown, memory=memory) for memory in (None, "8GB"))
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=unknown != "skip")
        plain = pd.DataFrame({name: column.to_numpy() for name, column in ours.items()})
        pd.testing.assert_frame_equal(ours, plain)


def test_a_table_may_be_changed_without_changing_the_next(model):
    first = model.recommend(7)
    wanted = first.copy()
    first.columns.name, first.index.name = "changed", "too"
    first.loc[0, "item"], first["more"] = -1, 0
    pd.testing.assert_frame_equal(model.recommend(7), wanted)


def test_a_model_that_has_served_sessions_is_freed_at_once():
    model = fcd.ImplicitMF(**QUICK).fit(LOG)
    model.recommend(history=HISTORIES[1])
    server = weakref.ref(model._fitted.server)
    del model
    assert server() is None


def test_many_threads_get_what_one_gets(model, tmp_path):
    calls = [{"users": user, "exclude": SOLD_OUT[: user % 9]} for user in range(1, 150)]
    calls[::5] = [{"history": {"user": [0], "item": [item], "value": [2]}} for item in range(100, 130)]
    model.save(tmp_path / "model")
    shared = fcd.load(tmp_path / "model")
    with ThreadPoolExecutor(8) as pool:
        tables = list(pool.map(lambda call: shared.recommend(**call), calls))
    assert all(table.equals(model.recommend(**call)) for table, call in zip(tables, calls, strict=True))
