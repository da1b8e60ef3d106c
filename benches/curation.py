"""The measurements of duplicates, and of mining with negatives or without repeats: under cosine, on one thread."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import faiss
import numpy as np
from gauges import Build, megabytes, reset_peak, seconds, timed
from tables import Row, Rows, figure, times

Array = Any

DROPPED_SHARES = (0.05, 0.3)
MINED = 1_000_000
NEGATIVES = 1_000
# Faiss's queries are sent in blocks, whose pairs then fit in memory.
BLOCK_ROWS = 1 << 15
# All blocks cost the same, so only one in so many is timed.
TIMED_BLOCK = 12


@cache
def cosine_index(data: Any) -> Any:
    import bbc

    path = data.cached("cosine.bbc")
    if not path.exists():
        bbc.Index.build_file(data.folder / "base.npy", path, metric="cosine")
    return bbc.Index.open(path, mmap=False)


def bound_that_drops(data: Any, share: float) -> float:
    def bisect() -> Array:
        index, low, high = cosine_index(data), 0.8, 1.0
        for _ in range(6):
            middle = (low + high) / 2
            dropped = len(index.duplicates(middle, recall=0.8).ids) / len(index)
            low, high = (middle, high) if dropped > share else (low, middle)
        return np.array(round((low + high) / 2, 3))

    return float(data.array(f"bound-{share}.npy", bisect))


def settle(is_kept: Array, first: int, limits: Array, neighbours: Array) -> None:
    """The rule, for the rows from `first` on. Rows that a row before the block settles are taken at once."""
    rows = np.repeat(np.arange(first, first + len(limits) - 1), np.diff(limits.astype(np.int64)))
    is_kept[rows[(neighbours < first) & is_kept[neighbours]]] = False
    undecided = (neighbours >= first) & (neighbours < rows) & is_kept[rows] & is_kept[neighbours]
    for row, earlier in zip(rows[undecided].tolist(), neighbours[undecided].tolist(), strict=True):
        if is_kept[earlier]:
            is_kept[row] = False


def by_range_search(peer: Any, unit: Array, bound: float, nprobe: int, firsts: range) -> Array:
    peer.nprobe, is_kept = nprobe, np.ones(len(unit), bool)
    for first in firsts:
        limits, _, neighbours = peer.range_search(unit[first : first + BLOCK_ROWS], bound)
        settle(is_kept, first, limits, neighbours)
    return np.flatnonzero(~is_kept)


def within_clusters(unit: Array, clusters: Array, bound: float) -> Array:
    """SemDeDup's pairs (Abbas et al., 2023), with the same rule."""
    order, dropped = np.argsort(clusters, kind="stable"), []
    for rows in np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1):
        vectors, is_kept = unit[rows], np.ones(len(rows), bool)
        near = np.triu(vectors @ vectors.T >= bound, 1)
        for row in np.flatnonzero(near.any(1)):
            if is_kept[row]:
                is_kept &= ~near[row]
        dropped.append(rows[~is_kept])
    return np.concatenate(dropped)


def cases(data: Any) -> Iterator[tuple[Row, float, Array]]:
    """Bounds, with their true duplicates. All pairs would take hours, so the truth is that of recall 0.998."""
    index = cosine_index(data)
    for bound in map(partial(bound_that_drops, data), DROPPED_SHARES):
        truth = data.array(f"duplicates-{bound}.npy", lambda: index.duplicates(bound, recall=0.998).ids)  # noqa: B023
        yield {"Bound": f"{bound}", "Dropped": f"{len(truth) / len(index):.0%}"}, bound, truth


def cell(took: float, ids: Array, truth: Array) -> str:
    return f"{figure(took)} ({np.isin(truth, ids).mean():.3f})"


def duplicates(data: Any, _: Build) -> Rows:
    for row, bound, truth in cases(data):
        before, (took, found) = reset_peak(), timed(partial(cosine_index(data).duplicates, bound, threads=1))
        yield row | {"bbc": f"{cell(took, found.ids, truth)}, {megabytes('VmHWM') - before:.0f} MB"}


def flat_lists(data: Any, unit: Array) -> tuple[Any, Array]:
    """Faiss's IVF index of these rows, and the list of each."""
    peer = faiss.index_factory(unit.shape[1], f"IVF{data.lists},Flat", faiss.METRIC_INNER_PRODUCT)
    centroids = data.centroids
    faiss.normalize_L2(centroids)
    peer.quantizer.add(centroids)
    peer.train(unit)
    clusters = data.array("cosine-lists.npy", lambda: peer.quantizer.assign(unit, 1).ravel())
    peer.add_core(len(unit), faiss.swig_ptr(unit), None, faiss.swig_ptr(clusters))
    return peer, clusters


def duplicates_of_peers(data: Any, _: Build) -> Rows:
    """No time includes clustering. Faiss probes the fewest lists that reach 0.95, counting up from settings.json's."""
    from threadpoolctl import threadpool_limits

    unit = np.array(data.base)
    faiss.normalize_L2(unit)
    (peer, clusters), firsts = flat_lists(data, unit), range(0, len(unit), BLOCK_ROWS)
    for share, (row, bound, truth) in zip(DROPPED_SHARES, cases(data), strict=True):
        for nprobe in range(data.known(f"faiss-range-{share}") or 1, data.lists + 1):
            search = partial(by_range_search, peer, unit, bound, nprobe)
            ids = data.array(f"faiss-range-{bound}-{nprobe}.npy", partial(search, firsts))
            if np.isin(truth, ids).mean() >= 0.95:
                break
        few = firsts[::TIMED_BLOCK]
        searched = sum(len(unit[first : first + BLOCK_ROWS]) for first in few)
        with threadpool_limits(1):
            row["SemDeDup"] = cell(*timed(partial(within_clusters, unit, clusters, bound)), truth)
            took = seconds(partial(search, few)) * len(unit) / searched
        yield row | {"Faiss": f"{cell(took, ids, truth)}, {nprobe} lists"}


def copies(data: Any, _: Build) -> Rows:
    import bbc

    for count in 250_000, 1_000_000:
        rows = np.concatenate([data.base[:10_000], np.repeat(data.batch[:1], count, axis=0)])
        took, found = timed(partial(bbc.Index.build(rows, metric="cosine").duplicates, 0.99, threads=1))
        yield {"Copies of one row": f"{count:,}", "Seconds": figure(took), "Dropped": f"{len(found.ids):,}"}


def clean(data: Any, _: Build) -> Rows:
    """A bound that next to no pair is within, as in a set that has been cleaned before."""
    index = cosine_index(data)
    dropped = index.duplicates(0.999).ids
    took, found = timed(partial(index.duplicates, 0.999, deny=dropped, threads=1))
    yield {"Seconds": figure(took), "Dropped": f"{len(found.ids):,}"}


def mining_options(data: Any, _: Build) -> Rows:
    """Seconds, and the time over that of plain mining. The negatives are random rows."""
    index, rng = cosine_index(data), np.random.default_rng(0)
    negatives = data.base[np.sort(rng.choice(len(data.base), NEGATIVES, replace=False))]
    options = {f"{NEGATIVES:,} negatives": {"avoid": negatives}}
    for bound in map(partial(bound_that_drops, data), DROPPED_SHARES):
        options[f"`distinct={bound}`"] = {"distinct": bound}
    mine = partial(index.mine, data.batch, MINED, threads=1)
    plain, _ = timed(mine)
    took = {name: timed(partial(mine, **option))[0] for name, option in options.items()}
    yield {"Plain": figure(plain)} | {name: f"{figure(each)} ({times(each / plain)})" for name, each in took.items()}
