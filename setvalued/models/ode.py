"""Models whose motion is a differential equation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.limits import MAX_SUBSTEPS
from setvalued.models.model import AnySensor
from setvalued.models.nonlinear import TracedModel
from setvalued.models.stamps import require_time_unit
from setvalued.models.varying import Varying
from setvalued.sets import Set


@dataclass(frozen=True, init=False, repr=False, eq=False)
class ODEModel(TracedModel):
    """``dx/dt = rates(x, u, v)``, with t in seconds. Between two rows, v may follow any path within `noise`.

    An input is held from its row to the next. The model chooses its own substeps, and bounds their error.

    Parameters
    ----------
    rates
        A NumPy function of the state x ``(n,)``, the input u ``(p,)`` and the noise v ``(d,)``, which returns
        the n rates of change, per second. It follows the rules of `NonlinearModel`.
    sensors
        Any mix of `Sensor` and `NonlinearSensor`.
    states
        The names of the n states, or their number. An unknown constant is a state whose rate is 0.
    noise
        The set of v, or a function of the step that returns it. None means that v is empty.
    inputs
        The length of u.
    state_bounds
        A set of dimension n that the state never leaves.
    time_unit
        "s", "ms", "us" or "ns": the unit of the stamps that every row needs.

    Examples
    --------
    >>> import numpy as np, setvalued as sv
    >>> gauge = sv.Sensor([[1, 0]], noise=sv.Box(-0.01, 0.01), name="gauge")
    >>> tank = sv.ODEModel(lambda x, u, v: [-x[1] * np.sqrt(x[0]), 0], [gauge], states=["level", "valve"])
    >>> bounds = sv.WindowEstimator(tank, sv.Box([3, 0.1], [5, 0.5])).run([4, 3.24, 2.56], times=[0, 2, 4])
    >>> bounds.lower[-1, 1].round(2).item(), bounds.upper[-1, 1].round(2).item()
    (0.2, 0.2)
    """

    rates: Callable[..., Any]
    time_unit: str = field(default="s", kw_only=True)

    def __init__(
        self,
        rates: Callable[..., Any],
        sensors: Sequence[AnySensor],
        *,
        states: Sequence[str] | int,
        noise: Varying[Set] | None = None,
        inputs: int = 0,
        state_bounds: Set | None = None,
        time_unit: str = "s",
    ) -> None:
        vars(self)["time_unit"] = require_time_unit(time_unit)
        self._trace("rates", rates, sensors, states, noise, inputs, state_bounds)

    @property
    def flows(self) -> bool:
        """See `BaseModel`."""
        return True


def integrated(rates: Callable[[Array], Any], start: Array, seconds: float, tolerance: float) -> Array:
    """Return where some rates lead from a point, or from each column, with no guarantee. A failure is NaN."""
    from scipy.integrate import DOP853

    def flat(time: float, x: Array) -> Array:
        return np.ravel([np.broadcast_to(rate, start.shape[1:]) for rate in rates(x.reshape(start.shape))])

    with np.errstate(all="ignore"):
        if not np.isfinite(first := flat(0, start)).all():
            return np.full(start.shape, np.nan)
        floor = 1e-3 * tolerance * (np.abs(start).ravel() + seconds * np.abs(first)) + 1e-18
        solver = DOP853(flat, 0, start.ravel(), seconds, rtol=tolerance, atol=floor)
        while solver.status == "running" and solver.nfev < 50 * MAX_SUBSTEPS:  # Past that, it is too stiff.
            solver.step()
    return np.where(solver.status == "finished", solver.y, np.nan).reshape(start.shape)
