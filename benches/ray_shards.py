"""Sets an index in shards on a local Ray against one index: rows sent, CPU time, recall and size."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import bbc
import numpy as np


def measure(data: Path, folder: Path, shards: int, ks: list[int], queries: int) -> None:
    from bbc.ray import ShardedIndex

    asked = bbc.read_vectors(data / "query.npy")[:queries]
    single = bbc.Index.build_file(data / "base.npy", folder / "single.bbc")
    start = time.perf_counter()
    ShardedIndex.build(data / "base.npy", shards=shards, path=folder / "shards").close()
    size = sum(file.stat().st_size for file in folder.glob("shards/*/*.bbc"))
    print(f"{single}\n{shards} shards: built in {time.perf_counter() - start:.0f} s, {size / len(single):.0f} B a row")

    with ShardedIndex.open(folder / "shards", threads=1) as sharded:
        for k in ks:
            truth = single.search_ids(asked, k, recall=1.0)
            sharded.search(asked, k)
            before, start = sharded.stats, time.perf_counter()
            found = [sharded.search(query, k).ids for query in asked]
            wall, after = time.perf_counter() - start, sharded.stats
            summed = after.shard_seconds - before.shard_seconds
            single.search(asked, k)
            start = time.process_time()
            expected = [single.search(query, k, threads=1).ids for query in asked]
            alone = time.process_time() - start

            recalls = [np.mean([np.isin(*pair) for pair in zip(truth, ids, strict=True)]) for ids in (found, expected)]
            ms = 1e3 / len(asked)
            print(
                f"k = {k:,}: {(after.rows - before.rows) / len(asked) / k:.3f} k rows sent, "
                f"{(after.requests - before.requests) / len(asked):.2f} requests; "
                f"shards {summed * ms:.2f} ms summed, one index {alone * ms:.2f} ms, ratio {summed / alone:.2f}; "
                f"{wall * ms:.1f} ms at the driver; recall {recalls[0]:.3f}, one index {recalls[1]:.3f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with base.npy and query.npy")
    parser.add_argument("--shards", type=int, default=8)
    parser.add_argument("-k", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--queries", type=int, default=100)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # Keep Ray on loopback and from cloud metadata addresses; docs/ray.md explains how.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
        os.environ.update(HOME=folder, RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
        import ray

        ray.init(address="local", include_dashboard=False)
        try:
            measure(arguments.data, Path(folder), arguments.shards, arguments.k, arguments.queries)
        finally:
            ray.shutdown()


if __name__ == "__main__":
    main()
