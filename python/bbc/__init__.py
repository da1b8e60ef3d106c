"""Nearest-neighbour search for large k: thousands to hundreds of thousands of results a query.

>>> import bbc, numpy as np
>>> vectors = np.random.default_rng(0).normal(size=(20_000, 32))
>>> scores, ids = bbc.Index.build(vectors, metric="cosine").search(vectors[0], 5_000)
>>> ids.shape
(5000,)
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from ._base import ConflictWarning
from ._documents import DocumentIndex
from ._files import read_vectors
from ._index import Index
from ._native import VERSION, ConflictError, FormatError, Selection, simd_backend
from ._results import Duplicates, Mined, Neighbors
from ._top_k import top_k

__all__ = [
    "ConflictError",
    "ConflictWarning",
    "DocumentIndex",
    "Duplicates",
    "FormatError",
    "Index",
    "Mined",
    "Neighbors",
    "Selection",
    "read_vectors",
    "simd_backend",
    "top_k",
]
__version__: str = VERSION
del VERSION

# Pickles name a class by its module, which must outlast any change to the private ones.
for _class in ConflictWarning, DocumentIndex, Duplicates, Index, Mined, Neighbors:
    _class.__module__ = __name__

if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        """Imports a submodule on first use. Ray is optional, and slow to load."""
        if name in ("pylate", "ray"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
