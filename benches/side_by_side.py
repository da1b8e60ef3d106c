#!/usr/bin/env python3
"""Time large-k search systems side by side, each tuned to the same recall, on one thread.

    cargo xtask compare tokens -k 10000 --systems bbc bbc-ids faiss-pq scann
    cargo xtask compare tokens --measure threads open filter change build

The folder holds base.npy and query.npy. Ground truth, the peers' indexes and their tuned
settings are cached in its cache/ folder; bbc is built and tuned afresh on every run.
A peer starts from its entry in settings.json, and only its probes are tuned if that misses the recall.
A system's time is the median of rounds that take all systems in turn, until a minute has passed. Metric: L2.
With --batch, a peer gets the better of one call for all queries and a call for each.
`gemm` is exact search as people write it with NumPy: a matrix product, then the top k.
`--measure` times other things than single searches: see operations.py.
"""

import argparse
import itertools
import json
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from gauges import ENOUGH_SECONDS
from operations import MEASUREMENTS
from tables import publish

Array = Any  # Faiss and ScaNN have no types for what they return.

QUERIES = 100
ROUNDS = 5
GEMM_SCORES = 500_000_000
OVERSHOOT = 0.004
DIAL_STEPS = 2000
RERANK_FACTORS = (1.15, 1.3, 1.6, 2, 3, 5, 8, 14, 30)
MAX_SPARE_CANDIDATES = 80_000


@dataclass(frozen=True)
class Data:
    folder: Path
    index_file: Path | None = None

    @cached_property
    def base(self) -> Array:
        return np.load(self.folder / "base.npy", mmap_mode="r")

    @cached_property
    def queries(self) -> Array:
        return np.load(self.folder / "query.npy")[:QUERIES]

    @cached_property
    def batch(self) -> Array:
        """All queries. Recall is taken on the first of them, which are `queries`."""
        return np.load(self.folder / "query.npy")

    @property
    def is_unit(self) -> bool:
        return bool(np.allclose(np.linalg.norm(self.base[:1000], axis=1), 1, atol=1e-3))

    @property
    def lists(self) -> int:
        return min(4096, len(self.base) // 256)

    def cached(self, name: str) -> Path:
        (self.folder / "cache").mkdir(exist_ok=True)
        return self.folder / "cache" / name

    def known(self, name: str) -> Any:
        """A peer's setting from an earlier tuning, if there is one."""
        return json.loads(Path(__file__).with_name("settings.json").read_text()).get(f"{self.folder.name} {name}")

    def array(self, name: str, make: Callable[[], Array]) -> Array:
        if not self.cached(name).exists():
            np.save(self.cached(name), make())
        return np.load(self.cached(name))

    @cached_property
    def truth(self) -> Array:
        depth = min(100_000, len(self.base))
        return self.array("truth.npy", lambda: faiss.knn(self.queries, self.base, depth)[1])

    @cached_property
    def centroids(self) -> Array:
        def train() -> Array:
            kmeans = faiss.Kmeans(self.base.shape[1], self.lists, niter=10, max_points_per_centroid=64)
            kmeans.train(self.base)
            return kmeans.centroids

        return self.array("centroids.npy", train)

    def faiss_index(self, codec: str) -> Any:
        path = self.cached(f"faiss-{codec}.index")
        if not path.exists():
            index = faiss.index_factory(self.base.shape[1], f"IVF{self.lists},{codec}")
            faiss.extract_index_ivf(index).quantizer.add(self.centroids)
            index.train(self.base[:100_000])
            index.add(self.base)
            faiss.write_index(index, str(path))
        return faiss.read_index(str(path))

    def recall(self, found: Any, k: int) -> float:
        hits = 0
        for ids, truth in zip(found[:QUERIES], self.truth, strict=True):
            hits += np.isin(truth[:k], np.asarray(ids, np.int64)[:k], kind="table").sum()
        return float(hits / (k * len(self.truth)))


@dataclass
class System:
    """`search(queries, k, param, knob)` gives ids; `knobs` are the second settings to try.

    The search parameter is a whole number up to `max_param`: for the peers, the lists to probe.
    """

    search: Callable[[Array, int, int, Any], Any]
    knobs: tuple[Any, ...] = (None,)
    max_param: int = 0


def faiss_system(data: Data, codec: str) -> System:
    index = data.faiss_index(codec.format(half=data.base.shape[1] // 2))

    def search(queries: Array, k: int, nprobe: int, factor: float | None) -> Array:
        faiss.extract_index_ivf(index).nprobe = nprobe
        if factor:
            index.k_factor = factor
        return index.search(queries, k)[1]

    return System(search, RERANK_FACTORS if "," in codec else (None,))


def scann_system(data: Data, int8: bool) -> System:
    from scann import scann_ops_pybind as scann

    path = data.cached("scann-int8" if int8 else "scann")
    if not path.exists():
        unit = data.is_unit
        builder = scann.builder(np.array(data.base), 10, "dot_product" if unit else "squared_l2")
        builder = builder.tree(data.lists, 10, training_sample_size=64 * data.lists)
        builder = builder.score_ah(2, anisotropic_quantization_threshold=0.2 if unit else float("nan"))
        built = builder.reorder(100, quantize=int8).build()
        path.mkdir()
        built.serialize(str(path))
        del built
    index = scann.load_searcher(str(path))

    def search(queries: Array, k: int, nprobe: int, factor: float) -> Any:
        if len(queries) == 1:
            return [index.search(queries[0], k, int(k * factor), nprobe)[0]]
        return index.search_batched(queries, k, int(k * factor), nprobe)[0]

    return System(search, RERANK_FACTORS)


def rabitqlib_system(data: Data, bits: int) -> System:
    from rabitqlib import IvfIndex

    path = data.cached(f"rabitqlib-{bits}.index")
    if not path.exists():
        index = IvfIndex(data.base.shape[1], data.lists, nbits=bits, seed=0)
        index.set_centroids(data.centroids)
        index.add(data.base, fast_quantization=True)
        index.save(str(path))
    index = IvfIndex.load(str(path))
    return System(lambda queries, k, nprobe, _: index.search(queries, k, nprobe, num_threads=1)[0])


def lorann_system(data: Data) -> System:
    import lorann

    path, dim = data.cached("lorann.index"), data.base.shape[1]
    if not path.exists():
        distance = lorann.IP if data.is_unit else lorann.L2
        built = lorann.LorannIndex(np.array(data.base), data.lists, 128 if dim >= 200 else None, distance=distance)
        built.build()
        built.save(str(path))
        del built
    index = lorann.LorannIndex.load(str(path))

    def search(queries: Array, k: int, nprobe: int, factor: float) -> Array:
        return index.search(queries, k, nprobe, int(k * factor), return_distances=True, n_threads=1)[0]

    return System(search, RERANK_FACTORS)


def gemm_system(data: Data) -> System:
    import bbc
    from threadpoolctl import threadpool_limits

    base = np.array(data.base)
    half_norms = None if data.is_unit else np.einsum("ij,ij->i", base, base) / 2
    step = GEMM_SCORES // len(base)
    buffer = np.empty((step, len(base)), np.float32)

    def search(queries: Array, k: int, *_: Any) -> Array:
        found = []
        with threadpool_limits(1):
            for part in np.split(queries, range(step, len(queries), step)):
                scores = np.matmul(part, base.T, out=buffer[: len(part)])
                if half_norms is not None:
                    scores -= half_norms
                found += [bbc.top_k(row, k, largest=True).ids for row in scores]
        return np.stack(found)

    return System(search)


@cache
def bbc_index(data: Data) -> Any:
    import bbc

    if not data.index_file:
        return bbc.Index.build(data.base)
    if not data.index_file.exists():
        bbc.Index.build_file(data.folder / "base.npy", data.index_file)
    return bbc.Index.open(data.index_file, mmap=False)


def bbc_system(data: Data, output: str) -> System:
    index = bbc_index(data)

    def search(queries: Array, k: int, param: int, _: None) -> Array:
        recall = 1.0 if output == "all" else min(0.9999, 0.8 + 0.2 * param / DIAL_STEPS)
        if output == "ids":
            return index.search_ids(queries, k, recall=recall, threads=1)
        return index.search(queries, k, recall=recall, exact=output != "approximate", threads=1)[1]

    return System(search, max_param=DIAL_STEPS)


SYSTEMS: dict[str, Callable[[Data], System]] = {
    "bbc": lambda data: bbc_system(data, "exact"),
    "bbc-approx": lambda data: bbc_system(data, "approximate"),
    "bbc-ids": lambda data: bbc_system(data, "ids"),
    "bbc-exact": lambda data: bbc_system(data, "all"),
    "gemm": gemm_system,
    "lorann": lorann_system,
    "faiss-flat": lambda data: faiss_system(data, "Flat"),
    "faiss-sq8": lambda data: faiss_system(data, "SQ8"),
    "faiss-pq": lambda data: faiss_system(data, "PQ{half}x4fs,RFlat"),
    "faiss-pqr": lambda data: faiss_system(data, "PQ{half}x4fsr,RFlat"),
    "faiss-rabitq": lambda data: faiss_system(data, "RaBitQfs,RFlat"),
    "scann": lambda data: scann_system(data, int8=False),
    "scann-int8": lambda data: scann_system(data, int8=True),
    "rabitqlib-7": lambda data: rabitqlib_system(data, 7),
    "rabitqlib-32": lambda data: rabitqlib_system(data, 32),
}


def timed(system: System, data: Data, k: int, setting: list[Any], batch: bool) -> tuple[float, Any]:
    """Milliseconds a query, and the ids found."""
    groups = [data.batch] if batch else data.queries[:, None]
    start = time.perf_counter()
    found = [row for group in groups for row in system.search(group, k, *setting)]
    return (time.perf_counter() - start) * 1000 / len(found), found


def tune(system: System, data: Data, k: int, target: float, guess: int = 0) -> list[Any] | None:
    """The fastest [param, knob] that reaches the target. A smaller knob never needs a smaller param."""
    max_param = system.max_param or data.lists
    best_ms, best = float("inf"), None
    low, high = 0, min(max_param, guess or max(8, 8 * k * data.lists // len(data.base)))
    for knob in sorted(system.knobs, reverse=True):
        if knob and knob > 3 and knob * k > MAX_SPARE_CANDIDATES:
            continue

        def attempt(param: int, knob: Any = knob) -> tuple[bool, float]:
            took, found = timed(system, data, k, [param, knob], batch=False)
            return data.recall(found, k) >= target, took

        reached, took = attempt(high)
        while not reached:
            if high == max_param or took > 1.2 * best_ms:
                return best
            low, high = high, min(max_param, high * 3 // 2 + 1)
            reached, took = attempt(high)
        while high - low > max(1, high // 50):
            middle = (low + high) // 2
            low, high = (low, middle) if attempt(middle)[0] else (middle, high)
        took = min(attempt(high)[1] for _ in range(2))
        if took < best_ms:
            best_ms, best = took, [high, knob]
    return best


def setting_for(name: str, system: System, data: Data, k: int, target: float) -> list[Any] | None:
    if name in ("gemm", "bbc-exact"):
        return [0, None]
    if name.startswith("bbc"):
        return tune(system, data, k, target)
    path = data.cached(f"{name}-k{k}-r{target}.json")
    if not path.exists():
        setting = data.known(path.stem)
        if not setting:
            setting = tune(system, data, k, target)
        elif not target <= data.recall(system.search(data.queries, k, *setting), k) <= target + OVERSHOOT:
            setting = tune(replace(system, knobs=(setting[1],)), data, k, target, guess=setting[0] * 11 // 10)
        path.write_text(json.dumps(setting))
    cached: list[Any] | None = json.loads(path.read_text())
    return cached


def compare(
    data: Data, names: list[str], ks: list[int], targets: list[float], batch: bool, rounds: int
) -> list[dict[str, Any]]:
    _ = data.truth
    systems = {name: SYSTEMS[name](data) for name in names}
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    rows = []
    for target, k in itertools.product(targets, ks):
        settings = {name: setting_for(name, systems[name], data, k, target) for name in names}
        times: dict[str, list[float]] = {name: [] for name in names if settings[name]}
        recalls, end = {}, time.perf_counter() + ENOUGH_SECONDS
        for _ in itertools.takewhile(lambda _: time.perf_counter() < end, range(rounds)):  # noqa: B023
            for name, samples in times.items():
                took, found = timed(systems[name], data, k, settings[name] or [], batch)
                if batch and name != "gemm" and not name.startswith("bbc"):
                    took = min(took, timed(systems[name], data, k, settings[name] or [], batch=False)[0])
                samples.append(took)
                recalls[name] = data.recall(found, k)
        for name in names:
            ms = statistics.median(times[name]) if name in times else None
            row = {"system": name, "k": k, "target": target, "ms": ms}
            rows.append(row | {"recall": recalls.get(name), "setting": settings[name]})
            result = f"{ms:8.2f} ms  recall {recalls[name]:.4f}  {settings[name]}" if ms else "misses the recall"
            print(f"{data.folder.name} k={k:<6} {name:13} {result}", flush=True)
    faiss.omp_set_num_threads(threads)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-k", type=int, nargs="+", default=[10_000])
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=["bbc", "faiss-pq", "scann"])
    parser.add_argument("--recall", type=float, nargs="+", default=[0.95])
    parser.add_argument("--batch", action="store_true", help="pass all 1,000 queries in one call")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="the times that each system is timed")
    parser.add_argument("--json", type=Path, help="also write the rows here")
    parser.add_argument("--index", type=Path, help="load bbc's index from this file, which is built if need be")
    parser.add_argument("--measure", nargs="+", choices=MEASUREMENTS, help="time these, in place of searches")
    args = parser.parse_args()
    data = Data(args.folder, args.index)
    if args.measure:
        return publish((row for name in args.measure for row in MEASUREMENTS[name](data, bbc_index)), args.json)
    rows = compare(data, args.systems, args.k, args.recall, args.batch, args.rounds)
    if args.json:
        args.json.write_text(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()
