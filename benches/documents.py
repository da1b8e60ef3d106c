#!/usr/bin/env python3
"""Time the search of documents with many vectors beside other libraries, on one thread.

    cargo xtask compare-documents passages
    cargo xtask compare-documents passages --measure search -k 1000 --systems tachiom

The folder holds base.npy, documents.npy, words.npy and query.npy, as datasets/make_passages.py writes them.
Recall is the share of the true top k by exact MaxSim. Each peer takes the fastest of its settings that reaches
the target, and bbc is tuned to the same recall. A peer that cannot reach it is timed near its best recall,
beside bbc's 4bit store. A peer that is not installed is left out.
Indexes and the peers' trials are cached in the folder's cache/.
"""

import argparse
import importlib.metadata
import itertools
import json
import multiprocessing
import os
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

for variable in "OMP_NUM_THREADS", "RAYON_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS":
    os.environ[variable] = "1"

import bbc  # noqa: E402
import numpy as np  # noqa: E402
from gauges import in_turns, megabytes, reset_peak, seconds  # noqa: E402
from tables import Rows, figure, publish, times  # noqa: E402

Array = Any
Search = Callable[..., Any]
"""From queries, k and the settings to each query's ids."""

QUERIES = 50
CANDIDATES = 2_000
# A peer that misses the target may give up so much of its best recall for speed.
SLACK = 0.01


@dataclass(frozen=True)
class Data:
    folder: Path

    @cached_property
    def base(self) -> Array:
        return np.load(self.folder / "base.npy")

    @cached_property
    def lengths(self) -> Array:
        return np.bincount(np.load(self.folder / "documents.npy"))

    @cached_property
    def documents(self) -> list[Array]:
        return np.split(self.base, np.cumsum(self.lengths)[:-1])

    @cached_property
    def queries(self) -> Array:
        return np.load(self.folder / "query.npy")[:QUERIES]

    @cached_property
    def truth(self) -> Array:
        starts = np.cumsum(self.lengths) - self.lengths
        scores = [np.maximum.reduceat(query @ self.base.T, starts, axis=1).sum(0) for query in self.queries]
        return np.argsort(np.negative(scores))

    def cached(self, name: str) -> Path:
        (self.folder / "cache").mkdir(exist_ok=True)
        return self.folder / "cache" / name


def recall(found: Any, truth: Array, k: int) -> float:
    return float(np.mean([np.isin(true[:k], ids).mean() for ids, true in zip(found, truth, strict=True)]))


@dataclass(frozen=True)
class System:
    build: Callable[[Data, str], object]
    load: Callable[[str], Search]
    settings: Callable[[int], Iterator[dict[str, Any]]] = lambda k: iter([{}])


def grid(**values: list[Any]) -> Iterator[dict[str, Any]]:
    return (dict(zip(values, each, strict=True)) for each in itertools.product(*values.values()))


def depths(k: int) -> list[int]:
    return sorted({int(k * factor) + extra for factor, extra in [(1, 20), (1.5, 50), (2.5, 150), (5, 500), (8, 2000)]})


def tensors(arrays: Any) -> list[Any]:
    import torch

    return [torch.from_numpy(array) for array in arrays]


def build_bbc(store: Any, data: Data, path: str) -> None:
    bbc.DocumentIndex.build_file(data.documents, path, store=store, threads=1)


def load_bbc(path: str) -> Search:
    index = bbc.DocumentIndex.open(path, mmap=False)
    return lambda queries, k, recall: index.search(queries, k, recall=recall, threads=1).ids


def build_tachiom(data: Data, path: str) -> None:
    from tachiom import Tachiom

    halves, words = data.base.astype(np.float16).view(np.uint16), np.load(data.folder / "words.npy")
    Tachiom.build_from_arrays(halves, words, data.lengths.astype(np.int32)).save(path)


def load_tachiom(path: str) -> Search:
    from tachiom import Tachiom

    index = Tachiom.load(path)

    def search(queries: Array, k: int, **settings: Any) -> Any:
        return index.batch_search(np.concatenate(queries), len(queries), k, num_threads=1, **settings)[1]

    return search


def open_plaid(path: str) -> Any:
    from fast_plaid.search import FastPlaid

    return FastPlaid(path, device="cpu")


def load_plaid(path: str) -> Search:
    index = open_plaid(path)

    def search(queries: Array, k: int, **settings: Any) -> Any:
        found = index.search(tensors(queries), k, show_progress=False, n_processes=1, **settings)
        return [[number for number, _ in hits] for hits in found]

    return search


def open_warp(path: str) -> Any:
    from xtr_warp import XTRWarp

    return XTRWarp(path, device="cpu")


def load_warp(path: str) -> Search:
    index = open_warp(path).load("cpu", mmap=False)

    def search(queries: Array, k: int, nprobe: int, **settings: Any) -> Any:
        settings |= {"nprobe": nprobe, "bound": max(128, 4 * nprobe), "centroid_score_threshold": 0.0}
        found = index.search(tensors(queries), k, num_threads=1, show_progress=False, **settings)
        return [[number for number, _ in hits] for hits in found]

    return search


OURS = {f"bbc-{store}": System(partial(build_bbc, store), load_bbc) for store in ("f32", "f16", "4bit")}
PEERS = {
    "tachiom": System(
        build_tachiom,
        load_tachiom,
        lambda k: grid(k_centroids=[10, 20, 50, 120, 300], k_docs_to_score=depths(k), alpha=[None, 0.45]),
    ),
    "fast-plaid": System(
        lambda data, path: open_plaid(path).create(tensors(data.documents)),
        load_plaid,
        # It scores a quarter of `n_full_scores` in full. A large k keeps its default probes: a trial takes minutes.
        lambda k: grid(
            n_ivf_probe=[2, 8, 32] if k < 1_000 else [8], n_full_scores=[4 * depth for depth in depths(k)[:4]]
        ),
    ),
    "xtr-warp-rs": System(
        lambda data, path: open_warp(path).create(tensors(data.documents), "cpu", show_progress=False),
        load_warp,
        lambda k: grid(nprobe=[8, 32, 128, 512], t_prime=[None, 20_000, 100_000], max_candidates=depths(k)[-1:]),
    ),
}
SYSTEMS = OURS | PEERS


def build_and_record(data: Data, name: str) -> None:
    path, _ = data.cached(name), data.documents
    shutil.rmtree(path, ignore_errors=True)
    before, start = reset_peak(), time.process_time()
    SYSTEMS[name].build(data, str(path))
    took = time.process_time() - start
    size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
    record = {"seconds": took, "bytes": size / len(data.base), "peak": megabytes("VmHWM") - before}
    data.cached(f"{name}.json").write_text(json.dumps(record))


def built(data: Data, name: str, again: bool = False) -> str:
    """The path of a system's index, which a process of its own builds."""
    if again or not data.cached(f"{name}.json").exists():
        child = multiprocessing.get_context("fork").Process(target=build_and_record, args=(data, name))
        child.start()
        child.join()
        if child.exitcode:
            raise SystemExit(f"{name} could not be built")
    return str(data.cached(name))


def measure_builds(data: Data, args: argparse.Namespace) -> Rows:
    """The peak is what a build has resident beyond the input, mapped files included."""
    for name in [*OURS, *args.systems]:
        built(data, name, again=name in OURS)
        record = json.loads(data.cached(f"{name}.json").read_text())
        headings = {"Build, CPU s": "seconds", "Bytes a vector": "bytes", "Peak, MB": "peak"}
        yield {"System": name} | {heading: figure(record[key]) for heading, key in headings.items()}


def best_setting(data: Data, name: str, search: Search, k: int, target: float) -> tuple[float, dict[str, Any]]:
    """Its recall comes first."""
    path = data.cached(f"{name}-k{k}.json")
    if not path.exists():
        trials = []
        for setting in PEERS[name].settings(k):
            found: list[Any] = []
            took = seconds(lambda: found.extend(search(data.queries, k, **setting)))  # noqa: B023
            trials.append((took, recall(found, data.truth, k), setting))
        path.write_text(json.dumps(trials))
    trials = json.loads(path.read_text())
    best = max(reached for _, reached, _ in trials)
    least = target if best >= target else best - SLACK
    _, reached, setting = min((trial for trial in trials if trial[1] >= least), key=lambda trial: trial[0])
    return reached, setting


def lowest_target(reaches: Callable[[float], bool]) -> float:
    low, high = 0.0, 1.0
    for _ in range(9):
        middle = (low + high) / 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


def measure_stores(data: Data, args: argparse.Namespace) -> Rows:
    """Milliseconds a query, and the recall."""
    for name in OURS:
        search, row = load_bbc(built(data, name)), {"System": name}
        for k in args.k:
            run = partial(search, data.queries, k, args.recall)
            row[f"k = {k:,}"] = f"{figure(1000 * in_turns(run)[0] / QUERIES)} ({recall(run(), data.truth, k):.3f})"
        yield row


def measure_searches(data: Data, args: argparse.Namespace) -> Rows:
    """A peer's milliseconds a query, its recall, and bbc's speed over it at that recall."""
    ours = {name: load_bbc(built(data, name)) for name in ("bbc-f32", "bbc-4bit")}
    for name in args.systems:
        theirs, row = PEERS[name].load(built(data, name)), {"Peer": name}
        for k in args.k:
            least, setting = best_setting(data, name, theirs, k, args.recall)
            own = partial(ours["bbc-f32" if least >= args.recall else "bbc-4bit"], data.queries, k)
            target = lowest_target(lambda target: recall(own(target), data.truth, k) >= least)  # noqa: B023
            took, peer = in_turns(partial(own, target), partial(theirs, data.queries, k, **setting))
            row[f"k = {k:,}"] = f"{figure(1000 * peer / QUERIES)} ({least:.3f}), {times(peer / took)}"
        yield row


def measure_scoring(data: Data, args: argparse.Namespace) -> Rows:
    """maxsim-cpu gets the better of its two calls. Gathering and padding its input is not timed."""
    import maxsim_cpu

    index, rng = bbc.DocumentIndex.open(built(data, "bbc-f32"), mmap=False), np.random.default_rng(0)
    for count, queries in (CANDIDATES, data.queries), (len(index), data.queries[:5]):
        candidates = [rng.permutation(len(index))[:count] for _ in queries]
        lists = [[data.documents[number] for number in each] for each in candidates]
        padded = np.stack([np.resize(each, (data.lengths.max(), index.dim)) for each in lists[0]])

        def score_all(score: Any, inputs: Any, queries: Array = queries) -> None:
            for query, documents in zip(queries, inputs, strict=True):
                score(query, documents)

        ours, *theirs = in_turns(
            partial(score_all, partial(index.rerank, threads=1), candidates),
            partial(score_all, maxsim_cpu.maxsim_scores_variable, lists),
            partial(score_all, maxsim_cpu.maxsim_scores, [padded] * len(queries)),
        )
        own, peer = (figure(1000 * took / len(queries)) for took in (ours, min(theirs)))
        yield {"Documents scored": f"{count:,}", "`rerank`, ms": own, "maxsim-cpu, ms": peer}


def generated(data: Data, count: int) -> Iterator[Array]:
    """Each is the start of one real document and the end of another, with noise of a fifth of a vector's length."""
    rng = np.random.default_rng(1)
    for first, second in rng.integers(len(data.documents), size=(count, 2)):
        start, end = data.documents[first], data.documents[second]
        vectors = np.concatenate([start[: len(start) // 2], end[len(end) // 2 :]])
        vectors += rng.standard_normal(vectors.shape, np.float32) * np.float32(0.2 / vectors.shape[1] ** 0.5)
        yield vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def measure_growth(data: Data, args: argparse.Namespace) -> Rows:
    """A query's time among ten times the documents over that among the first, and its recall there."""
    indexes = []
    for factor in 1, 10:
        path = data.cached(f"generated-{factor}.bbc")
        if not path.exists():
            bbc.DocumentIndex.build_file(generated(data, factor * len(data.documents)), path)
        indexes.append(bbc.DocumentIndex.open(path, mmap=False))
    truth, row = indexes[1].search(data.queries, max(args.k), recall=1.0).ids, {}
    for k in args.k:
        searches = [partial(index.search, data.queries, k, recall=args.recall, threads=1) for index in indexes]
        small, large = in_turns(*searches)
        row[f"k = {k:,}"] = f"{times(large / small)} ({recall(searches[1]().ids, truth, k):.3f})"
    yield row


MEASUREMENTS = {
    "build": measure_builds,
    "stores": measure_stores,
    "search": measure_searches,
    "score": measure_scoring,
    "growth": measure_growth,
}


def is_installed(package: str) -> bool:
    return any(importlib.metadata.distributions(name=package))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-k", type=int, nargs="+", default=[10, 100, 1_000])
    parser.add_argument("--systems", nargs="*", choices=PEERS, default=[name for name in PEERS if is_installed(name)])
    parser.add_argument("--recall", type=float, default=0.95)
    parser.add_argument("--measure", nargs="+", choices=MEASUREMENTS, default=list(MEASUREMENTS))
    parser.add_argument("--json", type=Path, help="also write the rows here")
    args = parser.parse_args()
    data = Data(args.folder)
    publish((row for name in args.measure for row in MEASUREMENTS[name](data, args)), args.json)


if __name__ == "__main__":
    main()
