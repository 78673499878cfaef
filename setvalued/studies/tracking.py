"""The tracking example of Zhu (2012), section 5: position and velocity, seen by two position sensors."""

from __future__ import annotations

import numpy as np

from setvalued.models import LFR, Model, Sensor
from setvalued.sets import Box, Ellipsoid, Set

#: The paper gives no initial set. Ours has this radius, and the true state starts here.
INITIAL_RADIUS, START = 10.0, (1.0, 1.0)
#: The rows of multi-algorithm fusion.
THREE_WEIGHTS = ((0.5, 0.5), (0.99, 0.01), (0.01, 0.99))


def tracking_model(*, model_error: bool = True, sensors: int = 2) -> Model:
    """Return the model. Its error is up to 20% in the sampling time and 0.1% in each sensor's gain."""
    gain_error = LFR(left=1, right=[0.001, 0]) if model_error else None
    return Model(
        [[1, 1], [0, 1]],
        [Sensor([1, 0], noise_gain=3, uncertainty=gain_error) for _ in range(sensors)],
        noise_gain=np.linalg.cholesky(4.5 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])),
        uncertainty=LFR(left=[[1], [0]], right=[0, 0.2]) if model_error else None,
        states=["position", "velocity"],
    )


def tracking_initial(bound: str = "ellipsoid") -> Set:
    """Return the initial disc, or for ``bound="box"`` the square."""
    if bound == "box":
        return Box.around([0, 0], [INITIAL_RADIUS] * 2)
    return Ellipsoid([0, 0], INITIAL_RADIUS**2 * np.eye(2))
