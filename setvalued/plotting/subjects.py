"""What the plots need of the things that they draw. They know no estimator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Protocol, Self, runtime_checkable

from numpy.typing import ArrayLike

from setvalued.arrays import Array
from setvalued.models import BaseModel
from setvalued.sets import Set


class Estimate(Protocol):
    """One step's sets, and a box around them."""

    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def sets(self) -> tuple[Set, ...]: ...
    @property
    def faulty(self) -> tuple[str, ...]: ...
    def support(self, a: ArrayLike) -> float: ...


class Trajectory(Protocol):
    """The boxes of many steps."""

    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def times(self) -> Sequence[Any] | None: ...
    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def center(self) -> Array: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Any]: ...


@runtime_checkable
class Estimator(Protocol):
    """Something that can take rows one by one, from the first."""

    @property
    def model(self) -> BaseModel: ...
    def restarted(self) -> Self: ...
    def step(
        self, measurement: Any, last_input: Any = None, *, time: Any = None, input: Any = None
    ) -> Any: ...
