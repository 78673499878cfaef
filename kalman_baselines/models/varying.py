"""Values that are constant or a function of time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from kalman_baselines.arrays import Array, Mask, floats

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
