"""Check a user's rows, and give each its step and the time since the one before."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_series
from setvalued.bounding.rows import Reading, Readings
from setvalued.errors import ModelError
from setvalued.models import BaseModel
from setvalued.models.inputs import (
    aligned,
    input_row,
    input_rows,
    measurement_row,
    measurement_rows,
    own_inputs,
)
from setvalued.models.stamps import (
    as_seconds,
    as_stamps,
    elapsed,
    plain_gaps,
    same_kind,
    warn_if_coarse,
    warn_if_uneven,
)


class Clock(NamedTuple):
    """The next step's number and, for a continuous model, the time of the step before it and its `kind`."""

    step: int = 0
    seconds: Fraction | None = None
    kind: str | None = None

    def tick(self, model: BaseModel, time: Any) -> tuple[Clock, float | None]:
        """Return the clock after one more row, and the seconds that have led to it."""
        if model.time_unit is None:
            return Clock(self.step + 1), None
        if time is None:
            raise ModelError(
                f"A {type(model).__name__} needs a stamp for every row. Pass time to step, or times."
            )
        now = as_seconds(time, model.time_unit, f"The time of step {self.step}")
        kind = same_kind(self.kind, time, self.step)
        gap = None if self.seconds is None else elapsed(self.seconds, now, self.step)
        if gap is not None:
            warn_if_coarse(time, gap, model.time_unit)
        return Clock(self.step + 1, now, kind), gap

    def read(
        self,
        model: BaseModel,
        measurement: ArrayLike | None,
        last_input: ArrayLike | None,
        time: Any,
        input: ArrayLike | None = None,
    ) -> tuple[Clock, Reading]:
        """Return the clock after one more row, and that row's reading, from the arguments of `step`."""
        y = no_infinity(measurement_row(model, measurement), "measurement")
        driven = model.input_size and (model.graph or model.input_gain is not None)
        unused = last_input is None and (self.step == 0 or not driven)
        u = np.zeros(model.input_size) if unused else input_row(model, last_input, "last_input")
        clock, duration = self.tick(model, time)
        own = None if input is None else input_row(model, input, "input")[None]
        own = own_inputs(model, own, y[None], "input")[0] if model.input_readers else None
        return clock, Reading(self.step, y, u, duration, clock.seconds, own)

    def read_series(
        self, model: BaseModel, measurements: ArrayLike, inputs: ArrayLike | None, times: Any
    ) -> tuple[Clock, Readings, tuple[Any, ...] | None]:
        """Like `read`, for a whole series, which is checked before any work. Also return its stamps."""
        rows = no_infinity(measurement_rows(model, measurements), "measurements")
        resting = self.step == 0 and len(rows) > 0
        inputs = aligned(inputs, measurements) if resting else inputs
        motions, own = input_rows(model, inputs, len(rows) - resting), None
        if model.input_readers:
            given = (
                None if inputs is None else as_series(inputs, "inputs", model.input_size)[int(not resting) :]
            )
            own = own_inputs(model, given, rows)
        controls = np.concatenate([np.zeros((int(resting), model.input_size)), motions])
        stamps = None if times is None else tuple(as_stamps(aligned(times, measurements, "times"), len(rows)))
        clock, durations = Clock(self.step + len(rows), self.seconds), np.full(len(rows), -1.0)
        if model.time_unit is not None:
            clock = self._time(model, stamps or [None] * len(rows), durations)
        elif stamps:
            warn_if_uneven(stamps)
        return clock, Readings(self.step, rows, controls, durations, own), stamps

    def _time(self, model: BaseModel, stamps: Sequence[Any], durations: Array) -> Clock:
        """Fill in the durations, and return the clock after them."""
        assert model.time_unit is not None
        clock, gaps = self, plain_gaps(stamps, model.time_unit)
        for k, stamp in enumerate(stamps if gaps is None else stamps[:1]):
            clock, duration = clock.tick(model, stamp)
            durations[k] = -1.0 if duration is None else duration
        if gaps is None:
            return clock
        durations[1:] = gaps
        return Clock(self.step + len(stamps), as_seconds(stamps[-1], model.time_unit), clock.kind)


def no_infinity(values: Array, name: str) -> Array:
    """Return measurements, or name the first that is infinite."""
    if np.isinf(values).any():
        place = np.argwhere(np.isinf(values))[0].tolist()
        raise ModelError(f"{name} is infinite at {place}. Mark a missing value with NaN.")
    return values
