"""Documents and queries of many vectors, on their way to the engine."""

import tempfile
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _convert, _ids, _native
from ._files import open_files
from ._types import Floats, Ids, Numbers, is_table

_CHUNK_VALUES = 1 << 20
_MAX_SPOOLED_BYTES = 1 << 26


class Matrices(NamedTuple):
    """The rows of several matrices, and how many each has."""

    rows: Floats
    lengths: list[int]


def plain(values: Any) -> Any:
    """A torch tensor as an array, wherever it lies and whatever its type. Anything else stays as it is."""
    return values.detach().cpu().float().numpy() if hasattr(values, "detach") else values


def _matrix(name: str, values: Any, dim: int | None) -> NDArray[Any]:
    try:
        array = _convert.real_array("it", plain(values))
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None
    if array.ndim and not len(array):
        raise ValueError(f"{name}: it has no vectors")
    if array.ndim != 2:
        raise ValueError(f"{name} must have the shape (vectors, dimensions), not {array.shape}")
    if dim not in (None, array.shape[1]):
        raise ValueError(f"{name}: its vectors have {array.shape[1]} dimensions, the index has {dim}")
    return array


def _joined(arrays: list[NDArray[Any]]) -> Matrices:
    # What is too large becomes infinite, which the engine refuses.
    with np.errstate(all="ignore"):
        return Matrices(np.ascontiguousarray(np.concatenate(arrays, dtype=np.float32)), list(map(len, arrays)))


def _chunks(documents: Iterable[Any], dim: int | None) -> Iterator[Matrices]:
    arrays, values = [], 0
    for number, document in enumerate(documents):
        arrays.append(_matrix(f"document {number}", document, dim))
        dim, values = arrays[-1].shape[1], values + arrays[-1].size
        if values >= _CHUNK_VALUES:
            yield _joined(arrays)
            arrays, values = [], 0
        elif not isinstance(documents, Sized):
            # A generator may fill the same buffer again.
            arrays[-1] = arrays[-1].copy()
    if arrays:
        yield _joined(arrays)


def _spooled(file: IO[bytes], shapes: list[tuple[list[int], int]]) -> Iterator[Matrices]:
    file.seek(0)
    for lengths, dim in shapes:
        yield Matrices(np.frombuffer(file.read(4 * sum(lengths) * dim), np.float32).reshape(-1, dim), lengths)


def _with_ids(
    chunks: Iterator[Matrices], ids: Ids | None
) -> Iterator[tuple[Floats, list[int], Numbers | None, list[str] | None]]:
    end = 0
    for rows, lengths in chunks:
        own, end = None if ids is None else ids[end : end + len(lengths)], end + len(lengths)
        yield (
            (rows, lengths, None, own.tolist()) if own is not None and _ids.is_text(own) else (rows, lengths, own, None)
        )


@contextmanager
def document_input(
    documents: Any, ids: Ids | None, dim: int | None, folder: str | None
) -> Iterator[_native.DocumentInput]:
    """The engine reads its input twice, so what can be read only once is kept in a nameless file in `folder`."""
    documents = plain(documents)
    if not isinstance(documents, Iterable) or isinstance(documents, str | bytes):
        raise TypeError(f"documents must be arrays of (vectors, dimensions) or a table, not {type(documents).__name__}")
    if dim is None and isinstance(documents, np.ndarray) and documents.ndim == 3:
        dim = documents.shape[2]
    with tempfile.SpooledTemporaryFile(_MAX_SPOOLED_BYTES, dir=folder) as file:
        shapes = []
        for rows, lengths in _chunks(documents, dim):
            dim = rows.shape[1]
            if isinstance(documents, Sized):
                break
            shapes.append((lengths, dim))
            file.write(rows.data)
        if dim is None:
            raise ValueError("there are no documents; for an empty index, pass numpy.empty((0, 0, dimensions))")
        count = len(documents) if isinstance(documents, Sized) else sum(len(lengths) for lengths, _ in shapes)
        if ids is not None and len(ids) != count:
            raise ValueError(f"{len(ids)} ids were given for {count} documents")
        yield _native.DocumentInput(
            lambda: _with_ids(_spooled(file, shapes) if shapes else _chunks(documents, dim), ids), dim
        )


def queries(values: Any, dim: int) -> tuple[Matrices, int | None]:
    """Also gives their number, or None for a single one that is no batch."""
    if is_table(values):
        files = open_files(values, None, None, documents=True)
        flat, lengths = files.read_documents()
        rows = flat.reshape(-1, files.shape()[1])
        return (Matrices(rows, [len(rows)]), None) if lengths is None else (Matrices(rows, lengths), len(lengths))
    values = plain(values)
    is_numbers = isinstance(values, np.ndarray) and values.dtype != object
    if not is_numbers and isinstance(values, Iterable):
        values = list(values)
    is_batch = values.ndim == 3 if is_numbers else isinstance(values, list) and (not values or _is_matrix(values[0]))
    if not is_batch:
        return _joined([_matrix("the query", values, dim)]), None
    arrays = [_matrix(f"query {number}", query, dim) for number, query in enumerate(values)]
    return _joined(arrays) if arrays else Matrices(np.empty((0, dim), np.float32), []), len(arrays)


def _is_matrix(values: Any) -> bool:
    if hasattr(values, "ndim") and getattr(values, "dtype", None) != np.dtype(object):
        return bool(values.ndim == 2)
    return isinstance(values, Sized) and (not len(values) or isinstance(values[0], Sized))  # type: ignore[index]
