"""Time and memory, as Linux counts it."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

TURNS = 3
Build = Callable[[Any], Any]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(*works: Callable[[], object]) -> list[float]:
    turns = [[seconds(work) for work in works] for _ in range(TURNS)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def megabytes(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0]) * 1024 / 1e6


def reset_peak() -> float:
    """Lowers `VmHWM` to the megabytes that are resident now, and returns those."""
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")
