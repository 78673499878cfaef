"""Sensors whose value is any function of the state."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.models.expressions.formulas import Formulas
from setvalued.models.expressions.graph import Graph
from setvalued.models.expressions.tracing import trace
from setvalued.models.field import as_delay, as_name, as_outliers, as_period
from setvalued.models.stage import StageSchedule, require_set
from setvalued.models.varying import Varying, first_known
from setvalued.sets import Set


@dataclass(frozen=True, init=False, repr=False, eq=False)
class NonlinearSensor:
    """``y_k = observation(x_k, u_k) + noise_gain w_k``, with ``w_k`` anywhere in `noise`.

    If `observation` requires a third argument, ``y_k = observation(x_k, u_k, w_k)``, and nothing is added.
    It goes in any kind of model. The model traces `observation` once, and keeps a copy of the sensor.

    Parameters
    ----------
    observation
        A NumPy function of the state x and of this row's input u, and perhaps of the noise w ``(p,)``.
        It returns a list of m values.
    noise, noise_gain
        A set of dimension p and a matrix ``(m, p)``, in the units of the reading. They follow the rules of
        `Sensor`, and may be functions of the row k. A function of w takes a set of any size, and no gain.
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
    >>> import numpy as np, setvalued as sv
    >>> sv.NonlinearSensor(lambda x, u: [np.hypot(x[0], x[1])], noise=sv.Box(-0.1, 0.1), name="range")
    NonlinearSensor(name='range')
    """

    observation: Callable[..., Any]
    noise: Varying[Set] | None
    noise_gain: Varying[ArrayLike] | None
    period: Array | None
    outliers: tuple[int, int] | None
    delay: int
    name: str | None
    _traced: tuple[Graph, StageSchedule, tuple[int, int]] | None

    uncertainty = input_gain = None

    def __init__(
        self,
        observation: Callable[..., Any],
        *,
        noise: Varying[Set] | None = None,
        noise_gain: Varying[ArrayLike] | None = None,
        period: ArrayLike | None = None,
        outliers: tuple[int, int] | None = None,
        delay: int = 0,
        name: str | None = None,
    ) -> None:
        if not callable(observation):
            raise ModelError(
                f"observation must be a function of (x, u), but is {type(observation).__name__}. "
                "For a matrix, use Sensor."
            )
        if _requires_noise(observation) and (noise is None or noise_gain is not None):
            raise ModelError(
                "observation takes the noise w, so it needs noise, the set of w, and no noise_gain. "
                "Write any gain in the function."
            )
        vars(self).update(
            observation=observation,
            noise=noise,
            noise_gain=noise_gain
            if noise_gain is None or callable(noise_gain)
            else copy.deepcopy(noise_gain),
            period=as_period(period, None),
            outliers=as_outliers(outliers),
            delay=as_delay(delay),
            name=as_name(name),
            _traced=None,
        )

    def _fitted(self, label: str, states: int, inputs: int) -> NonlinearSensor:
        """Return a copy that has been traced, for a model with so many states and inputs."""
        if self._traced is not None and self._traced[2] == (states, inputs):
            return self
        role, counts = f"The observation of {label}", {"state": states, "input": inputs}
        if inside := _requires_noise(self.observation):
            check = partial(require_set, name=f"The noise of {label}", dimension=None)
            counts["noise"] = first_known(check, {"value": self.noise}).dimension
        graph = trace(self.observation, role, **counts)
        if inside and not graph.reads("noise"):
            raise ModelError(
                f"{role} takes the noise w, but does not use it. To have it added, take only (x, u)."
            )
        outputs = len(graph.outputs)
        try:
            as_period(self.period, outputs)
            gain = np.zeros((outputs, counts["noise"])) if inside else self.noise_gain
            zeros = np.zeros((outputs, states))
            stages = StageSchedule("its list of values", zeros, self.noise, gain, None, sensor=True)
        except ModelError as error:
            raise ModelError(f"{role} has {outputs} value(s): {error}") from None
        sensor, gain = copy.copy(self), None if inside else stages.arguments["noise_gain"]
        vars(sensor).update(_traced=(graph, stages, (states, inputs)), noise_gain=gain)
        return sensor

    def _parts(self) -> tuple[Graph, StageSchedule, tuple[int, int]]:
        if self._traced is None:
            raise ModelError("A NonlinearSensor is traced when it joins a model. Take it from model.sensors.")
        return self._traced

    @property
    def graph(self) -> Graph:
        """What `observation` computes."""
        return self._parts()[0]

    @property
    def outputs(self) -> int:
        """The number of values in one reading."""
        return len(self.graph.outputs)

    @property
    def _stages(self) -> StageSchedule:
        return self._parts()[1]

    @property
    def varies(self) -> bool:
        """Whether the noise is a function of the row."""
        return self._stages.varies

    def _on_time(self) -> NonlinearSensor:
        """Return the sensor whose readings have been moved to the rows that they are about."""
        sensor, (graph, stages, *rest) = copy.copy(self), self._parts()
        vars(sensor).update(delay=0, _traced=(graph, stages.shifted(self.delay), *rest))
        return sensor

    def __repr__(self) -> str:
        return f"NonlinearSensor(name={self.name!r})"


def _requires_noise(observation: Callable[..., Any]) -> bool:
    """Tell whether a function has a third argument without a default. Formulas need only name a noise."""
    if isinstance(observation, Formulas):
        return bool(observation.noises)
    try:
        parameters = signature(observation).parameters.values()
    except ValueError:  # It has no signature to look at.
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 3
