"""Models whose motion is any function of the state, the input and the noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np

from setvalued.arrays import as_count
from setvalued.errors import ModelError
from setvalued.limits import MAX_STATES
from setvalued.models.expressions.tracing import trace
from setvalued.models.model import AnySensor, BaseModel
from setvalued.models.pace import as_step
from setvalued.models.stage import StageSchedule, require_set
from setvalued.models.stamps import require_time_unit
from setvalued.models.varying import Varying, value_at
from setvalued.sets import Set


class TracedModel(BaseModel):
    """A model whose motion is a function, of which it keeps the `graph`."""

    def _trace(
        self,
        role: str,
        function: Callable[..., Any],
        sensors: Any,
        states: Any,
        noise: Any,
        inputs: int,
        state_bounds: Any,
    ) -> None:
        names: Any = None if isinstance(states, Integral) else [states] if isinstance(states, str) else states
        if names is not None and not np.iterable(names):
            raise ModelError(f"states is {states!r}. Give a list of their names.")
        names = names if names is None else list(names)
        size = as_count(states if names is None else len(names), "The number of states", 1)
        if max(size, as_count(inputs, "inputs")) > MAX_STATES:
            raise ModelError(f"The model is past the limit of {MAX_STATES} states or inputs. Reduce it.")
        noises = 0 if noise is None else require_set(value_at(noise, 0), "noise", None).dimension
        timing = {} if self.time_unit is None or self.flows else {"time": 1}
        graph = trace(function, role, state=size, input=inputs, noise=noises, **timing)
        if len(graph.outputs) != size:
            raise ModelError(
                f"{role} returns {len(graph.outputs)} value(s), but there are {size} states. "
                f"Return the {'rate' if self.flows else 'next value'} of each."
            )
        gain = np.zeros((size, noises)) if noises else None
        vars(self).update(
            dict.fromkeys(["noise_gain", "input_gain", "uncertainty"]) | {role: function},
            graph=graph,
            noise=noise,
            _stages=StageSchedule(role, np.zeros((size, size)), noise, gain, None),
        )
        self._attach(size, int(inputs), sensors, names, state_bounds)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class NonlinearModel(TracedModel):
    """``x_{k+1} = transition(x_k, u_k, v_k)``, with ``v_k`` anywhere in `noise`.

    Parameters
    ----------
    transition
        A NumPy function of the state x ``(n,)``, the input u ``(p,)`` and the noise v ``(d,)``, which returns
        the n next states. It is traced once, with symbols, and checked on numbers. With `time_unit` it has a
        fourth argument: the seconds since the last row.
    sensors
        Any mix of `Sensor` and `NonlinearSensor`.
    states
        The names of the n states, or their number. An unknown constant is a state that does not move.
    noise
        The set of v, or a function of the step that returns it. None means that v is empty.
    inputs
        The length of u.
    state_bounds
        A set of dimension n that the state never leaves.
    time_unit
        "s", "ms", "us" or "ns": the unit of the stamps that every row then needs.
    step
        Without a `time_unit`: the time from one row to the next, as for `Model`.

    Examples
    --------
    >>> import numpy as np, setvalued as sv
    >>> def swing(x, u, v):
    ...     return [x[0] + 0.05 * x[1], x[1] - 0.05 * 9.81 * np.sin(x[0]) + v[0]]
    >>> height = sv.NonlinearSensor(lambda x, u: [np.sin(x[0])], noise=sv.Box(-0.02, 0.02), name="height")
    >>> sv.NonlinearModel(swing, [height], states=["angle", "rate"], noise=sv.Box(-0.01, 0.01))
    NonlinearModel(states=['angle', 'rate'], sensors=['height'])
    """

    transition: Callable[..., Any]

    def __init__(
        self,
        transition: Callable[..., Any],
        sensors: Sequence[AnySensor],
        *,
        states: Sequence[str] | int,
        noise: Varying[Set] | None = None,
        inputs: int = 0,
        state_bounds: Set | None = None,
        time_unit: str | None = None,
        step: float | timedelta | str | None = None,
    ) -> None:
        if time_unit is not None and step is not None:
            raise ModelError("With a time_unit, the model takes gaps of any length. Drop step, or time_unit.")
        vars(self).update(
            time_unit=time_unit if time_unit is None else require_time_unit(time_unit), step=as_step(step)
        )
        self._trace("transition", transition, sensors, states, noise, inputs, state_bounds)
