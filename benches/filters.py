"""The measurements of filters: random sets of rows, prepared by `select`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import faiss
import numpy as np
from gauges import Build, in_turns, seconds
from queries import K, one_by_one, recall
from tables import Rows, figure, times


def allowed(index: Any, queries: Any) -> Iterator[tuple[Any, Any, Any, float]]:
    """Masks of fewer and fewer rows, each with its selection, the true neighbours and bbc's recall."""
    rng = np.random.default_rng(0)
    for share in (0.5, 0.1, 0.01):
        mask = rng.random(len(index)) < share
        allow = index.select(np.flatnonzero(mask))
        truth = index.search_ids(queries, K, recall=1.0, allow=allow)
        yield mask, allow, truth, recall(index.search(queries, K, allow=allow).ids, truth)


def filters(data: Any, build: Build) -> Rows:
    index, queries = build(data), data.queries
    for mask, allow, _, reached in allowed(index, queries):
        plain, filtered = in_turns(one_by_one(index, queries), one_by_one(index, queries, allow=allow))
        yield {"Rows allowed": f"{mask.mean():.0%}", "time": times(filtered / plain), "recall": f"{reached:.3f}"}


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


def filters_beside_faiss(data: Any, build: Build) -> Rows:
    """Faiss takes part with brute force, IVF on floats and on bytes, and what earlier comparisons have cached.

    It needs only 0.95, or bbc's recall if that is lower.
    """
    index, queries = build(data), data.queries[:20]
    cached = {path.stem.removeprefix("faiss-") for path in data.cached("").glob("faiss-*.index")}
    peers = {f"IVF,{codec}": data.faiss_index(codec) for codec in sorted(cached | {"Flat", "SQ8"})}
    peers["Flat"] = faiss.IndexFlatL2(index.dim)
    peers["Flat"].add(data.base)
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    for mask, allow, truth, reached in allowed(index, queries):
        bits = np.packbits(mask, bitorder="little")
        name, theirs = fastest_faiss(peers, queries, faiss.IDSelectorBitmap(bits), truth, min(0.95, reached))
        own, peer = (1000 * took / len(queries) for took in in_turns(one_by_one(index, queries, allow=allow), theirs))
        yield {"Rows allowed": f"{mask.mean():.0%}", "bbc, ms": figure(own), "Faiss, ms": figure(peer), "by": name}
    faiss.omp_set_num_threads(threads)
