"""The index of documents with many vectors."""

from __future__ import annotations

import itertools
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _ids, _matrices, _native
from ._base import BaseIndex, Filter, build_settings, check_not_source, native_row_ids, open_source, search_scope
from ._convert import count, optional_count
from ._progress import progress_bar
from ._results import Neighbors
from ._types import DocumentsLike, ExcludeLike, Floats, Ids, IdsLike, Metric, Store, StrPath, VectorsLike, is_table


class DocumentIndex(BaseIndex):
    """Documents of many vectors each, such as ColBERT's, searched by MaxSim.

    A document's MaxSim is the sum, over the query's vectors, of the best score among the document's vectors.

    >>> import bbc
    >>> index = bbc.DocumentIndex.build([[[1, 0], [0, 1]], [[0.5, 0.5]]], ids=["a", "b"])
    >>> scores, ids = index.search([[1, 0], [0, 2]], 2)
    >>> scores.tolist(), ids.tolist()
    ([3.0, 1.5], ['a', 'b'])

    Ids, files, threads and errors are as for an `Index`, with documents in the place of rows.
    """

    __slots__ = ()
    _holds_documents = True

    @classmethod
    def build(
        cls,
        documents: DocumentsLike,
        *,
        column: str | None = None,
        id_column: str | None = None,
        metric: Metric = "ip",
        ids: IdsLike | None = None,
        store: Store = "f32",
        nlist: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> DocumentIndex:
        """Builds an index in memory.

        Args:
            documents: A list or an iterator of arrays of (vectors, dimensions), or a table. In a table, a document is
                a row with a list of vectors, or all rows with one id, in any order.
            column: The column of a table that holds the vectors, where it has several.
            id_column: The column of a table that holds the ids, in place of `ids`.
            metric: Inner product (`ip`) or `cosine`.
            ids: A distinct 64-bit integer or string for each document; by default their numbers.
            store: Keep the vectors without loss (`f32`), as half floats (`f16`) or in four bits a value (`4bit`).
            nlist: The number of lists; by default it follows the vectors.
            seed: The same documents and seed give the same index.

        Raises:
            ValueError: If an id is repeated, or a document is empty, of another width or not finite. It is named.
        """
        settings = build_settings(metric, "rabitq", store, nlist, seed, threads)
        with _input(documents, (column, id_column), ids) as (source, _), progress_bar(progress, "built") as report:
            return cls._wrap(source.build(settings, None, report))

    @classmethod
    def build_file(
        cls,
        source: StrPath | Iterable[StrPath] | DocumentsLike,
        path: StrPath,
        *,
        column: str | None = None,
        id_column: str | None = None,
        metric: Metric = "ip",
        ids: IdsLike | None = None,
        store: Store = "f32",
        nlist: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> DocumentIndex:
        """Builds into an index file without holding the vectors or the index in memory, and opens it.

        Args:
            source: Files or folders, or anything that `build` takes. An iterator is kept in a file beside `path`.
            path: The index file. One that exists is replaced only once the new one is whole.

        The other arguments are those of `build`.
        """
        settings = build_settings(metric, "rabitq", store, nlist, seed, threads)
        with (
            _input(source, (column, id_column), ids, path=path) as (read, _),
            progress_bar(progress, "built") as report,
        ):
            return cls._wrap(read.build(settings, path, report))

    def search(
        self,
        queries: VectorsLike,
        k: int,
        *,
        recall: float = 0.95,
        allow: Filter = None,
        deny: Filter = None,
        exclude: ExcludeLike | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Neighbors:
        """The `k` best documents of each query with their exact MaxSim, best first; all eligible ones if fewer.

        Args:
            queries: A 2-D array is one query, and gives 1-D results. A 3-D array, or a list of 2-D ones, is a batch.
                Rows of zeros are padding, and add nothing.
            recall: The mean share of the true top k documents to find. 1.0 is exact search.

        The other arguments are those of `Index.search`.
        """
        request = _request(k, search_scope(recall, allow, deny, threads))
        matrices, batch = _matrices.queries(queries, self.dim)
        excluded = None if exclude is None else _ids.groups("exclude", exclude, batch).native()
        with progress_bar(progress if batch else False, "searched") as report:
            (scores, numbers, estimates), names = _native.search_documents(
                self._inner, matrices, request, excluded, report
            )
        ids = self._named(numbers, names)
        return (
            Neighbors(scores[0], ids[0], recall=estimates)
            if batch is None
            else Neighbors(scores, ids, recall=estimates)
        )

    def rerank(
        self,
        queries: VectorsLike,
        candidates: ExcludeLike,
        k: int | None = None,
        *,
        recall: float = 0.95,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Neighbors:
        """As `search`, among each query's own candidates.

        Args:
            candidates: Ids for one query, or a collection of them for each of a batch. A repeated id counts once.
            k: By default, all are scored. If the results of a batch differ in length, its `scores` and `ids` are
                arrays that hold an array for each query.

        Raises:
            KeyError: If a candidate is not in the index.
        """
        request = _request(sys.maxsize if k is None else k, search_scope(recall, None, None, threads))
        matrices, batch = _matrices.queries(queries, self.dim)
        groups = _ids.groups("candidates", candidates, batch).native()
        with progress_bar(progress if batch else False, "ranked") as report:
            results = self._each(*_native.rerank_documents(self._inner, matrices, groups, request, report))
        if batch is None:
            return results[0]
        scores, ids = (
            _stacked([each.scores for each in results], np.float32),
            _stacked([each.ids for each in results], np.int64),
        )
        return Neighbors(scores, ids, recall=[each.recall for each in results])

    def add(
        self,
        documents: DocumentsLike,
        ids: IdsLike | None = None,
        *,
        column: str | None = None,
        id_column: str | None = None,
        replace: bool = False,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Ids:
        """Adds documents, in any form that `build` takes, and returns their ids.

        Args:
            ids: By default they count on from the highest id ever used. Text ids must be given.
            replace: Whether a document takes the place of the one that has its id. If not, that is a ValueError.
        """
        threads = optional_count("threads", threads)
        with (
            _input(documents, (column, id_column), ids, dim=self.dim) as (source, is_text),
            progress_bar(progress, "added") as report,
        ):
            return self._named(*source.add_to(self._inner, is_text, bool(replace), threads, report))

    def get(self, ids: IdsLike) -> Any:
        """A list with the stored vectors of each document; for a single id, its array.

        Raises:
            KeyError: If an id is not in the index.
        """
        array = _ids.id_array("ids", ids)
        values, lengths = _native.get_documents(self._inner, _ids.native(array))
        documents: list[Floats] = np.split(values.reshape(-1, self.dim), np.cumsum(lengths, dtype=np.intp))[:-1]
        return documents if array.ndim else documents[0]

    def __repr__(self) -> str:
        settings = f"dim={self.dim}, metric={self.metric!r}, store={self.store!r}"
        return f"<bbc.DocumentIndex: {len(self):,} documents, {settings}>"


def _request(k: int, scope: _native.Scope) -> _native.Request:
    return _native.Request(count("k", k), scope, None, True, "auto", None)


def _stacked(rows: list[NDArray[Any]], dtype: type) -> NDArray[Any]:
    if len(set(map(len, rows))) > 1:
        return np.fromiter(rows, object, len(rows))
    return np.stack(rows) if rows else np.empty((0, 0), dtype)


def _names_files(source: object) -> bool:
    first = source[0] if isinstance(source, Sequence) and not isinstance(source, str | bytes) and source else source
    return isinstance(first, str | bytes | os.PathLike)


@contextmanager
def _input(
    source: Any,
    columns: tuple[str | None, str | None],
    ids: IdsLike | None,
    *,
    dim: int | None = None,
    path: StrPath | None = None,
) -> Iterator[tuple[_native.DocumentInput, bool | None]]:
    """Also says whether the ids are text, if there are any. Only a build into a `path` reads files."""
    given = _ids.row_ids(ids, None)
    is_text = None if given is None or not given.size else _ids.is_text(given)
    if path is not None and isinstance(source, Iterator) and not is_table(source):
        head = list(itertools.islice(source, 1))
        source = [*head, *source] if _names_files(head) else itertools.chain(head, source)
    if is_table(source) or (path is not None and _names_files(source)):
        files = open_source(source, *columns, ids, documents=True, beside=path)
        if path is not None:
            check_not_source(path, source, files)
        is_text = is_text if columns[1] is None else files.has_text_ids()
        yield _native.DocumentInput.of_files(files, native_row_ids(given)), is_text
    elif columns != (None, None):
        raise TypeError(f"column and id_column need a table, not {type(source).__name__}")
    else:
        folder = None if path is None else os.path.dirname(os.path.abspath(path))
        with _matrices.document_input(source, given, dim, folder) as documents:
            yield documents, is_text
