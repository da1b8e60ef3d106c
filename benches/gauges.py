"""Time and memory, as Linux counts it."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

TURNS = 3
# Work that has run so long has averaged out the noise that turns are for.
ENOUGH_SECONDS = 60
Build = Callable[[Any], Any]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    results = []
    return seconds(lambda: results.append(work())), results[0]


def in_turns(*works: Callable[[], object]) -> list[float]:
    """The median seconds of each."""
    turns: list[list[float]] = []
    while len(turns) < TURNS and sum(map(sum, turns)) < ENOUGH_SECONDS:
        turns.append([seconds(work) for work in works])
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def megabytes(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0]) * 1024 / 1e6


def reset_peak() -> float:
    """Lowers `VmHWM` to the megabytes that are resident now, and returns those."""
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")
