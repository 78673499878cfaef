"""Check users' values, constant or a function of time, and copy them to read-only float64 arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import date, timedelta
from numbers import Integral
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from kalman_baselines.errors import ModelError
from kalman_baselines.tolerances import BORROWED_SCALE, ROUNDING, SINGLE_ROUNDING

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


def read_only(array: Any) -> Array:
    """Lock an array against writing."""
    array = np.asarray(array)
    array.flags.writeable = False
    return array


def numbers(value: Any) -> Array:
    """Convert at any depth of nesting. Masks, None and pandas' NA give NaN, and so does a row that is one."""
    if value is None or type(value).__name__ == "NAType":
        return np.array(np.nan)
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "isna"):
        value = np.where(value.isna(), np.nan, value.to_numpy(dtype=object))
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | memoryview):
        if all(issubclass(kind, float | int) for kind in set(map(type, value))):
            return np.array(value, dtype=np.float64)
        parts = [numbers(part) for part in value]
        shape = max((part.shape for part in parts), key=len)
        return np.array([np.full(shape, np.nan) if not p.ndim and np.isnan(p) else p for p in parts])
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError("found complex numbers")
    if array.dtype.kind in "mM" or isinstance(value, date | timedelta):
        raise TypeError(
            "found a date or a duration. Divide a duration by the model's unit of time, "
            "as in dt / np.timedelta64(1, 's')"
        )
    if np.ma.isMaskedArray(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype == object and array.ndim:
        return numbers(array.tolist()) if array.size else np.zeros(array.shape)
    return np.array(array, dtype=np.float64, order="C")


def rounding_of(value: Any) -> float:
    """Return the relative fault that rounding explains in these numbers, given the type that they had."""
    array, kind = numbers(value), getattr(value, "dtype", None)
    if kind == np.float16:
        return 4 * float(np.finfo(np.float16).eps)
    with np.errstate(over="ignore"):
        return SINGLE_ROUNDING if (array.astype(np.float32) == array).all() else ROUNDING


def floats(value: Any, name: str, *, gaps: bool = False) -> Array:
    """Copy `value` to floats. With `gaps`, NaN, masks, None and pandas' NA are allowed and become NaN."""
    try:
        array = numbers(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{name} must be an array of real numbers: {error}.") from None
    bad = np.isinf(array) if gaps else ~np.isfinite(array)
    if bad.any():
        remedy = "Mark a missing value with NaN." if gaps else "Every entry must be finite."
        raise ModelError(f"{name} holds {array[bad][0]} at index {np.argwhere(bad)[0].tolist()}. {remedy}")
    return read_only(array)


def vector(value: Any, name: str, size: int | None = None, *, gaps: bool = False) -> Array:
    """Read a scalar, a list, one row or one column."""
    array = floats(value, name, gaps=gaps)
    if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape) or size not in (None, array.size):
        length = "" if size is None else f" of length {size}"
        raise ModelError(f"{name} must be a vector{length}, but has shape {array.shape}.")
    return array.reshape(-1)


def matrix(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    """Read a matrix. A flat list is a column if that gives the `rows` asked for, and otherwise a row."""
    array = floats(value, name)
    given = array.shape
    if array.ndim < 2:
        array = array.reshape((-1, 1) if rows == array.size else (1, -1))
    if array.ndim > 2 or array.size == 0:
        raise ModelError(
            f"{name} must be a matrix, but has shape {given}. If it varies, pass a function of the step."
        )
    if rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        wanted = f"({rows or 'any'}, {columns or 'any'})"
        raise ModelError(f"{name} must have shape {wanted}, but has shape {given}.")
    return array


def covariance(value: Any, name: str, size: int | None = None) -> Array:
    """Read a symmetric positive semidefinite matrix, forgiving faults that rounding explains."""
    array = matrix(value, name, size, size)
    if array.shape[0] != array.shape[1]:
        raise ModelError(f"{name} must be a square matrix, but has shape {np.shape(value)}.")
    if np.count_nonzero(array) == np.count_nonzero(array.diagonal() > 0):
        return array  # It is diagonal, with no negative entry.
    variances, tolerance = np.abs(array.diagonal()), rounding_of(value)
    scale = np.hypot(
        np.sqrt(variances), np.sqrt(BORROWED_SCALE * (variances.max() or np.abs(array).max() or 1))
    )
    scaled = array / scale / scale[:, None]
    if np.abs(scaled - scaled.T).max() > tolerance:
        raise ModelError(f"{name} is not symmetric. A covariance equals its own transpose.")
    strengths, directions = np.linalg.eigh(scaled + scaled.T)
    if strengths[0] < -2 * tolerance:
        raise ModelError(
            f"{name} is not positive semidefinite: it gives some direction a negative variance. "
            "Raise the variances or lower the correlations."
        )
    if strengths[0] < -ROUNDING:  # Mend it, so that it passes as double precision from here on.
        array = array - (directions * np.minimum(strengths / 2, 0)) @ directions.T * scale * scale[:, None]
    return read_only(np.where(array == array.T, array, array / 2 + array.T / 2))


def probabilities(value: Any, name: str, size: int | None = None, *, total: bool = True) -> Array:
    """Read probabilities, which must add up to one if `total`."""
    array = vector(value, name, size)
    tolerance = rounding_of(value)
    if (array < 0).any() or (array > 1 + tolerance).any():
        raise ModelError(f"{name} must lie between 0 and 1, but is {array.tolist()}.")
    if total and abs(array.sum() - 1) > tolerance:
        raise ModelError(f"{name} must add up to 1, but adds up to {array.sum():.10g}.")
    return read_only(array / array.sum() if total else np.minimum(array, 1))


def series(value: Any, name: str, width: int, *, gaps: bool = False) -> Array:
    """Read `(steps, width)` or `(runs, steps, width)`. A flat list is the only column, or the only row."""
    array = floats(value, name, gaps=gaps)
    if array.ndim < 2 and (width == 1 or array.size in (0, width)):
        array = array.reshape(-1, width)
    elif array.ndim == 1 and gaps and np.isnan(array).all():  # Every row is None.
        array = read_only(np.full((len(array), width), np.nan))
    if array.ndim not in (2, 3) or array.shape[-1] != width or (array.ndim == 3 and not len(array)):
        raise ModelError(
            f"{name} must have shape (steps, {width}) or (runs, steps, {width}), but has shape {array.shape}."
        )
    return array


def whole(value: Any, name: str, least: int = 0, below: int | None = None) -> int:
    """Read an integer in `range(least, below)`."""
    if isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64):
        number = int(value)
        if number >= least and (below is None or number < below):
            return number
    span = f"of at least {least}" if below is None else f"from {least} to {below - 1}"
    raise ModelError(f"{name} must be a whole number {span}, but is {value!r}.")


T = TypeVar("T")


class Varying(Generic[T]):
    """A value checked by `read(value, name, *shape)`: once if constant, at every call if a function."""

    def __init__(self, value: Any, name: str, read: Callable[..., T], *shape: int | None) -> None:
        self.varies = callable(value)
        self.given: Any = value if self.varies else read(value, name, *shape)
        self._name, self._read, self._shape = name, read, shape

    def __call__(self, time: float) -> T:
        if not self.varies:
            return self.given
        return self._read(self.given(time), f"{self._name} at {time:g}", *self._shape)

    def where_needed(self, time: float, unused: Mask | None, filler: Array) -> T:
        """Like a call, but a function need not know the `unused` entries. They are taken from `filler`."""
        if not self.varies or unused is None or not unused.any():
            return self(time)
        name = f"{self._name} at {time:g}"
        return self._read(patched(self.given, time, name, unused, filler), name, *self._shape)


def patched(function: Callable[[float], Any], time: float, name: str, unused: Mask, filler: Array) -> Array:
    """Return a function's matrix with `filler` in its `unused` entries. If all are, it is not called."""
    if unused.all():
        return filler
    value = floats(function(time), name, gaps=True)
    return np.where(unused, filler, value.reshape(filler.shape)) if value.size == filler.size else value
