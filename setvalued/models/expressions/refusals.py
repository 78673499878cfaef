"""What a traced function may not do, and what to write instead."""

from __future__ import annotations

import math
import traceback
from pathlib import Path
from types import FrameType

import numpy as np

from setvalued.errors import ModelError

SUPPORTED = (
    "arithmetic, powers, @, sqrt, exp, log, sin, cos, tan, tanh, arctan, arctan2, hypot, abs, minimum, "
    "maximum, clip, linalg.norm and interp"
)
_WRAPPING = "Leave angles unwrapped, and give the sensor a period, as in period=[2 * np.pi]."
_STEPS = "Use a steep ramp, such as np.clip(x / 1e-6, -1, 1), or add the jump to the noise."
_BRANCHES = "Write it with np.minimum, np.maximum, np.clip, abs or np.interp."
_ROUNDING = "Leave it out, and add the rounding to the noise."
#: How to say some functions that are lacking.
INSTEAD = {
    "arcsin": "Write np.arctan2(x, np.sqrt(1 - x**2)).",
    "arccos": "Write np.arctan2(np.sqrt(1 - x**2), x).",
    "sinh": "Write (np.exp(x) - np.exp(-x)) / 2.",
    "cosh": "Write (np.exp(x) + np.exp(-x)) / 2.",
    "arcsinh": "Write np.log(x + np.sqrt(x**2 + 1)).",
    "arccosh": "Write np.log(x + np.sqrt(x**2 - 1)).",
    "arctanh": "Write np.log((1 + x) / (1 - x)) / 2.",
    "log10": "Write np.log(x) / np.log(10).",
    "log2": "Write np.log(x) / np.log(2).",
    "log1p": "Write np.log(1 + x).",
    "expm1": "Write np.exp(x) - 1.",
    "exp2": "Write 2**x.",
    "cbrt": "Write x ** (1 / 3), for x ≥ 0.",
    "fmax": "Write np.maximum.",
    "fmin": "Write np.minimum.",
    **dict.fromkeys(["remainder", "fmod", "mod", "divmod", "unwrap"], _WRAPPING),
    **dict.fromkeys(["sign", "heaviside", "copysign"], _STEPS),
    **dict.fromkeys(["where", "select", "piecewise"], _BRANCHES),
    **dict.fromkeys(["floor", "ceil", "rint", "round", "around", "trunc", "floor_divide"], _ROUNDING),
    **dict.fromkeys(["inv", "solve", "det", "pinv"], "Write out the entries of the result."),
}
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "fabs": "abs"}
_LIBRARIES = (Path(__file__).parents[2], Path(np.__file__).parent)


class NotANumber(ModelError):
    """A symbol was asked for its value."""


def lacking(name: str) -> ModelError:
    """Return the complaint about a function that has no enclosure."""
    remedy = INSTEAD.get(name, f"Write it with {SUPPORTED}.")
    return ModelError(f"{'% (remainder)' if name == 'remainder' else name} is not supported. {remedy}")


def branching() -> ModelError:
    """Return the complaint about a comparison."""
    return ModelError(
        "it branches on a state, an input or a noise, with `if`, a comparison, min, max or np.where. "
        f"A set may lie on both sides at once. {_BRANCHES} "
        "Join entries for those with np.stack, not with np.array."
    )


def explained(error: Exception, role: str) -> ModelError:
    """Return the complaint about a function that failed on symbols, with the line at which it did."""
    places = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not any(Path(frame.f_code.co_filename).is_relative_to(folder) for folder in _LIBRARIES)
    ]
    cause = error.__cause__ if isinstance(error.__cause__, ModelError) else error
    if isinstance(cause, NotANumber):
        reason = _needs_numbers(places[-1][0] if places else None)
    elif isinstance(cause, ModelError):
        reason = str(cause)
    elif isinstance(error, IndexError):
        reason = f"{error}. Check the model's states, inputs and noise: they give the lengths of x, u and v."
    elif "has no callable" in str(error) or "object has no attribute" in str(error):
        reason = f"{error}. Apply the function to each entry, or join the entries with np.stack."
    else:
        reason = f"{type(error).__name__}: {error}. It is called with symbols, and may use {SUPPORTED}."
    where = f" (line {places[-1][1]} of {Path(places[-1][0].f_code.co_filename).name})" if places else ""
    return ModelError(f"{role} cannot be traced{where}: {reason}")


def _needs_numbers(frame: FrameType | None) -> str:
    names = frame.f_code.co_names if frame else ()
    known = {**frame.f_globals, **frame.f_locals} if frame else {}
    module = "math" in names or any(
        known.get(name) is math for name in (*names, *(frame.f_locals if frame else ()))
    )
    used = [
        name
        for name in names
        if callable(function := getattr(math, name, None)) and (module or known.get(name) is function)
    ]
    if used:
        theirs = " or ".join(f"math.{name}" for name in used)
        ours = " or ".join(
            f"np.{_NUMPY_NAMES.get(name, 'power' if name == 'pow' else name)}" for name in used
        )
        return f"{theirs} needs a plain number, and a state is a whole set of them. Write {ours}."
    return (
        "it turns a state, an input or a noise into a plain number, as float(), math.sin and an array of "
        "floats do. Write np.sin for math.sin, and return a list instead of filling np.zeros."
    )
