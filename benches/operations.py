"""What side_by_side.py's `--measure` times.

Searches are at k = 10,000 and the default recall, on one thread unless a heading says otherwise.
Things that are compared take turns, and each time is the median of its turns.
"""

import copy
import resource
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from curation import clean, copies, duplicates, duplicates_of_peers, mining_options
from filters import filters, filters_beside_faiss
from gauges import Build, in_turns, megabytes, reset_peak, seconds, timed
from queries import K, one_by_one, own_recall, singly
from scale import beyond_memory, cold, scaling, small_calls
from seeds import exclusions, mining, text_ids
from tables import Row, Rows, figure, times

TARGETS = {10: (0.95, 0.99), 100: (0.95,), 1_000: (0.95,), K: (0.8, 0.95, 0.99), 10 * K: (0.95,)}


def recalls(data: Any, build: Build) -> Rows:
    """The mean recall of 400 queries and its 5th percentile, and the mean error of their own estimates."""
    index, queries = build(data), data.batch[:400]
    for k, targets in TARGETS.items():
        kth = index.search(queries, k, recall=1.0).scores[:, -1:]
        for target in targets:
            found = index.search(queries, k, recall=target)
            reached = (found.scores <= kth).mean(axis=1)
            error = np.abs(found.recall - reached).mean()
            cell = f"{reached.mean():.3f} ({np.quantile(reached, 0.05):.2f})"
            yield {"k": f"{k:,}", "Target": f"{target}", "recall": cell if np.isnan(error) else f"{cell} ±{error:.3f}"}


def small_k(data: Any, build: Build) -> Rows:
    """Milliseconds a query in a batch."""
    index, cases = build(data), [(100, 0.95), (10, 0.95), (10, 0.99), (10, 0.999)]
    took = in_turns(*(partial(index.search, data.batch, k, recall=target, threads=1) for k, target in cases))
    yield {
        f"k = {k}, {target}": figure(1000 * each / len(data.batch))
        for (k, target), each in zip(cases, took, strict=True)
    }


def calibration(data: Any, build: Build) -> Rows:
    index, queries = build(data), data.batch[:400]
    calibrated = copy.copy(index)
    calibrated.calibrate(data.batch[400:])
    for k in 10, 100, 1_000, K:
        plain, tuned = in_turns(*(partial(each.search, queries, k, threads=1) for each in (index, calibrated)))
        yield {"k": f"{k:,}", "Speed after `calibrate`": times(plain / tuned)}


def threads(data: Any, build: Build) -> Rows:
    """More threads than cores add no speed, but would add CPU time if they shared fewer reads."""
    index, queries = build(data), data.batch

    def costs(k: int, count: int) -> tuple[float, float]:
        before, start = reset_peak(), resource.getrusage(resource.RUSAGE_SELF).ru_utime
        index.search(queries, k, threads=count)
        took = resource.getrusage(resource.RUSAGE_SELF).ru_utime - start
        return took, megabytes("VmHWM") - before - 12 * len(queries) * k / 1e6

    for k in K, 10 * K:
        single, both, one, two = in_turns(
            *(partial(singly, index, data.queries, k, threads=n) for n in (1, 2)),
            *(partial(index.search, queries, k, threads=n) for n in (1, 2)),
        )
        (alone, least), (many, most) = costs(k, 1), costs(k, 64)
        yield {
            "k": f"{k:,}",
            "Two threads: one query": times(single / both),
            "Two threads: a batch": times(one / two),
            "64 threads: CPU time": times(many / alone),
            "Scratch, MB: 1 and 64 threads": f"{least:.0f}, {most:.0f}",
        }


def memory(data: Any, build: Build) -> Rows:
    """The resident memory of batches beyond their results."""
    index = build(data)
    for count, k, target in [(100_000, 100, 0.95), (10_000, 2_000, 0.95), (2_000, 100_000, 0.95), (500, 100_000, 1.0)]:
        queries = np.array(data.base[:: len(data.base) // count][:count])
        before = reset_peak()
        index.search(queries, k, recall=target)
        peak, after = megabytes("VmHWM") - before - 12 * count * k / 1e6, megabytes("VmRSS") - before
        yield {"Batch": f"{count:,} at k = {k:,}, recall {target}", "Peak, MB": f"{peak:.0f}", "After": f"{after:.0f}"}


def opening(data: Any, build: Build) -> Rows:
    """A query's time over that in a fresh build."""
    import bbc

    fresh = build(data)
    with tempfile.TemporaryDirectory(dir=data.cached("")) as folder:
        fresh.save(path := Path(folder) / "index.bbc")
        indexes = [fresh, bbc.Index.open(path, mmap=False), bbc.Index.open(path, verify=True)]
        built, loaded, mapped = in_turns(*(one_by_one(index, data.queries) for index in indexes))
        yield {"Loaded": times(loaded / built), "Mapped": times(mapped / built)}


def changes(data: Any, _: Build) -> Rows:
    """Changes run on all threads."""
    import bbc

    base, queries, rng = data.base, data.queries, np.random.default_rng(0)
    took, fresh = timed(partial(bbc.Index.build, base))

    def row(what: str, took: float, index: Any) -> Row:
        before, after = in_turns(one_by_one(fresh, queries), one_by_one(index, queries))
        slower, reached = 1.0 if index is fresh else after / before, own_recall(index, queries)
        return {"Step": what, "Seconds": figure(took), "A query's time": times(slower), "Recall": f"{reached:.3f}"}

    yield row("A build", took, fresh)
    index = bbc.Index.build(base[:0])
    parts = np.array_split(base, 200)
    yield row("Growing from empty in 200 calls", sum(seconds(partial(index.add, part)) for part in parts), index)
    yield row("`compact`", seconds(index.compact), index)
    groups = map(np.sort, np.array_split(rng.permutation(len(base))[: len(base) // 5], 400))
    took = sum(seconds(partial(index.add, base[ids], ids, replace=True)) for ids in groups)
    yield row("Replacing a fifth of the rows in 400 calls", took, index)


def building(data: Any, _: Build) -> Rows:
    import bbc

    base = data.base

    def build_faiss() -> None:
        kmeans = faiss.Kmeans(base.shape[1], data.lists, niter=10, max_points_per_centroid=64)
        kmeans.train(base)
        index = faiss.index_factory(base.shape[1], f"IVF{data.lists},PQ{base.shape[1] // 2}x4fs,RFlat")
        faiss.extract_index_ivf(index).quantizer.add(kmeans.centroids)
        index.train(base[:100_000])
        index.add(base)

    ours, theirs = seconds(lambda: bbc.Index.build(base)), seconds(build_faiss)
    yield {"A build on all threads, s": figure(ours), "Faiss, s": figure(theirs)}


def list_counts(data: Any, build: Build) -> Rows:
    """The default number of lists beside a third of it and twice it."""
    import bbc

    default = build(data)
    for nlist in (default.nlist // 3, 2 * default.nlist):
        other = bbc.Index.build(data.base, nlist=nlist)
        usual, changed = in_turns(one_by_one(default, data.queries), one_by_one(other, data.queries))
        reached = own_recall(other, data.queries)
        yield {"Lists": f"{nlist:,}", "A query's time": times(changed / usual), "Recall": f"{reached:.3f}"}
        del other


MEASUREMENTS: dict[str, Callable[[Any, Build], Rows]] = {
    "recall": recalls,
    "small-k": small_k,
    "calibrate": calibration,
    "threads": threads,
    "memory": memory,
    "filter": filters,
    "filter-faiss": filters_beside_faiss,
    "exclude": exclusions,
    "text-ids": text_ids,
    "mine": mining,
    "mine-options": mining_options,
    "duplicates": duplicates,
    "duplicates-peers": duplicates_of_peers,
    "duplicates-clean": clean,
    "copies": copies,
    "build": building,
    "lists": list_counts,
    "change": changes,
    "open": opening,
    "scale": scaling,
    "small-calls": small_calls,
    "cold": cold,
    "beyond-memory": beyond_memory,
}
