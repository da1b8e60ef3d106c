"""Reads the input once, and writes it to the shared disk, grouped by shard."""

from __future__ import annotations

import itertools
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ray

from .. import _convert, _native
from .._ids import id_array, is_text
from .._progress import Report
from .._types import Floats, Ids, Numbers
from ._layout import group_by_shard
from ._tasks import Wave

# The tasks that read files do without ray.data, which is slow to import.
if TYPE_CHECKING:
    from ray.data import Dataset
    from ray.data.block import Block

_BATCH_BYTES = 64 << 20


class Batch(NamedTuple):
    """Staged rows, of which shard `s` gets `bounds[s]` up to `bounds[s + 1]`."""

    stem: Path
    dim: int
    text_ids: bool
    bounds: list[int]

    def part(self, shard: int) -> Batch:
        """The rows of one shard alone."""
        return self._replace(bounds=self.bounds[shard : shard + 2])

    def load(self) -> tuple[Floats, Numbers, list[str] | None]:
        """The rows, their numbers and their text ids."""
        start, end = self.bounds[0], self.bounds[-1]

        def mapped(name: str) -> Any:
            return np.load(self.stem.with_suffix(f".{name}.npy"), mmap_mode="r")

        texts = None
        if self.text_ids:
            ends = mapped("ends")[start : end + 1]
            data = mapped("text")[ends[0] : ends[-1]].tobytes()
            texts = [data[first:last].decode() for first, last in itertools.pairwise((ends - ends[0]).tolist())]
        return mapped("rows")[start:end], mapped("numbers")[start:end], texts


class Stager:
    """Collects consecutive rows of the input, and writes them in batches."""

    def __init__(self, folder: Path, shards: int, as_halves: bool, first_row: int) -> None:
        self._folder, self._shards, self._as_halves, self._next_row = folder, shards, as_halves, first_row
        self._held: list[tuple[Floats, Ids]] = []
        self._batches: list[Batch] = []

    def add(self, rows: Floats, ids: Ids | list[str] | None) -> None:
        _convert.check_values(rows, self._next_row, self._as_halves)
        if ids is None:
            ids = np.arange(self._next_row, self._next_row + len(rows))
        self._next_row += len(rows)
        self._held.append((rows, id_array("ids", ids)))
        if sum(held.nbytes for held, _ in self._held) >= _BATCH_BYTES:
            self.flush()

    def flush(self) -> list[Batch]:
        if self._held:
            rows, ids = map(np.concatenate, zip(*self._held, strict=True))
            self._held = []
            order, bounds = group_by_shard(ids, self._shards)
            arrays = {"rows": rows[order], "numbers": ids[order]}
            if is_text(ids):
                # Row numbers across all shards order equal scores, as they do in one index.
                texts = [text.encode() for text in ids[order]]
                arrays["numbers"] = (self._next_row - len(rows) + order).astype(np.int64)
                arrays["text"] = np.frombuffer(b"".join(texts), np.uint8)
                arrays["ends"] = np.cumsum([0, *map(len, texts)])
            # A retried task must not write to the files of its first attempt.
            stem = self._folder / uuid.uuid4().hex
            for name, array in arrays.items():
                np.save(stem.with_suffix(f".{name}.npy"), array)
            self._batches.append(Batch(stem, rows.shape[1], is_text(ids), bounds.tolist()))
        return self._batches


class Staging(NamedTuple):
    """Where and how one build stages its input."""

    folder: Path
    column: str | None
    id_column: str | None
    stager_from: Callable[[int], Stager]

    def files(self, source: _native.VectorFiles, report: Report | None) -> list[Batch]:
        work = [(file.absolute(), source.has_text_ids(), row) for file, row in source.first_rows()]
        return self._run(self._stage_file, work, report)

    def dataset(self, dataset: Dataset, report: Report | None) -> list[Batch]:
        """A block's first row number is known only once all blocks before it are. So each is put aside first.

        That step asks for no CPU: the Dataset's own stages may hold them all until their output is taken.
        """
        from ray.data import TaskPoolStrategy

        tasks = TaskPoolStrategy(size=max(1, int(ray.cluster_resources().get("CPU", 1))))
        put_aside: Any = self._put_aside
        blocks = dataset.map_batches(put_aside, batch_size=None, batch_format=None, num_cpus=0, compute=tasks)
        options = blocks.context.execution_options
        kept_order, options.preserve_order = options.preserve_order, True
        work, row = [], 0
        try:
            for block in blocks.iter_rows():
                if block["fault"]:
                    raise ValueError(block["fault"])
                if block["rows"]:
                    work.append((self.folder / block["file"], row))
                    row += int(block["rows"])
                if report:
                    report("reading", row, None)
        finally:
            options.preserve_order = kept_order
        batches = self._run(self._stage_block, work, report)
        for file, _ in work:
            file.unlink()
        return batches

    def _run(self, stage: Callable[..., list[Batch]], work: list[Any], report: Report | None) -> list[Batch]:
        return [batch for staged in Wave(stage, self.folder).run(work, "dealing", report) for batch in staged]

    def _stage_file(self, path: Path, text_ids: bool, first_row: int) -> list[Batch]:
        stager = self.stager_from(first_row)
        _native.VectorFiles([str(path)], self.column, self.id_column, text_ids).for_each_chunk(stager.add)
        return stager.flush()

    def _put_aside(self, block: Block) -> dict[str, list[object]]:
        from ray.data.block import BlockAccessor

        columns: Any = BlockAccessor.for_block(block)
        names, file = list(columns.column_names()), uuid.uuid4().hex
        wanted = [self.column] if self.id_column is None else [self.column, self.id_column]
        missing = [name for name in wanted if name not in names]
        if not missing:
            with (self.folder / file).open("wb") as aside:
                pickle.dump([columns.to_numpy(name) for name in wanted], aside, pickle.HIGHEST_PROTOCOL)
        # Raised here, a fault would be buried in Ray's own report.
        fault = f"the dataset has no column {missing[0]!r}; choose from {names}" if missing else ""
        return {"file": [file], "rows": [columns.num_rows()], "fault": [fault]}

    def _stage_block(self, file: Path, first_row: int) -> list[Batch]:
        with file.open("rb") as aside:
            vectors, *rest = pickle.load(aside)
        rows, stager = _convert.matrix(f"column {self.column!r}", vectors, first_row), self.stager_from(first_row)
        ids = id_array(f"column {self.id_column!r}", rest[0]) if rest else None
        for place, chunk in _convert.chunks(rows, first_row):
            stager.add(chunk, None if ids is None else ids[place])
        return stager.flush()
