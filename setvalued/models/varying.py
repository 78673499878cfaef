"""Arguments that are either a value or a function of the step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

from setvalued.errors import ModelError

T = TypeVar("T")
Varying: TypeAlias = T | Callable[[int], T]


def value_at(argument: Any, step: int) -> Any:
    """Return the argument's value at one step."""
    return argument(step) if callable(argument) else argument


def at_step(build: Callable[..., T], arguments: Mapping[str, Any], step: int) -> T:
    """Call `build` with the arguments' values at one step, and name that step in any complaint."""
    try:
        return build(**{name: value_at(argument, step) for name, argument in arguments.items()})
    except ModelError as error:
        raise ModelError(f"At step {step}: {error}") from None
