"""Where the rows come from: a seeded simulation, whose noise may break its stated bounds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.models import BaseModel, ContinuousModel, Model, Sensor, simulate
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.studies.comparison.methods import Data


@dataclass(frozen=True)
class Simulator:
    """Draws each run from the seed and the run's number alone, so it is the same wherever it is drawn."""

    model: BaseModel
    start: Set | Array
    inputs: Array
    times: Any
    noise: str
    model_error: bool
    seed: int

    def __call__(self, run: int) -> Data:
        states, measurements = simulate(
            self.model,
            self.start,
            len(self.inputs) + 1,
            inputs=self.inputs,
            times=self.times,
            noise=self.noise,
            model_error=self.model_error,
            seed=np.random.SeedSequence(self.seed, spawn_key=(run,)),
        )
        return Data(measurements, states, self.inputs, self.times)


def with_scaled_noise(model: BaseModel, scale: float) -> BaseModel:
    """Return the model with every noise set stretched about its center."""
    if scale == 1:
        return model
    sensors = [
        Sensor(s.observation, uncertainty=s.uncertainty, name=s.name, **_scaled_noise(s, scale))
        for s in model.sensors
    ]
    shared = {
        "input_gain": model.input_gain,
        "state_bounds": model.state_bounds,
        **_scaled_noise(model, scale),
    }
    if isinstance(model, ContinuousModel):
        return ContinuousModel(model.dynamics, sensors, time_unit=model.time_unit, **shared)
    assert isinstance(model, Model)
    return Model(model.transition, sensors, uncertainty=model.uncertainty, **shared)


def _scaled_noise(owner: BaseModel | Sensor, scale: float) -> dict[str, Any]:
    noise = partial(_scaled_set, owner, scale)
    return {"noise": noise if owner.varies else noise(0), "noise_gain": owner.noise_gain}


def _scaled_set(owner: BaseModel | Sensor, scale: float, step: int) -> Set | None:
    for region in owner.at(step).noises:
        if isinstance(region, Box):
            return Box.around(region.center, scale * region.radius)
        return Ellipsoid(region.center, scale**2 * region.shape_matrix)
    return None
