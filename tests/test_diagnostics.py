import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import tlviz
from tensorly.metrics import congruence_coefficient

import factorcd as fcd
from factorcd import diagnostics
from factorcd.measures.components import describe_swamp, top_rows
from tests.analysis.planted import planted
from tests.planted import full

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.errors.FactorCDWarning")
ROUGH = {"random_state": 0, "max_iter": 8, "tol": 0}


@pytest.mark.parametrize("seed", range(5))
def test_match_score_agrees_with_tensorly(seed):
    rng, first = np.random.default_rng(seed), planted((9, 8, 7), 4, seed)[1]
    second = [(each + 0.7 * rng.normal(size=each.shape))[:, [2, 0, 3, 1]] for each in first]
    found, (score, permutation) = (
        diagnostics.match_score(first, second),
        congruence_coefficient(first, second),
    )
    assert found.score == pytest.approx(score)
    assert found.permutation.tolist() == list(permutation)
    weighed = tlviz.factor_tools.factor_match_score((None, first), (None, second))
    assert diagnostics.match_score(first, second, sizes=True).score == pytest.approx(weighed)


def test_match_score_goes_by_id_and_takes_unequal_ranks():
    X = pd.DataFrame(planted((20, 6), 2, noise=0)[0], columns=list("abcdef"))
    model, turned, smaller = fcd.MF(2).fit(X), fcd.MF(2).fit(X.iloc[:, ::-1]), fcd.MF(1, tol=1e-10).fit(X)
    assert diagnostics.match_score(model, turned).score == pytest.approx(1, abs=1e-4)
    assert diagnostics.match_score(model.to_tensorly(), smaller).permutation.tolist() == [0, -1]
    with pytest.raises(ValueError, match="different ids"):
        diagnostics.match_score(model, fcd.MF(2).fit(X.rename(columns=str.upper)))


@pytest.mark.parametrize(
    ("shape", "rank"), [((9, 8, 7), 2), ((9, 8, 7), 4), ((3, 9, 8), 4), ((5, 7, 4, 6), 3)]
)
@pytest.mark.parametrize("form", ["dense", "gaps", "zeros", "entries"])
def test_core_consistency_agrees_with_tensorly_viz(shape, rank, form):
    X = planted(shape, 2)[0]
    gaps = (np.random.default_rng(0).random(shape) < 0.2) & (form != "dense")
    data = np.where(gaps, np.nan, X) if form in ("dense", "gaps") else sp.coo_array(X * ~gaps)
    model = fcd.CP(rank, absent="missing" if form == "entries" else "zero", **ROUGH).fit(data)
    filled = np.where(gaps, 0 if form == "zeros" else full(model.factors_), X)
    expected = tlviz.model_evaluation.core_consistency((None, model.factors_), filled)
    assert diagnostics.core_consistency(model, data) == pytest.approx(expected, rel=1e-6)


def test_shares_leverage_and_top_rows_of_a_stored_model(tmp_path):
    model = fcd.MF(3, **ROUGH).fit(planted((30, 20), 3)[0], store=tmp_path / "model")
    U, s, _ = np.linalg.svd(full(model.factors_))
    np.testing.assert_allclose(diagnostics.shares(model), s[:3] ** 2 / np.sum(s**2))
    np.testing.assert_allclose(diagnostics.leverage(model), np.sum(U[:, :3] ** 2, axis=1))
    tall = np.random.default_rng(0).normal(size=(60_000, 40))
    np.testing.assert_array_equal(top_rows(tall, 4)[0], np.argsort(-np.abs(tall), axis=0)[:4].T)


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize("form", ["dense", "zeros", "ratings", "clicks", "weights"])
def test_residuals_agree_with_numpy(form, mode):
    X, rng = planted((12, 25), 2, positive=True)[0], np.random.default_rng(0)
    weights = (rng.random(X.shape) < 0.7) * (rng.random(X.shape) if form == "weights" else 1.0)
    data, options = np.where(weights, X, np.nan), {"weights": weights} if form == "weights" else {}
    model = (fcd.Completion if form == "ratings" else fcd.MF)(2, **ROUGH)
    if form in ("zeros", "clicks"):
        X, weights = X * weights, np.ones(X.shape)
        data = sp.csr_array(X)
    if form == "clicks":
        model, X, weights = (
            fcd.ImplicitMF(2, l2=1.0, alpha=2.0, confidence="linear", **ROUGH),
            X > 0,
            1 + 2 * X,
        )
    squares = weights * (X - full(model.fit(data, **options).to_tensorly().factors)) ** 2
    found = diagnostics.residuals(model, None if form in ("ratings", "clicks") else data, mode, **options)
    np.testing.assert_allclose(found, np.sqrt(squares.sum(1 - mode) / weights.sum(1 - mode)), rtol=1e-6)


@pytest.mark.slow
def test_passes_over_several_slabs_agree_on_workers(client):
    X = planted((90, 80, 80), 2)[0]
    model = fcd.CP(3, **ROUGH).fit(X)
    expected = np.sqrt(np.mean((X - full(model.factors_)) ** 2, axis=(1, 2)))
    np.testing.assert_allclose(diagnostics.residuals(model, X, client=client), expected)
    core = tlviz.model_evaluation.core_consistency((None, model.factors_), X)
    assert diagnostics.core_consistency(model, X, client=client) == pytest.approx(core)


def test_stationarity_is_the_projected_gradient():
    X = planted((20, 15), 3, positive=True)[0]
    model = fcd.NMF(3, l2=0.5, **ROUGH).fit(X)
    U, V = model.factors_
    pairs = ((U, (U @ V.T - X) @ V + 0.5 * U), (V, (U @ V.T - X).T @ U + 0.5 * V))
    distances = [np.linalg.norm(np.where(F > 0, g, g.clip(max=0))) * np.linalg.norm(F) for F, g in pairs]
    assert diagnostics.stationarity(model, X) == pytest.approx(max(distances) / np.sum(X**2))
    assert diagnostics.stationarity(model.set_params(max_iter=2000, tol=1e-13).fit(X), X) < 1e-6


def test_a_recommender_needs_no_data_to_be_judged():
    X = planted((30, 20), 2)[0]
    early, late = (fcd.Completion(2, random_state=0, tol=0, max_iter=n).fit(X) for n in (1, 80))
    assert diagnostics.stationarity(late) < diagnostics.stationarity(early) / 20


def test_problems_name_dead_duplicate_and_degenerate_components():
    X, (A, B, C) = planted((6, 5, 4), 1, noise=0)

    def problems(*factors):
        return " ".join(diagnostics.problems(fcd.CP(2, init=list(factors), max_iter=1, tol=0).fit(X)))

    assert "1 is empty" in problems(*(each * [1, 0] for each in (A, B, C)))
    assert "duplicates" in problems(*(each * [1, 1] for each in (A / 2, B, C)))
    border = np.array([[[0.0, 1], [1, 0]], [[1, 0], [0, 0]]])
    assert "degenerate" in " ".join(diagnostics.problems(fcd.CP(2, random_state=0).fit(border)))
    assert diagnostics.problems(fcd.CP(1, random_state=0).fit(X)) == []


def test_a_swamp_is_told_from_slow_convergence():
    rng = np.random.default_rng(0)
    X = full([rng.normal(size=(10, 1)) + 0.1 * rng.normal(size=(10, 3)) for _ in range(3)])
    X += 1e-3 * rng.normal(size=X.shape)
    model = fcd.CP(3, update="block", prox=0, extrapolate=False, random_state=0, max_iter=300, tol=0).fit(X)
    assert "swamp" in " ".join(diagnostics.problems(model))
    for objectives in (1 + 0.9 ** np.arange(100), 0.9 ** np.arange(100), np.ones(100)):
        assert not describe_swamp([{"objective": each} for each in objectives])


def test_bad_input_names_the_remedy():
    X = planted((8, 6), 2)[0]
    model = fcd.MF(2, **ROUGH).fit(X)
    for call, words in [
        (lambda: diagnostics.shares(fcd.NMF()), "Call fit"),
        (lambda: diagnostics.problems("model.zarr"), "load"),
        (lambda: diagnostics.residuals(model), "Give X"),
        (lambda: diagnostics.residuals(model, X.T), "same ones"),
        (lambda: diagnostics.leverage(model, 2), "a number from 0 to 1"),
        (lambda: diagnostics.core_consistency(model, X), "three or more modes"),
        (lambda: diagnostics.match_score(model, [X, X]), "same data"),
        (lambda: diagnostics.match_score(model, X), "holds no factors"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
