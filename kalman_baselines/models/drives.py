"""The inputs and the stamps of a nonlinear model's rows."""

from __future__ import annotations

from datetime import datetime
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, floats, series
from kalman_baselines.errors import ModelError
from kalman_baselines.models.nonlinear import PER_SECOND


class Drive(NamedTuple):
    """What is known at a row beside its readings."""

    last_input: Array
    input: Array
    seconds: float | None  #: Since the row before.


def drives_of(controls: Array | None, seconds: list[Any]) -> list[list[Drive]]:
    """Return the drives of each run, or one list if all runs share their inputs. An unknown input is NaN."""
    controls = np.zeros((0, 0)) if controls is None else controls
    padded = np.full(
        (len(controls) if controls.ndim == 3 else 1, len(seconds) + 1, controls.shape[-1]), np.nan
    )
    padded[:, 1 : 1 + controls.shape[-2]] = controls
    return [list(map(Drive, u, u[1:], seconds)) for u in padded]


def read_controls(inputs: Any, size: int | None, steps: int, runs: tuple[int, ...]) -> Array | None:
    """Check the inputs of `steps` rows. A `size` of None allows any length."""
    if inputs is None:
        if size and steps > 1:
            raise ModelError(f"The model has {size} inputs, so pass inputs: zeros if nothing acted.")
        return None
    given = floats(inputs, "inputs", gaps=True)
    controls = series(given, "inputs", size or (given.shape[-1] if given.ndim > 1 else 1), gaps=True)
    if controls.shape[-2] not in (steps - 1, steps) or controls.shape[:-2] not in ((), runs):
        raise ModelError(
            f"inputs has shape {given.shape}, but must have {steps - 1} or {steps} rows, "
            "for all runs or for each."
        )
    floats(controls[..., : steps - 1, :], "inputs")
    return controls


def read_gaps(times: Any, unit: str | None, steps: int) -> list[Any]:
    """Return the seconds that lead to each row."""
    if (times is None) != (unit is None):
        raise ModelError("Time stamps go with a model that has a time_unit. Give both, or neither.")
    if unit is None:
        return [None] * steps
    if len(times) != steps:
        raise ModelError(f"times has {len(times)} stamps, but there are {steps} rows.")
    return [0.0, *(_elapsed(*pair, unit) for pair in pairwise(times))][:steps]


def _elapsed(before: Any, now: Any, unit: str) -> float:
    """Subtract first, so that whole nanoseconds since 1970 keep their last digits."""
    try:
        before, now = (datetime.fromisoformat(t) if isinstance(t, str) else t for t in (before, now))
        if isinstance(now, np.datetime64 | np.timedelta64):
            seconds = float((now - before) / np.timedelta64(1, "s"))
        elif isinstance(now, Real):
            seconds = float(np.asarray(now).item() - np.asarray(before).item()) / PER_SECOND[unit]
        else:
            seconds = (now - before).total_seconds()
    except (TypeError, ValueError, AttributeError):
        seconds = np.nan
    if not 0 <= seconds < np.inf:
        raise ModelError(
            f"The stamp {now!r} follows {before!r}. Give numbers or dates, of one kind and in order."
        )
    return seconds
