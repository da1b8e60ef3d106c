"""The searches that the measurements share: at k = 10,000 and the default recall, on one thread."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

K = 10_000


def singly(index: Any, queries: Any, k: int, **options: Any) -> None:
    for query in queries:
        index.search(query, k, **options)


def one_by_one(index: Any, queries: Any, **options: Any) -> Callable[[], None]:
    return partial(singly, index, queries, K, threads=1, **options)


def recall(found: Any, truth: Any) -> float:
    return float(np.mean([np.isin(true, ids, kind="table").mean() for ids, true in zip(found, truth, strict=True)]))


def own_recall(index: Any, queries: Any) -> float:
    return recall(index.search_ids(queries, K), index.search_ids(queries, K, recall=1.0))
