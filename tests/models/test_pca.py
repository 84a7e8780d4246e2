"""`MF` beside scikit-learn's PCA and TruncatedSVD."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.decomposition import NMF, PCA, TruncatedSVD

import factorcd as fcd
from tests.planted import as_entries, hidden, low_rank, modelled, relative

ATTRIBUTES = "components_", "singular_values_", "explained_variance_", "explained_variance_ratio_"


def counts(shape, seed=0):
    """Sparse, with a flat spectrum beyond a few components, an empty row and an empty column."""
    X = np.random.default_rng(seed).poisson(low_rank(shape, 4) ** 3 / 4).astype(float)
    X[3], X[:, 5] = 0, 0
    return X


FORMS = {
    "dense": np.asarray,
    "sparse": sp.csr_array,
    "columns": sp.csc_matrix,
    "dask": lambda X: da.from_array(X, (70, 50)),
    "stored": lambda X: fcd.ingest(sp.coo_array(X), "data.zarr", dtype="float64"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(400, 230), (230, 400)])
def test_center_gives_scikit_learns_pca(form, shape, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, new = counts(shape), counts((20, shape[1]), 1)
    model, peer = fcd.MF(8, center=True, random_state=0), PCA(8, svd_solver="full").fit(X)
    scores = model.fit_transform(FORMS[form](X))
    for name in (*ATTRIBUTES, "mean_", "noise_variance_", "n_components_", "n_samples_", "n_features_in_"):
        np.testing.assert_allclose(getattr(model, name), getattr(peer, name), 1e-6, 1e-4, err_msg=name)
    np.testing.assert_allclose(scores, peer.transform(X), atol=1e-3)
    restored = peer.inverse_transform(peer.transform(new))
    for given in (new, sp.csr_array(new)):
        np.testing.assert_allclose(model.inverse_transform(model.transform(given)), restored, atol=1e-3)
        share = 1 - np.sum((new - restored) ** 2) / np.sum((new - peer.mean_) ** 2)
        assert model.score(given) == pytest.approx(share, abs=1e-5)
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(X - modelled(model)))
    wanted = np.sqrt(np.mean((X - modelled(model)) ** 2, axis=1))
    np.testing.assert_allclose(fcd.diagnostics.residuals(model, sp.csr_array(X)), wanted, rtol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("settings", [{}, {"init": "random", "tol": 1e-9}], ids=str)
def test_large_means_cost_float32_no_accuracy(form, settings):
    X = (low_rank((300, 40), 3, 0.1, signed=True) + 1e4 * np.arange(40)).astype(np.float32)
    model, peer = fcd.MF(3, center=True, random_state=0, **settings).fit(form(X)), PCA(3).fit(X.astype(float))
    assert model.components_.dtype == np.float32
    for name in ATTRIBUTES:
        np.testing.assert_allclose(getattr(model, name), getattr(peer, name), 1e-3, 1e-3, err_msg=name)


def test_sparse_data_is_not_made_dense():
    """Its cells would take 160 GB."""
    rng, size = np.random.default_rng(0), 200_000
    X = sp.coo_array(
        (np.ones(size, np.float32), (rng.permutation(size), rng.zipf(1.5, size) % size)), (size, size)
    )
    model = fcd.MF(2, center=True, random_state=0).fit(X)
    shares = np.sort(X.sum(axis=0))[::-1][:200] / size  # a row has a single one, so the covariance is known
    wanted = np.linalg.eigvalsh(np.diag(shares) - np.outer(shares, shares))[::-1][:2]
    # In float32, a sum of 76,000 equal terms is off by about 0.1%, by more or less with the processor.
    np.testing.assert_allclose(model.explained_variance_, wanted, rtol=3e-3)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_without_center_the_attributes_are_those_of_truncated_svd(form):
    X = counts((300, 120))
    model, peer = fcd.MF(5, random_state=0).fit(form(X)), TruncatedSVD(5, algorithm="arpack").fit(X)
    for name in ATTRIBUTES[1:]:
        np.testing.assert_allclose(getattr(model, name), getattr(peer, name), rtol=1e-4, err_msg=name)
    assert model.n_iter_ == 1 and model.converged_ and not hasattr(model, "mean_")


@pytest.mark.parametrize("loss", ["frobenius", "kullback-leibler"])
def test_nmf_has_scikit_learns_reconstruction_error(loss):
    X = counts((60, 30)) + 1
    model = fcd.NMF(2, loss=loss, random_state=0).fit(X)
    peer = NMF(2, init="custom", solver="mu", beta_loss=loss, max_iter=1, tol=0)
    peer.fit(X, W=model.factors_[0].copy(), H=model.components_.copy())
    assert model.reconstruction_err_ == pytest.approx(peer.reconstruction_err_, rel=1e-3)
    assert model.n_components_ == 2 and "center" not in model.get_params()


SPECTRA = {
    "flat": np.linspace(1, 0.9, 300),
    "steep": 0.7 ** np.arange(300),
    "exactly low": np.arange(300) < 12,
    "all alike": np.ones(300),
    "repeated beyond a block": np.append(np.full(25, 2.0), np.linspace(1.9, 0.1, 275)),
    "huge": 1e15 * np.linspace(1, 0.1, 300),
}


@pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("rank", [1, 30])
def test_singular_values_of_any_spectrum(name, dtype, rank):
    values = SPECTRA[name].astype(float)
    X = sp.coo_array((values, (np.arange(300), np.random.default_rng(0).permutation(300))), (400, 300))
    found = fcd.MF(rank, dtype=dtype, random_state=0).fit(X).singular_values_
    np.testing.assert_allclose(found, values[:rank], rtol=2e-3, atol=2e-4 * values[0])


@pytest.mark.parametrize("form", [np.asarray, as_entries])
@pytest.mark.parametrize("l2", [0, 0.5, "auto"])
def test_with_gaps_and_penalties_the_components_stay_orthonormal(form, l2, tmp_path):
    truth = low_rank((200, 15), 2, signed=True) + 100 * np.arange(15)
    X = hidden(truth + 0.05 * np.random.default_rng(0).normal(size=truth.shape), 0.2)
    model = fcd.MF(3, center=True, l2=l2, absent="missing", random_state=0, tol=1e-9).fit(form(X))
    np.testing.assert_allclose(model.mean_, np.nanmean(X, axis=0))
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(3), atol=1e-6)
    model.save(tmp_path / "model")
    for each in (model, fcd.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert relative(each.transform(form(X)), model.factors_[0]) < 1e-3
        assert np.abs(each.impute(X) - truth).mean() < 0.1


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_rank_is_chosen_without_the_means(form):
    X = low_rank((150, 60), 2, 0.2, signed=True) + 50 * np.random.default_rng(0).random(60)
    assert fcd.select_rank(fcd.MF(center=True, random_state=0), form(X), range(1, 6)).best_rank == 2


def test_validation_and_evaluation_count_the_means():
    X = low_rank((150, 30), 2, 0.05, signed=True) + 50 * np.arange(30)
    train, test = fcd.split(pd.DataFrame(X).to_numpy(), 0.1, random_state=0)
    model = fcd.MF(3, center=True, random_state=0).fit(train, validation=test)
    assert fcd.evaluate(model, test)["rmse"] == pytest.approx(model.history_.validation_rmse.min(), rel=1e-3)
    assert model.history_.validation_rmse.min() < 0.15


@pytest.mark.parametrize("mode_order", [[1, 0], "random", "greedy"])
def test_any_order_of_the_modes_keeps_the_answer(mode_order):
    X = counts((90, 40))
    found = fcd.MF(3, mode_order=mode_order, random_state=0).fit(X).singular_values_
    np.testing.assert_allclose(found, np.linalg.svd(X)[1][:3], rtol=1e-5)


def test_a_budget_with_no_room_for_the_basis_gives_the_same_answer_by_sweeps(monkeypatch, caplog):
    X = counts((90, 40))
    monkeypatch.setattr("factorcd.solve.lanczos._BLOCKS", 2**50)
    with caplog.at_level("INFO", "factorcd"):
        model = fcd.MF(2, random_state=0, tol=1e-9).fit(X)
    assert "starts at random" in caplog.text and model.n_iter_ > 1
    np.testing.assert_allclose(model.singular_values_, np.linalg.svd(X)[1][:2], rtol=1e-4)
