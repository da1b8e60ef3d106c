"""Measures what the Python package adds to a call, its `top_k` and its Parquet reader, on one thread."""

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


def seconds(call: Callable[[], object], calls: int = 1) -> float:
    """The time of one call, in the best of seven runs."""
    return min(timeit.repeat(call, number=calls, repeat=7)) / calls


def call_overhead(rng: np.random.Generator) -> None:
    """A whole search of a one-row index bounds what a call adds from above."""
    index = bbc.Index.build(rng.normal(size=(1, 128)))
    for dtype in (np.float32, np.float64):
        query = rng.normal(size=128).astype(dtype)
        whole = seconds(partial(index.search, query, 1), 2_000)
        print(f"search of a one-row index, {query.dtype} query: {whole * 1e6:.1f} µs")


def numpy_top_k(scores: NDArray[Any], k: int) -> tuple[NDArray[Any], NDArray[np.intp]]:
    positions = np.argpartition(scores, k - 1)[:k]
    best = scores[positions]
    order = np.argsort(best)
    return best[order], positions[order]


def top_k(rng: np.random.Generator, count: int = 10_000_000, k: int = 100_000) -> None:
    for dtype in (np.float32, np.float64):
        scores = rng.normal(size=count).astype(dtype)
        np.testing.assert_array_equal(bbc.top_k(scores, k).scores, numpy_top_k(scores, k)[0])
        ours, theirs = (seconds(partial(select, scores, k)) for select in (bbc.top_k, numpy_top_k))
        compare(f"top {k:,} of {count:,} {scores.dtype} scores", ours, "NumPy", theirs)


def pyarrow_read(path: Path, dim: int) -> NDArray[np.float32]:
    column = pq.read_table(path, columns=["emb"], use_threads=False)["emb"]
    return np.concatenate([chunk.flatten().to_numpy() for chunk in column.chunks], dtype=np.float32).reshape(-1, dim)


def parquet(rng: np.random.Generator, rows: int = 50_000, dim: int = 768) -> None:
    pa.set_cpu_count(1)
    matrix = rng.standard_normal((rows, dim), np.float32)
    column = pa.FixedSizeListArray.from_arrays(matrix.ravel(), dim).cast(pa.list_(pa.float32()))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "vectors.parquet")
        for compression in ("snappy", "zstd"):
            pq.write_table(pa.table({"emb": column}), path, compression=compression, row_group_size=10_000)
            np.testing.assert_array_equal(bbc.read_vectors(path), pyarrow_read(path, dim))
            ours, theirs = seconds(partial(bbc.read_vectors, path)), seconds(partial(pyarrow_read, path, dim))
            compare(f"{rows:,} × {dim} from Parquet ({compression})", ours, "pyarrow", theirs)


def compare(task: str, ours: float, peer: str, theirs: float) -> None:
    print(f"{task}: bbc {ours * 1e3:.1f} ms, {peer} {theirs * 1e3:.1f} ms, {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    for measure in (call_overhead, top_k, parquet):
        measure(np.random.default_rng(0))
