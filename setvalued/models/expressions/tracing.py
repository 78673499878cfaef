"""Call a function with symbols, and keep what it did as a graph."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from setvalued.errors import ModelError
from setvalued.models.expressions.comparing import any_points, compare
from setvalued.models.expressions.graph import Builder, Graph
from setvalued.models.expressions.refusals import LETTERS, RAISED, Refusal, explained
from setvalued.models.expressions.symbols import Symbol, place_of, wrapped


def leaves(builder: Builder, kind: str, count: int) -> Any:
    """Return an array of symbols: the states, the inputs or the noises."""
    symbols = np.empty(count, dtype=object)
    for j in range(count):
        symbols[j] = _leaf(builder, kind, j)
    return wrapped(symbols)


def _leaf(builder: Builder, kind: str, index: int | None = None) -> Symbol:
    verbatim = builder.verbatim.add(kind, detail=index) if kind in ("input", "time") else None
    return Symbol(builder, builder.add(kind, detail=index), verbatim)


def trace(function: Callable[..., Any], role: str, **counts: int) -> Graph:
    """Return the graph of a function. `counts` names the kind of each of its arguments, and its length."""
    call = f"({', '.join(LETTERS[kind] for kind in counts)})"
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
    builder, refusals = Builder(), list[Refusal]()
    arguments = [
        _leaf(builder, kind) if kind == "time" else leaves(builder, kind, count)
        for kind, count in counts.items()
    ]
    token = RAISED.set(refusals)
    try:
        values = function(*arguments)
        if refusals:
            raise refusals[0]
        if values is None:
            raise ModelError("it returns nothing. Return a list of values.")
        graph = builder.finish(place_of(builder, value) for value in _entries(values))
    except Exception as error:
        raise explained((*refusals, error)[0], role, function, inspect.currentframe()) from error
    finally:
        RAISED.reset(token)
    rng = np.random.default_rng(0)
    points = {kind: any_points(rng, count) for kind, count in counts.items()}
    compare(function, graph, role, points, reachable=False)
    return graph


def _entries(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        if sum(length > 1 for length in values.shape) > 1:
            raise ModelError(f"it returns an array of shape {values.shape}. Return a vector.")
        return list(np.asarray(values).flat)
    return list(values) if isinstance(values, list | tuple) else [values]
