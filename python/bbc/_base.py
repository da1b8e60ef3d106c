"""What an index of rows and one of documents share."""

from __future__ import annotations

import operator
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np

from . import _ids, _native
from ._convert import count, optional_count
from ._files import open_files
from ._native import Selection
from ._progress import Report, progress_bar
from ._results import Neighbors
from ._types import Floats, IdsLike, Metric, Names, Numbers, OnConflict, Store, StrPath, is_table

if TYPE_CHECKING:
    from typing_extensions import Self

Filter: TypeAlias = Selection | IdsLike | None

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_native.before_fork,
        after_in_parent=lambda: _native.after_fork(in_child=False),
        after_in_child=lambda: _native.after_fork(in_child=True),
    )


class ConflictWarning(UserWarning):
    """A save replaces what another writer has committed."""


class BaseIndex:
    __slots__ = ("__weakref__", "_inner")
    _inner: _native.Index
    _holds_documents: ClassVar[bool] = False
    _named = staticmethod(_ids.named)

    def __init__(self, *args: object, **kwargs: object) -> None:
        name = type(self).__name__
        raise TypeError(f"make an index with {name}.build, {name}.build_file or {name}.open")

    @classmethod
    def _wrap(cls, native: _native.Index) -> Self:
        index = cls.__new__(cls)
        index._inner = native
        return index

    def _each(self, found: list[tuple[Floats, Numbers, Floats]], names: Names) -> list[Neighbors]:
        """A result for each query."""
        ids = [numbers for _, numbers, _ in found]
        if names is not None and ids:
            ids = np.split(self._named(names[0], names), np.cumsum(list(map(len, ids[:-1])), dtype=np.intp))
        return [Neighbors(scores, own, recall=estimate) for (scores, _, estimate), own in zip(found, ids, strict=True)]

    @classmethod
    def open(cls, path: StrPath, *, mmap: bool = True, verify: bool = False) -> Self:
        """Opens a saved index. Its file changes only on `save`.

        Never overwrite or shorten a mapped file in place, as `cp` does: the system then kills the
        process with SIGBUS. To swap the file, rename another one over it, as `mv` does.

        Args:
            mmap: Map the file, which opens at once, or load it, which searches faster.
            verify: Read the whole file and check every checksum.

        Raises:
            FormatError: If the file is no index of this kind, is damaged, or comes from a later version.
        """
        return cls._wrap(_native.Index.open(path, bool(mmap), bool(verify), False, cls._holds_documents))

    @classmethod
    @contextmanager
    def edit(cls, path: StrPath, *, mmap: bool = True) -> Iterator[Self]:
        """Opens a saved index for a `with` block, and saves it if that ends without an exception.

        It waits for the writers' lock and holds it meanwhile, as the command does, so no update is lost.
        """
        path = os.path.abspath(path)
        index = cls._wrap(_native.Index.open(path, bool(mmap), False, True, cls._holds_documents))
        try:
            yield index
            index.save(path, on_conflict="error")
        finally:
            index._inner.unlock()

    def save(self, path: StrPath, *, on_conflict: OnConflict = "warn") -> None:
        """Writes the index to a file, which changes in one step or not at all.

        To the path that the index was opened from, it writes about as much as has changed.

        Args:
            on_conflict: What to do if another writer has changed that file meanwhile: `warn` with a
                `ConflictWarning` and replace it, or raise a `ConflictError` and write nothing. `edit` prevents that.
        """
        if on_conflict not in ("warn", "error"):
            raise ValueError(f"there is no on_conflict {on_conflict!r}; choose from warn, error")
        try:
            return self._inner.save(path, False)
        except _native.ConflictError as error:
            if on_conflict == "error":
                raise
            message = f"{error}; its changes are lost. Use {type(self).__name__}.edit to keep them"
        warnings.warn(message, ConflictWarning, stacklevel=2)
        return self._inner.save(path, True)

    def remove(self, ids: IdsLike, *, threads: int | None = None) -> int:
        """Removes the rows or documents with these ids, and returns how many there were. Unknown ids are ignored."""
        return self._inner.remove(_ids.native(_ids.id_array("ids", ids)), optional_count("threads", threads))

    def compact(self, *, threads: int | None = None, progress: bool | None = None) -> None:
        """Clusters the vectors anew, and frees the space of removed ones."""
        with progress_bar(progress, "compacted") as report:
            self._inner.compact(optional_count("threads", threads), report)

    def select(self, ids: IdsLike) -> Selection:
        """Prepares ids to pass as `allow` or `deny` many times. It stays valid when the index changes."""
        return _native.selection(_ids.native(_ids.id_array("ids", ids)))

    @property
    def dim(self) -> int:
        """The length of each vector."""
        return self._inner.dim

    @property
    def metric(self) -> Metric:
        """What "near" means."""
        return self._inner.metric

    @property
    def store(self) -> Store:
        """How the full vectors are kept."""
        return self._inner.store

    @property
    def has_text_ids(self) -> bool:
        """Whether the ids are strings."""
        return self._inner.has_text_ids()

    def __len__(self) -> int:
        return self._inner.rows()

    def __getstate__(self) -> bytes:
        return self._inner.to_bytes()

    def __setstate__(self, state: bytes) -> None:
        self._inner = _native.Index.from_bytes(state, self._holds_documents)


def _selection(name: str, ids: Filter) -> Selection | None:
    if ids is None or isinstance(ids, Selection):
        return ids
    return _native.selection(_ids.native(_ids.id_array(name, ids)))


def search_scope(recall: float, allow: Filter, deny: Filter, threads: int | None) -> _native.Scope:
    return _native.Scope(
        recall, _selection("allow", allow), _selection("deny", deny), optional_count("threads", threads)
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


def open_source(
    source: object,
    column: str | None,
    id_column: str | None,
    ids: object,
    documents: bool = False,
    *,
    beside: StrPath | None = None,
    report: Report | None = None,
) -> _native.VectorFiles:
    if ids is not None and id_column is not None:
        raise ValueError("give ids or id_column, not both")
    return open_files(source, column, id_column, documents, beside=beside, report=report)


def check_not_source(path: StrPath, source: object, files: _native.VectorFiles) -> None:
    if not is_table(source) and os.path.exists(path) and any(file.samefile(path) for file in files.paths()):
        raise ValueError(f"{os.fspath(path)}: the index would replace the vectors that it is built from")


def native_row_ids(values: IdsLike | None) -> Numbers | list[str] | None:
    ids = _ids.row_ids(values, None)
    return None if ids is None else _ids.native(ids)
