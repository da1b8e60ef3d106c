"""What the calls return."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._types import Floats, Ids, Numbers

if TYPE_CHECKING:
    from typing_extensions import Self


def _table(**columns: NDArray[Any]) -> Any:
    try:
        import pyarrow as pa
    except ImportError as error:
        raise ImportError("to_arrow needs pyarrow: pip install pyarrow") from error
    return pa.table(
        {name: pa.array(own, pa.large_string() if own.dtype == object else None) for name, own in columns.items()}
    )


class Duplicates(NamedTuple):
    """The rows that repeat a kept one, in the order in which they were gone through."""

    ids: Ids
    """Those of the rows to drop."""
    originals: Ids
    """For each, the id of a kept row that it repeats."""
    scores: Floats
    """The exact score between the two."""

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` with the columns `id`, `original` and `score`."""
        return _table(id=self.ids, original=self.originals, score=self.scores)


class Mined(NamedTuple):
    """Distinct rows, best first."""

    ids: Ids
    scores: Floats
    """The exact score of each row against its seed."""
    seeds: Numbers
    """The number of the seed that each row owes its place to."""

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` with the columns `id`, `score` and `seed`."""
        return _table(id=self.ids, score=self.scores, seed=self.seeds)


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
        if np.asarray(self.scores).dtype == object:
            return estimates.copy()
        return estimates.item() if np.ndim(self.ids) < 2 else np.broadcast_to(estimates, np.shape(self.ids)[:-1]).copy()

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` with the columns `query`, `rank`, `id` and `score`. Queries and ranks count from 0."""
        if self.scores.dtype == object:
            lengths, ids, scores = (
                np.array([*map(len, self.ids)]),
                np.concatenate(self.ids),
                np.concatenate(self.scores),
            )
        else:
            lengths, ids, scores = (
                np.full(self.ids.shape[:-1] or 1, self.ids.shape[-1]),
                self.ids.ravel(),
                self.scores.ravel(),
            )
        ranks = np.arange(len(ids)) - np.repeat(lengths.cumsum() - lengths, lengths)
        return _table(query=np.repeat(np.arange(len(lengths)), lengths), rank=ranks, id=ids, score=scores)
