"""Checks of the arguments of `Model`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, matrix, whole
from kalman_baselines.errors import ModelError
from kalman_baselines.models.sensor import Sensor
from kalman_baselines.models.varying import Varying


def checked_sensors(sensors: Any, states: int) -> tuple[Sensor, ...]:
    """Return the sensors, once each is known to fit the states."""
    checked = tuple(sensors) if np.iterable(sensors) else (sensors,)
    if not checked or not all(isinstance(sensor, Sensor) for sensor in checked):
        raise ModelError(
            "sensors must be a list of at least one Sensor(observation, noise_cov). "
            "A NonlinearSensor needs a NonlinearModel."
        )
    for i, sensor in enumerate(checked):
        if sensor._observation.shape[1] != states:
            raise ModelError(
                f"The observation of sensor {sensor.name or i!r} has shape {sensor._observation.shape}, "
                f"but needs one column for each of the {states} states."
            )
    return checked


def read_gain(value: Any, name: str, states: int) -> Varying[Array]:
    """Read a gain, and hold it to the width that it has at the start."""
    columns = Varying(value, name, matrix, states, None)(0).shape[1]
    return Varying(value, name, matrix, states, columns)


def read_pairs(
    given: Mapping[tuple[int, int], Any], sensors: Sequence[Sensor]
) -> dict[tuple[int, int], Varying[Array]]:
    """Read `sensor_cross_cov`."""
    pairs = {}
    for pair, value in given.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ModelError(f"A key of sensor_cross_cov is a pair of two different sensors, not {pair!r}.")
        i, j = (whole(index, "A sensor index in sensor_cross_cov", 0, len(sensors)) for index in pair)
        pairs[i, j] = Varying(value, f"sensor_cross_cov[{i}, {j}]", matrix, sensors[i].size, sensors[j].size)
    return pairs
