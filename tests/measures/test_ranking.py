import numpy as np
import pytest
import scipy.sparse as sp

from factorcd.measures.ranking import Catalog, Picks


def top_n(users, factor, n, item_bias=None, seen=None):
    picks = Picks(users, n, seen)
    picks.offer(Catalog.of(factor, item_bias))
    return picks.finish()


def brute_force(users, factor, n, bias=0.0, seen=None):
    scores = (users[:, None].astype(float) * factor.astype(float)).sum(axis=2) + bias
    if seen is not None:
        scores[seen.nonzero()] = -np.inf
    items = np.argsort(-scores, axis=1, kind="stable")[:, :n]
    scores = np.take_along_axis(scores, items, axis=1)
    return np.where(np.isfinite(scores), items, -1), scores


def draw(seed):
    """Factors whose norms spread widely, so that the bounds really cut lists short."""
    rng = np.random.default_rng(seed)
    users, items, rank = rng.integers(1, 150), rng.integers(1, 400), rng.choice([1, 3, 16, 33])
    dtype = rng.choice([np.float32, np.float64])
    left, right = (rng.normal(size=(size, rank)) * rng.lognormal(size=(size, 1)) for size in (users, items))
    bias = rng.normal(size=items) * rng.choice([0, 1, 100])
    seen = sp.csr_array(rng.random((users, items)) < rng.random((users, 1)))
    return left.astype(dtype), right.astype(dtype), int(rng.integers(1, min(items, 40) + 1)), bias, seen


@pytest.mark.parametrize("seed", range(30))
def test_lists_equal_brute_force(seed):
    users, factor, n, bias, seen = draw(seed)
    items, scores = top_n(users, factor, n, item_bias=bias, seen=(seen.indptr, seen.indices))
    expected_items, expected_scores = brute_force(users, factor, n, bias, seen)
    np.testing.assert_array_equal(items, expected_items)
    np.testing.assert_allclose(scores, expected_scores, atol=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_runs_of_items_give_the_lists_of_the_whole(seed):
    users, factor, n, bias, seen = draw(seed)
    picks = Picks(users, n, (seen.indptr, seen.indices))
    for low in range(0, len(factor), 37):
        picks.offer(Catalog.of(factor[low : low + 37], bias[low : low + 37], low))
    np.testing.assert_array_equal(picks.finish()[0], brute_force(users, factor, n, bias, seen)[0])


def test_ties_go_to_the_earlier_item():
    rng = np.random.default_rng(0)
    users, factor = (rng.integers(-2, 3, (size, 3)).astype(np.float32) for size in (100, 500))
    users[0] = 0
    np.testing.assert_array_equal(top_n(users, factor, 20)[0], brute_force(users, factor, 20)[0])
    np.testing.assert_array_equal(top_n(users, 0 * factor, 3)[0], np.tile([0, 1, 2], (100, 1)))


def test_differences_too_small_for_float32_still_decide():
    rng = np.random.default_rng(0)
    users, factor = rng.normal(size=(50, 8)), 1 + 1e-9 * rng.normal(size=(300, 8))
    np.testing.assert_array_equal(top_n(users, factor, 10)[0], brute_force(users, factor, 10)[0])


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_scales_beyond_float32_change_nothing(scale):
    rng = np.random.default_rng(0)
    users, factor = rng.normal(size=(50, 8)), rng.normal(size=(300, 8))
    np.testing.assert_array_equal(top_n(users * scale, factor * scale, 5)[0], top_n(users, factor, 5)[0])
