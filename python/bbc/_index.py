"""The index."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from numpy.typing import NDArray

from . import _convert, _ids, _native
from ._base import BaseIndex, Filter, build_settings, check_not_source, native_row_ids, open_source, search_scope
from ._convert import count, optional_count
from ._files import read_all
from ._progress import progress_bar
from ._results import Duplicates, Mined, Neighbors
from ._types import (
    ExcludeLike,
    Floats,
    Ids,
    IdsLike,
    Method,
    Metric,
    MineBy,
    Numbers,
    Quantizer,
    Store,
    StrPath,
    Table,
    VectorsLike,
    is_table,
)


class Index(BaseIndex):
    """Vectors arranged for finding the k nearest, where k may be very large.

    Make one with `build`, `build_file` or `open`. Vectors and queries are arrays of any real dtype
    and layout, lists or tables; they are never changed or kept. Every call releases the GIL, threads
    may search while another one adds or removes, and a call that fails changes nothing.

    An index has integer ids or text ids. Text ids come out as arrays of dtype object.

    Wherever there is a `threads` argument, None means the cores that the process may use, and the
    result does not depend on it. `progress` shows a bar; None means on a terminal or in a notebook.
    """

    __slots__ = ()

    @classmethod
    def build(
        cls,
        vectors: VectorsLike,
        *,
        column: str | None = None,
        id_column: str | None = None,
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
            vectors: An array of the shape (rows, dimensions), or a table. No rows at all is fine.
            column: The column of a table that holds the vectors, where it has several.
            id_column: The column of a table that holds the ids, in place of `ids`.
            metric: Squared distance (`l2`), inner product (`ip`) or `cosine`.
            ids: A distinct 64-bit integer or string for each row; by default the row numbers.
            quantizer: The codes that a search scans.
            store: Whether to keep the full vectors without loss (`f32`), as half floats (`f16`) or
                only as codes of one byte a dimension (`none`).
            nlist: The number of lists, lowered to what the rows allow; by default it follows the rows.
            seed: The same rows and seed give the same index.

        Raises:
            ValueError: If an id is repeated, or a value is not finite or larger than 1e15.
        """
        settings = build_settings(metric, quantizer, store, nlist, seed, threads)
        table = _open_table(vectors, column, id_column, ids)
        with progress_bar(progress, "built") as report:
            if table is not None:
                return cls._wrap(settings.build_files(table, native_row_ids(ids), None, report))
            array = _convert.matrix("vectors", vectors)  # type: ignore[arg-type]
            row_ids = _ids.row_ids(ids, len(array))
            if _convert.is_ready(array):
                return cls._wrap(settings.build_array(array, None if row_ids is None else _ids.native(row_ids), report))
            return cls._wrap(settings.build_chunks(lambda: _chunks(array, row_ids), array.shape[1], None, report))

    @classmethod
    def build_file(
        cls,
        source: StrPath | Iterable[StrPath] | Table,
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
            source: Files, folders or a table, as for `read_vectors`. An Arrow stream is read once, into a
                nameless file beside `path`.
            path: The index file. One that exists is replaced only once the new one is whole.
            column: The column or array that holds the vectors, where a file has several.
            id_column: The column that holds the ids, in place of `ids`.
            metric: By default the one that an ann-benchmarks file names, else `l2`.

        The other arguments are those of `build`.
        """
        settings = build_settings("l2" if metric is None else metric, quantizer, store, nlist, seed, threads)
        with progress_bar(progress, "built") as report:
            files = open_source(source, column, id_column, ids, beside=path, report=report)
            check_not_source(path, source, files)
            if metric is None:
                settings = build_settings(files.metric(), quantizer, store, nlist, seed, threads)
            return cls._wrap(settings.build_files(files, native_row_ids(ids), path, report))

    def search(
        self,
        queries: VectorsLike,
        k: int,
        *,
        recall: float = 0.95,
        nprobe: int | None = None,
        exact: bool = True,
        allow: Filter = None,
        deny: Filter = None,
        exclude: ExcludeLike | None = None,
        method: Method = "auto",
        candidates: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Neighbors:
        """The `k` nearest rows of each query, best first; all eligible rows if there are fewer.

        Args:
            queries: One vector, which gives 1-D results, or rows of vectors, which give 2-D ones.
            recall: The mean share of the true top k to find, whatever the queries. 1.0 is exact search.
            nprobe: A fixed number of lists to scan, in place of `recall`.
            exact: If false, return sooner, with scores whose mean error is under 1% of the k-th.
            allow: Return only these ids. `select` prepares a set that is used many times.
            deny: Return none of these ids.
            exclude: For each query, ids that it must not return: one collection each, or a SciPy sparse
                matrix, whose stored columns they are. All results are as long as the shortest.
            method: One of the paper's pipelines; all but `auto` need `nprobe`.
            candidates: The rows that `early` and `heap` re-rank on a PQ index.
        """
        request = _request(k, search_scope(recall, allow, deny, threads), nprobe, exact, method, candidates)
        (scores, numbers, estimates), names = _search(self._inner.search, queries, request, exclude, progress)
        return Neighbors(scores, self._named(numbers, names), recall=estimates)

    def search_ids(
        self,
        queries: VectorsLike,
        k: int,
        *,
        recall: float = 0.95,
        nprobe: int | None = None,
        allow: Filter = None,
        deny: Filter = None,
        exclude: ExcludeLike | None = None,
        method: Method = "auto",
        candidates: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Ids:
        """As `search`, but only the ids, in no promised order. This is the fastest search."""
        request = _request(k, search_scope(recall, allow, deny, threads), nprobe, True, method, candidates)
        return self._named(*_search(self._inner.search_ids, queries, request, exclude, progress))

    def search_range(
        self,
        query: VectorsLike,
        bound: float,
        *,
        recall: float = 0.95,
        limit: int | None = None,
        allow: Filter = None,
        deny: Filter = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """The rows whose score is `bound` or better, best first.

        Args:
            query: One vector, which gives a `Neighbors`, or rows of vectors, which give a list of them.
            bound: The largest squared distance, or the smallest inner product or cosine.
            limit: Return at most this many rows for each query, the best ones.

        The other arguments are those of `search`.
        """
        array, scope = _convert.vectors("query", query), search_scope(recall, allow, deny, threads)
        with progress_bar(progress if array.ndim == 2 else False, "searched") as report:
            found, names = self._inner.search_range(array, bound, optional_count("limit", limit), scope, report)
        results = self._each(found, names)
        return results if array.ndim == 2 else results[0]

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
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Mined:
        """The best `n` distinct rows for all seeds together, best first; all eligible rows if there are fewer.

        Args:
            seeds: One vector, or rows of them.
            by: A row's place is its best `rank` under any seed, so that every seed gets its share;
                or its best `score`, so that dense regions win.
            avoid: Negatives. A row counts for a seed only if it scores better against that seed than against all
                of these. Ranks count only such rows, and there may be fewer than `n`.
            distinct: A bound. Going down the result, a row within it of an earlier one is passed over.
            recall: The share of the true set to find. 1.0 is exact.

        The other arguments are those of `search`.
        """
        array, scope = _convert.vectors("seeds", seeds), search_scope(recall, allow, deny, threads)
        wanted = count("n", n), by, None if avoid is None else self._negatives(avoid), distinct
        with progress_bar(progress, "mined") as report:
            (numbers, scores, owners), names = _native.mine(self._inner, array, wanted, scope, report)
        return Mined(self._named(numbers, names), scores, owners)

    def _negatives(self, avoid: VectorsLike) -> Floats | None:
        array = _convert.vectors("avoid", avoid)
        return array if len(array) else None

    def duplicates(
        self,
        bound: float,
        *,
        order: IdsLike | None = None,
        recall: float = 0.95,
        allow: Filter = None,
        deny: Filter = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Duplicates:
        """The rows to drop: going through the rows in order, one is kept unless a kept one is within the bound.

        So there are no chains: if a is near b and b near c, only b goes. Every pair is true.

        Args:
            bound: The largest squared distance, or the smallest inner product or cosine, of two duplicates.
            order: The ids to go through first, so that theirs are the copies that stay. The others follow by id.
            recall: The share of the true duplicates to find. 1.0 compares all pairs.

        The other arguments are those of `search`.
        """
        if isinstance(order, set | frozenset):
            raise TypeError("order must be a sequence of ids, and a set has no order")
        first = _ids.native(_ids.id_array("order", [] if order is None else order))
        scope = search_scope(recall, allow, deny, threads)
        with progress_bar(progress, "compared") as report:
            (numbers, scores), names = _native.duplicates(self._inner, bound, first, scope, report)
        ids, originals = self._named(numbers, names).reshape(2, -1)
        return Duplicates(ids, originals, scores)

    def calibrate(self, queries: VectorsLike, *, threads: int | None = None, progress: bool | None = None) -> None:
        """Tunes searches to queries like these, which can make them faster. `save` keeps it."""
        with progress_bar(progress, "calibrated") as report:
            self._inner.calibrate(_convert.vectors("queries", queries), optional_count("threads", threads), report)

    def add(
        self,
        vectors: VectorsLike,
        ids: IdsLike | None = None,
        *,
        column: str | None = None,
        id_column: str | None = None,
        replace: bool = False,
        threads: int | None = None,
    ) -> Ids:
        """Adds one vector, rows of them or a table, and returns their ids.

        Args:
            ids: By default they count on from the highest id ever used. Text ids must be given.
            column, id_column: As for `build`.
            replace: Whether a row takes the place of the one that has its id. If not, that is a ValueError.
        """
        table = _open_table(vectors, column, id_column, ids)
        array, own = (_convert.vectors("vectors", vectors), None) if table is None else read_all(table)
        given = _ids.row_ids(ids, None) if own is None else own
        # Nothing may fail once the rows are in.
        texts = given.copy() if given is not None and _ids.is_text(given) else None
        native_ids = None if given is None else _ids.native(given)
        numbers = self._inner.add(array, native_ids, bool(replace), optional_count("threads", threads))
        return numbers if texts is None else texts

    def get(self, ids: IdsLike) -> Floats:
        """The stored vector of each id (of unit length under `cosine`), along a new last axis.

        Raises:
            KeyError: If an id is not in the index.
        """
        array = _ids.id_array("ids", ids)
        return self._inner.get(_ids.native(array)).reshape(*array.shape, self.dim)

    @property
    def quantizer(self) -> Quantizer:
        """The codes that a search scans."""
        return self._inner.quantizer

    @property
    def nlist(self) -> int:
        """The number of lists, which is the most that `nprobe` can mean."""
        return self._inner.nlist()

    def __repr__(self) -> str:
        return (
            f"<bbc.Index: {len(self):,} rows, dim={self.dim}, metric={self.metric!r}, "
            f"quantizer={self.quantizer!r}, store={self.store!r}, nlist={self.nlist}>"
        )


def _request(
    k: int, scope: _native.Scope, nprobe: int | None, exact: bool, method: str, candidates: int | None
) -> _native.Request:
    nprobe, candidates = optional_count("nprobe", nprobe), optional_count("candidates", candidates)
    return _native.Request(count("k", k), scope, nprobe, bool(exact), method, candidates)


def _search(
    search: Any, queries: VectorsLike, request: _native.Request, exclude: ExcludeLike | None, progress: bool | None
) -> Any:
    array, excluded = _convert.vectors("queries", queries), None
    if exclude is not None:
        excluded = _ids.exclusions(exclude, array).native()
    if array.ndim == 1:
        return search(array, request, excluded, None)
    with progress_bar(progress, "searched") as report:
        return search(array, request, excluded, report)


def _open_table(vectors: object, column: str | None, id_column: str | None, ids: object) -> _native.VectorFiles | None:
    """None if `vectors` is a plain matrix."""
    names_columns = column is not None or id_column is not None
    if names_columns and not is_table(vectors):
        raise TypeError(f"column and id_column need a table, not {type(vectors).__name__}")
    return open_source(vectors, column, id_column, ids) if names_columns or _convert.needs_reader(vectors) else None


def _chunks(array: NDArray[Any], ids: Ids | None) -> Iterator[tuple[Floats, Numbers | None, list[str] | None]]:
    for rows, chunk in _convert.chunks(array):
        if ids is not None and _ids.is_text(ids):
            yield chunk, None, ids[rows].tolist()
        else:
            yield chunk, None if ids is None else ids[rows], None
