"""Turns what callers pass into the arrays and numbers that the native module takes."""

import operator
import sys
from collections.abc import Iterable, Iterator
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._files import read_vectors
from ._native import is_never_coordinate
from ._types import Floats, is_table

_FLOAT32 = np.dtype(np.float32)
_MAX_MAGNITUDE = 1e15
_MAX_HALF = float(np.finfo(np.float16).max)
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


def needs_reader(values: Any) -> bool:
    """Whether `values` is a table whose columns must be chosen, rather than one that is a plain matrix."""
    if not is_table(values):
        return False
    if not hasattr(type(values), "__array__"):
        return True
    try:
        matrix("", values[:1])
        names = values.column_names if hasattr(type(values), "column_names") else values.columns
    except (AttributeError, TypeError, ValueError):
        return True
    return any(is_never_coordinate(str(name)) for name in names)


def is_ready(array: NDArray[Any]) -> bool:
    """Whether the engine can read `array` where it lies."""
    flags = array.flags
    return array.dtype == _FLOAT32 and flags.c_contiguous and flags.aligned


def vectors(name: str, values: Any) -> Floats:
    """One vector, rows of them or a table, ready for the engine."""
    if needs_reader(values):
        return read_vectors(values)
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


def check_values(rows: NDArray[Any], first_row: int, as_halves: bool = False) -> None:
    """Refuses what the engine would, where it cannot see the value or does not know the row's number."""
    limit, cause = (_MAX_HALF, " to be stored as f16") if as_halves else (_MAX_MAGNITUDE, "")
    in_range = np.abs(rows) <= limit
    if not in_range.all():
        row, column = divmod(int(in_range.argmin()), rows.shape[1])
        raise ValueError(
            f"row {first_row + row} holds {rows[row, column]!s}; "
            f"values must be finite and at most {limit:g} in size{cause}"
        )
