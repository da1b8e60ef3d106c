"""Text ids, and tables in memory."""

import pickle

import bbc
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from oracle import embeddings

BASE, QUERIES = embeddings(3_000, 16, queries=5)
NAMES = np.array(["", "7", "007", "a\0", *(f"doc/{row}-é" for row in range(4, len(BASE)))], object)


@pytest.fixture
def index():
    return bbc.Index.build(BASE.astype(np.float64), ids=NAMES.tolist())


def test_every_result_has_the_texts_of_the_numbers(index):
    numbered = bbc.Index.build(BASE)
    for queries in (QUERIES, QUERIES[0], QUERIES[:0]):
        for call in (
            lambda each, queries: each.search(queries, 3_000).ids,
            lambda each, queries: each.search_ids(queries, 50, recall=1.0),
            lambda each, queries: each.search_ids(queries, 0),
        ):
            np.testing.assert_array_equal(call(index, queries), NAMES[call(numbered, queries)], strict=True)
    np.testing.assert_array_equal(index.mine(QUERIES, 99).ids, NAMES[numbered.mine(QUERIES, 99).ids], strict=True)
    bound = float(np.median(numbered.search(QUERIES, 9).scores))
    for found, expected in zip(index.search_range(QUERIES, bound), numbered.search_range(QUERIES, bound), strict=True):
        np.testing.assert_array_equal(found.ids, NAMES[expected.ids], strict=True)


@pytest.mark.parametrize("kind", [list, set, iter, np.array, pd.Series, pa.array, dict.fromkeys])
def test_any_collection_holds_text_ids(index, kind):
    ids = ["007", "doc/9-é", "unknown"]
    assert sorted(index.search_ids(QUERIES[0], 5, allow=kind(ids))) == ids[:2]
    assert index.search(BASE[2:3], 1, exclude=[kind(ids)]).ids[0, 0] != "007"
    assert index.remove(kind(ids)) == 2


def test_changes_selections_and_pickles(index):
    chosen = pickle.loads(pickle.dumps(index.select(["new", "7"])))
    assert index.add(QUERIES[0], "new").tolist() == ["new"]
    index = pickle.loads(pickle.dumps(index))
    assert index.has_text_ids
    assert index.search(QUERIES[0], 5, allow=chosen).ids.tolist() == ["new", "7"]
    np.testing.assert_array_equal(index.get([["a\0", "new"]]), [[BASE[3], QUERIES[0]]])
    with pytest.raises(KeyError, match='"a"'):
        index.get("a")


def test_an_index_has_one_kind_of_id(index):
    numbered = bbc.Index.build(BASE[:9])
    for call in (
        lambda: bbc.Index.build(BASE[:2], ids=[1, "2"]),
        lambda: bbc.Index.build(BASE[:2], ids=["1", 2]),
        lambda: bbc.Index.build(BASE[:2], ids=["1", None]),
        lambda: index.remove([7]),
        lambda: index.add(BASE[:1], [7]),
        lambda: index.search(QUERIES, 5, deny=[7]),
        lambda: index.search(QUERIES[:2], 5, exclude=[["7"], [7]]),
        lambda: numbered.search(QUERIES[0], 5, exclude=["7"]),
        lambda: numbered.add(BASE[:1], ["7"]),
    ):
        with pytest.raises(TypeError, match="integer"):
            call()
    with pytest.raises(ValueError, match="text"):
        index.add(BASE[:1])
    assert (len(index), len(numbered)) == (len(BASE), 9)


@pytest.mark.parametrize("kind", [pa.table, pd.DataFrame, lambda columns: pa.table(columns).to_reader()])
def test_a_table_serves_wherever_vectors_do(kind, tmp_path):
    def table(rows):
        return kind({"url": NAMES[rows].tolist(), "input_ids": [[1, 2]] * len(BASE[rows]), "emb": list(BASE[rows])})

    np.testing.assert_array_equal(bbc.read_vectors(table(slice(9))), BASE[:9])
    for index in (
        bbc.Index.build(table(slice(90)), id_column="url"),
        bbc.Index.build_file(table(slice(90)), tmp_path / "a.bbc", id_column="url"),
    ):
        assert index.add(table(slice(90, 99)), id_column="url").tolist() == NAMES[90:99].tolist()
        assert index.search(table(slice(85, 95)), 1).ids.ravel().tolist() == NAMES[85:95].tolist()


def test_a_frame_of_numbers_is_a_matrix_less_its_ids():
    frame = pd.DataFrame(BASE[:50]).assign(year=np.arange(50))
    assert bbc.Index.build(frame).dim == 17
    assert bbc.Index.build(frame.rename(columns={"year": "item_id"}).rename(columns=str)).dim == 16
    with pytest.raises(TypeError, match="table"):
        bbc.Index.build(BASE, id_column="url")
