"""Read a python-control or SciPy state-space object. Neither library is imported."""

from __future__ import annotations

from typing import Any

import numpy as np

from setvalued.errors import ModelError
from setvalued.models.sensor import Sensor
from setvalued.sets import Set


def arguments_from_state_space(
    system: Any, sensor_noise: Set | None, arguments: dict[str, Any], *, discrete: bool
) -> tuple[Any, dict[str, Any]]:
    """Return the system's matrix A and the remaining arguments of a model."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise ModelError(
            f"system must be a state-space object, but is {type(system).__name__}. "
            "Convert it with control.ss(system) or system.to_ss()."
        )
    either = system.dt is None and hasattr(system, "isdtime")  # In SciPy, None means continuous.
    if not either and bool(system.dt) != discrete:
        kind, other = ("continuous", "ContinuousModel") if discrete else ("discrete", "Model")
        raise ModelError(f"system is in {kind} time. Use {other}.from_state_space.")
    defaults: dict[str, Any] = {"input_gain": system.B if np.any(system.B) else None}
    if "sensors" not in arguments:
        direct = system.D if np.any(system.D) else None
        defaults["sensors"] = [Sensor(system.C, noise=sensor_noise, input_gain=direct)]
    elif sensor_noise is not None:
        raise ModelError("sensor_noise and sensors were both given. Put the noise in the sensors.")
    return system.A, defaults | arguments
