"""Measures what the Python package adds to a call, its `top_k` and its Parquet reader, on one thread."""

import argparse
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import bbc
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from tables import Row, Rows, figure, publish


def seconds(call: Callable[[], object], calls: int = 1) -> float:
    """The time of one call, in the best of seven runs."""
    return min(timeit.repeat(call, number=calls, repeat=7)) / calls


def call_overhead(rng: np.random.Generator) -> Rows:
    """A whole search of a one-row index bounds what a call adds from above."""
    index = bbc.Index.build(rng.normal(size=(1, 128)))
    whole = seconds(partial(index.search, rng.normal(size=128), 1), 2_000)
    yield {"Task": "Searching a one-row index", "bbc, ms": figure(1000 * whole)}


def numpy_top_k(scores: NDArray[Any], k: int) -> tuple[NDArray[Any], NDArray[np.intp]]:
    positions = np.argpartition(scores, k - 1)[:k]
    best = scores[positions]
    order = np.argsort(best)
    return best[order], positions[order]


def top_k(rng: np.random.Generator, count: int = 10_000_000, k: int = 100_000) -> Rows:
    for dtype in (np.float32, np.float64):
        scores = rng.normal(size=count).astype(dtype)
        np.testing.assert_array_equal(bbc.top_k(scores, k).scores, numpy_top_k(scores, k)[0])
        ours, theirs = (seconds(partial(select, scores, k)) for select in (bbc.top_k, numpy_top_k))
        yield compared(f"`top_k`, {k:,} of {count:,} {scores.dtype}", ours, theirs)


def pyarrow_read(path: Path, dim: int) -> NDArray[np.float32]:
    column = pq.read_table(path, columns=["emb"], use_threads=False)["emb"]
    return np.concatenate([chunk.flatten().to_numpy() for chunk in column.chunks], dtype=np.float32).reshape(-1, dim)


def parquet(rng: np.random.Generator, rows: int = 50_000, dim: int = 768) -> Rows:
    pa.set_cpu_count(1)
    matrix = rng.standard_normal((rows, dim), np.float32)
    column = pa.FixedSizeListArray.from_arrays(matrix.ravel(), dim).cast(pa.list_(pa.float32()))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "vectors.parquet")
        for compression in ("snappy", "zstd"):
            pq.write_table(pa.table({"emb": column}), path, compression=compression, row_group_size=10_000)
            np.testing.assert_array_equal(bbc.read_vectors(path), pyarrow_read(path, dim))
            ours, theirs = seconds(partial(bbc.read_vectors, path)), seconds(partial(pyarrow_read, path, dim))
            yield compared(f"Reading {rows:,} × {dim} from Parquet ({compression})", ours, theirs)


def compared(task: str, ours: float, theirs: float) -> Row:
    return {"Task": task, "bbc, ms": figure(1000 * ours), "NumPy or pyarrow, ms": figure(1000 * theirs)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, help="also write the rows here")
    rng = np.random.default_rng(0)
    publish([*call_overhead(rng), *top_k(rng), *parquet(rng)], parser.parse_args().json)
