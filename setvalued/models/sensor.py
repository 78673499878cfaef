"""Sensors with bounded error."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from setvalued.arrays import Array
from setvalued.models.field import as_name, as_outliers, as_period
from setvalued.models.lfr import LFR
from setvalued.models.stage import Stage, StageSchedule
from setvalued.models.varying import Varying
from setvalued.sets import Set


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Sensor:
    """``y_k = observation x_k + noise_gain w_k``, with ``w_k`` anywhere in `noise`.

    With only `noise_gain`, the noise lies in the unit ball. With only `noise`, the gain is the identity.
    With neither, the sensor is exact. `uncertainty` bounds the error of ``[observation, noise_gain]``.
    These may be functions of the row k.

    `period` has a number for each output, which is then known only up to whole periods, or 0 for none.
    ``outliers=(q, m)`` says that of any m consecutive readings, at most q are arbitrary.
    """

    observation: Varying[Array]
    noise: Varying[Set] | None
    noise_gain: Varying[Array] | None
    uncertainty: Varying[LFR] | None
    period: Array | None
    outliers: tuple[int, int] | None
    name: str | None
    _stages: StageSchedule

    graph = None
    period = outliers = None  # for a sensor that was pickled without them

    def __init__(
        self,
        observation: Varying[ArrayLike],
        *,
        noise: Varying[Set] | None = None,
        noise_gain: Varying[ArrayLike] | None = None,
        uncertainty: Varying[LFR] | None = None,
        period: ArrayLike | None = None,
        outliers: tuple[int, int] | None = None,
        name: str | None = None,
    ) -> None:
        stages = StageSchedule("observation", observation, noise, noise_gain, uncertainty)
        vars(self).update(
            observation=stages.arguments["matrix"],
            noise=noise,
            noise_gain=stages.arguments["noise_gain"],
            uncertainty=uncertainty,
            period=as_period(period, len(stages.first.matrix)),
            outliers=as_outliers(outliers),
            name=as_name(name),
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
        return self._stages.at_reading(step, values)

    def linear_part(self, step: int, values: Array | None = None) -> Stage:
        """Return all of the sensor that is not in a `graph`. See `at_reading`, and `NonlinearSensor`."""
        return self._stages.at_reading(step, values)

    def __repr__(self) -> str:
        return f"Sensor(name={self.name!r}, outputs={self.outputs})"
