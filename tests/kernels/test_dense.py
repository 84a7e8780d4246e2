"""The dense kernels against NumPy."""

import numpy as np
import pytest

from factorcd.kernels import dense
from factorcd.solve.passes import contraction


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 8, 17, 32, 33])
@pytest.mark.parametrize(
    "shape", [(7, 20), (30, 1), (1, 30), (8, 8), (13, 70), (601, 9), (21, 4100), (4100, 21)]
)
def test_a_thin_product_is_the_same_in_any_layout(shape, rank, dtype, monkeypatch):
    monkeypatch.setattr(contraction, "_LARGE", 0)
    rng = np.random.default_rng(rank)
    matrix, factor = (
        rng.standard_normal(shape).astype(dtype),
        rng.standard_normal((shape[1], rank)).astype(dtype),
    )
    wanted, found = matrix.astype(float) @ factor, contraction._times(matrix, factor)
    assert np.abs(found - wanted).max() < 100 * np.finfo(dtype).eps * np.abs(wanted).max()
    if rank <= 32:
        among_nan = np.pad(matrix, 3, constant_values=np.nan)
        for layout in (among_nan, np.asfortranarray(among_nan)):
            np.testing.assert_array_equal(contraction._times(layout[3:-3, 3:-3], factor), found)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 4, 16, 19, 40])
def test_contractions_of_a_node(rank, dtype):
    rng = np.random.default_rng(rank)
    node, first, second = (rng.random((*shape, rank)).astype(dtype) for shape in ((5, 7), (5,), (7,)))
    sides = contraction.Sides(second, first)
    for found, wanted in (
        (contraction.left_node(node, first), np.einsum("ijr,ir->jr", node, first)),
        (contraction.lead_product(node, sides), np.einsum("ijr,jr->ir", node, second)),
        (contraction._outer(first, sides), np.einsum("ir,jr->ijr", first, second).reshape(-1, rank)),
    ):
        np.testing.assert_allclose(found, wanted, rtol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [8, 16, 20, 24, 48, 112])
@pytest.mark.parametrize("count", [0, 5, 32_768, 33_333])
def test_a_gram_matrix_is_that_of_numpy_in_any_layout(count, width, dtype):
    rows = np.random.default_rng(width).normal(1, size=(count, width)).astype(dtype)
    wanted = rows.T.astype(float) @ rows
    for layout in (rows, np.pad(rows, 3, constant_values=np.nan)[3:-3, 3:-3], np.asfortranarray(rows)):
        found = dense.gram(layout)
        assert found.dtype == float
        np.testing.assert_array_equal(found, found.T)
        np.testing.assert_allclose(found, wanted, atol=50 * np.finfo(dtype).eps * wanted.max(), rtol=0)
