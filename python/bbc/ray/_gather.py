"""Gathers the top k from the shards while asking each for little more than its share.

Every shard first gives about k / shards rows. If a shard's last row is still in the merged top k,
the rows after it might be too, so that shard is asked again, for more. When no shard is left like
that, no row that was not sent can beat the k-th.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _native
from .._results import Neighbors
from ._shard import Answer, numbers_of

Requests: TypeAlias = dict[tuple[int, int], list[int]]
"""For a shard and a number of rows, the queries that want that many from it."""

Ask: TypeAlias = Callable[[Requests], list[Answer]]
"""Gives a batch of results for each request."""


def first_request(k: int, shards: int) -> int:
    """A shard's share of k, and a margin that makes a second request rare.

    Four deviations cover the luck of the deal, and 5% covers the shards' unequal recall.
    """
    share = k / shards
    return min(k, math.ceil(1.05 * share + 4 * math.sqrt(share)) + 1)


def gather(ask: Ask, queries: int, k: int, shards: int, largest: bool) -> list[Neighbors]:
    """The merged result of each query; `k` is at least 1."""
    first = first_request(k, shards)
    asked = [[first] * shards for _ in range(queries)]
    parts: list[dict[int, Neighbors]] = [{} for _ in range(queries)]
    merged: dict[int, Neighbors] = {}
    requests: Requests = {(shard, first): list(range(queries)) for shard in range(shards)}
    while requests:
        for ((shard, _), askers), answer in zip(requests.items(), ask(requests), strict=True):
            for query, scores, ids, recall in zip(askers, answer.scores, answer.ids, answer.recall, strict=True):
                parts[query][shard] = Neighbors(scores, ids, recall=recall)
        answered = sorted(set().union(*requests.values()))
        requests = defaultdict(list)
        for query in answered:
            merged[query], further = _merge(list(parts[query].values()), asked[query], k, largest)
            for shard, rows in further.items():
                asked[query][shard] = rows
                requests[shard, rows].append(query)
    return [merged[query] for query in range(queries)]


def _merge(parts: list[Neighbors], asked: list[int], k: int, largest: bool) -> tuple[Neighbors, dict[int, int]]:
    """The top k of the shards' rows, and how many to ask of each shard that may hold more of it."""
    scores = np.concatenate([part.scores for part in parts])
    ids = np.concatenate([part.ids for part in parts])
    best = _native.merge(scores, numbers_of(ids), k, largest)
    rank = np.full(len(ids), k)
    rank[best] = np.arange(len(best))

    ends = np.cumsum([len(part.ids) for part in parts])
    # A shard's unsent rows can only take the places after its last row.
    places = {
        shard: k - 1 - int(rank[ends[shard] - 1])
        for shard, part in enumerate(parts)
        if len(part.ids) == asked[shard] < k and rank[ends[shard] - 1] < k - 1
    }
    further = {}
    for shard, open_places in places.items():
        # Doubling bounds the rounds, and leaves so few sizes that queries still share requests.
        doublings = math.ceil(math.log2(1 + open_places / len(places) / asked[shard]))
        further[shard] = min(k, asked[shard] << doublings)
    used = np.bincount(np.searchsorted(ends, best, side="right"), minlength=len(parts))
    return Neighbors(scores[best], ids[best], recall=_recall(parts, used)), further


def _recall(parts: list[Neighbors], used: NDArray[np.intp]) -> float:
    """The estimate for a result that has so many rows of each part.

    A shard's misses thin out towards its best rows: on `tokens` and `floats`, about with the square of the share used.
    """
    shares = [(part.recall, rows, rows / len(part.ids)) for part, rows in zip(parts, used, strict=True) if rows]
    misses = sum((1 - recall) * rows * share**2 for recall, rows, share in shares)
    return float(1 - misses / max(used.sum(), 1))
