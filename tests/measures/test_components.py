"""What a refit against fixed factors is told."""

import numpy as np
import pytest

import factorcd as fcd

SIGNATURES = np.random.default_rng(0).random((30, 4)) ** 3


def refit(X, signatures, kind=fcd.NMF):
    rank = signatures.shape[1]
    return kind(rank, init=[np.ones((len(X), rank)), signatures], fixed_modes=[1]).fit(X)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "exposures", [[[3, 0, 1, 2], [1, 0, 5, 0]], [[3, 1, 1, 2]]], ids=["absent", "one sample"]
)
def test_signatures_may_be_absent_or_in_one_proportion(exposures):
    model = refit(exposures @ SIGNATURES.T, SIGNATURES)
    np.testing.assert_allclose(model.factors_[0], exposures, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "amounts", "words"), [(fcd.NMF, [1, 1], "duplicates"), (fcd.MF, [9, -9], "degenerate")]
)
@pytest.mark.filterwarnings("ignore::factorcd.ConvergenceWarning")
def test_signatures_that_are_alike_are_named_with_no_word_of_the_rank(kind, amounts, words):
    alike = np.column_stack([SIGNATURES[:, 0], SIGNATURES[:, 0] + 0.02 * SIGNATURES[:, 1]])
    with pytest.warns(fcd.FactorCDWarning, match=words) as said:
        refit(np.outer([1, 2, 3], amounts) @ alike.T, alike, kind)
    assert not [each for each in said if "rank" in str(each.message) or "n_init" in str(each.message)]
