"""Turns what callers pass into the arrays and numbers that the native module takes."""

import operator
import sys
from collections.abc import Iterable, Iterator
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._types import Floats, Ids, IdsLike

_FLOAT32 = np.dtype(np.float32)
_INT64 = np.iinfo(np.int64)
MAX_MAGNITUDE = 1e15
_CHUNK_VALUES = 1 << 22


def count(name: str, value: SupportsIndex) -> int:
    """A whole number that is not negative. More than can be counted means as much as the most that can."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}") from None
    if number < 0:
        raise ValueError(f"{name} must not be negative, but is {number}")
    return min(number, sys.maxsize)


def optional_count(name: str, value: SupportsIndex | None) -> int | None:
    return None if value is None else count(name, value)


def real_array(name: str, values: ArrayLike, first_row: int = 0) -> NDArray[Any]:
    """`values` as an array of their own real dtype; no copy if they are one already."""
    try:
        array = np.asarray(values)
        if array.dtype == object:
            # A column of arrays, as pandas and Arrow hold vectors, or integers past 64 bits.
            array = np.array(array.tolist())
        if array.dtype == object and array.ndim and not any(isinstance(item, str) for item in array.flat):
            array = array.astype(np.float64)
    except (ValueError, OverflowError) as error:
        raise ValueError(_odd_row(values, first_row) or f"{name}: {error}") from None
    if array.dtype != _FLOAT32 and not np.can_cast(array.dtype, np.float64, "same_kind"):
        found = array.dtype if array.ndim else type(values).__name__
        raise TypeError(f"{name} must be an array of real numbers, not of {found}")
    if type(values) is not np.ndarray and isinstance(values, np.ndarray) and np.ma.is_masked(values):
        raise ValueError(f"{name} hold masked values; fill or drop them first")
    return array


def _odd_row(rows: object, first_row: int) -> str | None:
    """Describes the first of `rows` that is no vector, or not as long as the one before."""
    expected = None
    for number, row in enumerate(rows if isinstance(rows, Iterable) else (), first_row):
        if not hasattr(row, "__len__"):
            return f"row {number} is not a vector"
        if expected not in (None, len(row)):
            return f"row {number} has {len(row)} values, the rows before it have {expected}"
        expected = len(row)
    return None


def matrix(name: str, values: ArrayLike, first_row: int = 0) -> NDArray[Any]:
    """As `real_array`, but only rows of vectors."""
    array = real_array(name, values, first_row)
    if array.ndim != 2:
        raise ValueError(f"{name} must have the shape (rows, dimensions), not {array.shape}")
    return array


def is_ready(array: NDArray[Any]) -> bool:
    """Whether the engine can read `array` where it lies."""
    flags = array.flags
    return array.dtype == _FLOAT32 and flags.c_contiguous and flags.aligned


def vectors(name: str, values: ArrayLike) -> Floats:
    """One vector or rows of them, ready for the engine."""
    array = real_array(name, values)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be one vector or rows of vectors, but the shape is {array.shape}")
    if is_ready(array):
        return array
    rows = np.atleast_2d(array)
    if array.size <= _CHUNK_VALUES:
        return _cast(rows, slice(0, len(rows)), 0).reshape(array.shape)
    # One cast of it all could not be interrupted.
    whole = np.empty(rows.shape, np.float32)
    for run, chunk in chunks(rows):
        whole[run] = chunk
    return whole.reshape(array.shape)


def chunks(array: NDArray[Any], first_row: int = 0) -> Iterator[tuple[slice, Floats]]:
    """The rows of a matrix as float32, a few megabytes at a time, each run with its place."""
    return ((run, _cast(array, run, first_row)) for run in _runs(array))


def _runs(array: NDArray[Any]) -> Iterator[slice]:
    step = max(1, _CHUNK_VALUES // max(1, array.shape[1]))
    return (slice(start, start + step) for start in range(0, len(array), step))


def _cast(array: NDArray[Any], run: slice, first_row: int) -> Floats:
    try:
        with np.errstate(all="ignore", over="raise"):
            return array[run].astype(np.float32, order="C")
    except FloatingPointError:
        pass
    # The first bad row may lie in an earlier run.
    for earlier in _runs(array):
        check_values(array[earlier], first_row + earlier.start)
    raise ValueError("the vectors changed while they were being read")


def check_values(rows: NDArray[Any], first_row: int, limit: float = MAX_MAGNITUDE) -> None:
    """Refuses what the engine would, where it cannot see the value or does not know the row's number."""
    in_range = np.abs(rows) <= limit
    if not in_range.all():
        row, column = divmod(int(in_range.argmin()), rows.shape[1])
        raise ValueError(
            f"row {first_row + row} holds {rows[row, column]!s}; values must be finite and at most {limit:g} in size"
        )


def id_array(name: str, values: Any) -> Ids:
    """Integers in an array or any collection, as int64 of the same shape."""
    array = np.asarray(values)
    if array.dtype == object and array.ndim == 0 and isinstance(values, Iterable):
        values = list(values)
        array = np.asarray(values)
    if array.size == 0:
        return np.empty(array.shape, np.int64)
    if array.dtype.kind == "b":
        raise TypeError(f"{name} must be integers, not booleans; numpy.flatnonzero turns a mask into row numbers")
    if array.dtype.kind not in "iu":
        # NumPy makes floats of a list that mixes very large and negative integers, so look at the originals.
        array = np.array(values, dtype=object)
        for row, item in enumerate(array.flat):
            if not isinstance(item, int | np.integer):
                raise TypeError(f"{name} must be integers, but row {row} holds {item!r}")
    if not np.can_cast(array.dtype, np.int64):
        flat = array.ravel()
        fits = flat <= np.uint64(_INT64.max) if flat.dtype.kind == "u" else (flat >= _INT64.min) & (flat <= _INT64.max)
        if not fits.all():
            row = int(fits.argmin())
            raise ValueError(f"{name} must fit a signed 64-bit integer, but row {row} holds {flat[row]}")
    return np.require(array, np.int64, ("C", "A"))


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
