"""Builds the shards in two waves of Ray tasks.

The first reads the input once and stages it on the shared disk, grouped by shard. In the second,
one task for each shard streams its rows from there into an index file. The driver sees only names
and counts.
"""

from __future__ import annotations

import contextlib
import functools
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ray
from ray.data import Dataset
from ray.data.block import Block, BlockAccessor
from ray.exceptions import RayTaskError

from .. import _convert, _native
from .._files import open_files
from .._index import build_settings
from .._progress import Report, progress_bar
from .._types import Floats, Ids, Metric, Quantizer, Store, StrPath
from ._layout import Manifest, group_by_shard, new_build_name, shard_file

_BATCH_BYTES = 64 << 20
_CANCEL_SECONDS = 30


class Settings(NamedTuple):
    """How each shard is built. No metric means the one that the files name."""

    metric: Metric | None
    quantizer: Quantizer
    store: Store
    nlist: int | None
    seed: int
    threads: int

    def native(self) -> _native.BuildSettings:
        return build_settings(self.metric or "l2", *self[1:])

    def value_limit(self) -> float:
        rounds_to_half = self.store.lower() == "f16" and self.metric != "cosine"
        return float(np.finfo(np.float16).max) if rounds_to_half else _convert.MAX_MAGNITUDE


class _Batch(NamedTuple):
    """Staged rows, of which shard `s` gets `bounds[s]` up to `bounds[s + 1]`."""

    stem: Path
    dim: int
    bounds: list[int]


class _Stager:
    """Collects consecutive rows of the input, and writes them in batches."""

    def __init__(self, folder: Path, shards: int, limit: float, first_row: int) -> None:
        self._folder, self._shards, self._limit, self._next_row = folder, shards, limit, first_row
        self._held: list[tuple[Floats, Ids]] = []
        self._batches: list[_Batch] = []

    def add(self, rows: Floats, ids: Ids | None) -> None:
        _convert.check_values(rows, self._next_row, self._limit)
        if ids is None:
            ids = np.arange(self._next_row, self._next_row + len(rows), dtype=np.int64)
        self._next_row += len(rows)
        self._held.append((rows, ids))
        if sum(held.nbytes for held, _ in self._held) >= _BATCH_BYTES:
            self.flush()

    def flush(self) -> list[_Batch]:
        if self._held:
            rows, ids = map(np.concatenate, zip(*self._held, strict=True))
            self._held = []
            order, bounds = group_by_shard(ids, self._shards)
            # A retried task must not write to the files of its first attempt.
            stem = self._folder / uuid.uuid4().hex
            np.save(stem.with_suffix(".rows.npy"), rows[order])
            np.save(stem.with_suffix(".ids.npy"), ids[order])
            self._batches.append(_Batch(stem, rows.shape[1], bounds.tolist()))
        return self._batches


def _stage_file(path: Path, column: str | None, id_column: str | None, stager: _Stager) -> list[_Batch]:
    _native.VectorFiles([str(path)], column, id_column).for_each_chunk(stager.add)
    return stager.flush()


def _stage_block(block: Block, column: str, id_column: str | None, first_row: int, stager: _Stager) -> list[_Batch]:
    columns: Any = BlockAccessor.for_block(block)
    rows = _convert.matrix(f"column {column!r}", columns.to_numpy(column), first_row)
    ids = None if id_column is None else _convert.id_array(f"column {id_column!r}", columns.to_numpy(id_column))
    for place, chunk in _convert.chunks(rows, first_row):
        stager.add(chunk, None if ids is None else ids[place])
    return stager.flush()


def _build_shard(parts: list[tuple[Path, slice]], dim: int, path: Path, settings: Settings) -> int:
    def chunks() -> Iterator[tuple[Floats, Ids]]:
        for stem, place in parts:
            rows, ids = (np.load(stem.with_suffix(f".{name}.npy"), mmap_mode="r") for name in ("rows", "ids"))
            yield rows[place], ids[place]

    return settings.native().build_chunks(chunks, dim, path, None).rows()


class _Tasks:
    """The tasks of one build."""

    def __init__(self, report: Report | None) -> None:
        self._report = report
        self._wave: list[Any] = []
        self._running: list[Any] = []

    def start(self, task: Any, *args: object, cpus: int = 1) -> None:
        self._wave.append(task.options(num_cpus=cpus, scheduling_strategy="SPREAD").remote(*args))
        self._running.append(self._wave[-1])

    def wait(self, stage: str, *, leave: int = 0, total: int | None = None) -> None:
        """Waits until at most `leave` tasks run, and raises the first failure as soon as it is known."""
        while len(self._running) > leave:
            done, self._running = ray.wait(self._running, timeout=0.2)
            try:
                ray.get(done)
            except RayTaskError as error:
                if isinstance(error.cause, ValueError | TypeError | OSError | MemoryError):
                    raise error.cause from None
                raise
            if self._report:
                self._report(stage, len(self._wave) - len(self._running), total)

    def finish(self, stage: str) -> list[Any]:
        """The results of the tasks started since the last call, in order."""
        self.wait(stage, total=len(self._wave))
        wave, self._wave = self._wave, []
        return list(ray.get(wave))

    def cancel(self) -> None:
        for task in self._running:
            ray.cancel(task)
        if self._running:
            ray.wait(self._running, num_returns=len(self._running), timeout=_CANCEL_SECONDS)


def _stage_dataset(
    tasks: _Tasks, dataset: Dataset, column: str | None, id_column: str | None, stager_from: Callable[[int], _Stager]
) -> None:
    names = dataset.columns() or []
    for name in [column] if id_column is None else [column, id_column]:
        if name not in names:
            raise ValueError(f"the dataset has no column {name!r}; choose from {names}")
    dataset = dataset.select_columns([name for name in names if name in (column, id_column)])
    # Waiting keeps the blocks that are read but not yet staged from filling the object store.
    most_running = 2 * int(ray.cluster_resources().get("CPU", 1))
    stage, row = ray.remote(_stage_block), 0
    options = dataset.context.execution_options
    kept_order, options.preserve_order = options.preserve_order, True
    try:
        for bundle in dataset.iter_internal_ref_bundles():
            for block, about in zip(bundle.block_refs, bundle.metadata, strict=True):
                if about.num_rows:
                    tasks.start(stage, block, column, id_column, row, stager_from(row))
                    row += about.num_rows
                    tasks.wait("reading", leave=most_running)
    finally:
        options.preserve_order = kept_order


def _common_dim(batches: list[_Batch]) -> int:
    if not batches:
        raise ValueError("the dataset has no rows")
    row = 0
    for batch in batches:
        if batch.dim != batches[0].dim:
            raise ValueError(f"row {row} has {batch.dim} values, the rows before it have {batches[0].dim}")
        row += batch.bounds[-1]
    return batches[0].dim


def build_shards(
    dataset: Dataset | StrPath | Iterable[StrPath],
    column: str | None,
    id_column: str | None,
    shards: int,
    folder: Path,
    settings: Settings,
    progress: bool | None,
) -> None:
    """Writes the shards and then the manifest into `folder`, and removes the shards that they replace."""
    # Wrong settings should fail before any input is read.
    blank = settings.native().build_array(np.empty((0, 1), np.float32), None, None)
    source = dataset if isinstance(dataset, Dataset) else open_files(dataset, column, id_column)
    metric = blank.metric if settings.metric or isinstance(source, Dataset) else source.metric()
    settings = settings._replace(metric=metric)
    replaced = None
    with contextlib.suppress(FileNotFoundError):
        replaced = Manifest.read(folder)
    build = folder / new_build_name()
    staging = build / "staging"
    staging.mkdir(parents=True)
    stager_from = functools.partial(_Stager, staging, shards, settings.value_limit())
    with progress_bar(progress, "built") as report:
        tasks = _Tasks(report)
        try:
            if isinstance(source, Dataset):
                _stage_dataset(tasks, source, column, id_column, stager_from)
            else:
                stage = ray.remote(_stage_file)
                for file, row in source.first_rows():
                    tasks.start(stage, file.absolute(), column, id_column, stager_from(row))
            batches = [batch for staged in tasks.finish("reading") for batch in staged]
            dim, task = _common_dim(batches), ray.remote(_build_shard)
            for shard in range(shards):
                parts = [(batch.stem, slice(*batch.bounds[shard : shard + 2])) for batch in batches]
                tasks.start(task, parts, dim, shard_file(build, shard), settings, cpus=settings.threads)
            manifest = Manifest(build.name, dim, metric, tasks.finish("building"))
            shutil.rmtree(staging)
        except BaseException:
            tasks.cancel()
            shutil.rmtree(build, ignore_errors=True)
            raise
        manifest.write(folder)
    if replaced:
        shutil.rmtree(folder / replaced.build, ignore_errors=True)
