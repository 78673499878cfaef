"""Compare a function with its graph on numbers, since NumPy code may treat symbols in another way.

The two round differently. How much that may matter at a point is found by stochastic arithmetic (Vignes,
1993): the graph is evaluated several more times, with every operand disturbed by far more than its rounding.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from setvalued.arrays import Array, show
from setvalued.errors import ModelError
from setvalued.models.expressions.graph import Graph
from setvalued.models.expressions.refusals import LETTERS, definition_of
from setvalued.muting import muted
from setvalued.sets import Set

#: The sizes of the numbers at each point that is tried. The last points are whole numbers.
SCALES = np.array([1, 1, 1, 1, 1, 1, 3, 3, 10, 10, 100, 1e3, 1e6, 0.1, 0.01, 1e-4, 2, 2, 4, 4])
WHOLE_POINTS, REPEATED_POINTS = 4, 3
#: Each operand is disturbed by this share, in so many pairs of evaluations with opposite signs.
DISTURBANCE, PAIRS = 1e-13, 4
#: Past this size, or under its inverse, a square leaves floating point. Such a point shows nothing.
EXTREME = 1e150
#: Nor does a point at which the disturbance moves an angle by this much, or the operand of a function with a
#: pole by this share. Rounding decides the value there, and a few evaluations cannot show its range.
BLURRED = 0.01


def any_points(rng: np.random.Generator, size: int) -> Array:
    """Return points of many sizes, one in each column. Every other one is positive throughout."""
    points = rng.uniform(-1, 1, (size, len(SCALES))) * SCALES
    points[:, -WHOLE_POINTS:] = points[:, -WHOLE_POINTS:].round() + 0.0
    points[:, ::2] = np.abs(points[:, ::2])
    return points


def points_of(rng: np.random.Generator, region: Set) -> Array:
    """Return as many points of a set: its middle, and others towards its corners and inside it."""
    middle, radius = region.lower / 2 + region.upper / 2, region.upper / 2 - region.lower / 2
    steps = rng.uniform(-1, 1, (len(SCALES), region.dimension))
    steps[::2], steps[:3] = np.sign(steps[::2]), [[0], [-1], [1]]
    shares = 0.5 ** np.arange(8)
    points = ((middle + share * step * radius for share in shares) for step in steps)
    return np.array([next(filter(region.contains, tried), middle) for tried in points]).T


def compare(
    function: Callable[..., Any], graph: Graph, role: str, points: dict[str, Array], *, reachable: bool
) -> None:
    """Refuse a function that differs from its graph, or from itself. `points` has each of its arguments.

    A graph may have a value where its function has none, except at points that are `reachable`.
    """
    runs, extreme = _disturbed(graph, points)
    failed = np.isnan(runs).mean(axis=1)
    undefined, defined = failed == 1, failed == 0
    # A motion has a next state only where it has every entry. A sensor's values count one by one.
    whole: Callable[[Any], Any] = np.all if "noise" in points else np.asarray
    for k in range(len(SCALES)):
        point = {kind: values[0, k] if kind == "time" else values[:, k] for kind, values in points.items()}
        values, failure = _called(function, list(point.values()), len(graph.outputs))
        again = _called(function, list(point.values()), len(values))[0] if k < REPEATED_POINTS else values
        with np.errstate(all="ignore"):
            traced = runs[:, 0, k]
            allowed = 8 * np.abs(runs[..., k].T - traced).max(axis=0) + DISTURBANCE * np.abs(traced)
            differs = np.abs(values - traced) > allowed + 1 / EXTREME
        if not np.array_equal(values, again, equal_nan=True):
            finding = f"returns {show(values)} and then {show(again)}"
            remedy = "It may depend on its arguments alone. Put what is random or unknown in the noise."
        elif extreme[k] or np.isinf(values).any():
            continue
        elif differs.any() or (undefined[:, k] & whole(~np.isnan(values))).any():
            finding = f"returns {show(values)}, but with symbols it computed {show(traced)}"
            remedy = (
                "Use plain arrays and the supported operations, with no test for NaN, for a type or for an "
                "error. If something that it reads has changed since, make the model again."
            )
        elif (
            reachable
            and (lacking := np.isnan(values) & whole(defined[:, k])).any()
            and (lacking & _undefined_beside(function, points, k, len(values))).any()
        ):
            finding = f"{failure or 'is not defined'}, but with symbols it computed {show(traced)}"
            remedy = "Leave out any term that is multiplied by zero, or keep the initial set in its domain."
        else:
            continue
        where = ", ".join(f"{LETTERS[kind]} = {show(np.array(at))}" for kind, at in point.items() if at.size)
        raise ModelError(
            f"{role} cannot be traced{definition_of(function)}: at {where} it {finding}. {remedy}"
        )


def _undefined_beside(function: Callable[..., Any], points: dict[str, Array], k: int, outputs: int) -> Any:
    """Tell which values are lacking a little way towards the last point, too. A mere pole is no domain."""
    moved = {kind: at[:, k] + (at[:, -1] - at[:, k]) / 1000 for kind, at in points.items()}
    return np.isnan(
        _called(function, [at[0] if kind == "time" else at for kind, at in moved.items()], outputs)[0]
    )


def _called(function: Callable[..., Any], arguments: Sequence[Any], outputs: int) -> tuple[Array, str]:
    """Return a function's values, or NaN and how it failed."""
    try:
        with muted(), np.errstate(all="ignore"):
            values = function(*(argument.copy() for argument in arguments))
            entries = values if isinstance(values, list | tuple) else [values]
            return np.concatenate([np.asarray(entry, float).ravel() for entry in entries]).reshape(
                outputs
            ), ""
    except Exception as error:
        return np.full(outputs, np.nan), f"raises {type(error).__name__} ({error})"


def _disturbed(graph: Graph, points: dict[str, Array]) -> tuple[Array, Any]:
    """Return ``(outputs, evaluations, points)``, the first undisturbed, and the points that are extreme."""
    rng, extreme = np.random.default_rng(0), np.zeros(len(SCALES), bool)
    signs = rng.uniform(0.5, 1, (61, PAIRS, 1)) * rng.choice([-1, 1], (61, PAIRS, 1))
    shares = iter(rng.integers(len(signs), size=3 * len(graph.nodes)).tolist())
    signs = np.concatenate([0 * signs[:, :1], signs, -signs], axis=1)

    def disturb(operation: str, operand: Any) -> Array:
        disturbed, size = operand * (1 + DISTURBANCE * signs[next(shares)]), np.abs(operand)
        odd = (size > EXTREME) | ((size > 0) & (size < 1 / EXTREME)) if size.ndim else np.False_
        if operation in ("sin", "cos", "tan"):
            odd = odd | (np.ptp(disturbed, axis=0) > BLURRED)
        elif operation in ("power", "raised", "log", "arctan2"):
            odd = odd | (np.ptp(disturbed, axis=0) > BLURRED * size)
        # The sign of a zero picks arctan2's branch, and the last bit makes an exponent whole.
        if operation == "arctan2":
            odd = odd | (size == 0)
        elif operation == "raised" and size.ndim:
            odd = odd | (np.abs(size - size.round()) < 1e-9)
        extreme[:] |= np.atleast_2d(odd).any(axis=0)
        return disturbed

    x, u, v, dt = (points.get(kind, np.zeros((1, len(SCALES)))) for kind in LETTERS)
    shape = signs.shape[1], len(SCALES)
    runs = np.array([np.broadcast_to(value, shape) for value in graph.evaluate(x, u, v, dt[0], disturb)])
    return runs, extreme | np.isinf(runs).any(axis=(0, 1))
