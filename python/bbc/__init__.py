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

from ._files import read_vectors
from ._index import Index
from ._native import VERSION, FormatError, Selection, simd_backend
from ._top_k import top_k
from ._types import Mined, Neighbors

__all__ = ["FormatError", "Index", "Mined", "Neighbors", "Selection", "read_vectors", "simd_backend", "top_k"]
__version__: str = VERSION
del VERSION

# Pickles name a class by its module, which must outlast any change to the private ones.
Index.__module__ = Mined.__module__ = Neighbors.__module__ = __name__

if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        """Imports `bbc.ray` on first use, since Ray is optional and slow to load."""
        if name == "ray":
            return importlib.import_module(".ray", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
