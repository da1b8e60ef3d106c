"""What Python callers pass is read for its values, or refused by name."""

import copy
import pickle
import tracemalloc

import bbc
import h5py
import numpy as np
import pytest
from oracle import embeddings

pytestmark = pytest.mark.filterwarnings("error")
BASE, QUERIES = embeddings(5_000, 16)


@pytest.fixture(scope="module")
def index():
    return bbc.Index.build(BASE)


def peak_bytes(call):
    """The most that Python and NumPy allocate during `call`."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_float32_input_and_results_are_not_copied(index):
    assert peak_bytes(lambda: bbc.Index.build(BASE)) < BASE.nbytes / 10
    assert peak_bytes(lambda: index.search(BASE[:1_000], 1_000)) < BASE[:1_000].nbytes / 4
    assert all(array.flags.writeable and array.flags.c_contiguous for array in index.search(QUERIES, 10))


def test_a_large_memory_map_is_converted_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(bbc._convert, "_CHUNK_VALUES", 1_000)
    np.save(tmp_path / "wide.npy", BASE.astype(">f8"))
    mapped, ids = np.load(tmp_path / "wide.npy", mmap_mode="r"), np.arange(len(BASE))[::-1].copy()
    assert peak_bytes(lambda: bbc.Index.build(mapped)) < BASE.nbytes / 4
    index = bbc.Index.build(mapped, ids=ids)
    assert pickle.dumps(index) == pickle.dumps(bbc.Index.build(BASE, ids=ids))
    np.testing.assert_array_equal(index.search(mapped[:200], 5), index.search(BASE[:200], 5))


@pytest.mark.parametrize("chunk", [1_000, 10**6])
def test_an_overflow_names_the_first_bad_row_and_its_value(index, chunk, monkeypatch):
    monkeypatch.setattr(bbc._convert, "_CHUNK_VALUES", chunk)
    wide = BASE.astype(np.float64)
    wide[4321, 3] = -1e300
    for call in (bbc.Index.build, index.add, lambda rows: index.search(rows, 1)):
        with pytest.raises(ValueError, match=r"row 4321 holds -1e\+300"):
            call(wide)
        for earlier in (7, 4320):
            worse = wide.copy()
            worse[earlier] = np.nan
            with pytest.raises(ValueError, match=f"row {earlier} "):
                call(worse)


def test_a_column_of_arrays_is_a_matrix(index):
    column = np.fromiter(QUERIES, object)
    np.testing.assert_array_equal(index.search(column, 10), index.search(QUERIES, 10))


@pytest.mark.parametrize(
    ("vectors", "error", "message"),
    [
        ([[1, 2], [3, 4], [5]], ValueError, "row 2 has 1 values"),
        ([[1, 2], None], ValueError, "row 1 is not a vector"),
        ([[1, 2], [3, None]], ValueError, "row 1"),
        ([[1, 2], [3, 10**400]], ValueError, "too large"),
        ([["1", "2"]], TypeError, "real numbers"),
        (np.array([["1", 2]], object), TypeError, "real numbers"),
        (np.ones((2, 2), complex), TypeError, "complex"),
        (np.ma.masked_less(BASE, 0), ValueError, "masked"),
        (None, TypeError, "NoneType"),
        ("base.npy", TypeError, "str"),
        (BASE[0], ValueError, "shape"),
        (np.ones((2, 2, 2)), ValueError, "shape"),
        (np.ones((2, 0)), ValueError, "0 dimensions"),
    ],
)
def test_what_is_no_matrix_is_refused(vectors, error, message):
    with pytest.raises(error, match=message):
        bbc.Index.build(vectors)


@pytest.mark.parametrize(
    ("ids", "error", "message"),
    [
        ([1.0, 2.5], TypeError, "row 0 holds 1.0"),
        ([1, None], TypeError, "row 1 holds None"),
        ([1, "a"], TypeError, "'a'"),
        ([True, False], TypeError, "flatnonzero"),
        ([-1, 2**63], ValueError, f"row 1 holds {2**63}"),
        ([1, -(2**70)], ValueError, "row 1"),
        (np.array([1, 2**63], np.uint64), ValueError, f"row 1 holds {2**63}"),
    ],
)
def test_ids_must_be_int64(index, ids, error, message):
    calls = [index.remove, index.get, index.select, lambda ids: index.search(QUERIES, 1, deny=ids)]
    for call in [*calls, lambda ids: bbc.Index.build(BASE[:2], ids=ids), lambda ids: index.add(BASE[:2], ids)]:
        with pytest.raises(error, match=message):
            call(ids)


def test_any_collection_of_integers_is_a_filter(index):
    arrays = [np.array([3, 4], ">u8"), np.array([[3], [4]], np.int8), np.array([3, 0, 4])[::2]]
    for ids in [{3, 4}, range(3, 5), iter([3, 4]), {3: "a", 4: "b"}.keys(), *arrays]:
        assert sorted(index.search_ids(QUERIES[0], 10, allow=ids)) == [3, 4]
    with pytest.raises(TypeError, match="order"):
        bbc.Index.build(BASE[:2], ids={3, 4})


def test_the_extreme_ids_survive():
    ids = [-(2**63), 2**63 - 1]
    np.testing.assert_array_equal(bbc.Index.build(BASE[:2], ids=ids).get(ids), BASE[:2])


def test_shapes_follow_the_input():
    index = bbc.Index.build(BASE[:100])
    assert index.get(7).shape == (16,)
    assert index.get([]).shape == (0, 16)
    np.testing.assert_array_equal(index.get([[1, 2], [3, 4]]), BASE[[[1, 2], [3, 4]]])
    assert index.add(BASE[100]).tolist() == [100]
    assert index.add(BASE[101], 500).tolist() == [500]
    assert index.remove(500) == 1
    assert index.search(QUERIES, 0).scores.shape == (50, 0)
    assert index.search(QUERIES, 10**30).ids.shape == (50, 101)
    assert len(index.search_range(QUERIES[0], np.inf, limit=7).ids) == 7


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda index: index.search(QUERIES, 1.5), TypeError, "k must be an integer"),
        (lambda index: index.search(QUERIES, 1, threads=-1), ValueError, "threads"),
        (lambda index: index.search(QUERIES, 1, threads=0), ValueError, "threads"),
        (lambda index: index.search(QUERIES, 1, recall=np.nan), ValueError, "recall"),
        (lambda index: index.search(QUERIES, 1, method="best"), ValueError, "greedy"),
        (lambda index: index.search(QUERIES[None], 1), ValueError, "shape"),
        (lambda index: index.search_range(QUERIES[None], 1.0), ValueError, "shape"),
        (lambda index: index.search_range(QUERIES[0], np.nan), ValueError, "bound"),
        (lambda index: bbc.Index.build(BASE, seed=-1), ValueError, "seed"),
        (lambda index: bbc.Index.build(BASE, seed=2**64), ValueError, "seed"),
        (lambda index: bbc.Index(16), TypeError, "Index.build"),
    ],
)
def test_a_bad_argument_is_named(index, call, error, message):
    with pytest.raises(error, match=message):
        call(index)


def test_an_os_error_carries_its_number_and_file(index, tmp_path):
    missing = tmp_path / "missing" / "a.npy"
    for call in (bbc.Index.open, bbc.read_vectors, index.save):
        with pytest.raises(FileNotFoundError, match="missing") as caught:
            call(missing)
        assert caught.value.errno == 2


def test_a_copy_is_independent_and_a_pickle_names_no_private_module(index):
    other = copy.copy(index)
    other.remove([1, 2])
    assert (len(index), len(other)) == (5_000, 4_998)
    for value in (index, index.search(QUERIES, 1), bbc.FormatError("cut")):
        assert b"bbc._" not in pickle.dumps(value)
    assert "5,000 rows, dim=16, metric='l2'" in repr(index)


def test_build_file_takes_the_metric_that_the_file_names(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.attrs["distance"] = "angular"
        file["train"], file["test"] = BASE, QUERIES
    assert bbc.Index.build_file(tmp_path / "a.hdf5", tmp_path / "a.bbc").metric == "cosine"
    assert bbc.Index.build_file(tmp_path / "a.hdf5", tmp_path / "a.bbc", metric="l2").metric == "l2"


def test_build_file_takes_several_files_and_ids_and_spares_its_input(tmp_path):
    paths = [tmp_path / "part-2.npy", tmp_path / "part-10.npy"]
    for path, rows in zip(paths, np.split(BASE, 2), strict=True):
        np.save(path, rows)
    ids = np.arange(len(BASE)) * 3
    np.testing.assert_array_equal(bbc.Index.build_file(paths, tmp_path / "a.bbc", ids=ids).get(ids), BASE)
    with pytest.raises(ValueError, match="would replace"):
        bbc.Index.build_file(paths, paths[1])
    np.testing.assert_array_equal(bbc.read_vectors(paths), BASE)
