import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import ndcg_score

from factorcd.measures.metrics import ranking_means, ranking_sums


def test_one_relevant_item_ranked_first():
    means = ranking_means(ranking_sums(np.arange(10)[None], (np.array([0, 1]), np.array([0]))))
    assert means == pytest.approx({"precision": 0.1, "recall": 1, "map": 1, "ndcg": 1})


def test_repeats_count_once_and_short_lists_are_judged_at_k():
    top = np.array([[1, -1], [-1, -1], [0, 1]])
    sums = ranking_sums(top, (np.array([0, 4, 5, 5]), np.array([1, 1, 7, 8, 0])), k=4)
    ideal = 1 + 1 / np.log2(3) + 1 / 2
    own = np.array([1 / 4, 1 / 3, 1 / 3, 1 / ideal])
    np.testing.assert_allclose(sums, [*own, *own**2, 2])


@pytest.mark.parametrize("k", [1, 5, 30])
def test_ranking_metrics_agree_with_their_definitions(k):
    rng = np.random.default_rng(k)
    scores, truth = rng.random((80, 30)), rng.random((80, 30)) < 0.1
    top, relevant = np.argsort(-scores)[:, :k], sp.csr_array(truth)
    halves = [ranking_sums(top[i : i + 40], (relevant.indptr[i : i + 41], relevant.indices)) for i in (0, 40)]

    judged, rows = truth.any(axis=1), []
    for listed, wanted in zip(top[judged], truth[judged], strict=True):
        places = [place for place, item in enumerate(listed, 1) if wanted[item]]
        precisions = sum(hit / place for hit, place in enumerate(places, 1))
        rows.append([len(places) / k, len(places) / wanted.sum(), precisions / min(k, wanted.sum())])
    expected = [*np.mean(rows, axis=0), ndcg_score(truth[judged], scores[judged], k=k)]
    np.testing.assert_allclose(list(ranking_means(sum(halves)).values()), expected)
