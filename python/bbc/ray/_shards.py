"""The actors that hold the shards, and the driver's handle on them."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from .._index import Index
from .._native import FormatError
from .._types import Floats, Ids
from ._layout import Manifest, shard_file

# A query that kills its actor, for want of memory say, must not be tried for ever.
_RETRIES = 5


class ShardError(OSError):
    """A shard could not answer, so there is no whole result. `shard` is its number."""

    shard: int


class Answer(NamedTuple):
    scores: Floats
    ids: Ids
    recall: Floats
    seconds: float


class _Shard:
    """The actor. It opens its file on first use, since Ray never restarts an actor whose constructor failed."""

    def __init__(self, path: Path, rows: int, mmap: bool, threads: int) -> None:
        self._path, self._rows, self._mmap, self._threads = path, rows, mmap, threads
        self._index: Index | None = None

    def _opened(self) -> Index:
        if self._index is None:
            index = Index.open(self._path, mmap=self._mmap)
            if len(index) != self._rows:
                raise FormatError(f"it has {len(index)} rows, but the manifest says {self._rows}")
            self._index = index
        return self._index

    def open(self) -> None:
        self._opened()

    def search(self, queries: Floats, k: int, recall: float, allow: Ids | None, deny: Ids | None) -> Answer:
        index = self._opened()
        start = time.process_time()
        found = index.search(queries, k, recall=recall, allow=allow, deny=deny, threads=self._threads)
        return Answer(found.scores, found.ids, found.recall, time.process_time() - start)

    def ping(self) -> None:
        """Runs on a thread of its own, so it returns even during a search."""


class Shards:
    """One actor for each shard, which Ray restarts when it dies."""

    def __init__(
        self, folder: Path, manifest: Manifest, mmap: bool, threads: int, timeout: float, options: Mapping[str, Any]
    ) -> None:
        self._files = [shard_file(folder / manifest.build, shard) for shard in range(len(manifest.rows))]
        self._timeout = timeout
        defaults = {"num_cpus": 0, "scheduling_strategy": "SPREAD", "max_restarts": -1, "max_task_retries": _RETRIES}
        actor: Any = ray.remote(concurrency_groups={"ping": 1})(_Shard)  # type: ignore[call-overload]
        self.actors = [
            actor.options(**{**defaults, **options}).remote(file, rows, mmap, threads)
            for file, rows in zip(self._files, manifest.rows, strict=True)
        ]
        try:
            for shard, opening in enumerate([actor.open.remote() for actor in self.actors]):
                self.result(shard, opening)
        except BaseException:
            self.close()
            raise

    def result(self, shard: int, call: Any) -> Any:
        """Waits for a call on a shard for as long as its actor shows signs of life."""
        try:
            while not ray.wait([call], timeout=min(1, self._timeout))[0]:
                ping = self.actors[shard].ping.options(concurrency_group="ping").remote()
                if not ray.wait([call, ping], timeout=self._timeout)[0]:
                    raise GetTimeoutError(f"its actor has not run for {self._timeout:g} seconds")
            return ray.get(call)
        except RayError as error:
            cause = error.cause if isinstance(error, RayTaskError) else error
            reason = str(cause).strip().partition("\n")[0] or type(cause).__name__
            lost = ShardError(f"shard {shard} ({self._files[shard]}) cannot answer: {reason}")
            lost.shard = shard
            raise lost from error

    def close(self) -> None:
        actors, self.actors = self.actors, []
        if ray.is_initialized():
            for actor in actors:
                ray.kill(actor)
