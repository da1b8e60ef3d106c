"""An index that is not in the page cache gives the same results, and does not wait for its pages one by one."""

import os
import resource
import sys

import bbc
import numpy as np
import pytest
from oracle import embeddings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs posix_fadvise and Linux's counters")

BASE, QUERIES = embeddings(60_000, 256, queries=20)


def counts():
    """The faults that waited for the disk, and the pages read from it."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return np.array([usage.ru_majflt, usage.ru_inblock // 8])


@pytest.fixture(scope="module")
def index():
    return bbc.Index.build(BASE)


@pytest.mark.parametrize("queries", [QUERIES[0], QUERIES], ids=["one", "batch"])
def test_pages_are_requested_together_and_once(index, queries, tmp_path):
    path = tmp_path / "a.bbc"
    index.save(path)
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    cold, before = bbc.Index.open(path), counts()
    found = cold.search(queries, 3_000, threads=1)
    faults, pages = counts() - before
    np.testing.assert_array_equal(found, index.search(queries, 3_000))
    if pages == 0:
        pytest.skip("this file system keeps its files in memory")
    assert faults < pages / 20
    assert pages * 4096 < path.stat().st_size * (0.4 if queries.ndim == 1 else 1)
