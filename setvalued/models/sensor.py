"""Sensors with bounded error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.models.lfr import LFR
from setvalued.models.stage import Stage, StageSchedule
from setvalued.models.varying import Varying
from setvalued.sets import Set


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Sensor:
    """``y_k = observation x_k + noise_gain w_k``, with ``w_k`` anywhere in `noise`.

    With only `noise_gain`, the noise lies in the unit ball. With only `noise`, the gain is the identity.
    With neither, the sensor is exact. `uncertainty` bounds the error of ``[observation, noise_gain]``.
    Every argument but `name` may be a function of the row k.
    """

    observation: Varying[Array]
    noise: Varying[Set] | None
    noise_gain: Varying[Array] | None
    uncertainty: Varying[LFR] | None
    name: str | None
    _stages: StageSchedule

    def __init__(
        self,
        observation: Varying[ArrayLike],
        *,
        noise: Varying[Set] | None = None,
        noise_gain: Varying[ArrayLike] | None = None,
        uncertainty: Varying[LFR] | None = None,
        name: str | None = None,
    ) -> None:
        if name is not None and (not isinstance(name, str) or not name):
            raise ModelError(f"name must be a non-empty string, but is {name!r}.")
        stages = StageSchedule("observation", observation, noise, noise_gain, uncertainty)
        vars(self).update(
            observation=stages.arguments["matrix"],
            noise=noise,
            noise_gain=stages.arguments["noise_gain"],
            uncertainty=uncertainty,
            name=name,
            _stages=stages,
        )

    @property
    def outputs(self) -> int:
        """The number of values in one reading."""
        return len(self._stages.first.matrix)

    @property
    def varies(self) -> bool:
        """Whether any argument is a function of the row."""
        return self._stages.varies

    def at(self, step: int) -> Stage:
        """Return the sensor's matrices and noise set for one row."""
        return self._stages.at(step)

    def at_reading(self, step: int, values: Array) -> Stage:
        """Like `at`, but a row whose `values` are all missing needs no matrices of its own."""
        try:
            return self.at(step)
        except (ModelError, LookupError):
            if np.isnan(values).all():
                return self._stages.first
            raise

    def __repr__(self) -> str:
        return f"Sensor(name={self.name!r}, outputs={self.outputs})"
