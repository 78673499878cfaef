"""The real errors of sensors, where the true state is known."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_series
from setvalued.errors import ModelError
from setvalued.models import BaseModel


def error_ranges(model: BaseModel, measurements: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    """Return the least and the greatest ``measurement − observation · truth`` of each output.

    A row counts for an output if it has the reading and every state that the output depends on.
    An output with no such row gets NaN.
    """
    y, x = as_series(measurements, "measurements", model.outputs), as_series(truth, "truth", model.size)
    if len(x) != len(y):
        raise ModelError(f"truth has {len(x)} rows, but must have one for each of the {len(y)} measurements.")
    known = np.isfinite(x)
    x = np.where(known, x, 0.0)
    for sensor, columns in zip(model.sensors, model.sensor_slices, strict=True):
        for k in range(len(y) if sensor.varies else 1):
            H, rows = sensor.at(k).matrix, slice(k, k + 1 if sensor.varies else None)
            y[rows, columns] -= np.where(~known[rows] @ (H != 0).T, np.nan, x[rows] @ H.T)
    return np.fmin.reduce(y, initial=np.nan), np.fmax.reduce(y, initial=np.nan)
