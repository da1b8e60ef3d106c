"""Mining over shards. The engine decides how far each seed is searched; this only asks the shards."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _native
from .._index import Index
from .._progress import Report
from .._results import Mined, Neighbors
from .._types import Floats, Ids, Metric, Numbers
from ._gather import Requests, gather
from ._layout import group_by_shard
from ._shard import Answer
from ._shards import Call, Shards

# The rows that the shards send for one block of seeds.
_BLOCK_ROWS = 1 << 22
# For a distinct result, so many times the rows are mined that seem to be needed.
_DISTINCT_RESERVE = 1.5


@dataclass(frozen=True)
class Mining:
    shards: Shards
    metric: Metric
    has_text_ids: bool
    seeds: Floats
    recall: float
    scopes: list[tuple[Any, Any, Any]]
    """For each shard, the negatives and its part of the filters."""
    counted: Callable[[list[Answer]], list[Answer]]
    report: Report | None

    def by_score(self, n: int) -> Mined:
        """A row's best score does not depend on other rows, so the shards' sets merge like the results of one query."""

        def ask(requests: Requests) -> list[Answer]:
            calls = (
                Call(shard, "mine_by_score", (self.seeds, rows, self.recall, *self.scopes[shard]))
                for shard, rows in requests
            )
            return self.counted(self.shards.ask(calls))

        ((scores, rows),) = gather(ask, 1, n, len(self.scopes), self.metric != "l2")
        return Mined((rows["id"]["text"] if self.has_text_ids else rows["id"]).copy(), scores, rows["seed"].copy())

    def by_rank(self, n: int) -> Mined:
        ids, costs, seeds = _native.mine_shards(self._search, len(self.seeds), n, self.recall)
        if self.has_text_ids:
            numbers, shards = np.divmod(ids, len(self.scopes))
            places = [np.flatnonzero(shards == shard) for shard in range(len(self.scopes))]
            ids = self._collect("names", numbers, places, np.empty(len(ids), object))
        return Mined(ids, self._flipped(costs), seeds)

    def distinct(self, best: Callable[[int], Mined], n: int, bound: float) -> Mined:
        """The first `n` of the `best` rows that repeat no earlier one. Their vectors are compared on the driver."""
        wanted = math.ceil(_DISTINCT_RESERVE * n)
        while True:
            mined = best(wanted)
            order, ends = group_by_shard(mined.ids, len(self.scopes))
            vectors = np.empty((len(mined.ids), self.seeds.shape[1]), np.float32)
            self._collect("get", mined.ids, np.split(order, ends[1:-1]), vectors)
            index = Index.build(vectors, metric=self.metric, progress=False)
            kept = np.delete(np.arange(len(index)), index.duplicates(bound, recall=self.recall, progress=False).ids)
            if len(kept) >= n or len(index) < wanted:
                return Mined(mined.ids[kept[:n]], mined.scores[kept[:n]], mined.seeds[kept[:n]])
            wanted = math.ceil(_DISTINCT_RESERVE * wanted * n / len(kept))

    def _search(self, numbers: NDArray[np.uint32], k: int, recall: float) -> Iterator[tuple[Numbers, Floats]]:
        step = max(1, _BLOCK_ROWS // k)
        for start in range(0, len(numbers), step):
            if self.report:
                self.report("mining", start, len(numbers))
            for scores, ids in self._search_block(self.seeds[numbers[start : start + step]], k, recall):
                yield ids, self._flipped(scores)

    def _search_block(self, seeds: Floats, k: int, recall: float) -> list[Neighbors]:
        def ask(requests: Requests) -> list[Answer]:
            calls = (
                Call(shard, "search_seeds", (seeds[askers], rows, recall, *self.scopes[shard]))
                for (shard, rows), askers in requests.items()
            )
            answers = self.counted(self.shards.ask(calls))
            if not self.has_text_ids:
                return answers
            # Texts are fetched at the end, so a row's number also names its shard.
            return [
                answer._replace(ids=[own * len(self.scopes) + shard for own in answer.ids])
                for (shard, _), answer in zip(requests, answers, strict=True)
            ]

        return gather(ask, len(seeds), k, len(self.scopes), self.metric != "l2")

    def _collect(self, method: str, ids: Ids, places: list[Any], out: NDArray[Any]) -> NDArray[Any]:
        """Fills each shard's `places` with its answer for the ids there."""
        answers = self.shards.ask(Call(shard, method, (ids[own],)) for shard, own in enumerate(places))
        for own, answer in zip(places, answers, strict=True):
            out[own] = answer
        return out

    def _flipped(self, values: Floats) -> Floats:
        """The costs of scores, and the scores of costs."""
        return values if self.metric == "l2" else np.float32(0) - values
