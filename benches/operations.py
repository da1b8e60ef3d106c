"""What side_by_side.py's `--measure` times.

Searches are at k = 10,000 and the default recall, on one thread unless a line says otherwise.
Things that are compared take turns, and each time is the median of its turns.
"""

import copy
import os
import resource
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from gauges import Build, in_turns, megabytes, reset_peak, seconds
from seeds import exclusions, mining, text_ids

K = 10_000


def singly(index: Any, queries: Any, k: int, **options: Any) -> None:
    for query in queries:
        index.search(query, k, **options)


def one_by_one(index: Any, queries: Any, **options: Any) -> Callable[[], None]:
    return partial(singly, index, queries, K, threads=1, **options)


def recall(found: Any, truth: Any) -> float:
    return float(np.mean([np.isin(true, ids, kind="table").mean() for ids, true in zip(found, truth, strict=True)]))


def own_recall(index: Any, queries: Any) -> float:
    return recall(index.search_ids(queries, K), index.search_ids(queries, K, recall=1.0))


def recalls(data: Any, build: Build) -> None:
    """The recall that 400 queries get and estimate, and what calibrating on the others saves."""
    index, queries = build(data), data.batch[:400]
    ks = (10, 100, 1_000, 3_000, K, 10 * K)
    for k in ks:
        kth = index.search(queries, k, recall=1.0).scores[:, -1:]
        for target in (0.8, 0.9, 0.95, 0.99):
            found = index.search(queries, k, recall=target)
            reached = (found.scores <= kth).mean(axis=1)
            print(
                f"k = {k}, target {target}: mean {reached.mean():.3f}, 5th percentile {np.quantile(reached, 0.05):.3f}",
                end="",
            )
            print(f", estimate off by {np.abs(found.recall - reached).mean():.3f}", flush=True)
    calibrated = copy.copy(index)
    calibrated.calibrate(data.batch[400:])
    for k in ks[:-1]:
        plain, tuned = in_turns(*(partial(each.search, queries, k, threads=1) for each in (index, calibrated)))
        print(f"k = {k}: without calibrate, {plain / tuned:.2f} x the time", flush=True)


def batch(data: Any, build: Build) -> None:
    index, queries = build(data), data.batch
    for k in (K, 10 * K):
        single, both, one, two = in_turns(
            *(partial(singly, index, data.queries, k, threads=n) for n in (1, 2)),
            *(partial(index.search, queries, k, threads=n) for n in (1, 2)),
        )
        gain = single / len(data.queries) / (one / len(queries))
        print(f"k = {k}: a batch of {len(queries)} is {gain:.2f} x single calls", end="")
        print(f"; two threads over one: a batch {one / two:.2f} x, one query {single / both:.2f} x", flush=True)
    many = np.array(data.base[np.random.default_rng(0).choice(len(data.base), 100_000, replace=False)])
    single, one = in_turns(
        partial(singly, index, many[:10_000], 100, threads=1), partial(index.search, many, 100, threads=1)
    )
    print(f"k = 100: a batch of {len(many)} is {10 * single / one:.2f} x single calls")


def many_threads(data: Any, build: Build) -> None:
    """More threads than cores add no speed, but would add CPU time if they shared fewer reads."""
    index = build(data)
    for k in (K, 10 * K):
        for threads in (1, 2, 64):
            before, start = reset_peak(), resource.getrusage(resource.RUSAGE_SELF).ru_utime
            index.search(data.batch, k, threads=threads)
            took = (resource.getrusage(resource.RUSAGE_SELF).ru_utime - start) * 1000 / len(data.batch)
            peak = megabytes("VmHWM") - before - 12 * len(data.batch) * k / 1e6
            print(f"k = {k}, {threads} threads: {took:.2f} ms of user time a query, {peak:.0f} MB", flush=True)


def memory(data: Any, build: Build) -> None:
    """The resident memory of batches beyond their results."""
    index = build(data)
    for count, k, target in [(100_000, 100, 0.95), (10_000, 2_000, 0.95), (2_000, 100_000, 0.95), (500, 100_000, 1.0)]:
        queries = np.array(data.base[:: len(data.base) // count][:count])
        before = reset_peak()
        index.search(queries, k, recall=target)
        peak, after = megabytes("VmHWM") - before - 12 * count * k / 1e6, megabytes("VmRSS") - before
        print(f"{count} queries, k = {k}, recall {target}: {peak:.0f} MB at most, {after:.0f} MB after", flush=True)


def opening(data: Any, build: Build) -> None:
    import bbc

    fresh = build(data)
    with tempfile.TemporaryDirectory(dir=data.cached("")) as folder:
        path = Path(folder) / "index.bbc"
        fresh.save(path)
        print(f"file: {path.stat().st_size / data.base.nbytes:.2f} x the float32 vectors")
        print(f"mapped open: {1000 * in_turns(lambda: bbc.Index.open(path))[0]:.1f} ms")
        indexes = [fresh, bbc.Index.open(path, mmap=False), bbc.Index.open(path, verify=True)]
        built, loaded, mapped = in_turns(*(one_by_one(index, data.queries) for index in indexes))
        print(f"query time beside a fresh index: loaded {loaded / built:.2f}, mapped {mapped / built:.2f}")


def faiss_filtered(peer: Any, queries: Any, selector: Any, nprobe: int = 0, factor: float = 1.0) -> list[Any]:
    params = faiss.SearchParametersIVF(sel=selector, nprobe=nprobe) if nprobe else faiss.SearchParameters(sel=selector)
    if isinstance(peer, faiss.IndexRefine):
        params = faiss.IndexRefineSearchParameters(k_factor=factor, base_index_params=params)
    return [peer.search(query[None], K, params=params)[1][0] for query in queries]


def fastest_faiss(peers: dict[str, Any], queries: Any, selector: Any, truth: Any, target: float) -> tuple[str, Any]:
    """The quickest of the peers and their settings that reaches the target."""
    tuned = {}
    for name, peer in peers.items():
        if isinstance(peer, faiss.IndexFlat):
            tuned[name] = partial(faiss_filtered, peer, queries, selector)
            continue
        for factor in (1.3, 2.0) if isinstance(peer, faiss.IndexRefine) else (1.0,):
            search = partial(faiss_filtered, peer, queries, selector, factor=factor)
            low, high = 128, faiss.extract_index_ivf(peer).nlist
            while high - low > high // 16:
                middle = round((low * high) ** 0.5)
                low, high = (low, middle) if recall(search(middle), truth) >= target else (middle, high)
            if recall(search(high), truth) >= target:
                tuned[f"{name} nprobe {high} x{factor}"] = partial(search, high)
    return min(tuned.items(), key=lambda setting: seconds(setting[1]))


def filters(data: Any, build: Build) -> None:
    """Faiss takes part with brute force, IVF on floats and on bytes, and what earlier comparisons have cached.

    It needs only 0.95 on the timed queries, or bbc's recall there if that is lower.
    """
    index, queries, rng = build(data), data.queries[:20], np.random.default_rng(0)
    cached = {path.stem.removeprefix("faiss-") for path in data.cached("").glob("faiss-*.index")}
    peers = {f"IVF,{codec}": data.faiss_index(codec) for codec in sorted(cached | {"Flat", "SQ8"})}
    peers["Flat"] = faiss.IndexFlatL2(index.dim)
    peers["Flat"].add(data.base)
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    for share in (0.5, 0.1, 0.01):
        mask = rng.random(len(index)) < share
        allow, bits = index.select(np.flatnonzero(mask)), np.packbits(mask, bitorder="little")
        truth = index.search_ids(data.queries, K, recall=1.0, allow=allow)
        found, ours = index.search(data.queries, K, allow=allow).ids, one_by_one(index, queries, allow=allow)
        reached, timed = recall(found, truth), slice(len(queries))
        target = min(0.95, recall(found[timed], truth[timed]))
        name, theirs = fastest_faiss(peers, queries, faiss.IDSelectorBitmap(bits), truth[timed], target)
        own, peer = (1000 * took / len(queries) for took in in_turns(ours, theirs))
        print(f"allow {share:.0%}: recall {reached:.4f}, {own:.2f} ms; {name} {peer:.2f} ms: {peer / own:.1f} x")
    faiss.omp_set_num_threads(threads)
    deny = index.select(rng.choice(len(index), 100_000, replace=False))
    plain, denying = in_turns(one_by_one(index, data.queries), one_by_one(index, data.queries, deny=deny))
    print(f"deny 100,000: {denying / plain:.2f} x the time")


def changes(data: Any, build: Build) -> None:
    import bbc

    fresh, base, queries, rng = build(data), data.base, data.queries, np.random.default_rng(0)

    def report(what: str, index: Any) -> None:
        before, after = in_turns(one_by_one(fresh, queries), one_by_one(index, queries))
        print(f"{what}: {after / before:.2f} x a fresh build's query time, recall {own_recall(index, queries):.4f}")

    index = bbc.Index.build(base[:0])
    took = sum(seconds(partial(index.add, part)) for part in np.array_split(base, 200))
    report(f"grown in 200 calls ({took:.0f} s)", index)
    index.compact()
    for ids in np.array_split(rng.permutation(len(base))[: len(base) // 5], 20):
        index.add(base[np.sort(ids)], np.sort(ids), replace=True)
    report("20% replaced", index)
    batches = [base[np.sort(rng.choice(len(base), 1000))] for _ in range(11)]
    at_once = [seconds(partial(index.add, rows)) for rows in batches[1:]]
    apart = sum(seconds(partial(index.add, row[None])) for row in batches[0])
    print(f"add 1,000: median {1000 * statistics.median(at_once):.0f} ms, most {1000 * max(at_once):.0f} ms", end="")
    print(f"; one at a time {1000 * apart:.0f} ms")
    index.remove(np.arange(len(base), len(index)))
    index.compact()
    report("compacted", index)


def building(data: Any, _: Build) -> None:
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
    print(f"build on all threads: {ours:.1f} s; Faiss {theirs:.1f} s: {ours / theirs:.2f} of its time")


def list_counts(data: Any, build: Build) -> None:
    """The default number of lists beside a third of it and twice it."""
    import bbc

    default = build(data)
    for nlist in (default.nlist // 3, 2 * default.nlist):
        other = bbc.Index.build(data.base, nlist=nlist)
        usual, changed = in_turns(one_by_one(default, data.queries), one_by_one(other, data.queries))
        print(f"{nlist} lists: {changed / usual:.2f} x the query time of {default.nlist}", end="")
        print(f", recall {own_recall(other, data.queries):.4f} for {own_recall(default, data.queries):.4f}", flush=True)
        del other


def generate(path: Path, size: tuple[int, int], dtype: Any, seed: int) -> None:
    """Overlapping clusters in 24 dimensions, spread over more with a little noise."""
    (rows, dim), shape, rng = size, np.random.default_rng(0), np.random.default_rng(seed)
    centres, basis = shape.standard_normal((2000, 24), np.float32), shape.standard_normal((24, dim), np.float32)
    noise = shape.standard_normal((1 << 17, dim), np.float32)
    out = np.lib.format.open_memmap(path, "w+", dtype, size)
    for part in np.array_split(out, rows // 10_000 + 1):
        points = centres[rng.integers(2000, size=len(part))] + 0.7 * rng.standard_normal((len(part), 24), np.float32)
        part[:] = points @ basis + noise[rng.integers(len(noise), size=len(part))]


def scaling(data: Any, _: Build) -> None:
    """Builds 2 and 20 million generated rows from a file into a file. The data set only lends its folder."""
    import bbc

    with tempfile.TemporaryDirectory(dir=data.cached("")) as name:
        folder, searches = Path(name), []
        generate(folder / "query.npy", (100, 96), np.float32, 1)
        for rows in (2_000_000, 20_000_000):
            generate(folder / "base.npy", (rows, 96), np.float32, 2)
            path = folder / f"{rows}.bbc"
            took = seconds(partial(bbc.Index.build_file, folder / "base.npy", path))
            (folder / "base.npy").unlink()
            index, queries = bbc.Index.open(path, verify=True), np.load(folder / "query.npy")
            searches.append(one_by_one(index, queries))
            print(f"{rows} rows: built in {took:.1f} s, {path.stat().st_size} bytes, {index.nlist} lists", end="")
            print(f", recall {own_recall(index, queries):.4f}", flush=True)
        print("query, mapped:", " and ".join(f"{10 * took:.2f} ms" for took in in_turns(*searches)))


def bytes_read() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock * 512


def beyond_memory(data: Any, _: Build) -> None:
    """Builds and searches generated rows whose index is a tenth larger than this machine's memory."""
    import bbc

    dim, row_bytes = 768, 3564
    rows = int(1.1 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / row_bytes)
    with tempfile.TemporaryDirectory(dir=data.cached("")) as name:
        folder = Path(name)
        # Bytes keep the input small, and under cosine they are stored as floats.
        generate(folder / "query.npy", (1100, dim), np.int8, 1)
        generate(folder / "base.npy", (rows, dim), np.int8, 2)
        path, queries = folder / "large.bbc", np.load(folder / "query.npy")
        took = seconds(partial(bbc.Index.build_file, folder / "base.npy", path, metric="cosine"))
        (folder / "base.npy").unlink()
        index = bbc.Index.open(path)
        print(f"{rows} rows: built in {took:.0f} s, {path.stat().st_size} bytes, {index.nlist} lists", flush=True)
        runs: list[tuple[str, int, Callable[[], object]]] = [
            ("one query a call", 100, one_by_one(index, queries[:100])),
            ("1,000 a call", 1000, partial(index.search, queries[100:], K, threads=1)),
        ]
        for label, count, work in runs:
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            before, took = bytes_read(), seconds(work)
            print(
                f"{label}: {1000 * took / count:.1f} ms and {(bytes_read() - before) / count / 1e6:.1f} MB a query",
                flush=True,
            )
        print(f"recall {own_recall(index, queries[:20]):.4f}")


MEASUREMENTS: dict[str, Callable[[Any, Build], None]] = {
    "recall": recalls,
    "batch": batch,
    "threads": many_threads,
    "memory": memory,
    "mine": mining,
    "exclude": exclusions,
    "text-ids": text_ids,
    "open": opening,
    "filter": filters,
    "change": changes,
    "build": building,
    "lists": list_counts,
    "scale": scaling,
    "beyond-memory": beyond_memory,
}
