"""In memory, from disk, with streamed fixed factors and on Dask, every estimator gives the same model."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone

import factorcd as fcd
from factorcd.runtime.workspace import Workspace
from factorcd.solve.passes import budget, tables
from tests.routes import routes_taken


def planted(shape, missing=0.0):
    rng = np.random.default_rng(0)
    array = rng.random((shape[0], 3))
    for size in shape[1:]:
        array = array[..., None, :] * rng.random((size, 3))
    array = (array.sum(axis=-1) + 0.1 * rng.random(shape)).astype(np.float32)
    return np.where(rng.random(shape) < missing, np.nan, array)


def sampled(shape, entries=60_000):
    """With repeats and empty rows, and enough entries for several shards in each mode."""
    rng = np.random.default_rng(0)
    coords = [(size * rng.random(entries) ** 2).astype(int) for size in shape]
    values = np.prod([rng.random((size, 3))[at] for size, at in zip(shape, coords, strict=True)], 0).sum(1)
    return sp.coo_array((values.astype(np.float32), coords), shape)


def table():
    cells = matrix()
    return pd.DataFrame({"user": cells.row.astype(str), "item": 7 * cells.col, "rating": cells.data})


def shuffled_times():
    """As text, which sorts in another order, so that each window takes rows from several shards."""
    labels = np.char.mod("%.1f", np.arange(3000) ** 1.1)
    cells = sampled((3000, 20))
    return fcd.ingest(
        pd.DataFrame({"at": labels[cells.row], "item": cells.col, "rating": cells.data}), ids=["at", "item"]
    )


def matrix():
    return sampled((3000, 400))


def tensor():
    return sampled((900, 200, 30))


def dense(shape, missing=0.0):
    return lambda: planted(shape, missing)


# For each (solver, prior): estimators that take that route, and their data. Priors are learned from the
# fifth sweep of a matrix, and the 21st of a tensor.
ROUTES = {
    ("SharedInverse", "given"): {
        "mf, dense": (fcd.MF(3, init="svd"), dense((300, 2500))),
        "pca, dense": (fcd.MF(3, center=True), dense((300, 2500))),
        "pca, sparse": (fcd.MF(3, center=True), matrix),
        "cp, dense": (fcd.CP(3), dense((200, 60, 50))),
        "cp, smooth along the slabs": (fcd.CP(3, smooth={0: 1.0}), dense((200, 60, 50))),
        "cp, sparse": (fcd.CP(3, mode_order="random"), tensor),
    },
    ("SharedHALS", "given"): {
        "mf, sparse": (fcd.MF(3, l2=0.1, l1=0.01), matrix),
        "nmf, sparse with restarts": (fcd.NMF(3, n_init=2), matrix),
    },
    ("SharedHALS", "diagonal"): {"nmf, sparse": (fcd.NMF(3, l2="auto", max_iter=23), matrix)},
    ("Multiplicative", "given"): {
        "nmf, smooth": (fcd.NMF(3, loss="poisson", smooth={1: 1.0}), matrix),
        "nmf, sparse": (fcd.NMF(3, loss="poisson", l1=0.01), matrix),
        "nmf, dense": (fcd.NMF(3, loss="poisson"), dense((300, 2500))),
        "cp, dense with gaps": (fcd.CP(3, loss="poisson"), dense((200, 60, 50), 0.1)),
    },
    ("Newton", "given"): {"cp, sparse": (fcd.CP(3, loss="poisson", update="block"), tensor)},
    ("WhitenedCG", "given"): {
        "implicit, chosen settings": (fcd.ImplicitMF(64), table),
        "huber, dense": (fcd.MF(16, loss="huber"), dense((300, 2500))),
    },
    ("WhitenedCG", "by count"): {"completion": (fcd.Completion(48, l2=0.05, l2_scale="count"), table)},
    ("WhitenedCG", "diagonal"): {"completion": (fcd.Completion(150), table)},
    ("Exact", "given"): {
        "implicit": (fcd.ImplicitMF(8, l2=1, alpha=2, confidence="log"), table),
        "shares": (fcd.CP(3, sum_to_one=0, absent="missing", update="block"), tensor),
    },
    ("Exact", "by count"): {"completion": (fcd.Completion(4, l2=0.05, l2_scale="count"), table)},
    ("Exact", "diagonal"): {"completion": (fcd.Completion(1, biases=False), table)},
    ("Exact", "full"): {
        "completion": (fcd.Completion(4), table),
        "huber": (fcd.Completion(4, loss="huber"), table),
        "smooth, in several windows": (fcd.Completion(20, smooth={0: "auto"}, max_iter=23), shuffled_times),
        "completion of a tensor": (fcd.Completion(3, max_iter=23), tensor),
    },
    ("Coordinates", "given"): {
        "nmf, dense with gaps": (fcd.NMF(3, order="shuffled"), dense((2500, 300), 0.1)),
        "cp, huber": (fcd.CP(3, loss="huber", bounds=(0, None)), dense((200, 60, 50), 0.1)),
        "cp, dense and mostly missing": (fcd.CP(3, bounds=(0, None)), dense((200, 60, 50), 0.9)),
    },
    ("ProximalGradient", "given"): {"mf, sparse": (fcd.MF(3, l2=0.1, l1=0.01, update="gradient"), matrix)},
    ("Subspace", "given"): {"cp, dense": (fcd.CP(3, update="subspace"), dense((200, 60, 50)))},
    ("Subspace", "full"): {"completion": (fcd.Completion(4, update="subspace"), table)},
    ("ExplicitCG", "full"): {"completion": (fcd.Completion(4, update="cg"), table)},
}
CASES = {
    f"{', '.join(route)}: {name}": (route, *case)
    for route, cases in ROUTES.items()
    for name, case in cases.items()
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """An unfitted estimator, its data, the model that one thread makes of them in memory, and its route."""
    route, estimator, make = CASES[request.param]
    sweeps = estimator.max_iter if estimator.max_iter < 100 else 7
    estimator, data = clone(estimator).set_params(max_iter=sweeps, tol=0, random_state=0), make()
    return estimator, data, clone(estimator).set_params(n_jobs=1).fit(data), route


def assert_fit_is_the_same(case, data=None, **options):
    estimator, own, expected, route = case
    with routes_taken() as taken:
        model = clone(estimator).fit(own if data is None else data, **options)
    assert taken == {route}
    assert_same(model, expected)


def assert_same(model, expected):
    for name in ("factors_", "ids_", "biases_"):
        for ours, theirs in zip(getattr(model, name, ()), getattr(expected, name, ()), strict=True):
            np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(model.history_["objective"], expected.history_["objective"])
    if hasattr(model, "recommend") and len(model.ids_) == 2:
        pd.testing.assert_frame_equal(model.recommend(n=2), expected.recommend(n=2))


def test_in_memory(case):
    _, data, expected, (_, prior) = case
    assert_fit_is_the_same(case)
    cells = fcd.ingest(data)._cells
    assert len(cells.slabs if isinstance(data, np.ndarray) else cells.layouts[0].shards) > 1
    if prior in ("diagonal", "full"):
        assert expected._fitted.learned.hyperparameters.updated


def test_from_disk(case, tmp_path, monkeypatch):
    """With no room, no shard is kept and all rows are in files."""
    stored = fcd.ingest(case[1], tmp_path / "data.zarr")
    monkeypatch.setattr("factorcd.runtime.workspace._SCRATCH_SHARE", 0)
    monkeypatch.setattr(Workspace, "reserve", lambda work, *needs: work.runner.fit_into(5, 1))
    assert_fit_is_the_same(case, stored, store=tmp_path / "model.zarr")


def test_with_streamed_fixed_factors(case, monkeypatch):
    streamed, for_shard = [], tables.FixedFactors.for_shard
    monkeypatch.setattr(budget, "_should_stream", lambda *sizes: True)
    monkeypatch.setattr(
        tables.FixedFactors, "for_shard", lambda *args: streamed.append(1) or for_shard(*args)
    )
    assert_fit_is_the_same(case)
    assert streamed or not np.isnan(case[1]).any()  # a whole dense array gathers no rows


@pytest.mark.slow
def test_on_workers(case, client):
    assert_fit_is_the_same(case, client=client)


@pytest.mark.slow
def test_streamed_on_workers(case, client, tmp_path, monkeypatch):
    stored = fcd.ingest(case[1], tmp_path / "data.zarr", client=client)
    monkeypatch.setattr(budget, "_should_stream", lambda *sizes: True)
    assert_fit_is_the_same(case, stored, client=client, store=tmp_path / "model.zarr")


def test_a_fit_that_was_stopped_goes_on_to_the_same_model(case, tmp_path):
    """It stops two sweeps from the end, when any priors have been learned."""
    estimator, data, *_ = case

    def stop(row):
        if row["sweep"] == estimator.max_iter - 2:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        clone(estimator).fit(data, store=tmp_path, callback=stop)
    rows = []
    assert_fit_is_the_same(case, store=tmp_path, callback=rows.append)
    assert rows[0]["sweep"] == estimator.max_iter - 1


def test_the_least_budget_that_a_refusal_names_is_accepted():
    data, model = sampled((3000, 400)), fcd.NMF(3, max_iter=2, tol=0)
    with pytest.raises(fcd.FactorCDError, match="too small") as refusal:
        model.fit(data, memory="50MB")
    assert model.fit(data, memory=str(refusal.value).split('"')[1]).n_iter_ == 2


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "huber"])
def test_other_losses_judge_the_same_on_workers(loss, client):
    X, estimator = planted((300, 2500), 0.05), fcd.NMF(2, loss=loss, max_iter=3, tol=0, random_state=0)

    def results(**where):
        model = clone(estimator).fit(X, validation=0.1, **where)
        metrics = list(fcd.evaluate(model, X, **where).values())
        outliers = fcd.diagnostics.outliers(model, X, **where).residual if loss == "huber" else []
        return model.history_.iloc[:, 3], model.transform(X[:40], **where), metrics, outliers

    for ours, theirs in zip(results(client=client), results(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
