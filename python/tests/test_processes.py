"""Long calls among signals, threads and forks, and their progress bars."""

import io
import pickle
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import bbc
import numpy as np
import pytest
from oracle import embeddings
from snippets import run_python

BASE, QUERIES = embeddings(300_000, 96)


def interrupt(call):
    """Raises KeyboardInterrupt from a signal handler just after `call` starts, as Ctrl-C does."""
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def test_an_interrupted_change_changes_nothing():
    index = bbc.Index.build(BASE)
    index.remove(range(1_000))
    before = pickle.dumps(index)
    interrupt(lambda: index.compact(threads=1))
    interrupt(lambda: index.add(BASE, threads=1))
    interrupt(lambda: index.remove(np.arange(280_000), threads=1))
    assert pickle.dumps(index) == before


def test_an_interrupted_build_leaves_no_file(tmp_path):
    np.save(tmp_path / "base.npy", BASE)
    interrupt(lambda: bbc.Index.build_file(tmp_path / "base.npy", tmp_path / "a.bbc", threads=1))
    assert [path.name for path in tmp_path.iterdir()] == ["base.npy"]


def test_a_search_that_waits_for_a_writer_can_be_interrupted(monkeypatch):
    index = bbc.Index.build(BASE)

    class Waiter(io.StringIO):
        """The progress bar writes here while the change runs."""

        seen = None

        def write(self, text):
            if self.seen is None:
                interrupt(lambda: index.search(QUERIES[0], 10))
                self.seen = text
                raise InterruptedError

    monkeypatch.setattr(sys, "stderr", Waiter())
    with pytest.raises(InterruptedError):
        index.compact(threads=1, progress=True)
    assert "compacted" not in sys.stderr.seen


def test_a_writer_gets_its_turn_among_busy_readers():
    index = bbc.Index.build(BASE[:20_000])

    def read():
        while len(index) < 20_020:
            assert index.search(QUERIES, 1_000, threads=1).ids.shape == (50, 1_000)

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read) for _ in range(3)]
        added = [index.add(row)[0] for row in BASE[:20]]
    assert added == list(range(20_000, 20_020))
    assert [reader.result() for reader in readers] == [None] * 3


def test_a_fork_while_other_threads_use_the_index(tmp_path):
    code = """
import bbc, itertools, os, signal, threading, numpy as np
base = np.random.default_rng(0).normal(size=(20_000, 16)).astype(np.float32)
index, stop = bbc.Index.build(base), threading.Event()
def repeat(call):
    while not stop.is_set(): call()
calls = [lambda: index.add(base[:500], range(500), replace=True), lambda: index.search(base[:50], 1_000)]
for call in calls: threading.Thread(target=repeat, args=[call]).start()
for _ in range(20):
    if (child := os.fork()) == 0:
        signal.alarm(10)
        os._exit(0 if index.search(base[0], 10**6).ids.size == 20_000 and index.remove([1]) == 1 else 1)
    print(os.waitpid(child, 0)[1], end="", flush=True)
stop.set()
"""
    assert run_python(tmp_path, "-c", code) == "0" * 20


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, None, True),
        (Notebook, None, True),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
        (Terminal, False, False),
    ],
)
def test_where_a_progress_bar_shows(stream, progress, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    bbc.Index.build(BASE[:150_000], threads=1, progress=progress)
    text = sys.stderr.getvalue()
    assert ("%" in text and "\rbuilt in" in text and text.count("\n") == 1) if shown else text == ""
