"""The recall target for queries unlike the rows, and `Neighbors.recall`."""

import math
import pickle

import bbc
import numpy as np
import pytest
from oracle import costs, embeddings

ROWS, QUERIES = 40_000, 100


def recalls(ids, cost):
    kth = np.partition(cost, ids.shape[1] - 1)[:, [ids.shape[1] - 1]]
    return (np.take_along_axis(cost, ids, 1) <= kth).mean(1)


def check(index, queries, cost, **options):
    for k, slack in [(10, 0.04), (1_000, 0.01), (5_000, 0.01)]:
        found = index.search(queries, k, **options)
        reached = recalls(found.ids, cost)
        assert reached.mean() >= 0.95 - slack, k
    assert np.quantile(reached, 0.05) >= 0.9
    assert np.abs(found.recall - reached).mean() <= 0.02


@pytest.mark.parametrize("quantizer", ["rabitq", "pq"])
def test_rows_and_queries_that_are_large_in_different_coordinates(quantizer):
    base = embeddings(ROWS, 48)[0] * np.r_[np.full(4, 8), np.ones(44)]
    queries = np.random.default_rng(2).normal(size=(QUERIES, 48)) * np.r_[np.full(4, 0.02), np.ones(40), np.full(4, 6)]
    check(bbc.Index.build(base, metric="ip", quantizer=quantizer), queries, costs(base, queries, "ip")[0])


def test_a_new_topic_in_an_index_that_began_empty():
    new, queries = (part[:, ::-1] + 3 for part in embeddings(ROWS // 5, 48, queries=QUERIES, seed=5))
    base = np.vstack([embeddings(ROWS - len(new), 48)[0], new])
    index = bbc.Index.build(base[:0])
    for part in np.array_split(base, 20):
        index.add(part)
    check(index, queries, costs(base, queries, "l2")[0])


def test_the_nearest_rows_are_denied():
    base, queries = embeddings(ROWS, 48, queries=3_000)
    queries = queries[np.argsort(((queries - queries[0]) ** 2).sum(1))[:QUERIES]]
    cost = costs(base, queries, "l2")[0]
    denied = np.argsort(cost.min(0))[: ROWS // 5]
    cost[:, denied] = np.inf
    check(bbc.Index.build(base), queries, cost, deny=denied)


def test_the_estimate_of_a_low_recall_is_unbiased():
    """A large common mean spreads the neighbours of an inner product over many lists."""
    base, queries = (part + 5 for part in embeddings(120_000, 64, queries=200))
    found = bbc.Index.build(base, metric="ip").search(queries, 5_000, recall=0.8)
    assert abs(np.mean(found.recall - recalls(found.ids, costs(base, queries, "ip")[0]))) <= 0.02


def test_neighbors_is_still_a_pair():
    base, queries = embeddings(20_000, 32, queries=3)
    index = bbc.Index.build(base)
    scores, ids = found = index.search(queries, 2_000)
    assert len(found) == 2
    assert (found.recall.dtype, found.recall.shape) == (np.float32, (3,))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).recall, found.recall)
    one = index.search(queries[1], 2_000).recall
    assert isinstance(one, float)
    assert one == found.recall[1]
    assert np.isnan(bbc.Neighbors(scores, ids).recall).tolist() == [True] * 3
    assert math.isnan(index.search(queries[0], 10).recall)
    assert math.isnan(index.search(queries[0], 2_000, method="heap", nprobe=30).recall)
    assert index.search(queries[0], 10, recall=1.0).recall == bbc.top_k([1.0, 2.0], 1).recall == 1
    assert 0.9 < index.search_range(queries[0], scores[0, -1]).recall < 1
