"""Arguments that are either a value or a function of the step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np

from setvalued.arrays import as_floats
from setvalued.errors import ModelError
from setvalued.limits import MAX_SILENT_START

T = TypeVar("T")
Varying: TypeAlias = T | Callable[[int], T]


def value_at(argument: Any, step: int) -> Any:
    """Return the argument's value at one step."""
    return argument(step) if callable(argument) else argument


def first_known(build: Callable[..., T], arguments: Mapping[str, Any]) -> T:
    """Call `build` with a sensor's arguments at step 0, or with stand-ins if it does not know that step.

    A sensor may be silent at first. The stand-ins give only its shape, and no reading is taken with them.
    """
    try:
        return build(**{name: value_at(argument, 0) for name, argument in arguments.items()})
    except (ModelError, KeyError):
        for step in range(MAX_SILENT_START if any(map(callable, arguments.values())) else 0):
            try:
                return build(**{name: _stand_in(argument, step) for name, argument in arguments.items()})
            except (ModelError, KeyError):
                continue
            except Exception:  # Its data have ended, and the first complaint stands.
                break
        raise


def _stand_in(argument: Any, step: int) -> Any:
    """Return an argument's value, with 1 for each NaN in a matrix that is a function of the step."""
    value = value_at(argument, step)
    if not callable(argument) or not (np.iterable(value) or isinstance(value, Real)):
        return value
    matrix = as_floats(value, "A matrix")
    return np.where(np.isnan(matrix), 1.0, matrix)


def at_step(build: Callable[..., T], arguments: Mapping[str, Any], step: int) -> T:
    """Call `build` with the arguments' values at one step, and name that step in any complaint."""
    try:
        return build(**{name: value_at(argument, step) for name, argument in arguments.items()})
    except ModelError as error:
        raise ModelError(f"At step {step}: {error}") from None
