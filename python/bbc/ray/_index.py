"""The sharded index, as the driver sees it."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import ray

from .. import _convert, _ids
from .._base import Filter
from .._index import Index
from .._native import Selection
from .._progress import progress_bar
from .._results import Mined, Neighbors
from .._types import ExcludeLike, Floats, Ids, Metric, MineBy, Quantizer, Store, StrPath, VectorsLike
from ._build import Settings, build_shards
from ._gather import Requests, gather
from ._layout import Manifest, group_by_shard
from ._mine import Mining
from ._shard import Answer
from ._shards import Call, Shards, node_cpus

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
            id_column: A column of distinct integers or strings. By default the ids are the row numbers,
                across the files in natural order or in the order of the Dataset.
            shards: The number of shards.
            path: A folder that all nodes see. An index in it is replaced only once the new one is whole.
            nlist: The number of lists in each shard.
            threads: The CPUs that build each shard; by default its share of the cluster's. If so many
                do not come free, the shard reserves fewer.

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
            actor_options: Ray's options for each actor. By default they reserve no resources, and are
                spread evenly over the nodes that have CPUs.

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
        queries: VectorsLike,
        k: int,
        *,
        recall: float = 0.95,
        exact: bool = True,
        allow: Filter = None,
        deny: Filter = None,
        exclude: ExcludeLike | None = None,
        progress: bool | None = None,
    ) -> Neighbors:
        """As `bbc.Index.search`, over all shards.

        Scores are exact whatever `exact` says: a merge by approximate ones would miss the recall target.

        Raises:
            ShardError: If a shard stays lost. A result is never partial.
        """
        array = _convert.vectors("queries", queries)
        # An index without rows refuses bad input just as the shards would.
        self._blank.search(array, k, recall=recall, progress=False)
        k, batch = min(_convert.count("k", k), len(self)), np.atleast_2d(array)
        filters = self._filters(allow, deny)
        excluded = None if exclude is None else self._deal_exclusions(_ids.exclusions(exclude, array))

        scores: Floats = np.empty((len(batch), k), np.float32)
        ids: Ids = np.empty((len(batch), k), self._id_dtype)
        estimates, width = np.ones(len(batch), np.float32), k
        step = max(1, min(_BLOCK_QUERIES, _BLOCK_ROWS // max(1, k)))
        with progress_bar(progress if array.ndim == 2 else False, "searched") as report:
            for start in range(0, len(batch) if k else 0, step):
                block = slice(start, start + step)
                own = None if excluded is None else [lists[block] for lists in excluded]
                for query, found in enumerate(self._search_block(batch[block], k, recall, filters, own), start):
                    width = min(width, len(found.ids))
                    scores[query, :width], ids[query, :width] = found.scores[:width], self._own_ids(found.ids[:width])
                    estimates[query] = found.recall
                if report and start + step < len(batch):
                    report("searching", start + step, len(batch))
        shape = (*array.shape[:-1], width)
        scores, ids = (np.ascontiguousarray(whole[:, :width]).reshape(shape) for whole in (scores, ids))
        return Neighbors(scores, ids, recall=estimates)

    def search_ids(
        self,
        queries: VectorsLike,
        k: int,
        *,
        recall: float = 0.95,
        allow: Filter = None,
        deny: Filter = None,
        exclude: ExcludeLike | None = None,
        progress: bool | None = None,
    ) -> Ids:
        """As `search`, but only the ids, in no promised order. It costs the same, since merging needs scores."""
        return self.search(queries, k, recall=recall, allow=allow, deny=deny, exclude=exclude, progress=progress).ids

    def mine(
        self,
        seeds: VectorsLike,
        n: int,
        *,
        by: MineBy = "rank",
        avoid: VectorsLike | None = None,
        distinct: float | None = None,
        recall: float = 0.95,
        allow: Filter = None,
        deny: Filter = None,
        progress: bool | None = None,
    ) -> Mined:
        """As `bbc.Index.mine`, over all shards. With `distinct`, the driver holds the vectors of the result.

        Raises:
            ShardError: If a shard stays lost. A result is never partial.
        """
        array = np.atleast_2d(_convert.vectors("seeds", seeds))
        negatives = None if avoid is None else self._blank._negatives(avoid)
        self._blank.mine(array, n, by=by, avoid=negatives, distinct=distinct, recall=recall, progress=False)
        n, filters = min(_convert.count("n", n), len(self)), self._filters(allow, deny)
        if n == 0:
            return Mined(np.empty(0, self._id_dtype), np.empty(0, np.float32), np.empty(0, np.int64))
        sent = None if negatives is None else ray.put(negatives)
        scopes = [(sent, *own) for own in filters]
        with progress_bar(progress, "mined") as report:
            mining = Mining(self._shards, self.metric, self.has_text_ids, array, recall, scopes, self._counted, report)
            best = mining.by_rank if by.lower() == "rank" else mining.by_score
            mined = best(n) if distinct is None else mining.distinct(best, n, distinct)
        self._count(queries=len(array))
        return mined._replace(ids=mined.ids.astype(self._id_dtype, copy=False))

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
    def has_text_ids(self) -> bool:
        """Whether the ids are strings."""
        return self._manifest.text_ids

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

    @property
    def _id_dtype(self) -> type:
        return object if self.has_text_ids else np.int64

    def _own_ids(self, sent: Ids) -> Ids:
        return sent["text"] if self.has_text_ids else sent

    def _deal(self, ids: Ids) -> list[Ids]:
        """For each shard, the rising positions of its ids."""
        if ids.size and _ids.is_text(ids) != self.has_text_ids:
            raise TypeError(
                "the index has text ids, but integers were given"
                if self.has_text_ids
                else "the index has integer ids, but text was given"
            )
        order, bounds = group_by_shard(ids, self.shards)
        return np.split(order, bounds[1:-1])

    def _filters(self, allow: Filter, deny: Filter) -> list[tuple[Any, Any]]:
        """Each shard's part of both, put in Ray's object store once for all requests of a call."""
        if not self._shards.actors:
            raise ValueError("the index is closed")

        def send(name: str, values: Filter) -> list[Any]:
            if values is None:
                return [None] * self.shards
            ids = _ids.id_array(name, values.__reduce__()[1][0] if isinstance(values, Selection) else values).ravel()
            return [ray.put(ids[own]) for own in self._deal(ids)]

        return list(zip(send("allow", allow), send("deny", deny), strict=True))

    def _deal_exclusions(self, excluded: _ids.Groups) -> list[list[Ids]]:
        """For each shard and query, the ids to leave out."""
        parts = [(excluded.ids[own], np.searchsorted(own, excluded.bounds)) for own in self._deal(excluded.ids)]
        return [[ids[start:end] for start, end in itertools.pairwise(bounds)] for ids, bounds in parts]

    def _search_block(
        self, queries: Floats, k: int, recall: float, filters: list[tuple[Any, Any]], excluded: list[list[Ids]] | None
    ) -> list[Neighbors]:
        def call(shard: int, rows: int, askers: list[int]) -> Call:
            exclude = None if excluded is None else [excluded[shard][query] for query in askers]
            return Call(shard, "search", (queries[askers], rows, recall, exclude, *filters[shard]))

        def ask(requests: Requests) -> list[Answer]:
            return self._counted(self._shards.ask(call(*wanted, askers) for wanted, askers in requests.items()))

        found = gather(ask, len(queries), k, self.shards, largest=self.metric != "l2")
        self._count(queries=len(queries))
        return found

    def _counted(self, answers: list[Answer]) -> list[Answer]:
        self._count(
            requests=sum(len(answer.ids) for answer in answers),
            rows=sum(len(ids) for answer in answers for ids in answer.ids),
            shard_seconds=sum(answer.seconds for answer in answers),
        )
        return answers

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
    cpus = list(node_cpus().values()) or [1]
    return max(1, min(sum(cpus) // shards if threads is None else int(threads), max(cpus)))
