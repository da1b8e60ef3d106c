"""Ids on their way to the engine and back: int64 arrays, or arrays of dtype object that hold strings."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._types import Floats, Ids, IdsLike, Names, Numbers, is_table

_INT64 = np.iinfo(np.int64)


def is_text(ids: Ids) -> bool:
    return bool(ids.dtype == object)


def id_array(name: str, values: Any) -> Ids:
    """Integers or strings in an array or any collection, as an array of the same shape; or those of a table."""
    if hasattr(type(values), "iloc"):
        # A data frame of pandas is a matrix of ids, unless it names them.
        values = values["id"] if "id" in getattr(values, "columns", ()) else values
    elif is_table(values):
        try:
            values = _native.ids_of_table(values.__arrow_c_stream__())
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    # Left to itself, NumPy would pad all strings to the longest, and turn integers among them into strings.
    array = np.asarray(values, object if isinstance(_first(values), str) else None)
    if array.dtype == object and array.ndim == 0 and _is_group(values):
        return id_array(name, list(values))
    if array.size == 0:
        return np.empty(array.shape, np.int64)
    if array.dtype.kind == "b":
        raise TypeError(f"{name} must be integers, not booleans; numpy.flatnonzero turns a mask into row numbers")
    if array.dtype.kind not in "iu":
        # NumPy makes floats of a list that mixes very large and negative integers, so look at the originals.
        array = array if array.dtype == object else np.array(values, dtype=object)
        kind = str if isinstance(array.flat[0], str) else int | np.integer
        if not all(issubclass(found, kind) for found in set(map(type, array.flat))):
            row, item = next((row, item) for row, item in enumerate(array.flat) if not isinstance(item, kind))
            raise TypeError(f"{name} must be all integers or all strings, but row {row} holds {item!r}")
        if kind is str:
            return array
    if not np.can_cast(array.dtype, np.int64):
        flat = array.ravel()
        fits = flat <= np.uint64(_INT64.max) if flat.dtype.kind == "u" else (flat >= _INT64.min) & (flat <= _INT64.max)
        if not fits.all():
            row = int(fits.argmin())
            raise ValueError(f"{name} must fit a signed 64-bit integer, but row {row} holds {flat[row]}")
    return np.require(array, np.int64, ("C", "A"))


def _is_group(values: object) -> bool:
    return isinstance(values, Iterable) and not isinstance(values, str | bytes) and getattr(values, "ndim", 1) != 0


def _first(values: Any) -> object:
    """The first item of rows of items, found without using up an iterator."""
    for _ in range(2):
        if _is_group(values) and isinstance(values, Collection):
            values = next(iter(values), None)
    return values


def row_ids(values: IdsLike | None, rows: int | None) -> Ids | None:
    """One id for each of `rows` vectors, if there are any ids."""
    if values is None:
        return None
    if isinstance(values, set | frozenset):
        raise TypeError("ids must be in the order of the vectors, and a set has no order")
    ids = id_array("ids", values)
    if ids.ndim > 1:
        raise ValueError(f"ids must have one dimension, but the shape is {ids.shape}")
    if rows not in (None, ids.size):
        raise ValueError(f"{ids.size} ids were given for {rows} vectors")
    return ids.ravel()


def native(ids: Ids) -> Numbers | list[str]:
    """The ids, flat, as the engine takes them."""
    flat = ids.ravel()
    return list(flat) if is_text(flat) else flat


def named(numbers: Numbers, names: Names) -> Ids:
    """The user's ids for the engine's numbers."""
    if names is None:
        return numbers
    positions, texts = names
    return np.fromiter(texts, object, len(texts))[positions].reshape(numbers.shape)


class Groups(NamedTuple):
    """Query `q` has `ids[bounds[q]:bounds[q + 1]]`."""

    ids: Ids
    bounds: Numbers

    def native(self) -> tuple[Numbers | list[str], Numbers]:
        return native(self.ids), self.bounds


def exclusions(values: Any, queries: Floats) -> Groups:
    """The ids that one vector, or each row of vectors, leaves out."""
    return groups("exclude", values, len(queries) if queries.ndim == 2 else None)


def groups(name: str, values: Any, queries: int | None) -> Groups:
    """From a sparse matrix or one collection of ids for each query; for a single query, None, also from a flat one."""
    ids: NDArray[Any]
    if hasattr(values, "tocsr"):
        matrix = values.tocsr()
        ids, bounds = id_array(name, matrix.indices), matrix.indptr
    elif not _is_group(values):
        if queries is not None:
            raise TypeError(f"{name} must hold a collection of ids for each query, but is {type(values).__name__}")
        return groups(name, [values], queries)
    else:
        if isinstance(values, np.ndarray) and values.dtype != object and values.ndim == 1 and queries is None:
            values = values[None]
        each = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
        if queries is None and not (each and _is_group(each[0])):
            each = [each]
        noun = "exclusions" if name == "exclude" else name
        parts = [id_array(f"the {noun} of query {query}", part).ravel() for query, part in enumerate(each)]
        filled = [part for part in parts if part.size]
        if len(set(map(is_text, filled))) > 1:
            raise TypeError(f"{name} must hold only integers or only strings, but it has both")
        ids = np.concatenate(filled) if filled else np.empty(0, np.int64)
        bounds = np.cumsum([0, *map(len, parts)])
    count = 1 if queries is None else queries
    if len(bounds) - 1 != count:
        raise ValueError(f"{name} has {len(bounds) - 1} collections of ids, but there are {count} queries")
    return Groups(ids, np.asarray(bounds, np.int64))
