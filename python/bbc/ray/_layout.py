"""Which shard holds an id, and where the shards lie on disk.

An index is a folder with `manifest.json` and the one `build-*` folder that the manifest names.
Each build writes a folder of its own, so that replacing the manifest switches all shards at once.
"""

from __future__ import annotations

import dataclasses
import errno
import json
import os
import re
import uuid
import zlib
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from .._ids import is_text
from .._native import FormatError
from .._types import Ids, Metric

_MANIFEST = "manifest.json"
_FORMAT = "bbc-shards"
# Version 2 adds text ids. Other indexes stay at version 1.
_VERSION = 2


def shard_of(ids: Ids, shards: int) -> NDArray[np.intp]:
    """The shard of each id. This rule is part of the format: filters are routed by it.

    Each run of `shards` consecutive ids is dealt to all shards, starting at one that a hash picks.
    Row numbers thus spread exactly evenly, no order or period in the rows favours a shard, and a
    repeated id meets itself in one shard, whose build refuses it. A text id stands for its CRC-32.
    """
    if is_text(ids):
        ids = np.fromiter((zlib.crc32(text.encode()) for text in ids), np.int64, len(ids))
    run, place = np.divmod(ids.view(np.uint64), np.uint64(shards))
    # The finaliser of SplitMix64.
    run = (run ^ run >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    run = (run ^ run >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    start = (run ^ run >> np.uint64(31)) % np.uint64(shards)
    shard: NDArray[np.intp] = ((start + place) % np.uint64(shards)).astype(np.intp)
    return shard


def group_by_shard(ids: Ids, shards: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The order that groups `ids` by shard, and the `shards + 1` bounds of the groups in it."""
    shard = shard_of(ids, shards)
    return np.argsort(shard, kind="stable"), np.r_[0, np.bincount(shard, minlength=shards).cumsum()]


def new_build_name() -> str:
    return f"build-{uuid.uuid4().hex}"


def shard_file(build: Path, shard: int) -> Path:
    return build / f"shard-{shard:05}.bbc"


@dataclasses.dataclass(frozen=True)
class Manifest:
    """What the driver knows of an index without opening a shard."""

    build: str
    dim: int
    metric: Metric
    rows: list[int]
    text_ids: bool

    @classmethod
    def read(cls, folder: Path) -> Manifest:
        path = folder / _MANIFEST
        try:
            fields = json.loads(path.read_bytes())
        except (ValueError, RecursionError):
            fields = None
        if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
            raise FormatError(f"{path}: not the manifest of a sharded index")
        if fields.get("version") not in range(1, _VERSION + 1):
            raise FormatError(
                f"{path}: the manifest has version {fields.get('version')}, this bbc reads {_VERSION}; upgrade bbc"
            )
        fields.setdefault("text_ids", False)
        match fields:
            case {
                "build": str(build),
                "dim": int(dim),
                "metric": metric,
                "rows": [_, *_] as rows,
                "text_ids": bool(text),
            } if (
                re.fullmatch("build-[0-9a-f]{32}", build)
                and 1 <= dim <= 65_536
                and metric in get_args(Metric)
                and all(isinstance(count, int) and 0 <= count < 2**32 for count in rows)
            ):
                return cls(build, dim, metric, list(rows), text)
        raise FormatError(f"{path}: the manifest is damaged")

    def write(self, folder: Path) -> None:
        """Replaces the folder's manifest in one step, which is on the disk when this returns."""
        draft = folder / self.build / _MANIFEST
        with draft.open("w", encoding="utf-8") as file:
            json.dump(
                {"format": _FORMAT, "version": _VERSION if self.text_ids else 1, **dataclasses.asdict(self)},
                file,
                indent=2,
            )
            file.flush()
            os.fsync(file.fileno())
        # The build's folder must outlast a power cut before the manifest names it.
        _sync_folder(folder)
        draft.replace(folder / _MANIFEST)
        _sync_folder(folder)


def _sync_folder(folder: Path) -> None:
    if os.name != "posix":
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        # Some network file systems cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise
    finally:
        os.close(handle)
