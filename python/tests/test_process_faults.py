"""Signals, lack of memory, exit, and the files that a user already has."""

import multiprocessing
import os
import pickle
import signal
import stat
import subprocess
import sys
import time

import bbc
import numpy as np
import pytest

ROWS = np.random.default_rng(0).standard_normal((20_000, 32), np.float32)
BBC = [sys.executable, "-m", "bbc"]


def python(code, *arguments, seconds=90):
    line = [sys.executable, "-c", f"import bbc, os, sys, numpy as np\n{code}", *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(line, capture_output=True, text=True, timeout=seconds, env=environment, check=False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bbc.Index.build(ROWS[:2_000]).save("a.bbc")
    np.save("q.npy", ROWS[:5])
    return tmp_path


LIMITED = """
import resource
rng = np.random.default_rng(0)
index = bbc.Index.build(rng.standard_normal((20_000, 8), np.float32), threads=1)
{setup}
used = int(open("/proc/self/statm").read().split()[0]) * 4096
resource.setrlimit(resource.RLIMIT_AS, (used + (40 << 20),) * 2)
try:
    {call}
except MemoryError:
    print("raised")
"""


@pytest.mark.parametrize(
    ("setup", "call"),
    [
        pytest.param("q = np.ones((2_000, 8), np.float32)", "index.search(q, 20_000, threads=1)", id="search"),
        pytest.param("s = rng.random((400, 50_000), np.float32)", "bbc.top_k(s, 50_000)", id="top_k"),
        pytest.param("ids = np.arange(30_000_000)", "index.select(ids)", id="select"),
        pytest.param("ids = np.arange(30_000_000)", "index.search(np.ones(8), 5, deny=ids)", id="deny"),
        pytest.param(
            "v = rng.random((400_000, 128), np.float32); index = bbc.Index.build(v[:9], metric='cosine', threads=1)",
            "index.add(v, threads=1)",
            id="add",
        ),
        pytest.param("v = rng.random((60_000, 2_048), np.float32)", "bbc.Index.build(v, threads=1)", id="build"),
    ],
)
def test_lack_of_memory_raises_memory_error(setup, call):
    done = python(LIMITED.format(setup=setup, call=call))
    assert (done.returncode, done.stdout) == (0, "raised\n"), done.stderr[-300:]


def test_the_interpreter_ends_quietly_while_a_daemon_thread_searches():
    """A race. The C exit handler stands for the destructors of a large library, and widens it."""
    code = """
import ctypes, threading, time
libc = ctypes.CDLL(None)
libc["__cxa_atexit"](libc.usleep, ctypes.c_void_p(300_000), None)
rows = np.random.default_rng(0).standard_normal((5_000, 64), np.float32)
index, queries = bbc.Index.build(rows), np.tile(rows, (80, 1))
threading.Thread(target=index.search, args=(queries, 10), kwargs=dict(recall=1.0, threads=1), daemon=True).start()
time.sleep(0.52)
"""
    assert [python(code).returncode for _ in range(3)] == [0] * 3


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_a_change_keeps_the_owner_of_the_index(folder):
    os.chown("a.bbc", 1234, 1234)
    os.chmod("a.bbc", 0o640)
    subprocess.run([*BBC, "add", "a.bbc", "q.npy"], check=True)
    about = os.stat("a.bbc")
    assert (about.st_uid, about.st_gid, stat.S_IMODE(about.st_mode)) == (1234, 1234, 0o640)


@pytest.mark.parametrize("line", ["search a.bbc q.npy -k 5 -o out.csv", "eval a.bbc q.npy -k 5 --plot out.svg"])
@pytest.mark.parametrize("kept", ["link", "mode"])
def test_an_output_keeps_its_link_and_mode(folder, line, kept):
    name = line.split()[-1]
    real = folder / (f"real-{name}" if kept == "link" else name)
    real.write_text("old")
    real.chmod(0o600)
    if kept == "link":
        os.symlink(real, name)
    subprocess.run([*BBC, *line.split()], check=True, capture_output=True)
    assert real.read_text() != "old" and stat.S_IMODE(real.stat().st_mode) == 0o600


def build_and_signal(folder, number, **options):
    np.save("many.npy", np.tile(ROWS, (5, 1)))
    process = subprocess.Popen([*BBC, "build", "many.npy", "-o", "b.bbc"], stderr=subprocess.DEVNULL, **options)
    while not list(folder.glob(".bbc-*")):
        assert process.poll() is None
        time.sleep(0.005)
    process.send_signal(number)
    return process.wait(60)


def test_a_closed_terminal_leaves_no_hidden_file(folder):
    build_and_signal(folder, signal.SIGHUP, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL))
    assert not list(folder.glob(".bbc-*"))


def test_an_ignored_interrupt_stays_ignored(folder):
    """A shell script starts `bbc build ... &` with SIGINT ignored."""
    assert build_and_signal(folder, signal.SIGINT, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN)) == 0


def test_a_value_too_large_for_half_floats_names_them():
    for call in (
        lambda: bbc.Index.build(ROWS[:9] * 1e6, store="f16"),
        lambda: bbc.Index.build(ROWS[:9], store="f16").add(ROWS[:9] * 1e6),
    ):
        with pytest.raises(ValueError, match="f16"):
            call()


def search_in_worker(index, queries, allow):
    return index.search(queries, 500, allow=allow).ids


def test_a_selection_goes_to_spawned_workers():
    index = bbc.Index.build(ROWS)
    allow = pickle.loads(pickle.dumps(index.select(np.arange(0, len(ROWS), 2))))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply_async(search_in_worker, (index, ROWS[:5], allow)).get(60)
    np.testing.assert_array_equal(found, search_in_worker(index, ROWS[:5], np.arange(0, len(ROWS), 2)))
