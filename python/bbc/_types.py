"""The result type, and names for the types of arguments."""

import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from typing_extensions import Self

Floats: TypeAlias = NDArray[np.float32]
Numbers: TypeAlias = NDArray[np.int64]
Ids: TypeAlias = NDArray[Any]
"""Of int64, or of objects that are strings."""
IdsLike: TypeAlias = ArrayLike | Iterable[int] | Iterable[str]
Names: TypeAlias = tuple[Numbers, list[str]] | None
"""The text ids of a result: for each of its rows, a position among the distinct strings."""
StrPath: TypeAlias = str | os.PathLike[str]

Metric: TypeAlias = Literal["l2", "ip", "cosine"]
Quantizer: TypeAlias = Literal["rabitq", "pq"]
Store: TypeAlias = Literal["f32", "f16", "none"]
Method: TypeAlias = Literal["auto", "greedy", "minimal", "early", "heap", "flat"]
MineBy: TypeAlias = Literal["rank", "score"]


class Table(Protocol):
    """A table of pyarrow, pandas, Polars, DuckDB or any other library that exports to Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class SparseMatrix(Protocol):
    """One of SciPy's."""

    def tocsr(self) -> Any: ...


VectorsLike: TypeAlias = ArrayLike | Table
ExcludeLike: TypeAlias = Iterable[IdsLike] | IdsLike | SparseMatrix


class Mined(NamedTuple):
    """Distinct rows, best first."""

    ids: Ids
    scores: Floats
    """The exact score of each row against its seed."""
    seeds: Numbers
    """The number of the seed that each row owes its place to."""


class _Pair(NamedTuple):
    scores: Floats
    """Squared distances, rising; or inner products or cosines, falling."""
    ids: Ids
    """The id of each score."""


class Neighbors(_Pair):
    """The best rows, best first, with equal scores ordered by id: 1-D for one query, 2-D for a batch.

    It is the pair `(scores, ids)`, and also knows its `recall`.
    """

    _recall: ArrayLike = math.nan

    def __new__(cls, scores: Floats, ids: Ids, *, recall: ArrayLike | None = None) -> "Self":
        neighbors = super().__new__(cls, scores, ids)
        if recall is not None:
            neighbors._recall = recall
        return neighbors

    @property
    def recall(self) -> Any:
        """The estimated share of the true neighbours that was found: a float, or a float32 array for a batch.

        It is 1 for exact search, and NaN for the paper's methods or fewer than 1,000 neighbours.
        """
        estimates = np.asarray(self._recall, np.float32)
        return estimates.item() if np.ndim(self.ids) < 2 else np.broadcast_to(estimates, np.shape(self.ids)[:-1]).copy()
