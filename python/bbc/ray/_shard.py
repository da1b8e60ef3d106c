"""The actor that holds one shard. It keeps nothing between calls, so that Ray may restart it at any time."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _ids, _native
from .._index import Index, search_scope
from .._native import FormatError
from .._types import Floats, Ids, Names, Numbers

_KEYED = np.dtype([("number", np.int64), ("text", object)])
PLACE = np.dtype([("number", np.int64), ("rank", np.uint32), ("score", np.float32), ("seed", np.int64)])
"""Where a row stands under a seed."""


def numbers_of(ids: Ids) -> Numbers:
    """What orders the equal scores of ids that a shard has sent."""
    return np.ascontiguousarray(ids["number"]) if ids.dtype.names else ids


def best_places(places: NDArray[Any], n: int, largest: bool) -> NDArray[np.intp]:
    """The positions of the best `n` distinct rows, best first."""
    numbers, ranks, scores = (np.ascontiguousarray(places[field]) for field in ("number", "rank", "score"))
    return _native.best_places(numbers, ranks, -scores if largest else scores, n)


class _KeyedIndex(Index):
    """An index of text ids that gives the number of each row too."""

    __slots__ = ()

    @staticmethod
    def _named(numbers: Numbers, names: Names) -> Ids:
        ids = np.empty(numbers.shape, _KEYED)
        ids["number"], ids["text"] = numbers, _ids.named(numbers, names)
        return ids


class Answer(NamedTuple):
    """A result for each query, best first. Their lengths may differ."""

    scores: Sequence[Floats] | Floats
    ids: Sequence[Ids] | Ids
    recall: Sequence[float] | Floats
    seconds: float


class Shard:
    """It opens its file on first use, since Ray never restarts an actor whose constructor failed."""

    def __init__(self, path: Path, rows: int, text_ids: bool, mmap: bool, threads: int) -> None:
        self._path, self._rows, self._text_ids, self._mmap, self._threads = path, rows, text_ids, mmap, threads
        self._index: Index | None = None

    def _opened(self) -> Index:
        if self._index is None:
            index = (_KeyedIndex if self._text_ids else Index).open(self._path, mmap=self._mmap)
            if len(index) != self._rows:
                raise FormatError(f"it has {len(index)} rows, but the manifest says {self._rows}")
            if len(index) and index.has_text_ids != self._text_ids:
                raise FormatError("its kind of id is not the manifest's")
            self._index = index
        return self._index

    def open(self) -> None:
        self._opened()

    def ping(self) -> None:
        """Runs on a thread of its own, so it returns even during a search."""

    def search(
        self, queries: Floats, k: int, recall: float, exclude: list[Ids] | None, allow: Ids | None, deny: Ids | None
    ) -> Answer:
        index, start = self._opened(), time.process_time()
        allowed, denied = (None if ids is None else index.select(ids) for ids in (allow, deny))
        options: dict[str, Any] = {"recall": recall, "allow": allowed, "deny": denied, "threads": self._threads}
        found = index.search(queries, k, exclude=exclude, progress=False, **options)
        if exclude is None or found.ids.shape[1] == k:
            return Answer(found.scores, found.ids, found.recall, time.process_time() - start)
        # A batch is cut to its shortest result, but other shards may fill that one.
        each = [index.search(query, k, exclude=[own], **options) for query, own in zip(queries, exclude, strict=True)]
        scores, ids = zip(*each, strict=True)
        return Answer(scores, ids, [found.recall for found in each], time.process_time() - start)

    def mine_by_score(self, seeds: Floats, n: int, recall: float, allow: Ids | None, deny: Ids | None) -> Answer:
        """One result, whose ids are records with a `seed`."""
        start, scope = time.process_time(), search_scope(recall, allow, deny, self._threads)
        mined, _ = self._opened()._mine(seeds, n, "score", scope, False)
        rows = np.empty(len(mined.ids), [("number", np.int64), ("id", mined.ids.dtype), ("seed", np.int64)])
        rows["number"], rows["id"], rows["seed"] = numbers_of(mined.ids), mined.ids, mined.seeds
        return Answer([mined.scores], [rows], [recall], time.process_time() - start)

    def eligible(self, most: int, allow: Ids | None, deny: Ids | None) -> int:
        """The rows that a filter leaves, counted up to `most`."""
        index = self._opened()
        if allow is None and deny is None:
            return min(most, len(index))
        return len(index.search_ids(np.ones(index.dim), most, recall=0.5, allow=allow, deny=deny))

    def depth(self, seeds: Floats, n: int, recall: float, allow: Ids | None, deny: Ids | None) -> int:
        """How far each seed has to go for this shard to give `n` distinct rows."""
        return self._opened()._mine(seeds, n, "rank", search_scope(recall, allow, deny, self._threads), False)[1]

    def sample(
        self, seeds: Floats, grid: Numbers, recall: float, allow: Ids | None, deny: Ids | None
    ) -> tuple[tuple[Floats, Numbers, int, float], tuple[Any, Numbers]]:
        """Searches up to the last rank of `grid`. The driver gets the rows at those ranks; all stay here."""
        answer = self.search(seeds, int(grid[-1]) + 1, recall, None, allow, deny)
        scores, numbers = np.asarray(answer.scores), numbers_of(np.asarray(answer.ids))
        sent = grid_within(grid, scores.shape[1])
        return (scores[:, sent], numbers[:, sent], scores.shape[1], answer.seconds), (scores, numbers)

    def place(
        self,
        found: tuple[Floats, Numbers],
        seeds: Numbers,
        ranks: tuple[Numbers, NDArray[np.float64], NDArray[np.float64]],
        held: NDArray[Any],
        n: int,
    ) -> tuple[Numbers, NDArray[Any]]:
        """Adds what `sample` found to the best rows so far. The driver gets their number at each rank.

        `ranks` has the ranks sampled here, what they are among all shards, and up to which one that holds.
        """
        (scores, numbers), (grid, overall, horizons) = found, ranks
        if numbers.size:
            local = np.arange(numbers.shape[1])
            rank = np.rint([np.interp(local, grid, own) for own in overall])
            known = rank <= horizons[:, None]
            new = np.empty(np.count_nonzero(known), PLACE)
            new["number"], new["rank"], new["score"] = numbers[known], rank[known], scores[known]
            new["seed"] = np.repeat(seeds, known.sum(axis=1))
            held = np.concatenate([held, new])
            held = held[best_places(held, n, self._opened().metric != "l2")]
        return np.bincount(held["rank"]), held

    def placed(self, held: NDArray[Any], last_rank: int) -> tuple[NDArray[Any], Ids]:
        """The places up to a rank, and their ids."""
        places = held[held["rank"] <= last_rank]
        numbers = numbers_of(places)
        return places, _ids.named(numbers, self._opened()._inner.names(numbers))


def grid_within(grid: Numbers, rows: int) -> Numbers:
    """The ranks of `grid` among so many rows, ending with the last row's."""
    return np.unique(np.minimum(grid, rows - 1)) if rows else grid[:0]
