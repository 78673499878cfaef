"""Continuous-time models, for rows that are unevenly spaced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from numpy.typing import ArrayLike

from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.models.model import AnySensor, BaseModel
from setvalued.models.stamps import (
    TIME_UNITS,
    as_seconds,
    as_stamps,
    elapsed,
    same_kind,
    warn_if_coarse,
    warn_if_uneven,
)
from setvalued.models.statespace import arguments_from_state_space
from setvalued.models.varying import Varying
from setvalued.sets import Set


@dataclass(frozen=True, init=False, repr=False, eq=False)
class ContinuousModel(BaseModel):
    """``dx/dt = dynamics x + input_gain u + noise_gain v(t)``, with t in seconds.

    The noise may follow any path inside `noise`, however fast. The input of a row, and any matrix that is
    a function of the row, is held until the next row. Every row needs a time stamp: a date, or a number
    in `time_unit` ("s", "ms", "us" or "ns"). Equal stamps mean no motion.
    """

    dynamics: Varying[Array]
    time_unit: str = field(default="s", kw_only=True)

    def __init__(
        self,
        dynamics: Varying[ArrayLike],
        sensors: Sequence[AnySensor],
        *,
        noise: Varying[Set] | None = None,
        noise_gain: Varying[ArrayLike] | None = None,
        input_gain: Varying[ArrayLike] | None = None,
        states: Sequence[str] | None = None,
        state_bounds: Set | None = None,
        time_unit: str = "s",
    ) -> None:
        if time_unit not in TIME_UNITS:
            raise ModelError(f"time_unit is {time_unit!r}. Choose from {', '.join(TIME_UNITS)}.")
        noises = {"noise": noise, "noise_gain": noise_gain, "uncertainty": None}
        self._set_up("dynamics", dynamics, sensors, states, input_gain, state_bounds, **noises)
        vars(self)["time_unit"] = time_unit

    @classmethod
    def from_state_space(
        cls, system: Any, *, sensor_noise: Set | None = None, **arguments: Any
    ) -> ContinuousModel:
        """Make a model from a continuous state-space object. See `Model.from_state_space`."""
        A, arguments = arguments_from_state_space(system, sensor_noise, arguments, discrete=False)
        return cls(A, **arguments)


def durations_of(model: BaseModel, times: Any, steps: int) -> list[float] | None:
    """Return the seconds between the rows of a model that needs stamps, or else None."""
    if model.time_unit is None:
        if times is not None:
            warn_if_uneven(as_stamps(times, steps))
        return None
    if times is None:
        raise ModelError(f"A {type(model).__name__} needs times, one stamp for each row.")
    stamps, kind = as_stamps(times, steps), None
    seconds = [as_seconds(stamp, model.time_unit, "times") for stamp in stamps]
    gaps = [elapsed(before, now, step) for step, (before, now) in enumerate(pairwise(seconds), 1)]
    for step, stamp in enumerate(stamps):
        kind = same_kind(kind, stamp, step)
        if step:
            warn_if_coarse(stamp, gaps[step - 1], model.time_unit)
    return gaps
