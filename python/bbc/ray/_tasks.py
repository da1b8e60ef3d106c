"""Runs the tasks of a build, and never waits for CPUs in silence."""

import dataclasses
import logging
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayTaskError

from .._progress import Report

_CANCEL_SECONDS = 30
# When none of the tasks has run for this long, they ask for half as many CPUs.
_PATIENCE_SECONDS = 3
_WARNING_SECONDS = 20


@dataclasses.dataclass
class _Task:
    arguments: tuple[object, ...]
    marker: Path
    """Exists once the task has started."""
    call: Any = None


def _marked(marker: Path, function: Callable[..., object], *arguments: object) -> object:
    marker.touch()
    return function(*arguments)


class Wave:
    """Calls of one function, which may run in any order."""

    def __init__(self, function: Callable[..., object], scratch: Path, cpus: int = 1) -> None:
        self._function, self._scratch, self._cpus = function, scratch, cpus
        self._remote = ray.remote(_marked)
        self._open: dict[Any, _Task] = {}

    def run(self, arguments: list[tuple[object, ...]], stage: str, report: Report | None) -> list[Any]:
        """The results, in order. The first failure is raised as soon as it is known, and ends the other tasks."""
        tasks = [_Task(own, self._scratch / uuid.uuid4().hex) for own in arguments]
        try:
            self._start(tasks)
            idle_since, patience = time.monotonic(), _WARNING_SECONDS
            while self._open:
                if self._collect() or any(task.marker.exists() for task in self._open.values()):
                    idle_since = time.monotonic()
                idle = time.monotonic() - idle_since
                if idle > _PATIENCE_SECONDS and self._cpus > 1:
                    self._cpus //= 2
                    self._start(self._cancel())
                    idle_since = time.monotonic()
                elif idle > patience:
                    patience *= 2
                    self._warn(idle)
                if report:
                    report(stage, len(tasks) - len(self._open), len(tasks))
        finally:
            self._cancel()
        return list(ray.get([task.call for task in tasks]))

    def _start(self, tasks: list[_Task]) -> None:
        remote: Any = self._remote.options(num_cpus=self._cpus, scheduling_strategy="SPREAD")
        for task in tasks:
            task.marker.unlink(missing_ok=True)
            task.call = remote.remote(task.marker, self._function, *task.arguments)
            self._open[task.call] = task

    def _collect(self) -> bool:
        """Waits a moment, and says whether a task has ended."""
        done, _ = ray.wait(list(self._open), timeout=0.2)
        for call in done:
            del self._open[call]
            try:
                ray.get(call)
            except RayTaskError as error:
                if isinstance(error.cause, ValueError | TypeError | OSError | MemoryError):
                    raise error.cause from None
                raise
        return bool(done)

    def _cancel(self) -> list[_Task]:
        cancelled, self._open = self._open, {}
        for call in cancelled:
            ray.cancel(call)
        if cancelled:
            ray.wait(list(cancelled), num_returns=len(cancelled), timeout=_CANCEL_SECONDS)
        return list(cancelled.values())

    def _warn(self, seconds: float) -> None:
        free, total = (resources.get("CPU", 0) for resources in (ray.available_resources(), ray.cluster_resources()))
        logging.getLogger("bbc").warning(
            "the build has waited %.0f s for one CPU: %g of the cluster's %g are free; `ray status` shows their use",
            seconds,
            free,
            total,
        )
