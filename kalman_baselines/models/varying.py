"""Values that are constant or a function of time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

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
