"""Memory is used again only when nothing can see it any more, and goes back when the call ends."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp

import factorcd as fcd
from factorcd.recycling import empty, recycling

SHAPE, DTYPE, SIZE = (2**15, 16), np.dtype("float32"), 2**21


def test_a_dropped_array_is_used_again_but_not_while_a_view_of_it_lives():
    with recycling(4 * SIZE):
        first = empty(SHAPE, DTYPE)
        address, view = first.ctypes.data, np.asarray(first.T[3:])[:, ::2]
        del first
        second = empty(SHAPE, DTYPE)
        assert not np.shares_memory(second, view)
        del view
        assert empty(SHAPE, DTYPE).ctypes.data == address


def test_no_more_is_kept_than_was_allowed_and_nothing_afterwards():
    tracemalloc.start()
    try:
        with recycling(3 * SIZE):
            arrays = [empty(SHAPE, DTYPE) for _ in range(8)]
            late = arrays.pop()
            del arrays
            assert 3 * SIZE < tracemalloc.get_traced_memory()[0] < 4.2 * SIZE
        del late
        assert tracemalloc.get_traced_memory()[0] < SIZE / 8
    finally:
        tracemalloc.stop()


def test_threads_never_get_the_same_memory():
    def keeps_its_values(number):
        array = empty(SHAPE, DTYPE)
        array[:] = number
        return bool((array == number).all())

    with recycling(4 * SIZE), ThreadPoolExecutor(8) as pool:
        assert all(pool.map(keeps_its_values, range(400)))


def test_a_later_fit_leaves_a_model_as_it_was():
    X = sp.random(150_000, 3000, 4e-4, "csr", "float32", np.random.default_rng(0), np.ones)
    with recycling(2**28):
        model = fcd.ImplicitMF(32, max_iter=3, tol=0, random_state=0).fit(X)
        before = [each.copy() for each in model.factors_]
        fcd.ImplicitMF(32, max_iter=3, tol=0, random_state=1).fit(X)
    for found, wanted in zip(model.factors_, before, strict=True):
        np.testing.assert_array_equal(found, wanted)
