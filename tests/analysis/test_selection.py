import logging
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.base import clone
from tensorly.datasets import load_covid19_serology

import factorcd as fcd
from factorcd.analysis import selection, trials
from factorcd.diagnostics import problems
from factorcd.measures.components import Flaws, describe_flaws
from factorcd.runtime.workspace import workspace
from tests.analysis.planted import planted
from tests.planted import full

QUICK = {"random_state": 0, "tol": 1e-3}
X = planted((30, 24), 2)[0]


def figures(found):
    return found.table.drop(columns="seconds")


def case(kind, rank, seed):
    shape = (14, 12, 10) if kind is fcd.CP else (60, 50)
    data = planted(shape, rank, seed, positive=kind is fcd.NMF)[0]
    if kind is fcd.Completion:
        data[np.random.default_rng(seed).random(shape) < 0.4] = np.nan
    return data


@pytest.mark.parametrize("kind", [fcd.MF, fcd.NMF, fcd.CP, fcd.Completion])
def test_a_planted_rank_is_found(kind):
    found = fcd.select_rank(kind(**QUICK), case(kind, 3, 0), range(2, 5), starts=2)
    best = found.table.set_index("rank").loc[3]
    assert found.best_rank == 3 and not found.warnings
    assert 0.06 < best["training_error"] < best["held_out_error"] < 0.15
    assert best["stability"] > 0.97 and 0 < best["spread"] < 0.03
    assert ("core_consistency" in best) == (kind is fcd.CP)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::factorcd.errors.FactorCDWarning")
@pytest.mark.parametrize("kind", [fcd.MF, fcd.NMF, fcd.CP, fcd.Completion])
def test_planted_ranks_are_found_nine_times_in_ten(kind):
    hits = 0
    for seed in range(10):
        rank, model = 2 + seed % 4, kind(random_state=seed, max_iter=100, n_jobs=1)
        hits += fcd.select_rank(model, case(kind, rank, seed), range(rank - 1, rank + 3)).best_rank == rank
    assert hits >= 9


@pytest.mark.slow
def test_three_amino_acids_are_found(real_data):
    data = scipy.io.loadmat(real_data / "amino/amino.mat")["X"]
    found = fcd.select_rank(fcd.CP(random_state=0, max_iter=200), data, range(1, 6))
    table = found.table.set_index("rank")
    assert found.best_rank == 3
    assert table.loc[4, "held_out_error"] < table.loc[3, "held_out_error"]
    assert table.loc[3, "core_consistency"] > 99 and table.loc[5, "core_consistency"] < 90


def parts(shape, rank):
    rng = np.random.default_rng(0)
    factors = [rng.random((size, rank)) * (rng.random((size, rank)) < 0.3) for size in shape]
    return np.einsum("ir,jr->ij" if len(shape) == 2 else "ir,jr,kr->ijk", *factors)


@pytest.mark.parametrize(("kind", "shape"), [(fcd.NMF, (120, 90)), (fcd.CP, (50, 12, 40))])
def test_zeros_that_count_are_held_out_in_blocks(kind, shape):
    found = fcd.select_rank(kind(**QUICK), sp.coo_array(parts(shape, 3)), range(2, 5))
    assert found.best_rank == 3
    assert found.table["held_out_error"][1] < 0.01  # single cells, taken for zeros, would leave about 0.1


def test_a_block_is_judged_as_owen_and_perry_do():
    data = np.where(np.abs(X) > 0.5, X, 0)
    model = fcd.MF(2, random_state=0, tol=1e-12, max_iter=2000)
    with workspace() as work:
        cells = trials.unlabelled(model._formulation.read(sp.csr_array(data), work), ())
        seed = trials.variant(model, 2, 0, 0).random_state
        rows, columns = (mask for *_, mask in trials._hold_block(cells, 0.1, seed, work).borders)
    (trial,) = trials.run_trials((model, cells, trials.Share(0.1), 0), 0, [2], trials.Resources(1, None))
    U, s, Vt = np.linalg.svd(data[~rows][:, ~columns])
    block = data[rows][:, columns]
    errors = block - data[rows][:, ~columns] @ Vt[:2].T / s[:2] @ U[:, :2].T @ data[~rows][:, columns]
    assert trial.figures["held_out_error"] == pytest.approx(
        np.linalg.norm(errors) / np.linalg.norm(block), 1e-4
    )
    assert trial.figures["r2"] == pytest.approx(1 - np.mean(errors**2) / block.var(), 1e-4)


@pytest.mark.slow
def test_a_huge_sparse_shape_is_never_made_dense(tmp_path):
    rng, small = np.random.default_rng(0), sp.coo_array(parts((120, 90), 2))
    coords = [
        rng.choice(100_000, size, replace=False)[index]
        for size, index in zip(small.shape, small.coords, strict=True)
    ]
    data = sp.coo_array((small.data, coords), shape=(100_000, 100_000))
    assert fcd.select_rank(fcd.NMF(**QUICK), data, range(1, 4), starts=1, store=tmp_path / "s").best_rank == 2


def test_clicks_are_judged_by_ndcg():
    rng = np.random.default_rng(0)
    clicks = (np.arange(200)[:, None] % 4 == np.arange(80) % 4) & (rng.random((200, 80)) < 0.6)
    model = fcd.ImplicitMF(l2=1.0, alpha=2.0, confidence="linear", **QUICK)
    found = fcd.select_rank(model, sp.csr_array(clicks * 1.0), [1, 4, 24], starts=2)
    assert found.best_rank == 4
    assert found.table["ndcg"][1] > 2 * found.table["ndcg"][0]


def test_one_start_in_a_poor_minimum_is_outvoted():
    scores = {1: [0.5, 0.4, 0.6], 2: [0.7, 0.95, 0.99], 3: [0.97, 0.951, 0.989], 4: [0.96, 0.94, 0.98]}
    made = [
        trials.Trial(
            rank, start, {"r2": r2, "held_out_error": 1 - r2, "seconds": 1.0}, [], [np.eye(rank)] * 2
        )
        for rank, row in scores.items()
        for start, r2 in enumerate(row)
    ]
    assert [selection._conclude(made, "cp", tolerance).best_rank for tolerance in (0.002, 0, 0.5)] == [
        2,
        3,
        1,
    ]


@pytest.mark.parametrize(("ranks", "words"), [([1, 2], "highest"), ([2, 3], "lowest")])
def test_a_best_rank_at_the_edge_is_warned_of(ranks, words):
    with pytest.warns(fcd.FactorCDWarning, match=words) as said:
        found = fcd.select_rank(fcd.MF(**QUICK), X, ranks, starts=1)
    assert found.warnings == (str(said[0].message),) and len(said) == 1


def test_noise_and_unfinished_fits_are_warned_of():
    noise = np.random.default_rng(0).normal(size=(60, 60))
    with pytest.warns(fcd.FactorCDWarning) as said:
        fcd.select_rank(fcd.MF(max_iter=2, random_state=0), noise, [1, 2])
    assert ["constant" in str(said[0].message), "max_iter" in str(said[1].message)] == [True, True]


@pytest.mark.slow
def test_threads_workers_and_fits_in_turn_agree(client, monkeypatch, tmp_path):
    data = planted((300, 250), 2)[0]

    def search(n_jobs=None, **options):
        return figures(fcd.select_rank(fcd.MF(n_jobs=n_jobs, **QUICK), data, [1, 2, 3], starts=2, **options))

    alone, filters = search(1), list(warnings.filters)
    others = [search(2), search(client=client)]
    monkeypatch.setattr(selection, "fits_at_once", lambda *_: False)
    for table in [*others, search(store=tmp_path / "search", client=client)]:
        pd.testing.assert_frame_equal(table, alone, rtol=1e-5)
    assert warnings.filters[-len(filters) :] == filters


def test_an_interrupted_search_resumes(tmp_path, caplog):
    class Interrupt(logging.Handler):
        def emit(self, record):
            if "rank 3, start 1" in record.getMessage():
                raise KeyboardInterrupt

    def search(ranks, **options):
        return fcd.select_rank(fcd.MF(verbose=1, **QUICK), X, ranks, starts=2, **options)

    log, store = logging.getLogger("factorcd"), tmp_path / "search"
    caplog.set_level(logging.INFO, "factorcd")
    log.addHandler(handler := Interrupt())
    with pytest.raises(KeyboardInterrupt):
        search([1, 2, 3], store=store)
    log.removeHandler(handler)
    with pytest.raises(fcd.FactorCDError, match="has not finished"):
        selection.open_selection(store)
    caplog.clear()
    resumed = search([1, 2, 3], store=store)
    assert (caplog.text.count("start 1"), caplog.text.count("start 2")) == (0, 3)
    pd.testing.assert_frame_equal(figures(resumed), figures(search([1, 2, 3])))
    caplog.clear()
    wider = search([1, 2, 4], store=store)
    assert caplog.text.count(", start") == caplog.text.count("rank 4") == 2
    pd.testing.assert_frame_equal(selection.open_selection(store).table, wider.table)
    for model, data, words in [(fcd.MF(**QUICK), X + 1, "other data"), (fcd.MF(l2=1, **QUICK), X, "l2=0.0")]:
        with pytest.raises(fcd.FactorCDError, match=words):
            fcd.select_rank(model, data, [1, 2, 3], store=store)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ranks": []}, "empty"),
        ({"ranks": range(5, 2)}, "empty"),
        ({"ranks": "2:12"}, "such as range"),
        ({"ranks": 4}, "such as range"),
        ({"ranks": [0, 1]}, "from 1 to"),
        ({"ranks": [2.5]}, "whole number"),
        ({"holdout": 1}, "between 0 and 1"),
        ({"starts": 0}, "at least 1"),
        ({"memory": "1MB"}, "too small"),
        ({"X": np.ones((3, 3))}, "too few cells"),
        ({"X": sp.eye_array(5)}, "too few cells"),
        ({"X": sp.csr_array(np.ones((1, 50)))}, "too few cells"),
        ({"X": np.ones((4, 4, 4))}, "Use CP"),
        ({"estimator": fcd.MF}, "Give a factor model"),
        ({"estimator": fcd.MF(init=[X, X])}, "every start the same"),
    ],
)
def test_bad_input_names_the_remedy(changes, words):
    with pytest.raises(ValueError, match=words):
        fcd.select_rank(**{"estimator": fcd.MF(random_state=0), "X": X, "ranks": [1, 2]} | changes)


def conclusion(scores, degenerate):
    flaw = describe_flaws(Flaws([], [], [(0, 1)], False), False)
    made = [
        trials.Trial(
            rank,
            start,
            {"r2": r2, "held_out_error": 1 - r2, "seconds": 1.0},
            flaw if (rank, start) in degenerate else [],
            [np.eye(rank)] * 3,
        )
        for rank, row in scores.items()
        for start, r2 in enumerate(row)
    ]
    return selection._conclude(made, True, 0.002)


def test_a_degenerate_start_counts_against_its_rank_unless_it_is_a_poor_one():
    scores = {1: [0.5, 0.5, 0.5], 2: [0.8, 0.8, 0.8], 3: [0.9, 0.9, 0.6], 4: [0.7, 0.7, 0.7]}
    poor, typical = conclusion(scores, [(3, 2)]), conclusion(scores, [(3, 0)])
    assert (poor.best_rank, poor.warnings) == (3, ())
    assert typical.best_rank == 2 and "Rank 3 would be the best" in typical.warnings[0]
    assert typical.table["degenerate"].tolist() == [False, False, True, False]
    hopeless = conclusion(scores, [(rank, 0) for rank in scores])
    assert hopeless.best_rank == 3 and "every rank" in hopeless.warnings[0]


def with_a_degenerate_part():
    """A component beside a tensor that has rank 3, and is a limit of those of rank 2 (de Silva and Lim)."""
    rng = np.random.default_rng(0)
    (a, b, c), (d, e, f), (g, h, i) = (np.linalg.qr(rng.normal(size=(9, 3)))[0].T for _ in range(3))
    columns = [a, a, b, 4 * c], [d, e, d, f], [h, g, g, i]
    return full([np.array(each).T for each in columns])


@pytest.mark.filterwarnings("ignore::factorcd.ConvergenceWarning")
def test_the_rank_that_is_picked_can_be_fitted_without_degeneracy():
    data, model = with_a_degenerate_part(), fcd.CP(random_state=0, tol=1e-4, max_iter=100)
    with pytest.warns(fcd.FactorCDWarning, match="degenerate"):
        clone(model).set_params(rank=3).fit(data)
    with pytest.warns(fcd.FactorCDWarning, match="Rank 3 would be the best.* some l2"):
        found = fcd.select_rank(model, data, [1, 2, 3], starts=2)
    assert found.best_rank == 2
    picked = clone(model).set_params(rank=2).fit(data)
    assert not problems(picked)
    assert found.table["degenerate"].tolist() == [False, False, True]
    with pytest.warns(fcd.FactorCDWarning, match="highest"):
        assert fcd.select_rank(model.set_params(l2=0.03), data, [2, 3], starts=2).best_rank == 3


def test_a_rank_is_passed_over_if_only_its_fit_to_all_cells_is_degenerate(tmp_path, monkeypatch):
    fitted, data = [], planted((14, 12, 10), 2)[0]
    monkeypatch.setattr(
        selection, "own_fit_is_degenerate", lambda _, rank, __: fitted.append(rank) or rank == 2
    )
    for _ in range(2):
        with pytest.warns(fcd.FactorCDWarning, match="Rank 2 would be the best"):
            found = fcd.select_rank(fcd.CP(**QUICK), data, [1, 2], starts=1, store=tmp_path / "search")
    assert found.best_rank == selection.open_selection(tmp_path / "search").best_rank == 1
    assert fitted == [2, 1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
def test_the_rank_picked_for_serology_data_is_not_degenerate():
    data, model = load_covid19_serology().tensor, fcd.CP(random_state=1, max_iter=200)
    found = fcd.select_rank(model, data, range(2, 7, 2), starts=2)
    assert found.table["degenerate"].any()
    assert not [
        each for each in problems(model.set_params(rank=found.best_rank).fit(data)) if "degenerate" in each
    ]
