"""The real errors of sensors, where the true state is known."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.models import BaseModel
from setvalued.models.inputs import measurement_rows, state_rows


def error_ranges(model: BaseModel, measurements: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    """Return the least and the greatest ``measurement − observation · truth`` of each output.

    A row counts for an output if it has the reading and every state that the output depends on.
    An output with no such row gets NaN.
    """
    y, x = measurement_rows(model, measurements), state_rows(model.states, truth, beside=measurements)
    if len(x) != len(y):
        raise ModelError(f"truth has {len(x)} rows, but must have one for each of the {len(y)} measurements.")
    known = np.isfinite(x)
    x = np.where(known, x, 0.0)
    for sensor, columns in zip(model.sensors, model.sensor_slices, strict=True):
        for k in range(len(y) if sensor.varies else 1):
            H, rows = (
                (sensor.at_reading(k, y[k, columns]) if sensor.varies else sensor.at(0)).matrix,
                slice(k, k + 1 if sensor.varies else None),
            )
            y[rows, columns] -= np.where(~known[rows] @ (H != 0).T, np.nan, x[rows] @ H.T)
    return np.fmin.reduce(y, initial=np.nan), np.fmax.reduce(y, initial=np.nan)
