"""The measurements of large indexes, and of those on disk. For generated rows, the data set only lends its folder."""

import itertools
import os
import resource
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from gauges import Build, in_turns, seconds
from queries import K, one_by_one
from tables import Row, Rows, figure


def generate(path: Path, size: tuple[int, int], dtype: Any, seed: int) -> None:
    """Overlapping clusters in 24 dimensions, spread over more with a little noise."""
    (rows, dim), shape, rng = size, np.random.default_rng(0), np.random.default_rng(seed)
    centres, basis = shape.standard_normal((2000, 24), np.float32), shape.standard_normal((24, dim), np.float32)
    noise = shape.standard_normal((1 << 17, dim), np.float32)
    out = np.lib.format.open_memmap(path, "w+", dtype, size)
    for part in np.array_split(out, rows // 10_000 + 1):
        points = centres[rng.integers(2000, size=len(part))] + 0.7 * rng.standard_normal((len(part), 24), np.float32)
        part[:] = points @ basis + noise[rng.integers(len(noise), size=len(part))]


def scaling(data: Any, _: Build) -> Rows:
    """Builds from a file into a file on all threads, and searches that mapped."""
    import bbc

    with tempfile.TemporaryDirectory(dir=data.cached("")) as name:
        source, path = Path(name) / "base.npy", Path(name) / "index.bbc"
        generate(source, (100, 96), np.float32, 1)
        queries = np.load(source)
        for rows in (2_000_000, 20_000_000):
            generate(source, (rows, 96), np.float32, 2)
            took = seconds(partial(bbc.Index.build_file, source, path))
            source.unlink()
            index = bbc.Index.open(path, verify=True)
            yield {
                "Rows": f"{rows:,}",
                "Lists": f"{index.nlist:,}",
                "File, GB": figure(path.stat().st_size / 1e9),
                "Build, s": figure(took),
                "Query, ms": figure(1000 * in_turns(one_by_one(index, queries))[0] / len(queries)),
            }


def small_calls(data: Any, _: Build) -> Rows:
    """Milliseconds of opening a file and making one small call. The two sizes take turns."""
    import bbc

    dim, rng = 16, np.random.default_rng(0)
    fresh = itertools.count(-10, -10)

    def calls(name: Callable[[int], Any], query: Any) -> dict[str, Callable[[Path], object]]:
        def add(path: Path) -> None:
            index, first = bbc.Index.open(path), next(fresh)
            index.add(rng.standard_normal((10, dim)), [name(first + row) for row in range(10)], threads=1)
            index.save(path)

        return {
            "One `get`": lambda path: bbc.Index.open(path).get([name(77)]),
            "A search": lambda path: bbc.Index.open(path).search(query, K, threads=1),
            "A search with `deny`": lambda path: bbc.Index.open(path).search(query, K, deny=[name(77)], threads=1),
            "Adding and saving ten rows": add,
        }

    kinds: dict[str, Callable[[int], Any]] = {"Integer": lambda row: 13 * row, "Text": "doc/{}".format}
    with tempfile.TemporaryDirectory(dir=data.cached("")) as folder:
        source = Path(folder) / "base.npy"
        paths = {rows: Path(folder) / f"{rows}.bbc" for rows in (2_000_000, 20_000_000)}
        for kind, name in kinds.items():
            for rows, path in paths.items():
                generate(source, (rows, dim), np.float32, 2)
                bbc.Index.build_file(source, path, ids=[*map(name, range(rows))])
            table: list[Row] = [{"Ids": kind, "Rows": f"{rows:,}"} for rows in paths]
            for what, call in calls(name, np.array(np.load(source, mmap_mode="r")[0])).items():
                turns = [[seconds(partial(call, path)) for path in paths.values()] for _ in range(15)]
                for row, took in zip(table, np.median(turns, axis=0), strict=True):
                    row[what] = figure(1000 * took)
            yield from table


def uncached(path: Path, queries: Any, k: int) -> tuple[float, float]:
    """The seconds and megabytes of a search that starts with none of the file in memory."""
    import bbc

    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    index, before = bbc.Index.open(path), resource.getrusage(resource.RUSAGE_SELF).ru_inblock
    took = seconds(partial(index.search, queries, k, threads=1))
    return took, (resource.getrusage(resource.RUSAGE_SELF).ru_inblock - before) * 512 / 1e6


def from_disk(path: Path, queries: Any) -> Rows:
    for k in K, 10 * K:
        took, read = np.median([uncached(path, query, k) for query in queries[:7]], axis=0)
        all_took, all_read = uncached(path, queries, k)
        yield {
            "k": f"{k:,}",
            "One query": f"{figure(1000 * took)} ms, {figure(read)} MB",
            f"A batch of {len(queries):,}": f"{figure(all_took)} s, {figure(all_read / 1000)} GB",
        }


def cold(data: Any, build: Build) -> Rows:
    with tempfile.TemporaryDirectory(dir=data.cached("")) as folder:
        build(data).save(path := Path(folder) / "index.bbc")
        yield from from_disk(path, data.batch)


def beyond_memory(data: Any, _: Build) -> Rows:
    """The same for an index that is a tenth larger than this machine's memory."""
    import bbc

    dim, row_bytes = 768, 3572
    rows = int(1.1 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / row_bytes)
    with tempfile.TemporaryDirectory(dir=data.cached("")) as name:
        source, path = Path(name) / "base.npy", Path(name) / "index.bbc"
        # Bytes keep the input small, and under cosine they are stored as floats.
        generate(source, (1000, dim), np.int8, 1)
        queries = np.load(source)
        generate(source, (rows, dim), np.int8, 2)
        bbc.Index.build_file(source, path, metric="cosine")
        source.unlink()
        yield from from_disk(path, queries)
