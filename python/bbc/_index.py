"""The index."""

from __future__ import annotations

import operator
import os
from collections.abc import Iterable, Iterator
from typing import Any

from numpy.typing import ArrayLike, NDArray

from . import _convert, _native
from ._convert import count, optional_count
from ._files import open_files
from ._native import Selection
from ._progress import progress_bar
from ._types import Floats, Ids, IdsLike, Method, Metric, Neighbors, Quantizer, Store, StrPath

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_native.before_fork,
        after_in_parent=lambda: _native.after_fork(in_child=False),
        after_in_child=lambda: _native.after_fork(in_child=True),
    )


class Index:
    """Vectors arranged for finding the k nearest, where k may be very large.

    Make one with `build`, `build_file` or `open`. Vectors and queries are arrays of any real dtype
    and layout, or lists; they are never changed or kept. Every call releases the GIL, threads may
    search while another one adds or removes, and a call that fails changes nothing.

    Wherever there is a `threads` argument, None means the cores that the process may use, and the
    result does not depend on it. `progress` shows a bar; None means on a terminal or in a notebook.
    """

    __slots__ = ("__weakref__", "_inner")
    _inner: _native.Index

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("make an index with Index.build, Index.build_file or Index.open")

    @classmethod
    def _wrap(cls, native: _native.Index) -> Index:
        index = cls.__new__(cls)
        index._inner = native
        return index

    @classmethod
    def build(
        cls,
        vectors: ArrayLike,
        *,
        metric: Metric = "l2",
        ids: IdsLike | None = None,
        quantizer: Quantizer = "rabitq",
        store: Store = "f32",
        nlist: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Index:
        """Builds an index in memory.

        Args:
            vectors: An array of the shape (rows, dimensions). No rows at all is fine.
            metric: Squared distance (`l2`), inner product (`ip`) or `cosine`.
            ids: A distinct 64-bit integer for each row; by default the row numbers.
            quantizer: The codes that a search scans.
            store: Whether to keep the full vectors without loss (`f32`), as half floats (`f16`) or
                only as codes of one byte a dimension (`none`).
            nlist: The number of lists, lowered to what the rows allow; by default it follows the rows.
            seed: The same rows and seed give the same index.

        Raises:
            ValueError: If an id is repeated, or a value is not finite or larger than 1e15.
        """
        settings = build_settings(metric, quantizer, store, nlist, seed, threads)
        array = _convert.matrix("vectors", vectors)
        row_ids = _convert.row_ids(ids, len(array))
        with progress_bar(progress, "built") as report:
            if _convert.is_ready(array):
                return cls._wrap(settings.build_array(array, row_ids, report))
            return cls._wrap(settings.build_chunks(lambda: _chunks(array, row_ids), array.shape[1], None, report))

    @classmethod
    def build_file(
        cls,
        source: StrPath | Iterable[StrPath],
        path: StrPath,
        *,
        column: str | None = None,
        id_column: str | None = None,
        metric: Metric | None = None,
        ids: IdsLike | None = None,
        quantizer: Quantizer = "rabitq",
        store: Store = "f32",
        nlist: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Index:
        """Builds from vector files into an index file without holding either in memory, and opens it.

        Args:
            source: A file or a folder, or several, in any format that `read_vectors` reads.
            path: The index file. One that exists is replaced only once the new one is whole.
            column: The column or array that holds the vectors, where a file has several.
            id_column: The column that holds the ids, in place of `ids`.
            metric: By default the one that an ann-benchmarks file names, else `l2`.

        The other arguments are those of `build`.
        """
        if ids is not None and id_column is not None:
            raise ValueError("give ids or id_column, not both")
        files = open_files(source, column, id_column)
        if os.path.exists(path) and any(file.samefile(path) for file in files.paths()):
            raise ValueError(f"{os.fspath(path)}: the index would replace the vectors that it is built from")
        settings = build_settings(files.metric() if metric is None else metric, quantizer, store, nlist, seed, threads)
        with progress_bar(progress, "built") as report:
            return cls._wrap(settings.build_files(files, _convert.row_ids(ids, None), path, report))

    @classmethod
    def open(cls, path: StrPath, *, mmap: bool = True, verify: bool = False) -> Index:
        """Opens a saved index. Its file changes only on `save`.

        Args:
            mmap: Map the file, which opens at once, or load it, which searches faster.
            verify: Read the whole file and check every checksum.

        Raises:
            FormatError: If the file is no index, is damaged, or comes from a later version.
        """
        return cls._wrap(_native.Index.open(path, bool(mmap), bool(verify)))

    def save(self, path: StrPath) -> None:
        """Writes the index to a file, which changes in one step or not at all.

        To the path that the index was opened from, it writes about as much as has changed. If another writer
        has changed that file meanwhile, it is replaced whole.
        """
        self._inner.save(path)

    def search(
        self,
        queries: ArrayLike,
        k: int,
        *,
        recall: float = 0.95,
        nprobe: int | None = None,
        exact: bool = True,
        allow: Selection | IdsLike | None = None,
        deny: Selection | IdsLike | None = None,
        method: Method = "auto",
        candidates: int | None = None,
        threads: int | None = None,
    ) -> Neighbors:
        """The `k` nearest rows of each query, best first; all eligible rows if there are fewer.

        Args:
            queries: One vector, which gives 1-D results, or rows of vectors, which give 2-D ones.
            recall: The mean share of the true top k to find, whatever the queries. 1.0 is exact search.
            nprobe: A fixed number of lists to scan, in place of `recall`.
            exact: If false, return sooner, with scores whose mean error is under 1% of the k-th.
            allow: Return only these ids. `select` prepares a set that is used many times.
            deny: Return none of these ids.
            method: One of the paper's pipelines; all but `auto` need `nprobe`.
            candidates: The rows that `early` and `heap` re-rank on a PQ index.
        """
        request = self._request(k, recall, nprobe, exact, allow, deny, method, candidates, threads)
        scores, ids, estimates = self._inner.search(_convert.vectors("queries", queries), request)
        return Neighbors(scores, ids, recall=estimates)

    def search_ids(
        self,
        queries: ArrayLike,
        k: int,
        *,
        recall: float = 0.95,
        nprobe: int | None = None,
        allow: Selection | IdsLike | None = None,
        deny: Selection | IdsLike | None = None,
        method: Method = "auto",
        candidates: int | None = None,
        threads: int | None = None,
    ) -> Ids:
        """As `search`, but only the ids, in no promised order. This is the fastest search."""
        request = self._request(k, recall, nprobe, True, allow, deny, method, candidates, threads)
        return self._inner.search_ids(_convert.vectors("queries", queries), request)

    def search_range(
        self,
        query: ArrayLike,
        bound: float,
        *,
        recall: float = 0.95,
        limit: int | None = None,
        allow: Selection | IdsLike | None = None,
        deny: Selection | IdsLike | None = None,
    ) -> Neighbors:
        """The rows whose score for one query is `bound` or better, best first.

        Args:
            bound: The largest squared distance, or the smallest inner product or cosine.
            limit: Return at most this many rows, the best ones.

        The other arguments are those of `search`.
        """
        vector = _convert.vectors("query", query)
        if vector.ndim != 1:
            raise ValueError(f"search_range takes one query, but the shape is {vector.shape}")
        filters = self._selection("allow", allow), self._selection("deny", deny)
        scores, ids, estimate = self._inner.search_range(
            vector, bound, recall, optional_count("limit", limit), *filters
        )
        return Neighbors(scores, ids, recall=estimate)

    def calibrate(self, queries: ArrayLike, *, threads: int | None = None, progress: bool | None = None) -> None:
        """Tunes searches to queries like these, which can make them faster. `save` keeps it."""
        with progress_bar(progress, "calibrated") as report:
            self._inner.calibrate(_convert.vectors("queries", queries), optional_count("threads", threads), report)

    def add(
        self, vectors: ArrayLike, ids: IdsLike | None = None, *, replace: bool = False, threads: int | None = None
    ) -> Ids:
        """Adds one vector or rows of them, and returns their ids.

        Args:
            ids: By default they count on from the highest id ever used.
            replace: Whether a row takes the place of the one that has its id. If not, that is a ValueError.
        """
        array = _convert.vectors("vectors", vectors)
        return self._inner.add(array, _convert.row_ids(ids, None), bool(replace), optional_count("threads", threads))

    def remove(self, ids: IdsLike, *, threads: int | None = None) -> int:
        """Removes the rows with these ids, and returns how many there were. Unknown ids are ignored."""
        return self._inner.remove(_convert.id_array("ids", ids).ravel(), optional_count("threads", threads))

    def compact(self, *, threads: int | None = None, progress: bool | None = None) -> None:
        """Clusters the rows anew, and frees the space of removed ones."""
        with progress_bar(progress, "compacted") as report:
            self._inner.compact(optional_count("threads", threads), report)

    def get(self, ids: IdsLike) -> Floats:
        """The stored vector of each id (of unit length under `cosine`), along a new last axis.

        Raises:
            KeyError: If an id is not in the index.
        """
        array = _convert.id_array("ids", ids)
        return self._inner.get(array.ravel()).reshape(*array.shape, self.dim)

    def select(self, ids: IdsLike) -> Selection:
        """Prepares ids to pass as `allow` or `deny` many times. It stays valid when the index changes."""
        return self._inner.select(_convert.id_array("ids", ids).ravel())

    @property
    def dim(self) -> int:
        """The length of each vector."""
        return self._inner.dim

    @property
    def metric(self) -> Metric:
        """What "near" means."""
        return self._inner.metric

    @property
    def quantizer(self) -> Quantizer:
        """The codes that a search scans."""
        return self._inner.quantizer

    @property
    def store(self) -> Store:
        """How the full vectors are kept."""
        return self._inner.store

    @property
    def nlist(self) -> int:
        """The number of lists, which is the most that `nprobe` can mean."""
        return self._inner.nlist()

    def __len__(self) -> int:
        return self._inner.rows()

    def __repr__(self) -> str:
        return (
            f"<bbc.Index: {len(self):,} rows, dim={self.dim}, metric={self.metric!r}, "
            f"quantizer={self.quantizer!r}, store={self.store!r}, nlist={self.nlist}>"
        )

    def __getstate__(self) -> bytes:
        return self._inner.to_bytes()

    def __setstate__(self, state: bytes) -> None:
        self._inner = _native.Index.from_bytes(state)

    def _selection(self, name: str, ids: Selection | IdsLike | None) -> Selection | None:
        if ids is None or isinstance(ids, Selection):
            return ids
        return self._inner.select(_convert.id_array(name, ids).ravel())

    def _request(
        self,
        k: int,
        recall: float,
        nprobe: int | None,
        exact: bool,
        allow: Selection | IdsLike | None,
        deny: Selection | IdsLike | None,
        method: str,
        candidates: int | None,
        threads: int | None,
    ) -> _native.Request:
        return _native.Request(
            count("k", k),
            recall,
            optional_count("nprobe", nprobe),
            bool(exact),
            self._selection("allow", allow),
            self._selection("deny", deny),
            method,
            optional_count("candidates", candidates),
            optional_count("threads", threads),
        )


def build_settings(
    metric: str, quantizer: str, store: str, nlist: int | None, seed: int, threads: int | None
) -> _native.BuildSettings:
    """Checks the arguments that every kind of build has."""
    count("seed", seed)
    if operator.index(seed) >= 2**64:
        raise ValueError(f"seed must be below 2**64, but is {seed}")
    return _native.BuildSettings(
        metric, quantizer, store, optional_count("nlist", nlist), seed, optional_count("threads", threads)
    )


def _chunks(array: NDArray[Any], ids: Ids | None) -> Iterator[tuple[Floats, Ids | None]]:
    for rows, chunk in _convert.chunks(array):
        yield chunk, None if ids is None else ids[rows]
