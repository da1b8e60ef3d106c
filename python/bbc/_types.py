"""Names for the types of arguments."""

import os
from collections.abc import Iterable
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float32]
Numbers: TypeAlias = NDArray[np.int64]
Ids: TypeAlias = NDArray[Any]
"""Of int64, or of objects that are strings."""
Names: TypeAlias = tuple[Numbers, list[str]] | None
"""The text ids of a result: for each of its rows, a position among the distinct strings."""
StrPath: TypeAlias = str | os.PathLike[str]

Metric: TypeAlias = Literal["l2", "ip", "cosine"]
Quantizer: TypeAlias = Literal["rabitq", "pq"]
Store: TypeAlias = Literal["f32", "f16", "none", "4bit"]
Method: TypeAlias = Literal["auto", "greedy", "minimal", "early", "heap", "flat"]
OnConflict: TypeAlias = Literal["warn", "error"]
MineBy: TypeAlias = Literal["rank", "score"]


class Table(Protocol):
    """A table of pyarrow, pandas, Polars, DuckDB or any other library that exports to Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class SparseMatrix(Protocol):
    """One of SciPy's."""

    def tocsr(self) -> Any: ...


def is_table(source: object) -> bool:
    """Whether `source` exports to Arrow, and is not a single column, which has one type."""
    kind = type(source)
    is_column = (hasattr(kind, "dtype") or hasattr(kind, "type")) and not hasattr(kind, "columns")
    return hasattr(source, "__arrow_c_stream__") and not is_column


IdsLike: TypeAlias = ArrayLike | Iterable[int] | Iterable[str] | Table
VectorsLike: TypeAlias = ArrayLike | Table
DocumentsLike: TypeAlias = Iterable[ArrayLike] | Table
ExcludeLike: TypeAlias = Iterable[IdsLike] | IdsLike | SparseMatrix
