"""An index for PyLate's `retrieve.ColBERT`. It imports neither PyLate nor torch."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from ._documents import DocumentIndex
from ._matrices import queries
from ._types import Floats, Store, StrPath

__all__ = ["Hit", "Index"]


class Hit(TypedDict):
    """A document that was found, in the form of PyLate's `RerankResult`."""

    id: Any
    score: float


class Index:
    """A `bbc.DocumentIndex` in the file `index_folder/index_name.bbc`, with the calls that PyLate makes.

    Every change is saved at once. Embeddings are NumPy arrays, torch tensors or lists.

    Args:
        override: Whether to delete an index of this name. If not, it is opened.
        store: How a new index keeps its vectors: `f32`, `f16` or `4bit`.
        recall: The mean share of the true top k that a search finds.
    """

    is_end_to_end_index = True

    def __init__(
        self,
        index_folder: StrPath = "indexes",
        index_name: str = "colbert",
        override: bool = False,
        *,
        store: Store = "f32",
        recall: float = 0.95,
    ) -> None:
        self._path = Path(index_folder, f"{index_name}.bbc")
        self._store, self._recall = store, recall
        os.makedirs(self._path.parent, exist_ok=True)
        if override:
            self._path.unlink(missing_ok=True)
        self._index = DocumentIndex.open(self._path) if self._path.exists() else None

    def add_documents(
        self, documents_ids: Any, documents_embeddings: Any, batch_size: int | None = None, **_: Any
    ) -> "Index":
        """Adds documents. One whose id is in the index replaces the old one. `batch_size` has no effect."""
        if isinstance(documents_ids, str | int):
            documents_ids = [documents_ids]
        if getattr(documents_embeddings, "ndim", None) == 2:
            documents_embeddings = [documents_embeddings]
        if self._index is not None:
            self._index.add(documents_embeddings, documents_ids, replace=True)
            self._index.save(self._path)
        elif len(documents_ids):
            self._index = DocumentIndex.build_file(
                documents_embeddings, self._path, ids=documents_ids, store=self._store
            )
        return self

    def remove_documents(self, documents_ids: Any) -> "Index":
        """Removes documents. Unknown ids are ignored."""
        if self._index is not None and self._index.remove(documents_ids):
            self._index.save(self._path)
        return self

    def __call__(self, queries_embeddings: Any, k: int = 10, subset: Sequence[Any] | None = None) -> list[list[Hit]]:
        """The best `k` documents of each query. `subset` has the ids to search: one list for all, or one for each."""
        index = self._opened()
        (rows, lengths), _ = queries(queries_embeddings, index.dim)
        each = np.split(rows, np.cumsum(lengths, dtype=np.intp))[:-1]
        if subset is None or not len(subset) or isinstance(subset[0], str | int | np.integer):
            found = list(zip(*index.search(each, k, recall=self._recall, allow=subset), strict=True))
        elif len(subset) == len(each):
            found = [
                index.search(query, k, recall=self._recall, allow=own) for query, own in zip(each, subset, strict=True)
            ]
        else:
            raise ValueError(f"subset has {len(subset)} lists of ids, but there are {len(each)} queries")
        return [
            [{"id": name, "score": score} for name, score in zip(ids.tolist(), scores.tolist(), strict=True)]
            for scores, ids in found
        ]

    def get_documents_embeddings(self, documents_ids: Sequence[Sequence[Any]]) -> list[list[Floats]]:
        """The stored vectors of each document, for each list of ids."""
        return [self._opened().get(list(ids)) for ids in documents_ids]

    def _opened(self) -> DocumentIndex:
        if self._index is None:
            raise ValueError(f"{self._path}: the index is empty; add documents first")
        return self._index
