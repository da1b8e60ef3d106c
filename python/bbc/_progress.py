"""A one-line progress bar on standard error, which terminals and notebooks both redraw in place."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

Report: TypeAlias = Callable[[str, int, int | None], None]

_BAR_WIDTH = 30


def _someone_is_watching() -> bool:
    try:
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    except (AttributeError, ValueError):
        # A logger may stand in for the stream, or the stream may be closed.
        return False


@contextmanager
def progress_bar(wanted: bool | None, outcome: str) -> Iterator[Report | None]:
    """Yields the function that draws the bar, or None. Unless it is asked for, a quick call shows nothing."""
    if sys.stderr is None or not (_someone_is_watching() if wanted is None else wanted):
        yield None
        return
    start = time.monotonic()
    width = 0

    def draw(line: str, end: str = "") -> None:
        nonlocal width
        print(f"\r{line:<{width}}", end=end, file=sys.stderr, flush=True)
        width = len(line)

    def report(stage: str, done: int, total: int | None) -> None:
        if total is None:
            bar = f"{done:,}" if done else ""
        else:
            share = min(done / total, 1)
            bar = f"[{'#' * int(share * _BAR_WIDTH):-<{_BAR_WIDTH}}] {share:4.0%}"
        draw(f"{stage:<12} {bar} {time.monotonic() - start:.0f} s")

    try:
        yield report
    except BaseException:
        if width:
            print(file=sys.stderr)
        raise
    if width or wanted:
        draw(f"{outcome} in {time.monotonic() - start:.1f} s", "\n")
