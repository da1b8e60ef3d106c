"""Sets an index in shards on a local Ray against one index: rows sent, CPU time, and recall."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import bbc
import numpy as np
from tables import Rows, figure, publish, times


def measure(data: Path, folder: Path, shards: int, ks: list[int], queries: int) -> Rows:
    from bbc.ray import ShardedIndex

    asked = bbc.read_vectors(data / "query.npy")[:queries]
    single = bbc.Index.build_file(data / "base.npy", folder / "single.bbc")
    ShardedIndex.build(data / "base.npy", shards=shards, path=folder / "shards").close()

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
            for query in asked:
                single.search(query, k, threads=1)
            alone = time.process_time() - start
            yield {
                "k": f"{k:,}",
                "Rows sent": f"{(after.rows - before.rows) / len(asked) / k:.2f} k",
                "CPU time over one index's": times(summed / alone),
                "At the driver, ms": figure(1000 * wall / len(asked)),
                "Recall": f"{np.mean([np.isin(*pair) for pair in zip(truth, found, strict=True)]):.3f}",
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with base.npy and query.npy")
    parser.add_argument("--shards", type=int, default=8)
    parser.add_argument("-k", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--queries", type=int, default=100)
    parser.add_argument("--json", type=Path, help="also write the rows here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # Keep Ray on loopback and from cloud metadata addresses; docs/ray.md explains how.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
        os.environ.update(HOME=folder, RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
        import ray

        ray.init(address="local", include_dashboard=False)
        try:
            rows = measure(arguments.data, Path(folder), arguments.shards, arguments.k, arguments.queries)
            publish(rows, arguments.json)
        finally:
            ray.shutdown()


if __name__ == "__main__":
    main()
