"""What a traced function may not do, and what to write instead."""

from __future__ import annotations

import inspect
import math
import sysconfig
import traceback
from collections.abc import Callable
from contextvars import ContextVar
from itertools import takewhile
from pathlib import Path
from types import FrameType
from typing import Any

from setvalued.errors import ModelError

#: The name of each kind of argument.
LETTERS = {"state": "x", "input": "u", "noise": "v", "time": "dt"}
SUPPORTED = (
    "arithmetic, powers, @, sqrt, exp, log, sin, cos, tan, tanh, arctan, arctan2, hypot, abs, minimum, "
    "maximum, clip, linalg.norm and interp"
)
_WRAPPING = "Leave angles unwrapped, and give the sensor a period, as in period=[2 * np.pi]."
_STEPS = "Use a steep ramp, such as np.clip(x / 1e-6, -1, 1), or add the jump to the noise."
_BRANCHES = "Write it with np.minimum, np.maximum, np.clip, abs or np.interp."
_NAN = "Keep each function in its domain instead, as in np.sqrt(np.maximum(x, 0))."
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
    **dict.fromkeys(["select", "piecewise"], _BRANCHES),
    **dict.fromkeys(
        ["nan_to_num", "isnan", "isfinite", "nansum", "nanprod", "nanmean", "nanmax", "nanmin"], _NAN
    ),
    **dict.fromkeys(["floor", "ceil", "rint", "round", "around", "trunc", "floor_divide"], _ROUNDING),
    **dict.fromkeys(["inv", "solve", "det", "pinv"], "Write out the entries of the result."),
}
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "fabs": "abs"}
_OURS = Path(__file__).parents[2]
_INSTALLED = {Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")}
#: The refusals of the trace that is under way.
RAISED: ContextVar[list[Refusal]] = ContextVar("refusals")


class Refusal(ModelError):
    """Something that a symbol cannot do. It is noted when it is made, since the function may catch it."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.stack = list(traceback.walk_stack(inspect.currentframe()))
        RAISED.get([]).append(self)


class NotANumber(Refusal):
    """A symbol was asked for its value."""


def lacking(name: str) -> Refusal:
    """Return the complaint about a function that has no enclosure."""
    remedy = INSTEAD.get(name, f"Write it with {SUPPORTED}.")
    return Refusal(f"{'% (remainder)' if name == 'remainder' else name} is not supported. {remedy}")


def branching() -> Refusal:
    """Return the complaint about a comparison."""
    return Refusal(
        "it branches on a state or a noise, or with `if`, min or max on an input. "
        f"A set may lie on both sides at once. {_BRANCHES} "
        "Join entries for those with np.stack, not with np.array. np.where may branch on the inputs alone."
    )


def _is_installed(file: str) -> bool:
    return not _INSTALLED.isdisjoint(Path(file).parents) or "site-packages" in Path(file).parts


def _place(file: str, line: int) -> str:
    return f" (line {line} of {Path(file).name})"


def definition_of(function: Callable[..., Any]) -> str:
    """Return where the user wrote a function, if that is known."""
    function = inspect.unwrap(getattr(function, "func", function))
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    if code is None or Path(code.co_filename).is_relative_to(_OURS):
        return ""
    return _place(code.co_filename, code.co_firstlineno)


def explained(error: BaseException, role: str, function: Callable[..., Any], caller: Any) -> ModelError:
    """Return the complaint about a function that failed on symbols, with the user's line at which it did.

    That is the last line outside any installed library, or the first if the function itself is installed.
    `caller` is the frame that called it.
    """
    stack = list(traceback.walk_tb(error.__traceback__))
    if isinstance(error, Refusal):  # If it was caught, its traceback ends there.
        stack = list(takewhile(lambda place: place[0] is not caller, error.stack))[::-1]
    outside = [place for place in stack if not Path(place[0].f_code.co_filename).is_relative_to(_OURS)]
    places = [place for place in outside if not _is_installed(place[0].f_code.co_filename)] or outside[:1]
    if isinstance(error, NotANumber):
        reason = _needs_numbers(places[-1][0] if places else None)
    elif isinstance(error, ModelError):
        reason = str(error)
    elif isinstance(error, IndexError):
        reason = f"{error}. Check the model's states, inputs and noise: they give the lengths of x, u and v."
    elif "has no callable" in str(error) or "object has no attribute" in str(error):
        reason = f"{error}. Apply the function to each entry, or join the entries with np.stack."
    else:
        reason = f"{type(error).__name__}: {error}. It is called with symbols, and may use {SUPPORTED}."
    where = _place(places[-1][0].f_code.co_filename, places[-1][1]) if places else definition_of(function)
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
