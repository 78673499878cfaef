"""Explain a row that no state fits, by trying it again with fewer sensors."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from setvalued.errors import InconsistentDataError, UnboundedError, name_sensors
from setvalued.models import BaseModel
from setvalued.solvers.premises import EmptySet
from setvalued.solvers.rows import Reading


def measured_in(model: BaseModel, reading: Reading) -> list[int]:
    """Return the sensors that have a value in a reading."""
    missing = np.isnan(reading.measurement)
    return [i for i, columns in enumerate(model.sensor_slices) if not missing[columns].all()]


def columns_of(model: BaseModel, sensors: Iterable[int]) -> NDArray[np.bool_]:
    """Mark the columns of some sensors."""
    columns = np.zeros(model.outputs, dtype=bool)
    for i in sensors:
        columns[model.sensor_slices[i]] = True
    return columns


def keeping(model: BaseModel, reading: Reading, sensors: Iterable[int]) -> Reading:
    """Return a reading in which all other sensors are silent."""
    return reading._replace(measurement=np.where(columns_of(model, sensors), reading.measurement, np.nan))


def blame(
    model: BaseModel, reading: Reading, advance: Callable[[Reading], object], max_faulty: int = 0
) -> InconsistentDataError:
    """Name the sensors with which alone `advance` finds no state, or else a least group of them."""

    def fails(sensors: Iterable[int]) -> bool:
        try:
            advance(keeping(model, reading, sensors))
        except EmptySet:
            return True
        except UnboundedError:  # Fewer sensors may lose the bounds, which contradicts nothing.
            pass
        return False

    step, suspects = reading.step, measured_in(model, reading)
    past = "the earlier rows" if step else "the initial set"
    past = f"the model and {past}" if model.state_bounds is None else f"the model, state_bounds and {past}"
    if fails([]):
        return InconsistentDataError(step, (), f"no state agrees with {past}")
    if max_faulty:
        names = [model.sensor_names[i] for i in suspects]
        return InconsistentDataError(
            step, names, f"more than {max_faulty} of {name_sensors(names)} must be wrong"
        )
    culprits = [i for i in suspects if fails([i])]
    if culprits or len(suspects) < 2:
        culprits = culprits or suspects
        verdict = f"{'contradicts' if len(culprits) == 1 else 'each contradict'} {past}"
    else:
        culprits, verdict = least_failing(suspects, fails), "contradict each other"
    names = [model.sensor_names[i] for i in culprits]
    beyond = ", beyond the outliers allowed" * any(model.sensors[i].outliers is not None for i in culprits)
    return InconsistentDataError(step, names, f"{name_sensors(names)} {verdict}{beyond}")


def least_failing(suspects: list[int], fails: Callable[[list[int]], bool]) -> list[int]:
    """Return a group that fails only as a whole: a deletion filter (Chinneck and Dravnieks, 1991)."""
    culprits = suspects
    for i in suspects:
        if fails(rest := [j for j in culprits if j != i]):
            culprits = rest
    return culprits


def two_sided_contradiction(model: BaseModel, step: int) -> InconsistentDataError:
    """Return the error of a state that only smoothing shows to be impossible."""
    return InconsistentDataError(
        step, model.sensor_names, "the rows before and after it contradict each other"
    )
