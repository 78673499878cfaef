"""Move late readings to the rows that they are about."""

from __future__ import annotations

import numpy as np

from setvalued.arrays import Array
from setvalued.models.model import BaseModel


def without_delays(model: BaseModel) -> BaseModel:
    """Return the model of the readings that `on_time` has moved to the rows they are about."""
    return model.with_sensors([sensor._on_time() for sensor in model.sensors]) if model.delay else model


def on_time(model: BaseModel, measurements: Array) -> Array:
    """Return the rows for `without_delays`. Readings of states before the first row are dropped."""
    moved = np.full_like(measurements, np.nan)
    for sensor, columns in zip(model.sensors, model.sensor_slices, strict=True):
        late = measurements[sensor.delay :, columns]
        moved[: len(late), columns] = late
    return moved


def as_logged(model: BaseModel, values: Array) -> Array:
    """Undo `on_time` for a table with a column for each output, and fill the first rows with zeros."""
    moved = np.zeros_like(values)
    for sensor, columns in zip(model.sensors, model.sensor_slices, strict=True):
        late = moved[sensor.delay :, columns]
        late[:] = values[: len(late), columns]
    return moved
