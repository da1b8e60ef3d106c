"""The collector alone, for scores from anywhere."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _convert, _native
from ._results import Neighbors
from ._types import Ids


def top_k(scores: ArrayLike, k: int, *, largest: bool = False) -> Neighbors:
    """The exact `k` smallest, or largest, of `scores` along the last axis.

    The result equals the start of a stable sort: `ids` are positions, best first, and equal scores
    are ordered by position. Its `scores` are float32, unless that cannot hold every value of the
    input's dtype (float64, int32, int64): then they keep that dtype.

    Raises:
        ValueError: If a score is NaN.

    >>> top_k([0.5, 0.1, 0.9, 0.1], 3).ids
    array([1, 3, 0])
    """
    array = _convert.real_array("scores", scores)
    if array.ndim == 0:
        raise ValueError("scores must be an array, not one number")
    k = min(_convert.count("k", k), array.shape[-1])
    with np.errstate(all="ignore"):
        rounded = np.require(array, np.float32, ("C", "A"))
    if np.can_cast(array.dtype, np.float32):
        return Neighbors(*_native.top_k(rounded, k, bool(largest)), recall=1.0)

    # Rounding can make two scores equal but never swaps them. So the best rounded scores are the
    # best scores, unless the k-th rounds to the same as the next.
    best, ids = _native.top_k(rounded, k + 1, bool(largest))
    ids = _exact_order(array, ids, largest)[..., :k]
    if 0 < k < array.shape[-1]:
        for row in map(tuple, np.argwhere(best[..., k - 1] == best[..., k])):
            edge = best[row][k]
            contenders = np.flatnonzero(rounded[row] >= edge if largest else rounded[row] <= edge)
            ids[row] = _exact_order(array[row], contenders, largest)[:k]
    ids = np.ascontiguousarray(ids)
    return Neighbors(np.take_along_axis(array, ids, -1), ids, recall=1.0)


def _exact_order(scores: NDArray[Any], positions: Ids, largest: bool) -> Ids:
    """`positions`, stably sorted by their scores."""
    keys = np.take_along_axis(scores, positions, -1)
    if largest:
        # Negation would overflow on integers.
        keys = ~keys if keys.dtype.kind in "iu" else -keys
    return np.take_along_axis(positions, np.argsort(keys, kind="stable"), -1)
