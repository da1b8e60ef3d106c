"""Curating a data set: duplicates, mining with negatives and without repeats, ranges, Arrow in and out."""

import signal
import subprocess
import sys
from pathlib import Path

import bbc
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracle import check, costs, embeddings, unit

COMMAND = Path(sys.executable).with_name("bbc")
BOUNDS = {"cosine": 0.97, "l2": 0.06}


def crawl():
    """Unit rows. A third are copies, of copies too, from exact ones to some that are too far off to count."""
    rng, (rows, seeds) = np.random.default_rng(5), embeddings(8_000, 48, queries=40)
    rows = unit(rows)
    for _ in range(4):
        noise = unit(rng.normal(size=(1_000, 48))) * rng.choice([0, 0.1, 0.2, 0.3], (1_000, 1))
        rows = np.concatenate([rows, unit(rows[rng.integers(len(rows), size=1_000)] + noise)])
    return rng.permutation(rows).astype(np.float32), unit(seeds)


BASE, OTHERS = crawl()
SEEDS, AVOID = OTHERS[:20], OTHERS[20:]
NAMES = np.array([f"doc/{row:05}-é" for row in range(len(BASE))], object)


def kept_in_turn(order):
    kept, count = np.empty((len(order), BASE.shape[1])), 0
    for row in order:
        if not count or (kept[:count] @ BASE[row]).max() < BOUNDS["cosine"]:
            kept[count], count = BASE[row], count + 1
            yield row


def check_duplicates(ids, originals, scores, order, metric="cosine", least=0.93):
    place = np.full(len(BASE), -1)
    place[order] = np.arange(len(order))
    assert (np.diff(place[ids]) > 0).all() and (place[originals] >= 0).all() and (place[originals] < place[ids]).all()
    assert not np.isin(originals, ids).any(), "an original was dropped itself"
    cosines = (BASE[ids].astype(np.float64) * BASE[originals]).sum(1)
    assert (cosines >= BOUNDS["cosine"] - 1e-5).all(), "a row was dropped that is no duplicate"
    np.testing.assert_allclose(scores, cosines if metric == "cosine" else 2 - 2 * cosines, atol=1e-5)
    assert np.isin(np.setdiff1d(order, list(kept_in_turn(order))), ids).mean() >= least


def true_mine(n, by, avoid=AVOID[:0], distinct=False):
    cost = costs(BASE, SEEDS, "cosine")[0]
    cost[cost >= costs(BASE, avoid, "cosine")[0].min(0, initial=np.inf)] = np.inf
    ranks = np.where(np.isfinite(cost), np.argsort(np.argsort(cost, kind="stable")), len(BASE))
    best = ranks.min(0)
    keys = (np.where(ranks == best, cost, np.inf).min(0), best) if by == "rank" else (cost.min(0),)
    order = np.lexsort(keys)[: (best < len(BASE)).sum()]
    return np.array(list(kept_in_turn(order)) if distinct else order)[:n]


@pytest.fixture(scope="module")
def index():
    return bbc.Index.build(BASE, metric="cosine")


@pytest.mark.parametrize("metric", BOUNDS)
@pytest.mark.parametrize(("recall", "least"), [(0.95, 0.93), (1.0, 0.998)])
def test_duplicates_repeat_a_kept_row(metric, recall, least):
    found = bbc.Index.build(BASE, metric=metric).duplicates(BOUNDS[metric], recall=recall)
    check_duplicates(found.ids, found.originals, found.scores, np.arange(len(BASE)), metric, least)


def test_the_order_says_which_row_stays_and_a_filter_which_count(index):
    first, even = np.random.default_rng(6).permutation(len(BASE))[:5_000], np.arange(0, len(BASE), 2)
    order = np.concatenate([first, np.setdiff1d(np.arange(len(BASE)), first)])
    found = index.duplicates(0.97, order=first, allow=even)
    check_duplicates(found.ids, found.originals, found.scores, order[order % 2 == 0])
    np.testing.assert_array_equal(index.duplicates(0.97, order=first, allow=even, threads=1).ids, found.ids)


def test_very_many_copies_of_one_row_make_no_list_of_pairs():
    rows = np.concatenate([BASE[:1_000], np.repeat(SEEDS[:1], 50_000, axis=0)])
    found = bbc.Index.build(rows, metric="cosine").duplicates(0.999)
    assert (found.originals[found.ids >= 1_000] == 1_000).sum() == 49_999


@pytest.mark.parametrize("by", ["rank", "score"])
@pytest.mark.parametrize(("recall", "least"), [(0.95, 0.93), (1.0, 0.995)])
def test_mine_keeps_away_from_negatives(index, by, recall, least):
    mined = index.mine(SEEDS, 4_000, by=by, avoid=AVOID, recall=recall)
    assert len(set(mined.ids)) == 4_000
    assert np.isin(mined.ids, true_mine(4_000, by, AVOID)).mean() >= least
    assert (mined.scores > (BASE[mined.ids] @ AVOID.T).max(1) - 1e-5).all()


def test_negatives_can_leave_fewer_than_n(index):
    assert set(index.mine(SEEDS, 10**9, avoid=AVOID, recall=1.0).ids) == set(true_mine(10**9, "rank", AVOID))
    assert len(index.mine(SEEDS, 100, avoid=SEEDS).ids) == 0
    with pytest.raises(ValueError, match="avoid"):
        index.mine(SEEDS, 100, avoid=AVOID[:, :7])


@pytest.mark.parametrize("by", ["rank", "score"])
def test_a_distinct_result_is_full_and_has_no_repeats(index, by):
    mined = index.mine(SEEDS, 3_000, by=by, distinct=0.97)
    assert len(mined.ids) == 3_000 and len(list(kept_in_turn(mined.ids))) >= 2_940
    # Any copy may stand for a row.
    assert ((BASE[true_mine(3_000, by, distinct=True)] @ BASE[mined.ids].T).max(1) >= 0.97).mean() >= 0.93


def test_results_are_tables_and_tables_are_filters():
    index = bbc.Index.build(BASE, ids=NAMES, metric="cosine")
    allowed = pa.table({"id": NAMES[::3].tolist(), "language": ["en"] * len(NAMES[::3])})
    mined = index.mine(SEEDS, 500, allow=allowed.to_reader(), deny=pa.chunked_array([NAMES[:600].tolist()]))
    assert set(mined.ids) <= set(NAMES[600::3])
    assert mined.to_arrow().to_pydict() == {"id": [*mined.ids], "score": [*mined.scores], "seed": [*mined.seeds]}
    found = index.search(SEEDS, 7)
    assert found.to_arrow()["id"].to_pylist() == found.ids.ravel().tolist()
    assert found.to_arrow()["query"].to_pylist() == np.repeat(range(20), 7).tolist()
    twins = index.duplicates(0.97).to_arrow()
    assert twins.column_names == ["id", "original", "score"]
    assert index.remove(twins) == len(twins) > 1_000


def test_a_stream_is_read_once_and_one_that_breaks_leaves_nothing(tmp_path):
    table = pa.table({"id": np.arange(len(BASE)), "embedding": list(BASE)})

    def stream(batches):
        return pa.RecordBatchReader.from_batches(table.schema, batches)

    def breaking():
        yield from table.to_batches(500)[:9]
        raise OSError("the connection was reset")

    index = bbc.Index.build_file(stream(iter(table.to_batches(500))), tmp_path / "a.bbc", id_column="id")
    scores, ids = index.search(SEEDS, 2_000, recall=1.0)
    check(BASE, SEEDS, 2_000, ids, scores=scores, recall=1.0)
    with pytest.raises(OSError, match=r"after 4500 rows.*connection was reset"):
        bbc.Index.build_file(stream(breaking()), tmp_path / "b.bbc", id_column="id")
    assert [path.name for path in tmp_path.iterdir()] == ["a.bbc"]


def test_the_whole_job_in_the_command(tmp_path):
    def run(line, given=None):
        subprocess.run([COMMAND, *line.split()], cwd=tmp_path, check=True, input=given)

    def rows(name, column="id"):
        return np.array([int(text[4:9]) for text in pq.read_table(tmp_path / name)[column].to_pylist()])

    table, piped = pa.table({"url": NAMES.tolist(), "embedding": list(BASE)}), pa.BufferOutputStream()
    with pa.ipc.new_stream(piped, table.schema) as writer:
        writer.write_table(table, 1_000)
    np.save(tmp_path / "test.npy", BASE[:300])
    (tmp_path / "liked.txt").write_text("\n".join(NAMES[1_000:1_020]))
    (tmp_path / "disliked.txt").write_text("\n".join(NAMES[2_000:2_020]))
    run("build - --id-column url --metric cosine -o a.bbc", piped.getvalue().to_pybytes())
    run("dedup a.bbc --within 0.97 -o twins.parquet")
    scores = pq.read_table(tmp_path / "twins.parquet")["score"].to_numpy()
    check_duplicates(rows("twins.parquet"), rows("twins.parquet", "original"), scores, np.arange(len(BASE)))
    run("search a.bbc test.npy --within 0.97 --recall 1 -o leaks.parquet")
    assert set(rows("leaks.parquet")) == set(np.flatnonzero((BASE @ BASE[:300].T).max(1) >= 0.97))
    run("mine a.bbc --seed-ids liked.txt --avoid-ids disliked.txt --deny leaks.parquet -n 900 -o mined.parquet")
    mined = rows("mined.parquet")
    assert len(set(mined)) == 900 and not set(mined) & {*rows("leaks.parquet"), *range(1_000, 1_020)}
    assert ((BASE[mined] @ BASE[1_000:1_020].T).max(1) > (BASE[mined] @ BASE[2_000:2_020].T).max(1) - 1e-5).all()
    run("remove a.bbc twins.parquet")
    assert len(bbc.Index.open(tmp_path / "a.bbc")) == len(BASE) - len(scores)


def test_ids_come_from_any_arrow_column_and_a_bad_table_is_named(index):
    rows = [9, 3, 5]
    column = pa.array(rows, pa.uint16())
    for ids in (
        column,
        pa.table({"row": column}),
        pa.table({"year": [1, 2, 4], "id": column}).to_reader(2),
        pd.DataFrame({"year": 1, "id": rows}),
    ):
        assert sorted(index.search_ids(SEEDS[0], 10, allow=ids)) == [3, 5, 9]
    with pytest.raises(ValueError, match=r'deny.*no column "id"'):
        index.search(SEEDS, 10, deny=pa.table({"year": rows, "row": rows}))
    with pytest.raises(ValueError, match=r"row 1.*missing"):
        index.select(pa.table({"id": [1, None]}))


def test_empty_results_are_tables_too(index):
    named = bbc.Index.build(BASE[:1], ids=["a"])
    for result in named.duplicates(0.5), index.mine(SEEDS, 0), index.search(SEEDS[:0], 5), index.search(SEEDS[0], 0):
        assert len(result.to_arrow()) == 0
    assert named.remove(named.duplicates(0.5).to_arrow()) == 0


def test_ctrl_c_in_a_stream_stops_the_build(tmp_path):
    table = pa.table({"embedding": list(BASE[:10])})

    def endless():
        signal.raise_signal(signal.SIGINT)
        while True:
            yield from table.to_batches()

    with pytest.raises(KeyboardInterrupt):
        bbc.Index.build_file(pa.RecordBatchReader.from_batches(table.schema, endless()), tmp_path / "a.bbc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dedup a.bbc --within 1.5 -o out.parquet", "a cosine, from -1 to 1"),
        ("search a.bbc seeds.npy --within -2 -o out.parquet", "a cosine, from -1 to 1"),
        ("search a.bbc seeds.npy --within 0.5 -o out.npy", "differ in length"),
        ("mine a.bbc seeds.npy -n 5 --distinct nan -o out.parquet", "a cosine, from -1 to 1"),
        ("mine a.bbc --seed-ids ids.txt -n 5 -o out.parquet", "ids.txt: id 777 is not in the index"),
        ("mine a.bbc seeds.npy --avoid-ids ids.txt -n 5 -o out.parquet", "ids.txt: id 777 is not in the index"),
        ("build - -o out.bbc", "the stream broke off after 100 rows"),
    ],
)
def test_the_command_refuses_and_leaves_no_file(tmp_path, line, cause):
    bbc.Index.build(BASE[:100], metric="cosine").save(tmp_path / "a.bbc")
    np.save(tmp_path / "seeds.npy", SEEDS)
    (tmp_path / "ids.txt").write_text("5\n777\n")
    table, piped = pa.table({"embedding": list(BASE[:100])}), pa.BufferOutputStream()
    with pa.ipc.new_stream(piped, table.schema) as writer:
        writer.write_table(table)
    unclosed = piped.getvalue().to_pybytes()[:-8]
    done = subprocess.run([COMMAND, *line.split()], cwd=tmp_path, input=unclosed, capture_output=True, check=False)
    assert done.returncode == 1
    assert cause in done.stderr.decode()
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("extension", ["csv", "npz", "npy", "arrow"])
def test_duplicates_in_any_format_are_a_file_of_ids(tmp_path, extension):
    bbc.Index.build(np.repeat(SEEDS[:2], 2, axis=0), ids=["a", "=b", "c", "d,"]).save(tmp_path / "a.bbc")
    (tmp_path / "order.txt").write_text("d,\n")
    for line in f"dedup a.bbc --within 0 --order order.txt -o twins.{extension}", f"remove a.bbc twins.{extension}":
        subprocess.run([COMMAND, *line.split()], cwd=tmp_path, check=True)
    assert set(bbc.Index.open(tmp_path / "a.bbc").search_ids(SEEDS[0], 4)) == {"a", "d,"}
