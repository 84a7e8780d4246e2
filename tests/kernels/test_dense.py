"""The dense kernels against NumPy."""

import numpy as np
import pytest

from factorcd.solve import contraction


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 8, 17, 32, 33])
@pytest.mark.parametrize("shape", [(7, 20), (8, 8), (13, 70), (601, 9), (21, 4100), (4100, 21)])
def test_a_thin_product_is_the_same_in_any_layout(shape, rank, dtype):
    rng = np.random.default_rng(rank)
    matrix, factor = (
        rng.standard_normal(shape).astype(dtype),
        rng.standard_normal((shape[1], rank)).astype(dtype),
    )
    wanted, found = matrix.astype(float) @ factor, contraction._times(matrix, factor)
    assert np.abs(found - wanted).max() < 100 * np.finfo(dtype).eps * np.abs(wanted).max()
    if rank <= 32 and min(shape) >= 8:
        among_nan = np.pad(matrix, 3, constant_values=np.nan)
        for layout in (among_nan, np.asfortranarray(among_nan)):
            np.testing.assert_array_equal(contraction._times(layout[3:-3, 3:-3], factor), found)
