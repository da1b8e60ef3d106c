"""The actor that holds one shard. It keeps nothing between calls, so that Ray may restart it at any time."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _ids, _native
from .._base import search_scope
from .._index import Index
from .._native import FormatError
from .._types import Floats, Ids, Names, Numbers

_KEYED = np.dtype([("number", np.int64), ("text", object)])


def numbers_of(ids: Ids) -> Numbers:
    """What orders the equal scores of ids that a shard has sent."""
    return np.ascontiguousarray(ids["number"]) if ids.dtype.names else ids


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

    def mine_by_score(
        self, seeds: Floats, n: int, recall: float, avoid: Floats | None, allow: Ids | None, deny: Ids | None
    ) -> Answer:
        """One result, whose ids are records with a `seed`."""
        options: dict[str, Any] = {"recall": recall, "allow": allow, "deny": deny, "threads": self._threads}
        start, mined = (
            time.process_time(),
            self._opened().mine(seeds, n, by="score", avoid=avoid, progress=False, **options),
        )
        rows = np.empty(len(mined.ids), [("number", np.int64), ("id", mined.ids.dtype), ("seed", np.int64)])
        rows["number"], rows["id"], rows["seed"] = numbers_of(mined.ids), mined.ids, mined.seeds
        return Answer([mined.scores], [rows], [recall], time.process_time() - start)

    def search_seeds(
        self, seeds: Floats, k: int, recall: float, avoid: Floats | None, allow: Ids | None, deny: Ids | None
    ) -> Answer:
        """The numbers of the best rows that count for each seed."""
        start, scope = time.process_time(), search_scope(recall, allow, deny, self._threads)
        found = _native.search_seeds(self._opened()._inner, seeds, (k, "rank", avoid, None), scope)
        scores, numbers, _ = zip(*found, strict=True)
        return Answer(scores, numbers, [recall] * len(found), time.process_time() - start)

    def names(self, numbers: Numbers) -> Ids:
        return _ids.named(numbers, self._opened()._inner.names(numbers))

    def get(self, ids: Ids) -> Floats:
        return self._opened().get(ids)
