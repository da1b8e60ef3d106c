"""Shards on a real Ray of two local nodes."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import bbc
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import ray
from bbc.ray import ShardedIndex, ShardError
from bbc.ray._layout import shard_of
from oracle import MANY_QUERIES, check_search, embeddings
from snippets import run_page

pytestmark = pytest.mark.usefixtures("cluster")

SHARDS = 4
ROWS = np.arange(60_000)
HOME_SHARD = shard_of(ROWS, SHARDS)
BASE, ALL_QUERIES = embeddings(len(ROWS), 32, queries=MANY_QUERIES)
QUERIES = ALL_QUERIES[:50]
# Far from the rest lie a cluster that is all in one shard, and rows of three values, full of ties.
LOPSIDED, TIED = ROWS[HOME_SHARD == 2][:3_000], ROWS[-3_000:]
BASE[LOPSIDED] += 20
BASE[TIED] = np.random.default_rng(0).integers(3, size=(len(TIED), 1)) - 20


def write_parquet(path, rows, **columns):
    vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    pq.write_table(pa.table({"emb": vectors, **columns}), path, row_group_size=7_000)
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shards")


@pytest.fixture(scope="module")
def index(cluster, folder, tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for number, rows in zip((2, 3, 10, 11), np.split(BASE, [100, 100, 45_000]), strict=True):
        write_parquet(source / f"part-{number}.parquet", rows)
    with ShardedIndex.build(source, column="emb", shards=SHARDS, path=folder) as index:
        yield index


@pytest.fixture(scope="module")
def single():
    return bbc.Index.build(BASE)


def on_actor(index, shard, function):
    return ray.get(index._shards.actors[shard].__ray_call__.remote(lambda _: function()))


def kill(index, shard):
    os.kill(on_actor(index, shard, os.getpid), signal.SIGKILL)


def test_ray_is_on_loopback_and_the_shards_are_even_and_on_both_nodes(index, folder):
    assert {node["NodeManagerAddress"] for node in ray.nodes()} == {"127.0.0.1"}
    assert on_actor(index, 0, lambda: os.path.exists(os.path.expanduser("~/ray_bootstrap_config.yaml")))
    nodes = {on_actor(index, shard, lambda: ray.get_runtime_context().get_node_id()) for shard in range(SHARDS)}
    assert len(nodes) == 2
    assert [len(bbc.Index.open(path)) for path in folder.glob("*/*")] == [15_000] * SHARDS
    assert (len(index), index.dim, index.metric, index.shards) == (60_000, 32, "l2", SHARDS)


def test_an_actor_does_without_ray_data():
    subprocess.run([sys.executable, "-c", "import sys, bbc.ray; sys.exit('ray.data' in sys.modules)"], check=True)


def test_the_rule_that_deals_ids_is_fixed_and_blind_to_periods():
    assert shard_of(np.array([0, 1, 5, 6, 10**15, -1]), 5).tolist() == [0, 1, 4, 0, 1, 4]
    assert np.bincount(shard_of(ROWS * 8, 8)).min() > 0.95 * len(ROWS) / 8


@pytest.mark.parametrize("k", [0, 1, 10, 1_500, 20_000, 10**12])
def test_exact_search_equals_one_index_ties_included(index, single, k):
    queries = np.r_[QUERIES[:3], BASE[TIED[:3]], BASE[LOPSIDED[:2]]]
    for given in (queries, queries[3], queries[:0]):
        for found, expected in zip(
            index.search(given, k, recall=1.0), single.search(given, k, recall=1.0), strict=True
        ):
            np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(("k", "recall"), [(10, 0.95), (100, 0.95), (5_000, 0.9), (5_000, 0.99)])
def test_the_merged_result_meets_the_recall_target(index, k, recall):
    check_search(index, BASE, ALL_QUERIES, k, recall=recall)


def test_the_merged_result_knows_its_recall(index, single):
    found, truth = index.search(QUERIES[:20], 5_000, recall=0.9), single.search(QUERIES[:20], 5_000, recall=1.0)
    reached = (found.scores <= truth.scores[:, -1:]).mean(1)
    assert np.abs(found.recall - reached).mean() <= 0.02
    assert index.search(QUERIES[0], 5_000, recall=0.9).recall == found.recall[0]
    assert index.search(QUERIES[0], 10, recall=1.0).recall == 1


def test_the_merge_never_rests_on_approximate_scores(index):
    np.testing.assert_array_equal(index.search(QUERIES, 2_000, exact=False), index.search(QUERIES, 2_000))


def test_little_more_than_k_rows_are_sent(index):
    before = index.stats
    index.search(QUERIES, 10_000)
    assert index.stats.queries - before.queries == len(QUERIES)
    assert 10_000 <= (index.stats.rows - before.rows) / len(QUERIES) <= 13_000


def test_all_near_rows_in_one_shard(index):
    queries = QUERIES + 20
    check_search(index, BASE, queries, 2_000)
    before = index.stats
    assert np.isin(index.search_ids(queries, 2_000), LOPSIDED).all()
    assert index.stats.requests - before.requests == (SHARDS + 1) * len(queries)


def test_a_result_does_not_depend_on_its_batch(index, monkeypatch):
    queries = np.r_[QUERIES[:3], QUERIES[:3] + 20]
    alone = [index.search(query, 2_000) for query in queries]
    monkeypatch.setattr(bbc.ray._index, "_BLOCK_QUERIES", 4)
    np.testing.assert_array_equal(index.search(queries, 2_000), np.swapaxes(alone, 0, 1))


def test_filters_that_leave_shards_less_than_their_share(index):
    allowed = np.r_[ROWS[HOME_SHARD == 0][:10], ROWS[HOME_SHARD == 1][:5_000], ROWS[HOME_SHARD == 3][:700]]
    for k in (2_000, 10_000):
        check_search(index, BASE, QUERIES, k, eligible=allowed[5:], allow=[*allowed, -7], deny=allowed[:5])
    check_search(index, BASE, QUERIES, 2_000, eligible=ROWS[30_000:], deny=range(30_000))
    assert index.search(QUERIES, 10, allow=[]).ids.shape == (50, 0)


def test_bad_queries_are_refused_as_by_one_index(index):
    queries = QUERIES.copy()
    queries[37, 0] = np.nan
    for message, arguments in {"row 37": (queries, 5), "31.*32": (QUERIES[:, :31], 5), "k ": (QUERIES, -1)}.items():
        with pytest.raises(ValueError, match=message):
            index.search(*arguments)
    with pytest.raises(ValueError, match="recall"):
        index.search(QUERIES, 5, recall=95)


def test_each_query_has_its_own_exclusions_even_if_they_empty_a_shard(index, single):
    seen = [ROWS[HOME_SHARD == 1], [], single.search_ids(QUERIES[2], 500), ROWS[100:]]
    for count in (3, 4):
        options = {"exclude": seen[:count], "deny": single.select(ROWS[::7]), "recall": 1.0}
        found, expected = (each.search(QUERIES[:count], 2_000, **options) for each in (index, single))
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("by", ["rank", "score"])
@pytest.mark.parametrize(
    ("seeds", "n", "allow"),
    [
        pytest.param(QUERIES, 10_000, None, id="apart"),
        pytest.param(QUERIES[0] + 0.1 * QUERIES, 10_000, None, id="alike"),
        pytest.param(QUERIES[:5] + 20, 2_000, None, id="in one shard"),
        pytest.param(QUERIES, 7, None, id="fewer than seeds"),
        pytest.param(QUERIES, 10**12, ROWS[HOME_SHARD > 1][:300], id="all"),
    ],
)
def test_mining_gives_the_set_of_one_index(index, single, by, seeds, n, allow):
    truth = single.mine(seeds, n, by=by, recall=1.0, allow=allow)
    np.testing.assert_array_equal(index.mine(seeds, n, by=by, recall=1.0, allow=allow), truth)
    mined = index.mine(seeds, n, by=by, allow=allow)
    assert len(set(mined.ids)) == len(truth.ids)
    assert np.isin(mined.ids, truth.ids).mean() >= 0.94


@pytest.mark.parametrize("by", ["rank", "score"])
@pytest.mark.parametrize(
    "options", [{"avoid": ALL_QUERIES[50:90]}, {"distinct": 2.0}, {"avoid": QUERIES, "distinct": 2.0}]
)
def test_mining_with_negatives_or_without_repeats_gives_the_set_of_one_index(index, single, by, options):
    found, truth = (each.mine(QUERIES, 2_000, by=by, recall=1.0, **options) for each in (index, single))
    np.testing.assert_array_equal(found, truth)
    assert not np.array_equal(truth.ids, single.mine(QUERIES, 2_000, by=by, recall=1.0).ids)
    assert len(index.mine(QUERIES, 2_000, by=by, **options).ids) == len(truth.ids)


@pytest.mark.parametrize(("by", "most"), [("rank", 40_000), ("score", 12_000)])
def test_mining_sends_few_rows(index, by, most):
    before = index.stats.rows
    index.mine(QUERIES, 10_000, by=by)
    assert 10_000 <= index.stats.rows - before <= most
    assert index.mine(QUERIES, 5, by=by, allow=[]).ids.shape == (0,)


def test_an_actor_killed_between_queries(index):
    expected = index.search(QUERIES, 2_000)
    kill(index, 1)
    np.testing.assert_array_equal(index.search(QUERIES, 2_000), expected)


def test_an_actor_killed_during_a_query(index):
    def die_in_next_search():
        bbc.Index.search = lambda *arguments, **options: os.kill(os.getpid(), signal.SIGKILL)
        return os.getpid()

    expected, doomed = index.search(QUERIES, 2_000), on_actor(index, 3, die_in_next_search)
    np.testing.assert_array_equal(index.search(QUERIES, 2_000), expected)
    assert on_actor(index, 3, os.getpid) != doomed


def test_a_missing_shard_file_is_named_and_can_be_put_back(index, folder, tmp_path):
    expected, (file,) = index.search(QUERIES, 100), folder.glob("*/shard-00002.bbc")
    shutil.move(file, tmp_path / "away")
    try:
        kill(index, 2)
        for call in (lambda: index.search(QUERIES, 100), lambda: ShardedIndex.open(folder)):
            with pytest.raises(ShardError, match=r"shard 2 .*shard-00002\.bbc") as caught:
                call()
            assert caught.value.shard == 2
    finally:
        shutil.move(tmp_path / "away", file)
    np.testing.assert_array_equal(index.search(QUERIES, 100), expected)


def test_a_slow_search_is_waited_for_but_a_lost_node_is_not(cluster, tmp_path, monkeypatch):
    ShardedIndex.build(write_parquet(tmp_path / "a.parquet", BASE[:100]), shards=1, path=tmp_path / "index").close()
    node = cluster.add_node(num_cpus=0, resources={"disk": 1})
    with ShardedIndex.open(tmp_path / "index", actor_options={"resources": {"disk": 1}}) as index:
        monkeypatch.setattr(index._shards, "_timeout", 2)
        index._shards.actors[0].__ray_call__.remote(lambda _: time.sleep(4))
        assert index.search_ids(QUERIES[0], 5).shape == (5,)
        cluster.remove_node(node)
        with pytest.raises(ShardError, match="shard 0"):
            index.search(QUERIES, 5)
    with pytest.raises(ValueError, match="closed"):
        index.search(QUERIES, 5)


def test_a_dataset_gives_row_numbers_or_its_own_ids(tmp_path):
    rows, keys = np.round(BASE[:3_000]), ROWS[:3_000] * 8 - 2**62
    tables = [pa.table({"emb": rows[part].tolist(), "key": keys[part]}) for part in np.split(ROWS[:3_000], [7, 2_000])]
    tensors = ray.data.from_numpy(np.array_split(rows, 3))
    for dataset, columns, ids in [
        (ray.data.from_arrow(tables), {"column": "emb", "id_column": "key"}, keys),
        (tensors, {"column": "data"}, None),
    ]:
        with ShardedIndex.build(dataset, **columns, shards=2, path=tmp_path, metric="ip") as index:
            expected = bbc.Index.build(rows, ids=ids, metric="ip").search(QUERIES, 500, recall=1.0)
            np.testing.assert_array_equal(index.search(QUERIES, 500, recall=1.0), expected)
        assert len(list(tmp_path.glob("build-*"))) == 1
    with pytest.raises(ValueError, match=r"no column 'emb'.*data"):
        ShardedIndex.build(tensors, column="emb", shards=2, path=tmp_path)


def test_text_ids_are_as_in_one_index(tmp_path):
    rows, names = np.round(BASE[:3_000]), ["", "007", "7", *(f"doc/{row}-é" for row in range(3, 3_000))]
    single = bbc.Index.build(rows, ids=names)
    source = write_parquet(tmp_path / "a.parquet", rows, url=names)
    with ShardedIndex.build(source, id_column="url", shards=2, path=tmp_path / "index") as index:
        for call in (
            lambda each: each.search(rows[:2], 500, recall=1.0, deny=names[5:900], exclude=[[""], {"007", "x"}]),
            lambda each: each.mine(QUERIES, 500, by="score", recall=1.0, allow=single.select(names[:2_000])),
            lambda each: each.mine(QUERIES, 500, recall=1.0),
        ):
            for found, expected in zip(call(index), call(single), strict=True):
                np.testing.assert_array_equal(found, expected, strict=True)
        with pytest.raises(TypeError, match="text ids"):
            index.search(QUERIES, 5, deny=[7])
    one_row = ray.data.from_items([{"emb": [1.0, 2.0], "url": "007"}])
    with ShardedIndex.build(one_row, column="emb", id_column="url", shards=2, path=tmp_path / "index") as index:
        assert index.search([0, 0], 5).ids.tolist() == index.mine([0, 0], 5).ids.tolist() == ["007"]


def test_a_shard_moves_off_a_lost_node_and_keeps_off_one_without_cpus(cluster, tmp_path):
    ShardedIndex.build(write_parquet(tmp_path / "a.parquet", BASE[:100]), shards=3, path=tmp_path / "index").close()
    idle, doomed = cluster.add_node(num_cpus=0), cluster.add_node(num_cpus=1)

    def nodes():
        return {on_actor(index, shard, lambda: ray.get_runtime_context().get_node_id()) for shard in range(3)}

    with ShardedIndex.open(tmp_path / "index") as index:
        expected, before = index.search(QUERIES, 50), nodes()
        assert len(before) == 3 and idle.node_id not in before
        cluster.remove_node(doomed)
        np.testing.assert_array_equal(index.search(QUERIES, 50), expected)
        assert nodes() == before - {doomed.node_id}
    cluster.remove_node(idle)


def test_a_dataset_whose_actors_hold_all_cpus(tmp_path):
    class Embed:
        def __call__(self, batch):
            return {"emb": BASE[batch["data"]]}

    numbers = ray.data.from_numpy(np.split(ROWS[:1_200], 12))
    dataset = numbers.map_batches(Embed, batch_size=100, compute=ray.data.ActorPoolStrategy(size=2))
    with ShardedIndex.build(dataset, column="emb", shards=1, path=tmp_path) as index:
        assert index.search(BASE[1_100:1_200], 1, recall=1.0).ids.ravel().tolist() == list(range(1_100, 1_200))


def test_a_build_asks_for_fewer_cpus_and_says_what_it_waits_for(tmp_path, monkeypatch, caplog):
    holders = [ray.remote(num_cpus=1)(type("Holder", (), {})).remote() for _ in range(2)]
    ray.get([holder.__ray_ready__.remote() for holder in holders])
    monkeypatch.setattr(bbc.ray._tasks, "_PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(bbc.ray._tasks, "_WARNING_SECONDS", 1)

    def free_a_cpu_once_warned(*_):
        if "waited" in caplog.text:
            ray.kill(holders[0])

    assert bbc.ray._tasks.Wave(abs, tmp_path, cpus=2).run([(-3,)], "", free_a_cpu_once_warned) == [3]
    assert "for one CPU" in caplog.text
    ray.kill(holders[1])


def test_a_retried_shard_leaves_no_draft_and_a_url_is_explained(tmp_path, monkeypatch):
    marker = tmp_path / "died"

    def dies_once(parts, dim, path, settings):
        if not marker.exists():
            marker.touch()
            settings.native().build_chunks(lambda: os._exit(1), dim, path, None)
        return bbc.ray._build._build_shard(parts, dim, path, settings)

    monkeypatch.setattr(bbc.ray._build, "_build_shard", dies_once)
    ShardedIndex.build(write_parquet(tmp_path / "a.parquet", BASE[:100]), shards=1, path=tmp_path / "index").close()
    assert marker.exists()
    assert [file.name for file in tmp_path.glob("index/*/*")] == ["shard-00000.bbc"]
    with pytest.raises((ValueError, OSError), match="URL"):
        ShardedIndex.build("s3://bucket/passages", shards=1, path=tmp_path / "index")


def test_more_shards_than_rows_and_failed_builds_leave_the_index_whole(tmp_path):
    path, good = tmp_path / "index", write_parquet(tmp_path / "0.parquet", BASE[:2], key=[5, 4242])
    ShardedIndex.build(good, id_column="key", shards=3, path=path).close()
    before = {file: file.read_bytes() for file in path.rglob("*.*")}
    for message, rows, keys, options in [
        ("4242", BASE[:2], [6, 4242], {}),
        ("row 3 ", BASE[:2] * np.float32([[1], [np.inf]]), [6, 7], {}),
        ("row 3 .*f16", BASE[:2] * np.float32([[1], [1e9]]), [6, 7], {"store": "f16"}),
        ("cosine", BASE[:2], [6, 7], {"metric": "manhattan"}),
    ]:
        bad = write_parquet(tmp_path / "1.parquet", rows, key=keys)
        with pytest.raises(ValueError, match=message):
            ShardedIndex.build([good, bad], id_column="key", shards=3, path=path, **options)
    assert {file: file.read_bytes() for file in path.rglob("*.*")} == before
    assert len(list(path.iterdir())) == 2
    with ShardedIndex.open(path) as index:
        assert index.search(BASE[1], 10).ids.tolist() == [4242, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
        ({"format": "x"}, "not the"),
        ({"build": ".."}, "damaged"),
        ({"rows": []}, "damaged"),
    ],
)
def test_a_strange_manifest_is_refused(index, folder, tmp_path, change, message):
    (tmp_path / "manifest.json").write_text(json.dumps(json.loads((folder / "manifest.json").read_text()) | change))
    with pytest.raises(bbc.FormatError, match=message):
        ShardedIndex.open(tmp_path)


def test_the_snippets_of_the_page_run(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", cluster.address)
    assert "(10, 5000)" in run_page("ray.md", tmp_path)
