"""The measurements of mining, exclusions and text ids."""

from functools import partial
from typing import Any

import numpy as np
from gauges import Build, in_turns, timed
from tables import Rows, figure, times

SEEDS = 3_000
MINED = 300_000
NAMED = 1_000_000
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


def mining(data: Any, build: Build) -> Rows:
    """Seconds, the recall, and the speed over searching with a doubling k."""
    index, rng = build(data), np.random.default_rng(0)
    # Exact and sorted, so that the seeds stay those of the cached truth when the search changes.
    near = np.sort(index.search_ids(data.base[0], len(index) // 20, recall=1.0))
    kinds = {
        "rows from all over": (data.base[np.sort(rng.choice(len(index), SEEDS, replace=False))], MINED),
        "rows from one twentieth": (data.base[np.sort(rng.choice(near, SEEDS, replace=False))], MINED // 2),
        "queries": (data.batch, MINED),
    }
    for number, (kind, (seeds, n)) in enumerate(kinds.items()):
        row = {"Seeds": f"{len(seeds):,} {kind}", "n": f"{n:,}"}
        for by in ("rank", "score"):
            mine = partial(index.mine, seeds, n, by=by)
            truth = data.array(f"mined-truth-{number}-{by}-{n}.npy", lambda: mine(recall=1.0).ids)  # noqa: B023
            took, mined = timed(partial(mine, threads=1))
            theirs, _ = timed(partial(mine_by_doubling, index, seeds, n, by))
            row[f"By {by}"] = f"{figure(took)} ({np.isin(mined.ids, truth).mean():.3f}), {times(theirs / took)}"
        yield row


def exclusions(data: Any, build: Build) -> Rows:
    """The time with 1,000 exclusions a query, over that without."""
    index, queries = build(data), data.batch
    nearest = index.search_ids(queries, 1_000)
    scattered = np.random.default_rng(0).integers(len(index), size=nearest.shape)
    for k in (5_000, 10_000):
        search = partial(index.search, queries, k, threads=1)
        plain, near, far = in_turns(*(partial(search, exclude=seen) for seen in (None, nearest, scattered)))
        yield {"k": f"{k:,}", "The nearest rows": times(near / plain), "Random rows": times(far / plain)}


def text_ids(data: Any, build: Build) -> Rows:
    """Milliseconds for results of a million rows, with ids of 40 bytes."""
    import bbc

    names = [f"https://example.org/documents/{row:010}" for row in range(len(data.base))]
    indexes = build(data), bbc.Index.build(data.base, ids=names)
    for count in 1, 100:
        searches = (partial(index.search, data.batch[:count], NAMED // count, threads=1) for index in indexes)
        integers, texts = in_turns(*searches)
        yield {"Queries": f"{count}", "Integers": figure(1000 * integers), "Text": figure(1000 * texts)}
