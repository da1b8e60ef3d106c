"""Builds the shards in two waves of Ray tasks.

The first reads the input once and stages it on the shared disk, grouped by shard. In the second,
one task for each shard streams its rows from there into an index file. The driver sees only names
and counts.
"""

from __future__ import annotations

import contextlib
import functools
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import _native
from .._base import build_settings
from .._files import open_files
from .._progress import progress_bar
from .._types import Metric, Quantizer, Store, StrPath, is_table
from ._layout import Manifest, new_build_name, shard_file
from ._staging import Batch, Stager, Staging
from ._tasks import Wave

if TYPE_CHECKING:
    from ray.data import Dataset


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

    def rounds_to_half(self) -> bool:
        return self.store.lower() == "f16" and self.metric != "cosine"


def _build_shard(parts: list[Batch], dim: int, path: Path, settings: Settings) -> int:
    return settings.native().build_chunks(lambda: map(Batch.load, parts), dim, path, None).rows()


def _common_shape(batches: list[Batch]) -> tuple[int, bool]:
    """The dimension, and whether the ids are text."""
    if not batches:
        raise ValueError("the dataset has no rows")
    first, row = batches[0], 0
    for batch in batches:
        if batch.dim != first.dim:
            raise ValueError(f"row {row} has {batch.dim} values, the rows before it have {first.dim}")
        if batch.text_ids != first.text_ids:
            raise TypeError(f"ids must be all integers or all strings, but their kind changes at row {row}")
        row += batch.bounds[-1]
    return first.dim, first.text_ids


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
    # Every actor and task imports this module, and ray.data would add a second to each.
    from ray.data import Dataset

    # Wrong settings should fail before any input is read.
    blank = settings.native().build_array(np.empty((0, 1), np.float32), None, None)
    if is_table(dataset) and not isinstance(dataset, Dataset):
        raise TypeError("a table in the driver's memory must become a Dataset first, as by ray.data.from_arrow")
    source = dataset if isinstance(dataset, Dataset) else open_files(dataset, column, id_column)
    metric = blank.metric if settings.metric or isinstance(source, Dataset) else source.metric()
    settings = settings._replace(metric=metric)
    replaced = None
    with contextlib.suppress(FileNotFoundError):
        replaced = Manifest.read(folder)
    build = folder / new_build_name()
    scratch = build / "staging"
    scratch.mkdir(parents=True)
    staging = Staging(scratch, column, id_column, functools.partial(Stager, scratch, shards, settings.rounds_to_half()))
    with progress_bar(progress, "built") as report:
        try:
            batches = staging.dataset(source, report) if isinstance(source, Dataset) else staging.files(source, report)
            dim, text_ids = _common_shape(batches)
            work: list[tuple[object, ...]] = [
                ([batch.part(shard) for batch in batches], dim, shard_file(build, shard), settings)
                for shard in range(shards)
            ]
            rows = Wave(_build_shard, scratch, settings.threads).run(work, "building", report)
            manifest = Manifest(build.name, dim, metric, rows, text_ids)
            shutil.rmtree(scratch)
            # A task that was killed, and then retried, left its draft.
            for draft in build.glob(".bbc-*"):
                draft.unlink()
        except BaseException:
            shutil.rmtree(build, ignore_errors=True)
            raise
        manifest.write(folder)
    if replaced:
        shutil.rmtree(folder / replaced.build, ignore_errors=True)
