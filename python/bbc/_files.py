"""Reading vector files."""

import logging
import os
from collections.abc import Iterable

import numpy as np

from . import _native
from ._types import Floats, StrPath


def open_files(source: StrPath | Iterable[StrPath], column: str | None, id_column: str | None) -> _native.VectorFiles:
    """One path or several, as one set of vectors."""
    paths = [source] if isinstance(source, str | bytes | os.PathLike) else source
    files = _native.VectorFiles([os.fsdecode(path) for path in paths], column, id_column)
    for note in files.notes():
        logging.getLogger("bbc").warning(note)
    return files


def read_vectors(path: StrPath | Iterable[StrPath], *, column: str | None = None) -> Floats:
    """The vectors of a file or a folder, or of several, as one float32 array of (rows, dimensions).

    The formats are NumPy's, Parquet, HDF5, safetensors, the TEXMEX and big-ann binaries, CSV and
    other text, and JSON Lines. A folder's files are read in natural order.

    Args:
        column: The column or array that holds the vectors, where a file has several.

    Raises:
        FormatError: If a file is damaged or ambiguous. The message names it, the row and the cause.
    """
    files = open_files(path, column, None)
    vectors = np.empty(files.shape(), np.float32)
    files.read_into(vectors)
    return vectors
