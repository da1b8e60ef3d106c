"""Documents with many vectors: search by MaxSim, re-ranking, changes, files, the command and PyLate's interface."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import bbc
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import LOOSE, TIGHT, check_recall, unit

COMMAND = Path(sys.executable).with_name("bbc")


def texts(count, longest, seed):
    """Token vectors: a word's own vector, tinted by its text's topic. A few words are very common."""
    world, rng = np.random.default_rng(0), np.random.default_rng(seed)
    words, topics = world.normal(size=(3_000, 48)), world.normal(size=(60, 48))
    found = []
    for topic, length in zip(rng.integers(60, size=count), rng.integers(1, longest, size=count), strict=True):
        chosen = (rng.zipf(1.3, length) + 50 * topic * (rng.random(length) < 0.6)) % len(words)
        vectors = unit(words[chosen] + 0.5 * topics[topic] + 0.5 * rng.normal(size=(length, 48)))
        found.append((vectors * rng.uniform(0.8, 1.2, (length, 1))).astype(np.float32))
    return found


DOCUMENTS, QUERIES = texts(6_000, 60, seed=1), texts(40, 33, seed=2)
NAMES = [f"doc/{number:x}-é" for number in range(len(DOCUMENTS))]


def max_sim(documents, queries=QUERIES, metric="ip"):
    scale = unit if metric == "cosine" else np.asarray
    rows, starts = scale(np.concatenate(documents).astype(np.float64)), np.cumsum([0, *map(len, documents)])[:-1]
    return np.array([np.maximum.reduceat(scale(query) @ rows.T, starts, axis=1).sum(0) for query in queries])


def check(found, truth, k, recall=0.95):
    """`truth` has every document's score, and minus infinity for those that are not eligible."""
    scores, ids = found
    assert ids.shape == (len(truth), k) and (np.diff(np.sort(ids)) > 0).all()
    true = np.take_along_axis(truth, ids, 1)
    np.testing.assert_allclose(scores, true, rtol=1e-4, atol=1e-4)
    assert (np.diff(scores) <= 0).all()
    return check_recall((true >= np.sort(truth)[:, [-k]] - 1e-4).mean(1), recall, TIGHT if k >= 1_000 else LOOSE)


@pytest.fixture(scope="module")
def index():
    return bbc.DocumentIndex.build(DOCUMENTS)


@pytest.mark.parametrize("metric", ["ip", "cosine"])
def test_search_delivers_its_recall_with_exact_scores(metric):
    index, truth = bbc.DocumentIndex.build(DOCUMENTS, metric=metric), max_sim(DOCUMENTS, metric=metric)
    assert len(index) == len(DOCUMENTS)
    for k in 10, 100, 1_000:
        for recall in 0.9, 0.95, 0.99, 1.0:
            check(index.search(QUERIES, k, recall=recall), truth, k, recall)
    check(index.search(QUERIES, 10**9), truth, len(DOCUMENTS), 1.0)


def test_the_estimate_follows_the_truth(index):
    found = index.search(QUERIES, 1_000, recall=0.9)
    assert abs(found.recall.mean() - check(found, max_sim(DOCUMENTS), 1_000, 0.9)) < 0.03


def test_the_shapes_of_queries(index):
    batch = index.search(QUERIES, 200)
    np.testing.assert_array_equal(index.search(QUERIES[3], 200, threads=1).ids, batch.ids[3])
    single_vectors = np.stack([query[:1] for query in QUERIES])
    check(index.search(single_vectors, 200), max_sim(DOCUMENTS, single_vectors), 200)
    padded = np.stack([np.pad(query, [(0, 40 - len(query)), (0, 0)]) for query in QUERIES])
    check(index.search(padded, 200), max_sim(DOCUMENTS), 200)


def test_filters_name_documents(index):
    truth, allowed = max_sim(DOCUMENTS), np.arange(0, len(DOCUMENTS), 7)
    seen = [np.argsort(-scores)[: 10 * number] for number, scores in enumerate(truth)]
    truth[:, np.arange(len(DOCUMENTS)) % 7 > 0] = -np.inf
    for scores, ids in zip(truth, seen, strict=True):
        scores[ids] = -np.inf
    check(index.search(QUERIES, 300, allow=allowed, exclude=seen), truth, 300)


def test_rerank_scores_the_candidates_that_it_is_given(index):
    truth, rng = max_sim(DOCUMENTS), np.random.default_rng(3)
    candidates = np.stack([rng.permutation(len(DOCUMENTS))[:2_000] for _ in QUERIES])
    among = np.full_like(truth, -np.inf)
    np.put_along_axis(among, candidates, np.take_along_axis(truth, candidates, 1), 1)
    check(index.rerank(QUERIES, candidates), among, 2_000, 1.0)
    check(index.rerank(QUERIES, candidates, 100), among, 100)
    assert sorted(index.rerank(QUERIES[0], [5, 9, 5]).ids) == [5, 9]
    with pytest.raises(KeyError, match="123456"):
        index.rerank(QUERIES[0], [5, 123456])


def test_changes_and_text_ids_survive_saving(tmp_path):
    path = tmp_path / "a.bbc"
    bbc.DocumentIndex.build(iter(DOCUMENTS[:4_000]), ids=NAMES[:4_000]).save(path)
    index = bbc.DocumentIndex.open(path)
    index.add(DOCUMENTS[4_000:], ids=NAMES[4_000:])
    index.add([QUERIES[0]], ids=[NAMES[7]], replace=True)
    assert index.remove(NAMES[100:600]) == 500
    index.save(path)
    index, now = bbc.DocumentIndex.open(path, verify=True), [*DOCUMENTS[:7], QUERIES[0], *DOCUMENTS[8:]]
    for got, number in zip(index.get([NAMES[7], NAMES[5_000]]), [7, 5_000], strict=True):
        np.testing.assert_array_equal(got, now[number])
    truth, (scores, names) = max_sim(now), index.search(QUERIES, 500)
    truth[:, 100:600] = -np.inf
    check((scores, np.vectorize({name: at for at, name in enumerate(NAMES)}.get)(names)), truth, 500)
    with pytest.raises(bbc.FormatError, match="DocumentIndex"):
        bbc.Index.open(path)


@pytest.mark.parametrize(
    "bad", [np.empty((0, 48)), np.ones((3, 47)), np.full((3, 48), np.nan)], ids=["empty", "narrow", "nan"]
)
def test_a_bad_document_is_named_and_changes_nothing(bad):
    index = bbc.DocumentIndex.build(DOCUMENTS[:50])
    with pytest.raises(ValueError, match="document 12"):
        index.add([*DOCUMENTS[50:62], bad])
    assert len(index) == 50


@pytest.mark.parametrize("layout", ["a row for each document", "a row for each vector, shuffled"])
def test_the_command(tmp_path, layout):
    documents, names = DOCUMENTS[:1_500], NAMES[:1_500]
    if layout == "a row for each document":
        table = pa.table({"url": names, "embedding": [list(document) for document in documents]})
    else:
        table = pa.table(
            {"url": np.repeat(names, [*map(len, documents)]), "embedding": list(np.concatenate(documents))}
        )
        table = table.take(np.random.default_rng(4).permutation(len(table)))
    pq.write_table(table, tmp_path / "corpus.parquet", row_group_size=700)
    pq.write_table(pa.table({"embedding": [list(query) for query in QUERIES]}), tmp_path / "queries.parquet")
    for line in (
        "build corpus.parquet --documents --id-column url -o a.bbc",
        "search a.bbc queries.parquet -k 100 -o hits.parquet",
    ):
        subprocess.run([COMMAND, *line.split()], cwd=tmp_path, check=True)
    hits = pq.read_table(tmp_path / "hits.parquet").to_pydict()
    found = np.reshape(hits["score"], (-1, 100)), np.reshape([names.index(name) for name in hits["id"]], (-1, 100))
    check(found, max_sim(documents), 100)


def test_the_calls_that_pylate_makes(tmp_path):
    from bbc.pylate import Index

    index = Index(index_folder=str(tmp_path), index_name="a", override=True)
    assert index.is_end_to_end_index
    assert index.add_documents(documents_ids=NAMES[:300], documents_embeddings=DOCUMENTS[:300]) is index
    index.add_documents(documents_ids=NAMES[300:600], documents_embeddings=DOCUMENTS[300:600], batch_size=64)
    index.remove_documents(NAMES[:10])
    index = Index(index_folder=str(tmp_path), index_name="a", override=False)
    best = 10 + max_sim(DOCUMENTS[10:600], QUERIES[:2]).argmax(1)
    assert [hits[0]["id"] for hits in index(queries_embeddings=QUERIES[:2], k=50)] == [NAMES[at] for at in best]
    subsets = [NAMES[20:23], NAMES[30:35]]
    assert [{hit["id"] for hit in hits} for hits in index(QUERIES[:2], k=50, subset=subsets)] == [*map(set, subsets)]
    np.testing.assert_allclose(index.get_documents_embeddings([[NAMES[11]]])[0][0], DOCUMENTS[11], atol=2e-3)


def test_any_form_of_documents_builds_the_same_index(tmp_path):
    documents, half = DOCUMENTS[:300], DOCUMENTS[0][:1].astype(np.float16)
    table = pa.table({"embedding": [list(document) for document in documents]})
    expected = pickle.dumps(bbc.DocumentIndex.build(documents))
    for source in documents, iter(documents), table, table.to_reader():
        assert pickle.dumps(bbc.DocumentIndex.build_file(source, tmp_path / "a.bbc")) == expected
    np.testing.assert_array_equal(pickle.loads(expected).get(7), documents[7])
    np.testing.assert_array_equal(bbc.DocumentIndex.build([half], store="f16").get(0), half)


def test_results_of_unequal_length_are_one_table(index):
    table = index.rerank(QUERIES[:2], [[5], [7, 9]]).to_arrow().to_pydict()
    assert (table["query"], table["rank"], sorted(table["id"])) == ([0, 1, 1], [0, 0, 1], [5, 7, 9])


def test_the_command_changes_describes_and_measures_documents(tmp_path):
    def run(line):
        return subprocess.run([COMMAND, *line.split()], cwd=tmp_path, capture_output=True, text=True, check=False)

    np.save(tmp_path / "documents.npy", np.stack([np.resize(document, (5, 48)) for document in DOCUMENTS[:200]]))
    (tmp_path / "gone.txt").write_text("3\n4\n")
    for line in (
        "build documents.npy --documents -o a.bbc",
        "add a.bbc documents.npy",
        "remove a.bbc gone.txt",
        "compact a.bbc",
    ):
        assert run(line).returncode == 0, line
    assert len(bbc.DocumentIndex.open(tmp_path / "a.bbc")) == 398
    assert "398" in run("info a.bbc --verify").stdout
    assert json.loads(run("eval a.bbc documents.npy -k 10 --recall 1 --queries 5 --json").stdout)[0]["recall"] == 1
    assert "DocumentIndex" in run("dedup a.bbc --within 0.9").stderr
