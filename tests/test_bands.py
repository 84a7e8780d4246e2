"""Short modes from sums over bands: the model of whole rows, and the same bits wherever it runs."""

import numpy as np
import pytest
from sklearn.base import clone

import factorcd as fcd
from factorcd.runtime.workspace import Workspace
from factorcd.solve.passes import bands, budget, exchange, summing
from tests.routes import routes_taken
from tests.test_everywhere import assert_same, sampled


def tall():
    return sampled((20_000, 150), 150_000)


def wide():
    return tall().T


def tensor():
    return sampled((120, 20_000, 12), 150_000)


def two_tall_modes():
    return sampled((20_000, 9_000, 12), 150_000)


def square():
    return sampled((9_000, 8_000), 150_000)


RATINGS = {"l2": 0.05, "l2_scale": "count"}
# An estimator, its data, the (solver, prior) that it takes, and the modes that are summed.
CASES = {
    "implicit": (fcd.ImplicitMF(32), tall, ("WhitenedCG", "given"), {1}),
    "implicit, turned": (fcd.ImplicitMF(32, inner_iter=3, init="random"), wide, ("WhitenedCG", "given"), {0}),
    "implicit, exact": (fcd.ImplicitMF(8), tall, ("Exact", "given"), {1}),
    "implicit, greedy": (fcd.ImplicitMF(32, mode_order="greedy"), tall, ("WhitenedCG", "given"), {1}),
    "ratings": (fcd.Completion(32, **RATINGS), tall, ("WhitenedCG", "by count"), {1}),
    "ratings, exact": (fcd.Completion(4, **RATINGS), wide, ("Exact", "by count"), {0}),
    "ratings, diagonal": (fcd.Completion(88), tall, ("WhitenedCG", "diagonal"), {1}),
    "ratings, rank one": (fcd.Completion(1, biases=False), tall, ("Exact", "diagonal"), {1}),
    "ratings, full": (fcd.Completion(4), tall, ("Exact", "full"), {1}),
    "ratings, a tensor": (fcd.Completion(3, max_iter=23), tensor, ("Exact", "full"), {0, 2}),
    "mf": (fcd.MF(3, init="random"), tall, ("SharedInverse", "given"), {1}),
    "pca": (fcd.MF(3, center=True, init="random"), tall, ("SharedInverse", "given"), {1}),
    "mf, learned": (fcd.MF(3, l2="auto"), tall, ("SharedInverse", "diagonal"), {1}),
    "nmf": (fcd.NMF(3, order="shuffled"), wide, ("SharedHALS", "given"), {0}),
    "nmf with gaps": (fcd.NMF(3, absent="missing", l2=0.1), tall, ("Coordinates", "given"), {1}),
    "cp": (fcd.CP(3), tensor, ("SharedInverse", "given"), {0, 2}),
    "cp with gaps": (fcd.CP(3, absent="missing", l2=0.1), two_tall_modes, ("Exact", "given"), {2}),
    "poisson": (fcd.NMF(3, loss="poisson", l2=0.1, prox=0.1), tall, ("Multiplicative", "given"), {1}),
    "poisson with gaps": (
        fcd.CP(3, loss="poisson", absent="missing", **RATINGS),
        tensor,
        ("Multiplicative", "by count"),
        {0, 2},
    ),
    "huber": (fcd.Completion(32, loss="huber", **RATINGS), tall, ("WhitenedCG", "by count"), {1}),
    "huber, learned": (fcd.Completion(4, loss="huber"), wide, ("Exact", "full"), {0}),
    "huber, a tensor": (
        fcd.CP(3, loss="huber", absent="missing", l2=0.1, init="svd"),
        tensor,
        ("Exact", "given"),
        {0, 2},
    ),
    "no short mode": (fcd.ImplicitMF(32), square, ("WhitenedCG", "given"), set()),
    "no short mode, learned": (fcd.Completion(4), square, ("Exact", "full"), set()),
}


@pytest.fixture(autouse=True)
def summed(monkeypatch):
    """Every factor counts as large. Gives the set of the modes that are solved from sums."""
    modes, run = set(), summing.ShortMode.map
    monkeypatch.setattr(bands, "LEAST_BYTES", 0)
    monkeypatch.setattr(
        summing.ShortMode, "map", lambda self, *rest: modes.add(self.mode) or run(self, *rest)
    )
    return modes


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """As in `CASES`, but with the data itself, and then the model that one thread makes with bands."""
    estimator, make, *rest = CASES[request.param]
    sweeps = estimator.max_iter if estimator.max_iter < 100 else 7
    estimator, data = clone(estimator).set_params(max_iter=sweeps, tol=0, random_state=0), make()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bands, "LEAST_BYTES", 0)
        return estimator, data, *rest, clone(estimator).set_params(n_jobs=1).fit(data)


def test_sums_give_the_model_of_whole_rows(case, summed, monkeypatch):
    estimator, data, route, modes, _ = case
    estimator = clone(estimator).set_params(dtype=np.float64)
    with routes_taken() as taken:
        banded = clone(estimator).fit(data)
    assert (taken, summed) == ({route}, modes)
    monkeypatch.setattr(bands, "LEAST_BYTES", np.inf)
    whole = estimator.fit(data)
    np.testing.assert_allclose(banded.history_["objective"], whole.history_["objective"], rtol=1e-8)
    for ours, theirs in zip(banded.factors_, whole.factors_, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.abs(theirs).max())


def test_from_disk_a_block_at_a_time_with_streamed_tables(case, tmp_path, monkeypatch):
    estimator, data, _, modes, expected = case
    blocks, cut = [], bands.blocks
    monkeypatch.setattr("factorcd.runtime.workspace._SCRATCH_SHARE", 0)
    monkeypatch.setattr(Workspace, "reserve", lambda work, *needs: work.runner.fit_into(5, 1))
    monkeypatch.setattr(budget, "_should_stream", lambda *sizes: True)
    monkeypatch.setattr(
        "factorcd.solve.passes.sparse.blocks", lambda cuts, most: blocks.append(len(cuts)) or cut(cuts, 1)
    )
    assert_same(clone(estimator).fit(fcd.ingest(data, tmp_path / "data"), store=tmp_path / "model"), expected)
    assert not modes or max(blocks) > 2


@pytest.mark.slow
@pytest.mark.parametrize("tight", [False, True])
def test_on_workers(case, client, tight, tmp_path, monkeypatch):
    """With no room, rows are on the workers' own disks, and each shard gets a table of its own."""
    estimator, data, *_, expected = case
    exchanged, tables = [], exchange.Exchange.tables
    monkeypatch.setattr(exchange.Exchange, "tables", lambda *args: exchanged.append(1) or tables(*args))
    if tight:
        monkeypatch.setattr("factorcd.runtime.workspace._SCRATCH_SHARE", 0)
        monkeypatch.setattr(budget, "_should_stream", lambda *sizes: True)
    assert_same(clone(estimator).fit(data, client=client, store=tmp_path if tight else None), expected)
    assert exchanged


def test_validation_and_fold_in_follow_the_tall_mode(summed, monkeypatch):
    estimator = fcd.CP(3, absent="missing", l2=0.1, max_iter=4, tol=0, random_state=0, dtype=np.float64)

    def results():
        model = clone(estimator).fit(tensor(), validation=0.2)
        return model.history_["validation_rmse"], model.transform(tensor())

    banded = results()
    assert summed == {0, 2}
    monkeypatch.setattr(bands, "LEAST_BYTES", np.inf)
    for ours, theirs in zip(banded, results(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize(
    ("entries", "least", "wanted"), [(150_000, 2**19, {1}), (30_000, 2**19, set()), (30_000, 2**15, {1})]
)
def test_rows_with_few_entries_are_summed_only_beside_a_very_tall_factor(
    entries, least, wanted, summed, monkeypatch
):
    monkeypatch.setattr(bands, "LEAST_BYTES", least)  # the tall factor has 640 kB
    fcd.ImplicitMF(8, update="cg", max_iter=1, tol=0).fit(sampled((20_000, 150), entries))
    assert summed == wanted


def test_a_short_mode_of_many_small_shards_gets_fewer_and_the_same_model(summed, monkeypatch):
    monkeypatch.setattr("factorcd.data.sorting._SHARDS", 100)
    monkeypatch.setattr("factorcd.data.sorting._LEAST_COST", 1000)
    data, counts, merge = tall(), [], bands.merged_cuts

    def counted(cuts, numbers):
        counts.extend([len(cuts) - 1, len(merged := merge(cuts, numbers)) - 1])
        return merged

    monkeypatch.setattr("factorcd.solve.passes.sparse.merged_cuts", counted)
    estimator = fcd.ImplicitMF(32, init="random", max_iter=4, tol=0, random_state=0, dtype=np.float64)
    banded = clone(estimator).fit(data, validation=0.1)
    assert summed == {1} and 16 <= counts[1] < counts[0] / 2
    monkeypatch.setattr(bands, "LEAST_BYTES", np.inf)
    for ours, theirs in zip(banded.factors_, estimator.fit(data, validation=0.1).factors_, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.abs(theirs).max())
