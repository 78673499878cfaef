"""Sensors with bounded error."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import partial

from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_matrix
from setvalued.models.field import as_delay, as_name, as_outliers, as_period
from setvalued.models.lfr import LFR
from setvalued.models.stage import StageSchedule
from setvalued.models.varying import Varying, first_known
from setvalued.sets import Set


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Sensor:
    """``y_k = observation x_k + input_gain u_k + noise_gain w_k``, with ``w_k`` anywhere in `noise`.

    The matrices, `noise` and `uncertainty` may be functions of the row k that holds the reading. They
    need not know a row without one, and may give NaN there.

    Parameters
    ----------
    observation
        ``(m, n)``, from the states' units to the reading's.
    noise, noise_gain
        A set of dimension p, and a matrix ``(m, p)``. With only `noise_gain`, the noise lies in the unit
        ball. With only `noise`, the gain is the identity. With neither, the sensor is exact.
    uncertainty
        An `LFR` that bounds the error of ``[observation, noise_gain]``.
    input_gain
        ``(m, inputs)``, for the input of the state's own row. Online, pass that to `step` as `input`.
    period
        For each of the m values, the period up to which it is known, or 0 if it has none.
    outliers
        ``(q, m)``: of any m consecutive readings, at most q are arbitrary.
    delay
        Row k holds a reading of the state and the input of row ``k − delay``. Earlier rows' are not used.
    name
        The name in results and messages.

    Examples
    --------
    >>> import setvalued as sv
    >>> sv.Sensor([[1, 0]], noise=sv.Box(-3, 3), delay=2, name="radar")  # position to 3 m, two rows late
    Sensor(name='radar', outputs=1)
    """

    observation: Varying[Array]
    noise: Varying[Set] | None
    noise_gain: Varying[Array] | None
    uncertainty: Varying[LFR] | None
    input_gain: Varying[Array] | None
    period: Array | None
    outliers: tuple[int, int] | None
    delay: int
    name: str | None
    inputs: int
    _stages: StageSchedule

    graph = None

    def __init__(
        self,
        observation: Varying[ArrayLike],
        *,
        noise: Varying[Set] | None = None,
        noise_gain: Varying[ArrayLike] | None = None,
        uncertainty: Varying[LFR] | None = None,
        input_gain: Varying[ArrayLike] | None = None,
        period: ArrayLike | None = None,
        outliers: tuple[int, int] | None = None,
        delay: int = 0,
        name: str | None = None,
    ) -> None:
        stages = StageSchedule("observation", observation, noise, noise_gain, uncertainty, sensor=True)
        D = None
        if input_gain is not None:
            outputs = len(stages.first.matrix)
            check = partial(
                as_matrix, name="input_gain", rows=outputs, vector="column" if outputs > 1 else "row"
            )
            D = first_known(check, {"value": input_gain})
        vars(self).update(
            input_gain=input_gain if callable(input_gain) else D,
            inputs=0 if D is None else D.shape[1],
            delay=as_delay(delay),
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
        return self._stages.varies or callable(self.input_gain)

    def _on_time(self) -> Sensor:
        """Return the sensor whose readings have been moved to the rows that they are about."""
        sensor = copy.copy(self)
        vars(sensor).update(delay=0, _stages=self._stages.shifted(self.delay))
        return sensor

    def __repr__(self) -> str:
        return f"Sensor(name={self.name!r}, outputs={self.outputs})"
