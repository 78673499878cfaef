"""A user's function of one point, evaluated at many points.

A table of points in place of one is not safe: a norm, a sum or a branch would mix them in silence. So the
function gets an array of the shape that it was written for, in which each entry stands for that entry of
all points. Such an entry allows only what acts on each point alone. This is vectorizing by operator
overloading, as in `jax.vmap`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from kalman_baselines.arrays import Array
from kalman_baselines.errors import ModelError

#: A function's value among many points must match its value alone to this share.
SAME_VALUE = 1e-9
#: So few points are quicker one by one.
FEW = 8
#: These tell of a fault in the function. Any other exception means that the point is outside its domain.
_FAULTS = (ModelError, NameError, AttributeError, TypeError, ImportError, MemoryError)


class _Branch(BaseException):
    """The points disagree on a condition. It passes through the function's own `except Exception`."""

    def __init__(self, taken: Any) -> None:
        self.taken = taken


class _Unsupported(BaseException):
    """The function needs a real number."""


def _commuting(ufunc: np.ufunc) -> Callable[[Any, Any], Any]:
    """Return an operator that skips NumPy's dispatch, since a matrix product calls it for each entry."""

    def operator(self: Any, other: Any) -> Any:
        if type(other) is _Lanes:
            return _Lanes(ufunc(self.values, other.values))
        return _Lanes(ufunc(self.values, other)) if isinstance(other, float) else ufunc(self, other)

    return operator


class _Lanes(NDArrayOperatorsMixin):
    """One number of each point."""

    __slots__ = ("values",)

    def __init__(self, values: Any) -> None:
        self.values = values

    __add__ = __radd__ = _commuting(np.add)
    __mul__ = __rmul__ = _commuting(np.multiply)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        target = options.pop("out", [None])[0]  # `a += b` makes a new number, as it does for a float.
        if method != "__call__" or options or ufunc.signature or ufunc.nout > 1:
            raise _Unsupported
        if not any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
            result = _lanewise(ufunc, *operands)
        else:
            each = np.frompyfunc(partial(_lanewise, ufunc), len(operands), 1)
            result = each(*(np.asarray(operand, dtype=object) for operand in operands))
        if isinstance(target, np.ndarray):
            target[...], result = result, target
        return result

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function is np.interp and not options and operands[0] is self:
            return _Lanes(np.interp(self.values, *operands[1:]))
        if function in (np.where, np.clip) and not options and not any(map(np.iterable, operands)):
            return _lanewise(function, *operands)
        return function.__wrapped__(*operands, **options)

    def __getattr__(self, name: str) -> Any:
        """NumPy applies `np.sin` to an array of objects by calling the method `sin` of each."""
        if name.startswith("_") or name == "dtype":
            raise AttributeError(name)
        if not isinstance(ufunc := getattr(np, name, None), np.ufunc):
            raise _Unsupported
        return partial(ufunc, self)

    def __bool__(self) -> bool:
        taken = self.values.astype(bool)
        if taken.all() != taken.any():
            raise _Branch(taken)
        return bool(taken[0])

    def __float__(self) -> Any:
        raise _Unsupported

    __int__ = __index__ = __round__ = __hash__ = __float__


def _lanewise(function: Callable[..., Any], *operands: Any) -> Any:
    plain = [operand.values if type(operand) is _Lanes else operand for operand in operands]
    result = function(*plain)
    if not isinstance(result, np.ndarray):
        return result
    # On objects, `np.maximum` and its like go by comparisons, and would lose a NaN.
    if result.dtype == bool and (undefined := np.isnan(np.broadcast_arrays(*plain)).any(axis=0)).any():
        raise _Unsupported if undefined.all() else _Branch(undefined)
    return _Lanes(result)


@np.errstate(all="ignore")
def at_points(function: Callable[[Array], Any], points: Array, size: int, name: str) -> Array:
    """Return the `size` values of a function at each column of `points`, and NaN outside its domain.

    If it raises at every point, its first exception is raised.
    """
    values, errors = np.full((size, points.shape[1]), np.nan), dict[int, Exception]()

    def alone(column: int) -> Any:
        try:
            result = np.asarray(function(points[:, column].copy())).reshape(-1)
        except _FAULTS:
            raise
        except Exception as error:
            errors[column] = error
            return np.nan
        if len(result) != size:
            raise ModelError(f"{name} gave {len(result)} values, but must give {size}.")
        return np.where(result.imag == 0, result.real, np.nan) if result.dtype.kind == "c" else result

    groups = [np.arange(points.shape[1])]
    while groups:
        group = groups.pop()
        values[:, group[0]], rest = alone(group[0]), group[1:]
        try:
            together = _together(function, points[:, group], size) if len(group) > FEW else None
        except _Branch as branch:
            groups += [group[branch.taken], group[~branch.taken]]
            continue
        # A function that draws random numbers, or has a memory, differs from itself.
        if together is not None and _same(together[:, 0], values[:, group[0]]):
            values[:, group] = together
        else:
            for column in rest:
                values[:, column] = alone(column)
    if len(errors) == points.shape[1]:
        raise errors[0]
    return values


def _together(function: Callable[[Array], Any], points: Array, size: int) -> Array | None:
    """Return the values at all points from one call, or None if the function does not allow that."""
    values = np.empty((size, points.shape[1]))
    try:
        result = function(np.fromiter(map(_Lanes, points), dtype=object, count=len(points)))
        for row, entry in zip(values, np.asarray(result, dtype=object).flat, strict=True):
            np.copyto(row, entry.values if type(entry) is _Lanes else entry)
    except (_Unsupported, Exception):
        return None
    return values


def _same(found: Array, right: Array) -> bool:
    close = np.abs(found - right) <= SAME_VALUE * np.abs(right)
    return bool((close | (np.isnan(found) & np.isnan(right))).all())
