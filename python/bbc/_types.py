"""The result type, and names for the types of arguments."""

import os
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float32]
Ids: TypeAlias = NDArray[np.int64]
IdsLike: TypeAlias = ArrayLike | Iterable[int]
StrPath: TypeAlias = str | os.PathLike[str]

Metric: TypeAlias = Literal["l2", "ip", "cosine"]
Quantizer: TypeAlias = Literal["rabitq", "pq"]
Store: TypeAlias = Literal["f32", "f16", "none"]
Method: TypeAlias = Literal["auto", "greedy", "minimal", "early", "heap", "flat"]


class Neighbors(NamedTuple):
    """The best rows, best first, with equal scores ordered by id: 1-D for one query, 2-D for a batch."""

    scores: Floats
    """Squared distances, rising; or inner products or cosines, falling."""
    ids: Ids
    """The id of each score."""
