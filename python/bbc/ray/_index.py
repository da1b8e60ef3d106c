"""The sharded index, as the driver sees it."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import ray
from numpy.typing import ArrayLike

from .. import _convert
from .._index import Index
from .._native import Selection
from .._types import Floats, Ids, IdsLike, Metric, Neighbors, Quantizer, Store, StrPath
from ._build import Settings, build_shards
from ._gather import Requests, gather
from ._layout import Manifest, group_by_shard
from ._shards import Answer, Shards

if TYPE_CHECKING:
    from ray.data import Dataset
    from typing_extensions import Self

# A large batch goes out in blocks, which bounds the rows in flight and the work that Ctrl-C leaves running.
_BLOCK_ROWS = 1 << 22
_BLOCK_QUERIES = 1024


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stats:
    """The work of all searches since the index was opened."""

    queries: int = 0
    requests: int = 0
    """How often a shard searched for a query: once for each shard and query, and again where it held more."""
    rows: int = 0
    """The rows that the shards sent."""
    shard_seconds: float = 0.0
    """The CPU time that the shards spent searching, summed."""


class ShardedIndex:
    """An index whose rows are spread over files, each searched by a Ray actor.

    Make one with `build` or `open`. It uses the Ray that the process is connected to, or starts a
    local one. Its actors end with `close`, a `with` block, or the last reference to it.
    """

    _manifest: Manifest
    _shards: Shards
    _blank: Index
    _stats: Stats

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("make a sharded index with ShardedIndex.build or ShardedIndex.open")

    @classmethod
    def build(
        cls,
        dataset: Dataset | StrPath | Iterable[StrPath],
        *,
        column: str | None = None,
        id_column: str | None = None,
        shards: int,
        path: StrPath,
        metric: Metric | None = None,
        quantizer: Quantizer = "rabitq",
        store: Store = "f32",
        nlist: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> ShardedIndex:
        """Builds the shards in parallel, without the vectors passing through the driver, and opens them.

        Args:
            dataset: A Ray Dataset, or files or folders that all nodes see, in Parquet or any other
                format that `bbc.read_vectors` reads.
            column: The column that holds the vectors. Files that have only one such column need none.
            id_column: A column of distinct integers. By default the ids are the row numbers, across
                the files in natural order or in the order of the Dataset.
            shards: The number of shards.
            path: A folder that all nodes see. An index in it is replaced only once the new one is whole.
            nlist: The number of lists in each shard.
            threads: The CPUs that build each shard; by default its share of the cluster's.

        The other arguments are those of `bbc.Index.build_file`.
        """
        shards = _convert.count("shards", shards)
        if not 1 <= shards <= 65_536:
            raise ValueError(f"shards must be from 1 to 65,536, but is {shards}")
        folder = _shared_folder(path)
        settings = Settings(metric, quantizer, store, nlist, seed, _threads(threads, shards))
        build_shards(dataset, column, id_column, shards, folder, settings, progress)
        return cls.open(folder)

    @classmethod
    def open(
        cls,
        path: StrPath,
        *,
        mmap: bool = True,
        threads: int | None = None,
        timeout: float = 120.0,
        actor_options: Mapping[str, Any] | None = None,
    ) -> ShardedIndex:
        """Starts one actor for each shard of the index in the folder `path`.

        Args:
            mmap: Whether each actor maps its file, or loads it.
            threads: The threads of each actor; by default its share of the cluster's CPUs.
            timeout: The seconds that an actor may take to start or restart before its shard counts
                as lost. It does not limit a search.
            actor_options: Ray's options for each actor. By default they are spread over the nodes
                and reserve no resources.

        Raises:
            ShardError: If a shard's file is missing or damaged, or its actor does not start.
        """
        if not timeout > 0:
            raise ValueError(f"timeout must be above 0, but is {timeout}")
        folder = _shared_folder(path)
        manifest = Manifest.read(folder)
        index = cls.__new__(cls)
        index._manifest, index._stats = manifest, Stats()
        index._blank = Index.build(np.empty((0, manifest.dim), np.float32), metric=manifest.metric, progress=False)
        threads = _threads(threads, len(manifest.rows))
        index._shards = Shards(folder, manifest, mmap, threads, timeout, actor_options or {})
        return index

    def search(
        self,
        queries: ArrayLike,
        k: int,
        *,
        recall: float = 0.95,
        exact: bool = True,
        allow: IdsLike | None = None,
        deny: IdsLike | None = None,
    ) -> Neighbors:
        """As `bbc.Index.search`, over all shards.

        Scores are exact whatever `exact` says: a merge by approximate ones would miss the recall target.

        Raises:
            ShardError: If a shard stays lost. A result is never partial.
        """
        if not self._shards.actors:
            raise ValueError("the index is closed")
        array = _convert.vectors("queries", queries)
        # An index without rows refuses bad input just as the shards would.
        self._blank.search(array, k, recall=recall)
        k = min(_convert.count("k", k), len(self))
        filters = list(zip(self._send_ids("allow", allow), self._send_ids("deny", deny), strict=True))

        batch = np.atleast_2d(array)
        if k == 0 or len(batch) == 0:
            shape = (*array.shape[:-1], k)
            return Neighbors(np.empty(shape, np.float32), np.empty(shape, np.int64), recall=1.0)
        estimates = np.empty(len(batch), np.float32)
        step = max(1, min(_BLOCK_QUERIES, _BLOCK_ROWS // k))
        found = None
        for start in range(0, len(batch), step):
            block = self._search_block(batch[start : start + step], k, recall, filters)
            if found is None:
                shape = (len(batch), len(block[0].ids))
                found = Neighbors(np.empty(shape, np.float32), np.empty(shape, np.int64), recall=estimates)
            for query, result in enumerate(block, start):
                found.scores[query], found.ids[query] = result
                estimates[query] = result.recall
        assert found is not None
        return found if array.ndim == 2 else Neighbors(found.scores[0], found.ids[0], recall=estimates)

    def search_ids(
        self,
        queries: ArrayLike,
        k: int,
        *,
        recall: float = 0.95,
        allow: IdsLike | None = None,
        deny: IdsLike | None = None,
    ) -> Ids:
        """As `search`, but only the ids, in no promised order. It costs the same, since merging needs scores."""
        return self.search(queries, k, recall=recall, allow=allow, deny=deny).ids

    def close(self) -> None:
        """Ends the actors. The files stay."""
        self._shards.close()

    @property
    def dim(self) -> int:
        """The length of each vector."""
        return self._manifest.dim

    @property
    def metric(self) -> Metric:
        """What "near" means."""
        return self._manifest.metric

    @property
    def shards(self) -> int:
        """The number of shards."""
        return len(self._manifest.rows)

    @property
    def stats(self) -> Stats:
        """The work of all searches since the index was opened."""
        return self._stats

    def __len__(self) -> int:
        return sum(self._manifest.rows)

    def __repr__(self) -> str:
        return (
            f"<bbc.ray.ShardedIndex: {len(self):,} rows, dim={self.dim}, metric={self.metric!r}, shards={self.shards}>"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _send_ids(self, name: str, values: IdsLike | None) -> list[Any]:
        """Each shard's part of a filter, put in Ray's object store once for all requests of a call."""
        if values is None:
            return [None] * self.shards
        if isinstance(values, Selection):
            raise TypeError(f"{name} must be an array of ids: a Selection cannot leave its process")
        ids = _convert.id_array(name, values).ravel()
        order, bounds = group_by_shard(ids, self.shards)
        return [ray.put(part) for part in np.split(ids[order], bounds[1:-1])]

    def _search_block(self, queries: Floats, k: int, recall: float, filters: list[tuple[Any, Any]]) -> list[Neighbors]:
        actors = self._shards.actors

        def ask(requests: Requests) -> list[Neighbors]:
            calls = [
                (shard, actors[shard].search.remote(queries[askers], rows, recall, *filters[shard]))
                for (shard, rows), askers in requests.items()
            ]
            answers: list[Answer] = [self._shards.result(shard, call) for shard, call in calls]
            self._count(
                requests=sum(len(answer.ids) for answer in answers),
                rows=sum(answer.ids.size for answer in answers),
                shard_seconds=sum(answer.seconds for answer in answers),
            )
            return [Neighbors(answer.scores, answer.ids, recall=answer.recall) for answer in answers]

        found = gather(ask, len(queries), k, self.shards, largest=self.metric != "l2")
        self._count(queries=len(queries))
        return found

    def _count(self, **more: Any) -> None:
        stats = self._stats
        self._stats = dataclasses.replace(stats, **{name: getattr(stats, name) + more[name] for name in more})


def _shared_folder(path: StrPath) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"{path}: the index needs a folder that is mounted on all nodes, not a URL")
    # Workers have working folders of their own.
    return Path(path).absolute()


def _threads(threads: int | None, shards: int) -> int:
    """The CPUs for one shard: as asked or its share, but no more than the largest node has."""
    if threads is not None and _convert.count("threads", threads) == 0:
        raise ValueError("threads must be at least 1")
    if not ray.is_initialized():
        ray.init()
    cpus = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
    return max(1, min(sum(cpus) // shards if threads is None else int(threads), max(cpus)))
