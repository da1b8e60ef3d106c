"""The measurements of mining, exclusions and text ids."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from gauges import Build, in_turns, megabytes, reset_peak, seconds

SEEDS = 10_000
MINED = 1_000_000
BLOCK_ROWS = 20_000_000


def mine_by_doubling(index: Any, seeds: Any, n: int, by: str) -> Any:
    """What a careful user writes without `mine`, for L2 and row numbers. Only seeds that fall short go further."""
    best = np.full(len(index), np.iinfo(np.int64).max)
    k, short = max(1, n // len(seeds)), np.arange(len(seeds))
    while len(short):
        ends = []
        for block in np.array_split(short, -(-len(short) * k // BLOCK_ROWS)):
            scores, ids = index.search(seeds[block], k, threads=1)
            # The bits of a distance are in its order.
            places = scores.view(np.int32) + (np.arange(ids.shape[1]) << 32 if by == "rank" else np.int64(0))
            np.minimum.at(best, ids.ravel(), places.ravel())
            ends.append(places[:, -1].copy())
        short = short[(np.concatenate(ends) < np.partition(best, n - 1)[n - 1]) & (k < n)]
        k = min(n, 2 * k)
    chosen = np.argpartition(best, n - 1)[:n]
    return chosen[np.argsort(best[chosen])]


def mining(data: Any, build: Build) -> None:
    """Seeds from all over the rows, seeds from one twentieth of them, and the data set's queries."""
    index, rng = build(data), np.random.default_rng(0)
    near = index.search_ids(data.base[0], len(index) // 20)
    kinds = {
        "apart": (data.base[np.sort(rng.choice(len(index), SEEDS, replace=False))], MINED),
        "overlapping": (data.base[np.sort(rng.choice(near, SEEDS, replace=False))], MINED // 4),
        "queries": (data.batch, MINED // 4),
    }
    for kind, (seeds, n) in kinds.items():
        for by in ("rank", "score"):
            before, start = reset_peak(), time.perf_counter()
            mined = index.mine(seeds, n, by=by, threads=1)
            took, peak = time.perf_counter() - start, megabytes("VmHWM") - before
            start = time.perf_counter()
            doubled = mine_by_doubling(index, seeds, n, by)
            theirs = time.perf_counter() - start
            path = data.cached(f"mined-{kind}-{by}.npy")
            if not path.exists():
                np.save(path, index.mine(seeds, n, by=by, recall=1.0).ids)
            recalls = [np.isin(ids, np.load(path)).mean() for ids in (mined.ids, doubled)]
            print(
                f"{len(seeds)} {kind}, n = {n}, by {by}: {took:.1f} s, {peak:.0f} MB, recall {recalls[0]:.3f}", end=""
            )
            print(f"; doubling {theirs:.1f} s, recall {recalls[1]:.3f}: {theirs / took:.1f} x", flush=True)


def exclusions(data: Any, build: Build) -> None:
    """1,000 exclusions a query: its nearest rows, or random ones."""
    index, queries = build(data), data.batch
    nearest = index.search_ids(queries, 1_000)
    scattered = np.random.default_rng(0).integers(len(index), size=nearest.shape)
    for k in (5_000, 10_000):
        search = partial(index.search, queries, k, threads=1)
        plain, near, far = in_turns(*(partial(search, exclude=seen) for seen in (None, nearest, scattered)))
        print(f"k = {k}: without the nearest {near / plain:.2f} x the time, without random rows {far / plain:.2f} x")


def text_ids(data: Any, build: Build) -> None:
    """Ids of 40 bytes, and results of a million rows."""
    import bbc

    numbered, names = build(data), [f"https://example.org/documents/{row:010}" for row in range(len(data.base))]
    with tempfile.TemporaryDirectory(dir=data.cached("")) as folder:
        path = Path(folder) / "index.bbc"
        bbc.Index.build(data.base, ids=names).save(path)
        print(f"mapped open: {1000 * in_turns(lambda: bbc.Index.open(path))[0]:.1f} ms")
        named = bbc.Index.open(path, mmap=False)
    print(f"the first call that takes a text id: {1000 * seconds(partial(named.get, names[0])):.0f} ms")
    for label, queries, k in [("one query", data.batch[0], MINED), ("100 queries", data.batch[:100], MINED // 100)]:
        integers, texts = in_turns(*(partial(each.search, queries, k, threads=1) for each in (numbered, named)))
        print(f"{label}: {1000 * integers:.0f} ms with integers, {1000 * texts:.0f} ms with text")
