"""The sweep over a regression's words, against Gauss–Seidel on the normal equations written out."""

import numpy as np
import pytest
import scipy.sparse as sp

from factorcd.solve.objective.ridge import Words, sweep_words


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("width", "beta"), [(1, 0.0), (16, 0.5), (19, 0.9)])
def test_a_sweep_is_successive_over_relaxation(dtype, width, beta):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(40, 25)) * (rng.random((40, 25)) < 0.2)).astype(dtype)
    X[:, 3] = X[7] = 0
    ridges, (start, sides) = rng.uniform(0.5, 2, 25), rng.normal(size=(2, 25, width)).astype(dtype)
    matrix, expected = X.T @ X + np.diag(ridges), start.astype(float)
    for word, row in enumerate(matrix):
        expected[word] += (1 + beta) * (sides[word] - row @ expected) / row[word]
    found, residuals = sweep_words(ridges, beta, Words.of(sp.csr_array(X)), start, sides)
    close = 1e3 * np.finfo(dtype).eps
    np.testing.assert_allclose(found, expected, atol=close)
    np.testing.assert_allclose(residuals, sides - matrix @ expected, atol=close)
