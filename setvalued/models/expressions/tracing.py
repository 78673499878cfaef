"""Call a function once with symbols, and keep what it did as a graph."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from setvalued.errors import ModelError
from setvalued.models.expressions.graph import Builder, Graph
from setvalued.models.expressions.refusals import explained
from setvalued.models.expressions.symbols import Symbol, place_of, wrapped

_LETTERS = {"state": "x", "input": "u", "noise": "v", "time": "dt"}


def leaves(builder: Builder, kind: str, count: int) -> Any:
    """Return an array of symbols: the states, the inputs or the noises."""
    symbols = np.empty(count, dtype=object)
    for j in range(count):
        symbols[j] = Symbol(builder, builder.add(kind, detail=j))
    return wrapped(symbols)


def trace(function: Callable[..., Any], role: str, **counts: int) -> Graph:
    """Return the graph of a function. `counts` names the kind of each of its arguments, and its length."""
    call = f"({', '.join(_LETTERS[kind] for kind in counts)})"
    if not callable(function):
        raise ModelError(f"{role} must be a function of {call}, but is {type(function).__name__}.")
    try:
        inspect.signature(function).bind(*counts)
    except TypeError:
        timing = " It gets the seconds dt only if the model has a time_unit." * ("noise" in counts)
        raise ModelError(
            f"{role} must take the arguments {call}, even if it leaves some unused.{timing}"
        ) from None
    except ValueError:
        pass  # It has no signature to look at.
    builder = Builder()
    arguments = [
        Symbol(builder, builder.add(kind)) if kind == "time" else leaves(builder, kind, count)
        for kind, count in counts.items()
    ]
    try:
        values = function(*arguments)
        if values is None:
            raise ModelError("it returns nothing. Return a list of values.")
        return builder.finish(place_of(builder, value) for value in _entries(values))
    except Exception as error:
        raise explained(error, role) from error


def _entries(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        if sum(length > 1 for length in values.shape) > 1:
            raise ModelError(f"it returns an array of shape {values.shape}. Return a vector.")
        return list(np.asarray(values).flat)
    return list(values) if isinstance(values, list | tuple) else [values]
