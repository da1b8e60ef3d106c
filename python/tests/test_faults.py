"""Bad arguments, damaged files and awkward processes: a clear error, and nothing lost."""

import signal
import subprocess
import sys
import time

import bbc
import numpy as np
import pytest
from oracle import embeddings

BASE, QUERIES = embeddings(20_000, 32)


@pytest.fixture(scope="module")
def index():
    return bbc.Index.build(BASE)


def python(code, *arguments):
    command = [sys.executable, "-c", f"import bbc, sys, numpy as np\n{code}", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process, seconds):
    try:
        return process.communicate(timeout=seconds)
    finally:
        process.kill()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 1e300])
def test_a_bad_value_is_refused_by_row(index, value):
    base = BASE.astype(np.float64)
    base[1234, 5] = value
    with pytest.raises(ValueError, match=r"1,?234"):
        bbc.Index.build(base)
    with pytest.raises(ValueError, match="34"):
        index.search(base[1200:1300], 10)


BAD_CALLS = {
    "31.*32|32.*31": lambda index: index.search(QUERIES[:, :31], 10),
    r"\bk\b": lambda index: index.search(QUERIES, -1),
    "recall": lambda index: index.search(QUERIES, 10, recall=95),
    "nprobe": lambda index: index.search(QUERIES, 10, nprobe=0),
    "pq|PQ": lambda index: index.search(QUERIES, 10, method="early", nprobe=4),
    "cosine": lambda index: bbc.Index.build(BASE, metric="manhattan"),
    "4242": lambda index: bbc.Index.build(BASE[:3], ids=[4242, 1, 4242]),
    "ids": lambda index: bbc.Index.build(BASE, ids=[1, 2, 3]),
    "65,?536": lambda index: bbc.Index.build(np.zeros((2, 70_000), np.float32)),
    "NaN|nan": lambda index: bbc.top_k(np.array([1, np.nan], np.float32), 1),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_a_bad_argument_is_named(index, message):
    with pytest.raises(ValueError, match=message):
        BAD_CALLS[message](index)


def test_files_that_are_no_index(index, tmp_path):
    with pytest.raises(FileNotFoundError):
        bbc.Index.open(tmp_path / "missing.bbc")
    index.save(tmp_path / "whole.bbc")
    whole = (tmp_path / "whole.bbc").read_bytes()
    for content in (b"", b"id,score\n1,0.5\n", whole[:20], whole[: len(whole) // 2], whole[:-1]):
        (tmp_path / "bad.bbc").write_bytes(content)
        with pytest.raises(bbc.FormatError):
            bbc.Index.open(tmp_path / "bad.bbc")


def test_a_changed_byte_is_caught_by_verify_and_never_crashes(index, tmp_path):
    index.save(tmp_path / "whole.bbc")
    whole = (tmp_path / "whole.bbc").read_bytes()
    expected = index.search(QUERIES, 20_000)
    for at in [*range(0, 400, 7), *np.random.default_rng(0).integers(len(whole), size=100)]:
        path = tmp_path / f"{at}.bbc"
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        try:
            bbc.Index.open(path).search(QUERIES[:2], 1_000)
            found = bbc.Index.open(path, verify=True).search(QUERIES, 20_000)
        except bbc.FormatError:
            continue
        finally:
            path.unlink()
        np.testing.assert_array_equal(found, expected)


def test_saving_over_an_open_index(index, tmp_path):
    path = tmp_path / "索引 é.bbc"
    index.save(path)
    opened = bbc.Index.open(path)
    opened.save(path)
    bbc.Index.build(BASE[:100]).save(path)
    np.testing.assert_array_equal(opened.search(QUERIES, 5_000), index.search(QUERIES, 5_000))
    assert len(bbc.Index.open(path)) == 100


def test_a_failed_save_keeps_the_old_file(index, tmp_path):
    path = tmp_path / "a.bbc"
    index.save(path)
    code = """
import resource
index = bbc.Index.open(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try: index.save(sys.argv[1])
except OSError: print("refused")
"""
    assert finish(python(code, path), 60)[0] == "refused\n"
    assert list(tmp_path.iterdir()) == [path]
    assert len(bbc.Index.open(path, verify=True)) == len(BASE)


def test_a_kill_while_saving_keeps_a_whole_file(index, tmp_path):
    path = tmp_path / "a.bbc"
    index.save(path)
    code = "index = bbc.Index.open(sys.argv[1])\nprint(flush=True)\nfor _ in range(5000): index.save(sys.argv[1])"
    for delay in np.linspace(0.001, 0.1, 10):
        process = python(code, path)
        process.stdout.readline()
        time.sleep(delay)
        process.kill()
        process.communicate()
        assert len(bbc.Index.open(path, verify=True)) == len(BASE)


def test_a_forked_child_can_search():
    code = """
import multiprocessing
base = np.random.default_rng(0).normal(size=(20_000, 16))
index = bbc.Index.build(base, threads=2)
def count(_): return index.search(base[:64], 1_000, threads=2).ids.size
count(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(count, range(2)).get(30))
"""
    assert finish(python(code), 90)[0] == "[64000, 64000]\n"


def test_ctrl_c_stops_a_long_search():
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
base = np.random.default_rng(0).normal(size=(200_000, 64)).astype(np.float32)
index = bbc.Index.build(base)
print(flush=True)
index.search(base, 10, recall=1.0)
"""
    process = python(code)
    process.stdout.readline()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in finish(process, 5)[1]
