"""From many seeds to one data set: `mine`, exclusions for each query, ranges in batches."""

import subprocess
import sys

import bbc
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import check, costs, embeddings
from scipy.sparse import csr_matrix

BASE, SEEDS = embeddings(60_000, 48, queries=80)
NAMES = np.array([f"doc/{row:x}-é" for row in np.random.default_rng(1).permutation(len(BASE))], object)
COMMAND = [sys.executable, "-m", "bbc"]


@pytest.fixture(scope="module", params=["l2", "ip"])
def index(request):
    return bbc.Index.build(BASE, metric=request.param)


def true_set(metric, n, by, eligible=None):
    eligible = np.arange(len(BASE)) if eligible is None else eligible
    cost = costs(BASE[eligible], SEEDS, metric)[0]
    if by == "score":
        return eligible[np.argsort(cost.min(axis=0), kind="stable")[:n]]
    ranks = np.argsort(np.argsort(cost, kind="stable"))
    best = ranks.min(axis=0)
    return eligible[np.lexsort((np.where(ranks == best, cost, np.inf).min(axis=0), best))[:n]]


@pytest.mark.parametrize("by", ["score", "rank"])
@pytest.mark.parametrize(("recall", "least"), [(0.95, 0.93), (1.0, 0.999)])
@pytest.mark.parametrize("n", [50, 12_000])
def test_mine_finds_the_set(index, by, recall, least, n):
    mined = index.mine(SEEDS, n, by=by, recall=recall)
    assert len(set(mined.ids)) == len(mined.scores) == len(mined.seeds) == n
    assert np.isin(mined.ids, true_set(index.metric, n, by)).mean() >= least - 5 / n * (recall < 1)
    cost, error = (each[mined.seeds, mined.ids] for each in costs(BASE, SEEDS, index.metric))
    given = mined.scores if index.metric == "l2" else -mined.scores
    assert (np.abs(given - cost) <= error).all(), "a score is not that of the row and its seed"
    assert by == "rank" or (np.diff(given) >= 0).all()


@pytest.mark.parametrize("by", ["score", "rank"])
def test_mine_fills_n_from_identical_seeds_and_under_a_filter(index, by):
    same = index.mine(np.repeat(SEEDS[:1], 200, axis=0), 9_000, by=by, recall=1.0)
    assert np.isin(same.ids, index.search(SEEDS[0], 9_000, recall=1.0).ids).all()
    assert len(set(same.ids)) == 9_000
    odd = np.arange(1, len(BASE), 2)
    filtered = index.mine(SEEDS, 5_000, by=by, deny=odd - 1)
    assert np.isin(filtered.ids, true_set(index.metric, 5_000, by, odd)).mean() >= 0.93
    assert sorted(index.mine(SEEDS, 10**12, by=by, allow=odd[:70]).ids) == list(odd[:70])


def test_each_query_has_its_own_exclusions(index):
    first = index.search(SEEDS, 3_000, recall=1.0).ids
    seen = [row[: 35 * number] for number, row in enumerate(first)]
    scores, ids = index.search(SEEDS, 2_000, exclude=seen)
    recalls = []
    for seed, gone, found, found_scores in zip(SEEDS, seen, ids, scores, strict=True):
        rest = np.setdiff1d(np.arange(len(BASE)), gone)
        expected = {"metric": index.metric, "eligible": rest, "recall": 0.0}
        recalls.append(check(BASE, seed[None], 2_000, found[None], scores=found_scores[None], **expected))
    assert np.mean(recalls) >= 0.93
    with pytest.raises(ValueError, match="80"):
        index.search(SEEDS, 10, exclude=seen[:3])


def test_exclusions_come_as_a_sparse_matrix():
    index = bbc.Index.build(BASE, metric="ip")
    liked = index.search(SEEDS, 40, recall=1.0).ids
    matrix = csr_matrix((np.ones(liked.size), liked.ravel(), np.arange(0, liked.size + 1, 40)), (80, len(BASE)))
    found = index.search(SEEDS, 500, exclude=matrix, recall=1.0).ids
    np.testing.assert_array_equal(found, index.search(SEEDS, 540, recall=1.0).ids[:, 40:])


def test_a_batch_of_ranges_equals_a_loop(index):
    bound = float(np.median(index.search(SEEDS, 1_000).scores[:, -1]))
    for seed, found in zip(SEEDS, index.search_range(SEEDS, bound), strict=True):
        np.testing.assert_array_equal(found.ids, index.search_range(seed, bound).ids)


@pytest.mark.parametrize("ids", ["", "--id-column url"])
def test_from_a_corpus_and_seeds_to_a_subset(tmp_path, ids):
    (tmp_path / "corpus").mkdir()
    for part, rows in enumerate(np.array_split(np.arange(len(BASE)), 12)):
        columns = {"url": NAMES[rows].tolist(), "text": [f"row {row}" for row in rows], "emb": list(BASE[rows])}
        pq.write_table(pa.table(columns), tmp_path / "corpus" / f"part-{part}.parquet")
    np.save(tmp_path / "seeds.npy", SEEDS)
    for line in (f"build corpus -o a.bbc {ids}", "mine a.bbc seeds.npy -n 5000 --rows-from corpus -o subset.parquet"):
        subprocess.run([*COMMAND, *line.split()], cwd=tmp_path, check=True)
    subset = pq.read_table(tmp_path / "subset.parquet")
    rows = np.array([int(text.split()[1]) for text in subset["text"].to_pylist()])
    assert len(set(rows)) == len(rows) == 5_000
    assert np.isin(rows, true_set("l2", 5_000, "rank")).mean() >= 0.93
    assert subset["url"].to_pylist() == NAMES[rows].tolist()
    cost = costs(BASE, SEEDS, "l2")[0][subset["seed"].to_numpy(), rows]
    np.testing.assert_allclose(subset["score"].to_numpy(), cost, rtol=1e-4)
    assert subset.column_names == ["url", "text", "emb", "score", "seed"]

    other = {"url": [f"other/{row}" for row in range(len(BASE))], "emb": list(BASE[::-1])}
    pq.write_table(pa.table(other), tmp_path / "other.parquet")
    before, line = set(tmp_path.iterdir()), "mine a.bbc seeds.npy -n 50 --rows-from other.parquet -o wrong.parquet"
    done = subprocess.run([*COMMAND, *line.split()], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "not the index's corpus" in done.stderr
    assert set(tmp_path.iterdir()) == before
