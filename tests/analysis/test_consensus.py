import numpy as np
import pandas as pd
import pytest
import scipy.io

import factorcd as fcd
from factorcd.analysis.consensus import _sound_starts
from factorcd.diagnostics import match_score
from factorcd.measures.matching import match, medians, overlap, sketch
from tests.analysis.planted import planted
from tests.planted import full


def test_medians_undo_order_and_sign_and_outvote_a_bad_start():
    rng, factors = np.random.default_rng(1), planted((9, 8, 7), 3)[1]
    starts = [[rng.normal(size=each.shape) for each in factors]]
    for _ in range(4):
        order, signs = rng.permutation(3), rng.choice([-1, 1], 3)
        starts.append([factors[0][:, order] * signs, factors[1][:, order] * signs, factors[2][:, order]])
    found, stability = medians(starts)
    np.testing.assert_allclose(full(found), full(factors), atol=1e-10)
    assert ((stability > 0.6) & (stability < 0.8)).all()  # 6 of the 10 pairs agree


def test_sketches_keep_scores_and_overlap_ignores_rotation():
    rng, factors = np.random.default_rng(1), planted((50_000, 30), 3)[1]
    noisy = [each + 0.5 * rng.normal(size=each.shape) for each in factors]
    small = [list(map(sketch, each)) for each in (factors, noisy)]
    assert len(small[0][0]) < 5000
    assert match(*small).score == pytest.approx(match(factors, noisy).score, abs=0.01)
    assert overlap(factors, [each @ rng.normal(size=(3, 3)) for each in factors]) == pytest.approx(1)


@pytest.mark.slow
def test_a_spare_component_is_the_unstable_one(client):
    X, factors = planted((14, 12, 10), 2)
    model = fcd.CP(3, random_state=0, tol=1e-4)
    with pytest.warns(fcd.FactorCDWarning, match="1 of 3 components, such as 2"):
        found, remote = (fcd.consensus(model, X, starts=5, client=each) for each in (None, client))
    assert found.stability[:2].min() > 0.9 and found.stability[2] < 0.5
    assert match_score(factors, found.model).score > 0.99
    np.testing.assert_allclose(remote.stability, found.stability, atol=1e-6)


def test_the_consensus_model_is_a_whole_model(tmp_path):
    X = pd.DataFrame(planted((40, 6), 2, positive=True)[0], columns=list("abcdef"))
    found = fcd.consensus(fcd.NMF(2, random_state=0, tol=1e-4), X, starts=3)
    found.model.save(tmp_path / "model")
    model = fcd.load(tmp_path / "model")
    error = np.linalg.norm(X - full(model.factors_)) / np.linalg.norm(X)
    assert error == pytest.approx(found.errors.min(), rel=0.02)
    assert model.ids_[1].tolist() == list("abcdef") and model.components_.min() >= 0
    np.testing.assert_allclose(model.transform(X), model.factors_[0], atol=0.02)


@pytest.mark.parametrize(
    ("model", "starts", "words"), [(fcd.MF(2), 3, "rotation"), (fcd.NMF(2), 1, "at least 2")]
)
def test_bad_input_names_the_remedy(model, starts, words):
    with pytest.raises(ValueError, match=words):
        fcd.consensus(model, np.ones((5, 5)), starts=starts)


@pytest.mark.parametrize(
    ("errors", "sound"),
    [
        ([0.91993] * 4 + [0.92078] + [0.91994] * 5, [0, 1, 2, 3, 5, 6, 7, 8, 9]),
        ([0.1, 0.101, 0.102, 0.103, 0.104], [0, 1, 2, 3, 4]),
        ([0.13, 1e-6, 0.13, 0.27, 1e-6, 0.13], [1, 4]),
        ([0.5, 0.1, 0.3], [1, 2]),
    ],
)
def test_starts_in_poorer_minima_are_told_by_their_errors(errors, sound):
    assert _sound_starts(np.array(errors)).tolist() == sound


@pytest.mark.filterwarnings("error")
def test_poor_starts_do_not_reject_a_sound_component():
    X = np.diag([5.0, 4, 3, 2, 1])
    found = fcd.consensus(fcd.NMF(5, random_state=0), X)
    assert len(found.errors) == 10 and found.errors.max() > 0.1
    assert found.stability.min() > 0.999
    np.testing.assert_allclose(full(found.model.factors_), X, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_five_sections_of_the_news_are_stable(real_data):
    X = scipy.io.mmread(real_data / "bbc/bbc.mtx.gz").T.tocsr()
    found = fcd.consensus(fcd.NMF(5, random_state=0), X)
    assert np.ptp(found.errors) > 5e-4 and found.stability.min() > 0.99
