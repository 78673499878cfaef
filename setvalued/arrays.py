"""Turn users' values into private, read-only float64 arrays. Nothing is ever broadcast."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from kalman_baselines.arrays import numbers
from setvalued.errors import ModelError

Array = NDArray[np.float64]

EPSILON = float(np.finfo(np.float64).eps)


def frozen(array: Array) -> Array:
    """Mark an array read-only and return it."""
    array.setflags(write=False)
    return array


def as_floats(value: Any, name: str) -> Array:
    """Copy `value` to a C-ordered float array. Masked entries, None and pandas' NA become NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy()
    try:
        return np.asarray(numbers(value), order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{name} must be real numbers in rows of equal length ({error}).") from None


def require_finite(array: Array, name: str) -> Array:
    """Return `array`, or name its first entry that is NaN or infinite."""
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0]
        raise ModelError(f"{name} has {array[tuple(place)]} at {place.tolist()}. Give finite numbers.")
    return array


def as_vector(value: Any, name: str, size: int | None = None, *, finite: bool = True) -> Array:
    """Convert a scalar, a list, or a single row or column."""
    array = as_floats(value, name)
    if array.ndim != 1:
        if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
            raise ModelError(f"{name} must be a vector, but has shape {array.shape}.")
        array = array.reshape(-1)
    if size is not None and len(array) != size:
        raise ModelError(f"{name} has length {len(array)}, but must have length {size}.")
    return frozen(require_finite(array, name) if finite else array)


def as_matrix(
    value: Any,
    name: str,
    rows: int | None = None,
    columns: int | None = None,
    *,
    vector: Literal["row", "column"] = "row",
) -> Array:
    """Convert a finite matrix. A scalar is 1 × 1, and a flat list is a row or a column as `vector` says."""
    array = as_floats(value, name)
    if array.ndim > 2:
        raise ModelError(
            f"{name} must be a matrix, but has shape {array.shape}. "
            "For one that changes with time, pass a function of the step."
        )
    if array.ndim < 2:
        array = array.reshape((1, array.size) if vector == "row" else (array.size, 1))
    wanted = (array.shape[0] if rows is None else rows, array.shape[1] if columns is None else columns)
    if array.shape != wanted:
        raise ModelError(f"{name} has shape {array.shape}, but must have shape {wanted}.")
    return frozen(require_finite(array, name))


def as_series(value: Any, name: str, width: int) -> Array:
    """Convert a table with one row per step. A flat list is one column, or else one whole row."""
    array = as_floats(value, name)
    if array.ndim < 2 and (width == 1 or array.size in (0, width)):
        array = array.reshape(array.size // max(width, 1), width)
    elif array.ndim == 1 and np.isnan(array).all():  # Every row is None.
        array = np.full((len(array), width), np.nan)
    if array.ndim != 2 or array.shape[1] != width:
        raise ModelError(f"{name} has shape {array.shape}, but must have shape (steps, {width}).")
    return array


def as_count(value: Any, name: str, least: int = 0) -> int:
    """Convert a whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number, at least {least}, but is {value!r}.")
    return int(value)


def show(array: Array) -> str:
    """Format an array on one line, for a repr."""
    text = np.array2string(array, separator=", ", precision=6, threshold=64, max_line_width=10**6)
    return " ".join(text.split())
