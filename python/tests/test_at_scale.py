"""What a call costs must follow its work, not the size of the index. And two writers need not lose an update."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import bbc
import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")

ROWS = 1_500_000
MEASURE = """
import re, sys, bbc, numpy as np
def megabytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1024
index, query = bbc.Index.open(sys.argv[1]), np.zeros(8, np.float32)
one = {"text": ["doc/77"], "int": [77 * 13]}[sys.argv[2]]
new = ["new"] if index.has_text_ids else [-5]
index.search(query, 1_000, threads=1)
before = megabytes("VmSize")
slack = megabytes("VmPeak") - before
eval(sys.argv[3])
print(max(0, megabytes("VmPeak") - before - slack))
"""


@pytest.fixture(scope="module", params=["int", "text"])
def large(request, tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("large") / "a.bbc", np.random.default_rng(0)
    ids = rng.permutation(ROWS) * 13 if request.param == "int" else [f"doc/{row}" for row in range(ROWS)]
    bbc.Index.build(rng.normal(size=(ROWS, 8)).astype(np.float32), ids=ids, nlist=400).save(path)
    return path, request.param


@pytest.mark.parametrize(
    "call",
    [
        "index.get(one)",
        "index.search(query, 1_000, deny=one, threads=1)",
        "index.search(query[None], 1_000, exclude=[one], threads=1)",
        "index.search_range(query, 0.5, threads=1)",
        "index.mine(query[None], 1_000, by='score', threads=1)",
        "index.remove(one)",
        "index.remove(one), index.add(query[None], ids=one), index.save(sys.argv[1])",
        "index.add(query[None], ids=new, threads=1)",
    ],
)
def test_a_small_call_reserves_little_memory(large, call):
    grown = subprocess.run([sys.executable, "-c", MEASURE, *large, call], check=True, stdout=subprocess.PIPE).stdout
    assert int(grown) < 15, "that is ten bytes for each row of the index"


def test_a_few_denied_ids_are_left_out_of_every_kind_of_search(large):
    index, query = bbc.Index.open(large[0]), np.zeros(8)
    scores, ids = index.search(query, 40, recall=1.0)
    deny = [*ids[:10], ids[0]]
    np.testing.assert_array_equal(index.search(query, 30, recall=1.0, deny=deny).ids, ids[10:])
    np.testing.assert_array_equal(index.search_range(query, scores[-1], recall=1.0, deny=deny).ids, ids[10:])
    for options in {}, {"exclude": ids[10:20]}, {"method": "greedy", "nprobe": 1}:
        found = set(index.search_ids(query, 5_000, deny=deny, **options))
        assert len(found) == 5_000
        assert not found & {*deny, *options.get("exclude", [])}


def test_editors_in_many_threads_lose_nothing(tmp_path):
    def add(number):
        with bbc.Index.edit(tmp_path / "a.bbc") as index:
            index.add([number, 0], ids=[number])
            index.save(tmp_path / "a.bbc")

    bbc.Index.build(np.empty((0, 2))).save(tmp_path / "a.bbc")
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(add, range(20)))
    assert len(bbc.Index.open(tmp_path / "a.bbc")) == 20


def test_two_writers(tmp_path):
    path, rows = tmp_path / "a.bbc", np.random.default_rng(1).normal(size=(2_000, 16)).astype(np.float32)
    bbc.Index.build(rows).save(path)
    late = bbc.Index.open(path)
    with bbc.Index.edit(path) as index:
        index.add(rows[:1], ids=[-1])
    with pytest.raises(RuntimeError), bbc.Index.edit(path) as index:
        index.remove([-1])
        raise RuntimeError
    late.add(rows[1:2], ids=[-2])
    with pytest.raises(bbc.ConflictError):
        late.save(path, on_conflict="error")
    np.testing.assert_array_equal(bbc.Index.open(path).get([-1]), rows[:1])
    with pytest.warns(bbc.ConflictWarning):
        late.save(path)
    np.testing.assert_array_equal(bbc.Index.open(path).get([-2]), rows[1:2])
