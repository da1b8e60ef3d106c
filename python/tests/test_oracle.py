"""The oracle fails what the documented tolerances do not allow."""

import numpy as np
import pytest
from oracle import check, check_recall

LINE = np.arange(2_000.0)[:, None]


def check_with_misses(k, misses, **expected):
    found = np.r_[: k - misses, len(LINE) - misses : len(LINE)].astype(np.int64)
    return check(LINE, LINE[:1], k, found[None], **expected)


@pytest.mark.parametrize(
    ("k", "allowed", "expected"),
    [(1_000, 14, {}), (999, 29, {}), (1_000, 29, {"changed": True}), (1_000, 29, {"eligible": np.arange(2_000)})],
)
def test_the_tolerance_follows_the_search(k, allowed, expected):
    check_with_misses(k, allowed, recall=0.99, **expected)
    with pytest.raises(AssertionError, match="recall"):
        check_with_misses(k, allowed + 2, recall=0.99, **expected)


def test_exact_search_may_miss_nothing():
    with pytest.raises(AssertionError, match="recall"):
        check_with_misses(1_000, 1, recall=1.0)


def test_a_wide_spread_buys_no_slack():
    with pytest.raises(AssertionError, match="recall"):
        check_recall([1.0] * 47 + [0.0] * 3, 0.95)
