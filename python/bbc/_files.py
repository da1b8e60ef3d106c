"""Reading vector files, and tables in memory."""

import logging
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import _native
from ._ids import id_array
from ._progress import Report
from ._types import Floats, Ids, StrPath, Table, is_table


def open_files(
    source: Any,
    column: str | None,
    id_column: str | None,
    documents: bool = False,
    *,
    beside: StrPath | None = None,
    report: Report | None = None,
) -> _native.VectorFiles:
    """One path, several or a table, as one set of vectors. A stream is copied `beside` that file."""
    if is_table(source):
        # Those of pyarrow, Polars and pandas that are in memory can tell their size.
        is_held = any(hasattr(type(source), name) for name in ("nbytes", "estimated_size", "memory_usage"))
        folder = None if beside is None or is_held else os.path.dirname(os.path.realpath(beside))
        files = _native.VectorFiles.of_table(
            source.__arrow_c_stream__(), (column, id_column), documents, folder, report
        )
    else:
        paths = [source] if isinstance(source, str | bytes | os.PathLike) else source
        files = _native.VectorFiles([os.fsdecode(path) for path in paths], column, id_column, False, documents)
    for note in files.notes():
        logging.getLogger("bbc").warning(note)
    return files


def read_all(files: _native.VectorFiles) -> tuple[Floats, Ids | None]:
    """The vectors, and the ids if a column of them was named."""
    vectors = np.empty(files.shape(), np.float32)
    ids: list[Ids] = []
    end = 0

    def keep(rows: Floats, chunk_ids: Ids | list[str] | None) -> None:
        nonlocal end
        vectors[end : end + len(rows)] = rows
        end += len(rows)
        if chunk_ids is not None:
            ids.append(id_array("ids", chunk_ids))

    files.for_each_chunk(keep)
    return vectors, np.concatenate(ids) if ids else None


def read_vectors(path: StrPath | Iterable[StrPath] | Table, *, column: str | None = None) -> Floats:
    """The vectors of files, folders or a table in memory, as one float32 array of (rows, dimensions).

    The formats are NumPy's, Parquet, Arrow, HDF5, safetensors, the TEXMEX and big-ann binaries,
    CSV and other text, and JSON. A folder's files are read in natural order.

    Args:
        column: The column or array that holds the vectors, where there are several.

    Raises:
        FormatError: If a file is damaged or ambiguous. The message names it, the row and the cause.
    """
    files = open_files(path, column, None)
    vectors = np.empty(files.shape(), np.float32)
    files.read_into(vectors)
    return vectors
